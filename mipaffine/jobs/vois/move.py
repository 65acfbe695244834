"""Move VOIs to where resampling puts their image."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal

from numpy.typing import ArrayLike

from mipaffine._support.choices import ParameterSpace, PointSpace
from mipaffine._support.keywords import suggesting
from mipaffine._support.types import PathLike
from mipaffine.errors import MissingImageError, OptionError, warn
from mipaffine.formats.images.registry import ImageLike, is_folder, open_header
from mipaffine.formats.vois.registry import prepare_vois
from mipaffine.formats.vois.voi_file import VoiFile
from mipaffine.geometry.spacetime import with_time
from mipaffine.jobs.options import GridOptions, TransformOptions, WorldPoint
from mipaffine.jobs.transforms.chain import Chain, compose
from mipaffine.jobs.transforms.placement import chain_ends, place
from mipaffine.jobs.transforms.reading import TransformLike, read_steps
from mipaffine.jobs.vois.io import drawn_image, load_vois, placed_on, voi_file_at
from mipaffine.voi.model import Voi
from mipaffine.voi.slices import report_outside

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

_ONLY_IN_SLICES = (".dcm", ".voi")


@suggesting
def transform_voi_file(
    path: PathLike,
    output: PathLike,
    transform: "TransformLike" = None,
    *,
    image: "ImageLike | None" = None,
    series: int | str | None = None,
    reslice: bool = False,
    points_space: PointSpace | None = None,
    to_space: PointSpace | None = None,
    force: bool = False,
    translate: "ArrayLike | None" = None,
    rotate: "ArrayLike | None" = None,
    skew: "ArrayLike | None" = None,
    zoom: "ArrayLike | None" = None,
    center: "Literal['image', 'origin', 'voi'] | ArrayLike | None" = "image",
    space: ParameterSpace | None = "world",
    proj: str | None = None,
    mipav_flip: bool | None = True,
    like: "ImageLike | None" = None,
    spacing: "ArrayLike | Sequence[float | None] | None" = None,
    shape: "ArrayLike | None" = None,
    fit: bool | None = False,
    pad: bool | None = None,
    orientation: str | None = None,
    deoblique: bool | None = False,
) -> None:
    """Move a file's VOIs to where `resample` puts their image. With no transform, convert the file.

    Parameters
    ----------
    path, output : path
        The files to read and to write, in the formats of `load_vois`.
    transform : TransMatrix, Warp, str or list, optional
        As in `resample`.
    image : path, nibabel image or SimpleITK image, optional
        The image that the VOIs were drawn on.
    series : int or str, optional
        The number, UID or description of a series in a DICOM folder. By default, the one that an RTSTRUCT names.
    reslice : bool
        Draw the moved contours anew in the output grid's slices.
    points_space : {"ras", "lps", "voxel"}, optional
        The coordinates of a file of points that declares none.
    to_space : {"ras", "lps", "voxel"}, optional
        The coordinates to write in a table or a Slicer file.
    force : bool
        Replace an existing output.

    Other Parameters
    ----------------
    translate, rotate, skew, zoom, center, space, proj, mipav_flip
        A further transform, as in `resample`. `center` may also be "voi", for each VOI's own centroid.
    like, spacing, shape, fit, pad, orientation, deoblique
        The grid of the resampled image, as in `resample`.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> ma.transform_voi_file("moving.fcsv", "aligned.mrk.json", "0GenericAffine.mat")
    """
    parameters, grid = TransformOptions(locals()), GridOptions(locals())
    source = drawn_image(image, series if is_folder(image) or not is_folder(like) else None, [path])
    vois = load_vois(path, source, points_space=points_space, mipav_flip=parameters.mipav_flip)
    if source is None and (grid.given("spacing", "shape", "fit", "pad", "orientation", "deoblique")):
        raise MissingImageError("a new grid starts from the VOI's image. Give it with --image.")
    grid.check()
    like = open_header(like, series if is_folder(like) and not is_folder(image) else None)
    steps = read_steps(transform, chain_ends(source, like, parameters.mipav_flip))
    moved, targets = [], []
    for group in [[voi] for voi in vois] if _turns_about_voi(parameters) and vois else [vois]:
        chain, target = _destination(compose(steps, centred_on(group, parameters)), grid)
        moved += move_for(group, chain, voi_file_at(output, target, to_space, parameters.mipav_flip), reslice=reslice)
        targets.append(target)
    if target and any(other and other.grid != target.grid for other in targets):
        raise OptionError(
            f"{path}: with --center voi, each VOI would get a grid of its own. Leave out --fit and --pad."
        )
    write = writer_for(
        moved, voi_file_at(output, target, to_space, parameters.mipav_flip), chain, reslice=reslice, force=force
    )
    if write:
        write()


def reslice_voi(voi: Voi, image: ImageLike) -> Voi:
    """Draw a VOI's contours anew in an image's slices, around the voxels that it fills there.

    Parameters
    ----------
    voi : Voi
        Its contours may lie at any angle to the slices.
    image : path, nibabel image or SimpleITK image
        Only its grid is used.

    Returns
    -------
    Voi
        With flat contours in those slices.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> (marker,) = ma.trace_mask("atlas.nii.gz", label=7)
    >>> tilted = marker.transform(ma.TransMatrix.from_params(rotate=(20, 0, 0)))
    >>> contour = ma.reslice_voi(tilted, "fixed.nii.gz").contours()[0]
    >>> len(set(contour[:, 2]))
    1
    """
    from mipaffine.voi.trace import resliced

    header = drawn_image(image, None, [voi])
    assert header
    voi, grid = placed_on(voi, header), header.grid
    if not voi.contours():
        return voi
    report_outside([voi], grid, "reslicing keeps only what is inside")
    return resliced(voi, grid, header.levels)


def centred_on(vois: Sequence[Voi], options: TransformOptions) -> TransformOptions:
    """With the centre "voi" settled."""
    if not _turns_about_voi(options):
        return options
    if len(vois) != 1:
        raise OptionError(
            f"--center voi needs one VOI to rotate about, but there are {len(vois)}. Give a point instead."
        )
    return options.changed(center=WorldPoint(vois[0].centroid) if vois[0].curves else "origin")


def move(vois: Sequence[Voi], chain: Chain, onto: "Image | None" = None) -> list[Voi]:
    """Under a warp, contours are drawn anew in the slices of `onto`; without it they do not stay flat."""
    chain.require_one("a VOI moves")
    if not chain.has_warp:
        return [voi.transform(with_time(chain.matrices[0], chain.affine.time)) for voi in vois]
    from mipaffine.jobs.vois.warped import warped_into_slices

    return [warped_into_slices(voi, chain, onto) if onto else voi.transform(chain.warp) for voi in vois]


def move_for(vois: Sequence[Voi], chain: Chain, file: VoiFile, *, reslice: bool) -> list[Voi]:
    if not chain.has_warp or not any(voi.contours() for voi in vois):
        return move(vois, chain)
    if not reslice and file.path.suffix.lower() not in _ONLY_IN_SLICES:
        if not chain.linear.planar:
            warn(f"{file.path}: a warp bends contours out of their planes. To fill or draw them, give --reslice.")
        return move(vois, chain)
    if not reslice:
        warn(f"{file.path}: this format needs contours in the image's slices, so they were resliced.")
    return move(vois, chain, file.require_image("reslicing draws contours in an image's slices"))


def writer_for(
    vois: Sequence[Voi], file: VoiFile, chain: Chain, *, reslice: bool, force: bool
) -> Callable[[], None] | None:
    if reslice:
        image = file.require_image("reslicing draws contours in an image's slices")
        vois = [reslice_voi(voi, image) for voi in vois]
    write = prepare_vois(vois, file, force=force)
    if file.path.suffix.lower() == ".dcm" and file.image and file.image.dicom and chain.moves:
        unmoved = {uid for voi in vois for uid in voi._kept.get("dicom", {}).get("series", ())}
        if chain.images.moving and chain.images.moving.dicom:
            unmoved.add(chain.images.moving.dicom.uid)
        if file.image.dicom.uid in unmoved:
            warn(
                f"{file.path}: the contours have moved, but they refer to the unmoved series {file.image.name}, and "
                "other programs will show them on it. For a series that moves with them, use resample --to dicom --voi."
            )
    return write


def _turns_about_voi(options: TransformOptions) -> bool:
    return isinstance(options.center, str) and options.center.lower() == "voi"


def _destination(chain: Chain, grid: GridOptions) -> tuple[Chain, "Image | None"]:
    """The push, and the image as far as writing a VOI needs it: its name, its format and its new grid."""
    image, reference = chain.images.moving, chain.images.reference
    if image is None:
        return chain, reference
    placed, target = place(chain, image.grid, grid), reference or image
    if target.grid != placed.target:
        from mipaffine.formats.images.results import as_if_saved_on

        target = as_if_saved_on(target, placed.target)
    return placed.chain, target
