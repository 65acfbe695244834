"""Move VOIs to where resampling puts their image."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, overload

from numpy.typing import ArrayLike

from mipaffine._support.choices import ParameterSpace, PointSpace
from mipaffine._support.keywords import suggesting
from mipaffine._support.types import GridLike, PathLike
from mipaffine.errors import ArgumentError, MissingImageError, OptionError, option, warn
from mipaffine.formats.images.arrays import Tensor
from mipaffine.formats.images.registry import ImageLike
from mipaffine.formats.vois.registry import RegionLike, prepare_vois
from mipaffine.formats.vois.voi_file import VoiFile
from mipaffine.geometry.spacetime import with_time
from mipaffine.jobs.options import CompanionOptions, GridOptions, InputOptions, TransformOptions
from mipaffine.jobs.transforms.building import Cargo, build_chain, chain_ends, read_files
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.jobs.transforms.placement import place, shared_series
from mipaffine.jobs.transforms.reading import TransformLike
from mipaffine.jobs.vois.io import checked_space, drawn_image, image_under, load_vois, placed_on, voi_file_at
from mipaffine.voi.model import Voi, series_drawn_on
from mipaffine.voi.slices import ROUGHLY, report_outside, skips_slices, slice_numbers
from mipaffine.warps.warp import Warp

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image


@overload  # type: ignore[misc]  # see `suggesting`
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
    between: "tuple[ImageLike, ImageLike] | None" = None,
    translate: "ArrayLike | None" = None,
    rotate: "ArrayLike | None" = None,
    skew: "ArrayLike | None" = None,
    zoom: "ArrayLike | None" = None,
    center: "Literal['image', 'origin', 'voi'] | ArrayLike | None" = "image",
    space: ParameterSpace | None = "world",
    proj: str | None = None,
    mipav_flip: bool | None = True,
    like: "ImageLike | GridLike | None" = None,
    spacing: "ArrayLike | Sequence[float | None] | None" = None,
    shape: "ArrayLike | None" = None,
    crop: "RegionLike | None" = None,
    margin: "ArrayLike | None" = None,
    size: "ArrayLike | None" = None,
    conform: bool | None = False,
    fit: bool | None = False,
    pad: bool | None = None,
    orientation: str | None = None,
    deoblique: bool | None = False,
) -> None: ...
@suggesting
def transform_voi_file(
    path: PathLike,
    output: PathLike,
    transform: "TransformLike" = None,
    *,
    image: "ImageLike | None" = None,
    to_space: PointSpace | None = None,
    force: bool = False,
    **keywords: Any,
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
    between, translate, rotate, skew, zoom, center, space, proj, mipav_flip
        A further transform, as in `resample`. `center` may also be "voi", for each VOI's own centroid.
    like, spacing, shape, crop, margin, size, conform, fit, pad, orientation, deoblique
        The grid of the resampled image, as in `resample`.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> ma.transform_voi_file("moving.fcsv", "aligned.mrk.json", "0GenericAffine.mat")
    """
    parameters = TransformOptions.from_keywords(keywords)
    grid = GridOptions.from_keywords(keywords)
    options = CompanionOptions.from_keywords(keywords)
    inputs = InputOptions.from_keywords(keywords)
    to_space = checked_space(to_space)
    own_series, like = shared_series(inputs.series, image, grid.like)
    source = drawn_image(image, own_series, [path])
    vois = load_vois(path, source, points_space=inputs.points_space, mipav_flip=parameters.mipav_flip)
    if source is None and grid.given(*grid.flags().keys() - {"like"}):
        raise MissingImageError(f"a new grid starts from the VOI's image. Give it with {option('image')}.")
    images = chain_ends(source, like, parameters.mipav_flip)
    from_files = read_files(transform, images, parameters)

    moved: list[Voi] = []
    grids = []
    each_by_itself = parameters.center == "voi" and bool(vois)
    groups = [[voi] for voi in vois] if each_by_itself else [vois]
    for group in groups:
        chain = build_chain(from_files, images, parameters, Cargo(group))
        chain, target = _destination(chain, grid, inputs)
        file = voi_file_at(output, target, to_space, parameters.mipav_flip)
        moved += move_for(group, chain, file, reslice=options.reslice)
        grids.append(target.grid if target else None)
    if any(other != grids[0] for other in grids):
        raise OptionError(
            f"{path}: with {option('center', 'voi')}, each VOI would get a grid of its own. "
            f"Leave out {option('fit', True)} and {option('pad', True)}."
        )
    write = writer_for(moved, file, chain, reslice=options.reslice, force=force)
    if write:
        write()


