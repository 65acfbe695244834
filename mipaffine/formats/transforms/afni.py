"""AFNI's .aff12.1D: pulls in LPS, one line per volume, between grids with their obliquity dropped."""

import re

import numpy as np

from mipaffine.errors import warn
from mipaffine.formats.transforms import bare
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.matrices import format_numbers, matrix_from
from mipaffine.geometry.coordinate_systems import afni_frame, lps_pull
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.steps import Step


def recognises(source: FileContent) -> bool:
    """Three rows of four could be MRtrix's too, so they count only in a .1D file."""
    if not bare.is_bare(source):
        return False
    lines = bare.numeric_lines(source)
    return len(lines[0].numbers()) == 12 or (len(lines) == 3 and source.path.suffix.lower() == ".1d")


def read(source: FileContent, images: ImagePair) -> list[Step]:
    if re.search(r"#\s*3dAllineate parameters", source.text, re.I):
        raise source.error("these are 3dAllineate's parameters, not its matrix. Use the file from -1Dmatrix_save.")
    lines = bare.numeric_lines(source)
    if lines and len(lines[0].numbers(12, 4)) == 12:
        pulls = TransformSeries(matrix_from(np.reshape(line.numbers(12), (3, 4)), line.place) for line in lines)
    else:
        pulls = bare.parse(source, three_rows=True)
    moving, reference = afni_frames(images, str(source.path))
    return [WorldAffine(reference.inv() @ TransformSeries(map(lps_pull, pulls)) @ moving)]


def render(affine: WorldAffine, images: ImagePair, name: str) -> str:
    moving, reference = afni_frames(images, name)
    rows = (np.asarray(lps_pull(matrix))[:3].flat for matrix in reference @ affine.matrices @ moving.inv())
    return "# matrices (DICOM-to-DICOM, row-by-row):\n" + "".join(format_numbers(row) + "\n" for row in rows)


def afni_frames(images: ImagePair, name: str) -> tuple[TransMatrix, TransMatrix]:
    """From the moving and the reference image's world to AFNI's, in which neither is oblique."""
    known = [image for image in (images.moving, images.reference) if image]
    if len(known) == 2 or any(image.grid.obliquity for image in known):
        moving, reference = images.both(f"{name}: an AFNI transform for an oblique image")
        return afni_frame(moving.grid), afni_frame(reference.grid)
    if not known or not images.default:
        hint = images.hints[images.moving is not None]
        warn(f"{name}: AFNI's frame depends on an image that was not given; assuming that it is not oblique. {hint}")
    return TransMatrix.identity(), TransMatrix.identity()
