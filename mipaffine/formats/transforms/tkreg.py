"""FreeSurfer's register.dat: a pull between the two images' tkregister frames."""

from mipaffine.errors import warn
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.parsing import rows_matrix
from mipaffine.formats.transforms.rendering import format_rows, only_matrix
from mipaffine.geometry.coordinate_systems import tkregister_frame
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine

_UNKNOWN_SUBJECT = "subject-unknown"


def recognises(source: FileContent) -> bool:
    lines = source.head()
    return len(lines) >= 9 and lines[-1].words == "round"


def read(source: FileContent, images: ImagePair) -> WorldAffine:
    lines = source.lines()
    lines = lines[-9:] if recognises(source) else lines  # below a title
    if len(lines) not in (8, 9):
        raise source.error(
            f"a register.dat has a subject, three numbers, four rows and 'round', and this has {len(lines)} lines. "
            "Export it again."
        )
    for line in lines[1:4]:
        line.numbers(1)
    if lines[-1].words != "round":
        warn(
            f"{source.path}: it does not end in 'round', so FreeSurfer may shift it by part of a voxel, which is not "
            "done here. Convert it with lta_convert to be sure."
        )
    moving, reference = (tkregister_frame(image.grid) for image in images.both(f"{source.path}: a register.dat"))
    push = reference.inv() @ rows_matrix(lines[4:8]).inv() @ moving
    subject = lines[0].text.strip('",; \t')
    return WorldAffine(TransformSeries([push]), subject=None if subject == _UNKNOWN_SUBJECT else subject)


def render(affine: WorldAffine, images: ImagePair, name: str) -> str:
    moving, reference = (image.grid for image in images.both(f"{name}: a register.dat"))
    pull = tkregister_frame(moving) @ only_matrix(affine, name, "tkreg").inv() @ tkregister_frame(reference).inv()
    numbers = "".join(f"{number:f}\n" for number in (moving.spacing[0], moving.spacing[2], 0.15))
    return f"{affine.subject or _UNKNOWN_SUBJECT}\n{numbers}{format_rows(pull)}round\n"