@suggesting
def reslice_voi(voi: Voi, image: ImageLike | Tensor) -> Voi:
    """Draw a VOI's contours anew in an image's slices, around the voxels that it fills there.

    Parameters
    ----------
    voi : Voi
        Its contours may lie at any angle to the slices.
    image : path, nibabel image, SimpleITK image or array
        Only its grid is used. An array has voxels of 1 mm, with the first at the origin.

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

    if not isinstance(voi, Voi):
        raise ArgumentError(f"reslice_voi takes one Voi; got {voi!r:.60}. Read a file with load_voi.")
    header = image_under([voi], image, None)
    voi = placed_on(voi, header)
    if not voi.contours():
        return voi
    report_outside([voi], header.grid, "reslicing keeps only what is inside")
    return resliced(voi, header.grid, header.levels)


def move(vois: Sequence[Voi], chain: Chain, onto: "Image | None" = None) -> list[Voi]:
    """Under a warp, contours are drawn anew in the slices of `onto`; without it they do not stay flat."""
    chain.require_one("a VOI moves")
    if not chain.has_warp:
        return [voi.transform(with_time(chain.matrices[0], chain.affine.time)) for voi in vois]
    if onto is None:
        return [voi.transform(Warp(chain.steps, chain.name)) for voi in vois]
    from mipaffine.jobs.vois.warped import warped_into_slices

    return [warped_into_slices(voi, chain, onto) for voi in vois]


def move_for(vois: Sequence[Voi], chain: Chain, file: VoiFile, *, reslice: bool) -> list[Voi]:
    """As `file` can hold them."""
    moved = _moved_for(vois, chain, file, reslice=reslice)
    return [
        new if old.slice_step else _with_guessed_step(new, chain, file) for old, new in zip(vois, moved, strict=True)
    ]


def _with_guessed_step(voi: Voi, chain: Chain, file: VoiFile) -> Voi:
    """Moving took the gaps between its planes for their thickness. Only their image tells thick from skipped slices."""
    if file.image is None:
        return replace(voi, slice_step=None)  # so that the file states no guess
    grid = file.image.grid
    if chain.images.moving is None and skips_slices(voi, grid) and slice_numbers(voi.contours(), grid, ROUGHLY):
        warn(
            f"{file.path}: the contours of VOI {voi.name!r} lie several slices apart, and are taken to be that thick. "
            f"If slices were skipped in drawing, give the image that they were drawn on with {option('image')}."
        )
    return voi


def _moved_for(vois: Sequence[Voi], chain: Chain, file: VoiFile, *, reslice: bool) -> list[Voi]:
    if not chain.has_warp or not any(voi.contours() for voi in vois):
        return move(vois, chain)
    if not reslice and not file.only_in_slices:
        if not chain.linear.planar:
            warn(
                f"{file.path}: a warp bends contours out of their planes. "
                f"To fill or draw them, give {option('reslice', True)}."
            )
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
    if file.refers_to_series and file.image and chain.moves:
        _report_unmoved_series(vois, file, file.image, chain.images.moving)
    return write


def _report_unmoved_series(vois: Sequence[Voi], file: VoiFile, image: "Image", moving: "Image | None") -> None:
    unmoved = {uid for voi in vois for uid in series_drawn_on(voi)}
    if moving and moving.dicom:
        unmoved.add(moving.dicom.uid)
    if image.dicom and image.dicom.uid in unmoved:
        warn(
            f"{file.path}: the contours have moved, but they refer to the unmoved series {image.name}, and "
            "other programs will show them on it. For a series that moves with them, use resample "
            f"{option('to', 'dicom')} {option('voi')}."
        )


def _destination(chain: Chain, grid: GridOptions, inputs: InputOptions) -> tuple[Chain, "Image | None"]:
    """The push, and the image as far as writing a VOI needs it: its name, its format and its new grid."""
    image = chain.images.moving
    reference = chain.images.reference
    if image is None:
        return chain, reference
    if grid.crops_to_result:
        if chain.moves or reference or grid.given("spacing", "shape", "conform", "deoblique"):
            raise OptionError(
                f"{image.name}: which voxels are nonzero depends on how the image is resampled. Move the VOIs with "
                f"it, by resample's {option('voi')}, or give the cropped image with {option('like')}."
            )
        grid = replace(grid, crop=image)
    placed = place(chain, image.grid, grid, inputs.points_space)
    target = reference or image
    if target.grid != placed.target:
        from mipaffine.formats.images.results import as_if_saved_on

        target = as_if_saved_on(target, placed.target)
    return placed.chain, target
