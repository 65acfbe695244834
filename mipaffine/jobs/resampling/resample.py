"""`resample`: the main job, in memory."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, cast, overload

import numpy as np
from nibabel.nifti1 import Nifti1Image
from numpy.typing import ArrayLike, DTypeLike

from mipaffine._support.choices import (
    Border,
    Convention,
    DataKind,
    EngineName,
    ParameterSpace,
    PointSpace,
    Strain,
    TimeKernel,
)
from mipaffine._support.keywords import suggesting
from mipaffine._support.types import Array, GridLike
from mipaffine.errors import OptionError, collecting_warnings, option, warn
from mipaffine.formats.gradients import tables_beside, tables_nearby
from mipaffine.formats.images.arrays import Tensor, as_array, as_image, is_array
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.nifti.writer import to_object
from mipaffine.formats.images.registry import ImageLike, open_header
from mipaffine.formats.vois.registry import RegionLike
from mipaffine.jobs.options import Progress, ResampleOptions
from mipaffine.jobs.resampling.arrays import ChannelAxis, classes_last
from mipaffine.jobs.resampling.directions import leaves_directions
from mipaffine.jobs.resampling.plan import chain_for_image, plan_resampling
from mipaffine.jobs.transforms.placement import open_inputs
from mipaffine.jobs.transforms.reading import TransformLike
from mipaffine.sampling.kernels import LABEL, KernelName


# Long aliases are quoted, so that help() shows their names, and spells out the choices.
@overload
def resample(
    image: "Array | Tensor",
    transform: "TransformLike" = None,
    *,
    series: int | str | None = None,
    points_space: PointSpace | None = None,
    between: "tuple[ImageLike, ImageLike] | None" = None,
    translate: "ArrayLike | None" = None,
    rotate: "ArrayLike | None" = None,
    skew: "ArrayLike | None" = None,
    zoom: "ArrayLike | None" = None,
    center: "Literal['image', 'origin'] | ArrayLike | None" = "image",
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
    interp: KernelName | Sequence[KernelName] | None = None,
    fill: float | Literal["min", "nan"] | None = 0,
    border: Border | None = "voxel",
    clip: bool | None = None,
    antialias: bool | None = False,
    modulate: bool | None = False,
    argmax: bool | None = False,
    channel_axis: int | None = None,
    dtype: "DTypeLike | None" = None,
    header_only: bool | None = False,
    data: DataKind | None = None,
    convention: Convention | None = None,
    strain: Strain | None = "ppd",
    tr: float | None = None,
    time_interp: TimeKernel | None = None,
    engine: EngineName | None = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
) -> Array: ...
@overload
def resample(
    image: "ImageLike",
    transform: "TransformLike" = None,
    *,
    series: int | str | None = None,
    points_space: PointSpace | None = None,
    between: "tuple[ImageLike, ImageLike] | None" = None,
    translate: "ArrayLike | None" = None,
    rotate: "ArrayLike | None" = None,
    skew: "ArrayLike | None" = None,
    zoom: "ArrayLike | None" = None,
    center: "Literal['image', 'origin'] | ArrayLike | None" = "image",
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
    interp: KernelName | Sequence[KernelName] | None = None,
    fill: float | Literal["min", "nan"] | None = 0,
    border: Border | None = "voxel",
    clip: bool | None = None,
    antialias: bool | None = False,
    modulate: bool | None = False,
    argmax: bool | None = False,
    channel_axis: int | None = None,
    dtype: "DTypeLike | None" = None,
    header_only: bool | None = False,
    data: DataKind | None = None,
    convention: Convention | None = None,
    strain: Strain | None = "ppd",
    tr: float | None = None,
    time_interp: TimeKernel | None = None,
    engine: EngineName | None = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
) -> Nifti1Image: ...
@suggesting
def resample(image: "ImageLike | Tensor", transform: "TransformLike" = None, **keywords: Any) -> Nifti1Image | Array:
    """Move an image by a transform and sample it on a grid, interpolating once.

    The keywords are the flags of `mipaffine resample`, and None means the default. To write a file or to rotate
    diffusion gradients, use `resample_file`. For SciPy's own conventions on arrays, see `mipaffine.ndimage`.

    Parameters
    ----------
    image : path, nibabel image, SimpleITK image or array
        The moving image. A path may be a DICOM folder. An array has voxels of 1 mm with the first at the origin, and a
        bool array is a mask. Anything with `__array__` or DLPack counts as an array, such as a tensor on the CPU.
    transform : TransMatrix, TransformSeries, Warp, str or list, optional
        What takes the image's points to their new place, in world RAS mm. A file is named as `[inv:][FORMAT:]FILE`, and
        a list is applied in order. Bare numbers count as RAS, so give another tool's matrix as its file, such as
        "fsl:flirt.mat".
    like : path, nibabel image, SimpleITK image or (shape, affine), optional
        The reference (fixed) image, whose grid the result gets. By default, the input's grid is kept.
    spacing : float or sequence, optional
        The new voxel size in mm. None or 0 keeps an axis as it is.
    shape : sequence of int, optional
        The new voxel counts. By itself it keeps the field of view, as `spacing` does; the two together crop or
        pad, for which `size` is safer. 0 keeps an axis's.
    crop : path, image, Voi or "nonzero", optional
        Keep the box of a mask or of VOIs, which lie in the output's world on any grid; or of the nonzero result.
    margin : float or sequence of float, optional
        Millimetres to add on each side, rounded up to whole voxels. Past the image they are filled.
    size : int or sequence of int, optional
        Crop or pad to these voxel counts, about the middle. 0 keeps an axis. No value changes.
    conform : bool
        Reorient first, as nibabel's `conform` does, so that `spacing` and `size` count along the output's axes. By
        default the result is RAS, with 256 voxels of 1 mm along each.
    interp : str or sequence of str, optional
        "nearest", "linear", "cubic", "bspline2" to "bspline5", "lagrange3", "lagrange5", "lagrange7", "sinc", or
        "label" for masks and label maps. By default "linear", or "label" if the file says that it holds labels.
        "area" is the mean over each output voxel, or the majority of labels. Where the grids' axes are parallel, each
        of the input's may have its own, as in ("cubic", "cubic", "nearest").
    fill : float, "min" or "nan"
        The value outside the input. For CT, "min" gives air.
    translate, rotate, skew, zoom : sequence of float, optional
        A transform in mm and degrees that acts after `transform`. Two values and one angle make it 2D.
    center : "image", "origin" or sequence of float
        The point that `rotate`, `skew` and `zoom` leave in place.

    Returns
    -------
    nibabel.Nifti1Image or ndarray
        An array if `image` is one. `to_sitk` makes a SimpleITK image of the other.

    Other Parameters
    ----------------
    between : pair of images, optional
        The moving and the fixed image of the registration, if `image` or `like` lies in the space of one of them but on
        another grid. FSL's, AFNI's and MIPAV's files depend on them. Under `inv:` they keep this order.
    fit : bool
        Use the smallest grid that holds the whole result.
    orientation : str, optional
        Three letters such as "RAS", to which the axes are permuted and flipped without interpolation.
    deoblique : bool
        Use an axis-aligned grid that holds the whole result.
    header_only : bool
        Move the affine and leave the voxels.
    dtype : dtype, optional
        The result's type. By default the input's, or float32 for the means of a mask under "area".
    antialias : bool
        Smooth first along the axes on which the output is coarser.
    modulate : bool
        Multiply by the magnitude of the transform's Jacobian determinant, which keeps the integral. It gives floats.
    argmax : bool
        The volumes are scores of classes, such as a network's logits. The result holds the number of the largest, and
        in a tie the lowest. `fill` is then the label of what lies outside.
    channel_axis : int, optional
        The axis of an array that holds its channels or classes. The result has them on the same one.
    clip : bool, optional
        Limit the result to the input's range, which is the default.
    series : int or str, optional
        The number, UID or description of a series in a DICOM folder.
    points_space : {"ras", "lps", "voxel"}, optional
        The coordinates of a file of points for `crop` that declares none.
    data : {"scalar", "label", "vector", "axis", "tensor"}, optional
        What a voxel holds. The last three are reoriented. By default, what the file declares.
    convention : {"fsl", "mrtrix", "ants", "dipy", "lps", "ras"}, optional
        The order and frame of a vector's or a tensor's components, where the file does not say.
    strain : {"ppd", "fs"}
        Reorient by preservation of principal direction, or by finite strain.
    tr : float, optional
        Resample a series along time onto this step, in seconds.
    time_interp : {"nearest", "linear", "cubic"}, optional
        The interpolation for `tr`. By default, the one most like `interp`.
    engine : {"auto", "native", "scipy"}
        The C++ loops, or SciPy. "auto" takes the first if it is built.
    threads : int, optional
        By default, as many as there are usable cores.
    progress : callable, optional
        Called as `progress(done, total)` after each volume.
    space : {"world", "mipav"}
        Whether `translate`, `rotate`, `skew` and `zoom` act along RAS, or along the image's own axes as in MIPAV.
    border : {"voxel", "mipav"}
        Whether the input ends at its outer voxels' edges, or where MIPAV ends it.
    pad : bool, optional
        Grow the grid to hold the result, as MIPAV does.
    mipav_flip : bool
        Set it to False for files from a MIPAV whose preference FlipNIFTIRead is off.
    proj : str, optional
        PROJ's affine operation in mm and seconds, which acts last.

    Examples
    --------
    In the `examples` folder:

    >>> import numpy as np
    >>> import mipaffine as ma
    >>> aligned = ma.resample("moving.nii.gz", "fsl:flirt.mat", like="fixed.nii.gz")
    >>> aligned.shape
    (80, 104, 84)
    >>> ma.resample("atlas.nii.gz", spacing=4, interp="label").shape
    (40, 52, 42)

    An array gives an array:

    >>> ramp = np.arange(4.0).reshape(4, 1, 1)
    >>> ma.resample(ramp, translate=(1.5, 0, 0), fill=-1).ravel().tolist()
    [-1.0, 0.0, 0.5, 1.5]
    """
    channel_axis = keywords.pop("channel_axis", None)
    options = ResampleOptions.from_keywords(keywords)
    if not is_array(image):
        if channel_axis is not None:
            raise OptionError(f"{option('channel_axis')} serves arrays; an image has its channels last. Leave it out.")
        return to_object(_resampled(cast("ImageLike", image), transform, options, getattr(image, "dataobj", None)))
    array = as_array(image)
    if channel_axis is None:
        return _resampled_array(array, transform, options)
    channels = ChannelAxis.of(array, channel_axis)
    return channels.restored(_resampled_array(channels.moved_last(array), transform, options))


def _resampled_array(array: Array, transform: TransformLike, options: ResampleOptions) -> Array:
    if is_array(options.grid.crop):
        options = options._replace(grid=replace(options.grid, crop=as_image(cast("Tensor", options.grid.crop))))
    voxels = options.voxels
    gives_fractions = voxels.interp and voxels.interp.has_area and options.directions.data != "label"
    is_mask = array.dtype == bool and not gives_fractions and not voxels.given("dtype", "modulate", "argmax")
    if is_mask and voxels.interp is None:
        options = options._replace(voxels=replace(voxels, interp=LABEL))
    result = _resampled(as_image(array), transform, options, array)
    like = options.grid.like
    if transform is None and like is not None and not isinstance(like, tuple | list):
        _report_bare_array(like, options.input.series)
    return result.stored().astype(bool) if is_mask else result.stored()


def _report_bare_array(like: ImageLike, series: str | None) -> None:
    with collecting_warnings():
        reference = open_header(like, series)
    if reference and not reference.grid.affine.is_identity():
        warn(
            f"an array has no position, so it is taken as voxels of 1 mm from the origin, which are not those of "
            f"{reference.name}. Give it its own affine, as nibabel.Nifti1Image(array, affine); or if it covers the "
            f"same field of view, give shape={reference.grid.shape} in place of like=."
        )


def _resampled(image: ImageLike, transform: TransformLike, options: ResampleOptions, stored: object) -> Image:
    """`stored` is what holds the image's numbers, which may be an array."""
    source, images = open_inputs(image, options)
    scores = classes_last(stored) if options.voxels.argmax and isinstance(stored, np.ndarray) else None
    plan = plan_resampling(
        source, chain_for_image(source, images, transform, options.transform), options, scores=scores
    )
    if (
        options.directions.data is None
        and _has_gradients(source)
        and not leaves_directions(source, plan.result, plan.chain)
    ):
        warn(
            f"{source.name}: its diffusion gradients do not fit the result. resample_file rotates and writes them; "
            'to leave them behind, give data="scalar".'
        )
    return plan.result


def _has_gradients(image: Image) -> bool:
    return bool(image.gradients or (image.extra_shape and (tables_beside(image) or tables_nearby(image))))
