"""`resample`: the main job, in memory."""

from typing import Any, Literal, overload

import numpy as np
from nibabel.nifti1 import Nifti1Image
from numpy.typing import ArrayLike, DTypeLike

from mipaffine._support.choices import Border, Convention, DataKind, EngineName, ParameterSpace, Strain, TimeKernel
from mipaffine._support.keywords import suggesting
from mipaffine._support.types import Array
from mipaffine.errors import warn
from mipaffine.formats.gradients import nrrd_keys
from mipaffine.formats.gradients.beside import tables_beside
from mipaffine.formats.images.files import ImageLike
from mipaffine.formats.images.nibabel_reader import from_array
from mipaffine.formats.images.nibabel_writer import to_object
from mipaffine.jobs.options import (
    DirectionOptions,
    GridOptions,
    InputOptions,
    Progress,
    RunOptions,
    TimeOptions,
    TransformOptions,
    VoxelOptions,
)
from mipaffine.jobs.resampling.directions import leaves_directions
from mipaffine.jobs.resampling.plan import plan_resampling
from mipaffine.jobs.transforms.placement import open_inputs
from mipaffine.jobs.transforms.steps import TransformLike
from mipaffine.sampling.kernels import KernelName


# Long aliases are quoted, so that help() shows their names, and spells out the choices.
@overload
def resample(image: Array, transform: "TransformLike" = None, **options: Any) -> Array: ...
@overload
def resample(
    image: "ImageLike",
    transform: "TransformLike" = None,
    *,
    series: int | str | None = None,
    translate: "ArrayLike | None" = None,
    rotate: "ArrayLike | None" = None,
    skew: "ArrayLike | None" = None,
    zoom: "ArrayLike | None" = None,
    center: "Literal['image', 'origin'] | ArrayLike | None" = "image",
    space: ParameterSpace | None = "world",
    proj: str | None = None,
    mipav_flip: bool | None = True,
    like: "ImageLike | None" = None,
    spacing: "ArrayLike | None" = None,
    shape: "ArrayLike | None" = None,
    fit: bool | None = False,
    pad: bool | None = None,
    orientation: str | None = None,
    deoblique: bool | None = False,
    interp: KernelName | None = None,
    fill: float | Literal["min", "nan"] | None = 0,
    border: Border | None = "voxel",
    clip: bool | None = None,
    antialias: bool | None = False,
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
@suggesting  # type: ignore[misc]  # an array takes the same keywords, which its overload does not repeat
def resample(
    image: "ImageLike",
    transform: "TransformLike" = None,
    *,
    series: int | str | None = None,
    translate: "ArrayLike | None" = None,
    rotate: "ArrayLike | None" = None,
    skew: "ArrayLike | None" = None,
    zoom: "ArrayLike | None" = None,
    center: "Literal['image', 'origin'] | ArrayLike | None" = "image",
    space: ParameterSpace | None = "world",
    proj: str | None = None,
    mipav_flip: bool | None = True,
    like: "ImageLike | None" = None,
    spacing: "ArrayLike | None" = None,
    shape: "ArrayLike | None" = None,
    fit: bool | None = False,
    pad: bool | None = None,
    orientation: str | None = None,
    deoblique: bool | None = False,
    interp: KernelName | None = None,
    fill: float | Literal["min", "nan"] | None = 0,
    border: Border | None = "voxel",
    clip: bool | None = None,
    antialias: bool | None = False,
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
) -> Nifti1Image | Array:
    """Move `image` by `transform` and sample it on a grid, interpolating once.

    `image` is a path, a nibabel image or a SimpleITK image, and the result is a nibabel image, which `to_sitk`
    converts. A NumPy array gives an array: its voxels are 1 mm, with the first at the origin, and a bool one is a mask.
    For SciPy's own conventions, see `mipaffine.ndimage`.

    `transform` takes the image's points to their new place in world RAS mm: a `TransMatrix`, a `TransformSeries`,
    a `Warp`, a file as `[inv:][FORMAT:]FILE`, or a list of these to apply in order. Bare numbers count as RAS, so give
    another tool's matrix as its file, such as "fsl:flirt.mat".
    The keywords are the flags of `mipaffine resample`; None means the default:

    - `series`: the number, UID or description of one in a DICOM folder;
    - parameters, applied after `transform`: `translate`, `rotate`, `skew`, `zoom`, `center` ("image",
      "origin" or a point), `space` ("world" or "mipav"), `mipav_flip`, and then `proj`;
    - the grid, by default the input's: `like`, `spacing`, `shape`, `fit`, `pad`, `orientation`, `deoblique`;
    - values: `interp` ("linear", or "label" for labels), `fill` (0, "min" or "nan"),
      `border` ("voxel" or "mipav"), `clip` (True), `antialias`, `dtype`, `header_only`;
    - directions: `data`, `convention`, `strain`; for diffusion gradients, use `resample_file`;
    - time: `tr` (seconds), `time_interp` ("nearest", "linear" or "cubic"; by default after `interp`);
    - running: `engine` ("auto", "native" or "scipy"), `threads`, and `progress(done, total)`, called after each volume.

    >>> import nibabel, numpy as np
    >>> ramp = nibabel.Nifti1Image(np.arange(4.0).reshape(4, 1, 1), np.eye(4))
    >>> resample(ramp, translate=(1.5, 0, 0), fill=-1).get_fdata().ravel().tolist()
    [-1.0, 0.0, 0.5, 1.5]
    """
    keywords = locals()
    is_mask = isinstance(image, np.ndarray) and image.dtype == bool and dtype is None
    if is_mask and interp is None:
        keywords = keywords | {"interp": "label"}
    source, grid = open_inputs(
        from_array(image) if isinstance(image, np.ndarray) else image, GridOptions(keywords), InputOptions(keywords)
    )
    plan = plan_resampling(
        source,
        transform,
        TransformOptions(keywords),
        grid,
        VoxelOptions(keywords),
        DirectionOptions(keywords),
        TimeOptions(keywords),
        RunOptions(keywords),
    )
    has_table = data is None and (nrrd_keys.has_table(source) or (source.frames and tables_beside(source)))
    if has_table and not leaves_directions(source, plan.result, plan.chain):
        warn(
            f"{source.name}: its diffusion gradients do not fit the result. resample_file rotates and writes them; "
            'to leave them behind, give data="scalar".'
        )
    if isinstance(image, np.ndarray):
        return plan.result.stored().astype(bool) if is_mask else plan.result.stored()
    return to_object(plan.result)
