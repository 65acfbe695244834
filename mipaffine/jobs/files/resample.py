"""Resample from file to file: in memory, or in blocks if that is too little."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, Literal

from numpy.typing import ArrayLike, DTypeLike

from mipaffine._support.choices import Border, EngineName, ParameterSpace, PointSpace, TimeKernel
from mipaffine._support.memory import bytes_in, memory_limit
from mipaffine._support.types import PathLike
from mipaffine.errors import OptionError, TooLargeError
from mipaffine.formats.images.files import ImageLike, check_output, is_zarr, open_image, output_format, save_image
from mipaffine.formats.images.image import Image
from mipaffine.jobs.files.companions import Companions
from mipaffine.jobs.files.preview import previewing
from mipaffine.jobs.options import (
    CompanionOptions,
    GridOptions,
    OutputOptions,
    Progress,
    RunOptions,
    TimeOptions,
    TransformOptions,
    VoxelOptions,
)
from mipaffine.jobs.pictures.view import check_picture
from mipaffine.jobs.resampling.plan import ResamplingPlan, plan_resampling
from mipaffine.jobs.transforms.steps import TransformLike
from mipaffine.jobs.vois.move import centred_on
from mipaffine.sampling.engine import thread_count
from mipaffine.sampling.kernels import KernelName

_PYTHON_AND_LIBRARIES = 200 * 10**6
_DEFAULT_LIMIT = 2 * 10**9


def resample_file(
    image: "ImageLike",
    output: PathLike,
    transform: "TransformLike" = None,
    *,
    translate: "ArrayLike | None" = None,
    rotate: "ArrayLike | None" = None,
    skew: "ArrayLike | None" = None,
    zoom: "ArrayLike | None" = None,
    center: "Literal['image', 'origin', 'voi'] | ArrayLike | None" = "image",
    space: ParameterSpace | None = "world",
    proj: str | None = None,
    mipav_flip: bool | None = True,
    like: "ImageLike | None" = None,
    spacing: "ArrayLike | None" = None,
    shape: "ArrayLike | None" = None,
    fit: bool | None = False,
    pad: bool | None = None,
    interp: KernelName | None = None,
    fill: float | Literal["min", "nan"] | None = 0,
    border: Border | None = "voxel",
    clip: bool | None = None,
    antialias: bool | None = False,
    dtype: "DTypeLike | None" = None,
    header_only: bool | None = False,
    tr: float | None = None,
    time_interp: TimeKernel | None = None,
    engine: EngineName | None = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
    voi: "PathLike | Sequence[PathLike] | None" = None,
    reslice: bool | None = False,
    points_space: PointSpace | None = None,
    preview: "PathLike | None" = None,
    memory: int | str | None = None,
    scheduler: Any = None,
    force: bool | None = False,
) -> list[Path]:
    """As `resample`, but write the result to `output`: whole or not at all, and over a file only with `force`.

    Each `voi` file moves with the image, to `<output's stem>_<its name>` beside `output`; those paths are returned.
    `reslice` and `points_space` serve them. `preview` names a picture of before and after.

    From .nii or Zarr to either, a job that needs more than `memory` (bytes, or a size such as "2GB") goes by
    blocks. With `scheduler`, an address or a client, they run on a Dask cluster.
    """
    return prepare(image, Path(output), transform, locals())()


def prepare(
    image: ImageLike, output: Path, transform: TransformLike, keywords: Mapping[str, Any]
) -> Callable[[], list[Path]]:
    """Sort the keywords into their groups, refuse whatever can be refused before any work, and return what does it."""
    parameters, run, options = (TransformOptions(keywords), RunOptions(keywords), OutputOptions(keywords))
    source, force = open_image(image), bool(options.force)
    check_output(output, force=force)
    companions = Companions.read(source, CompanionOptions(keywords), parameters.mipav_flip)
    plan = plan_resampling(
        source,
        transform,
        centred_on(companions.vois, parameters),
        GridOptions(keywords),
        VoxelOptions(keywords),
        TimeOptions(keywords),
        run,
        upright=is_zarr(output),
    )
    check_output(output, force=force, image=plan.result)
    vois = companions.writers(output, plan.chain, plan.result, force=force)
    write_image = _image_writer(source, plan, output, options, run)
    if picture := options.preview:
        check_picture(Path(picture), force=force)

    def write() -> list[Path]:
        with previewing(picture, source, output, plan, companions.vois, force) if picture else nullcontext():
            write_image()
            for write_voi in vois.values():
                write_voi()
        return list(vois)

    return write


def _image_writer(
    source: Image, plan: ResamplingPlan, output: Path, options: OutputOptions, run: RunOptions
) -> Callable[[], None]:
    force, threads = bool(options.force), thread_count(run.threads)
    in_memory = partial(save_image, plan.result, output, force=force, threads=threads)
    asked, scheduler = options.memory, options.scheduler
    if asked is None and not (scheduler or is_zarr(output) or "Zarr" in source.format):
        return in_memory
    limit = min(_DEFAULT_LIMIT if asked is None else bytes_in(asked), memory_limit())
    for_arrays, needed = max(limit - _PYTHON_AND_LIBRARIES, limit // 4), _bytes_needed(source, plan, output)
    if needed <= for_arrays and not scheduler:
        return in_memory

    if source.regions and plan.job and output_format(output).create:
        from mipaffine.jobs.resampling.by_block import Resources, save_by_blocks

        resources = Resources(for_arrays, threads, scheduler, run.engine, run.progress)
        return partial(save_by_blocks, plan.job, plan.result, output, resources, force=force)
    way_out = "Write a .nii or a .zarr." if source.regions else "Uncompress or convert the input to .nii or .zarr."
    if not plan.job:
        way_out = "Change the time axis in a step of its own."
    if scheduler:
        raise OptionError(f"{source.name}: --scheduler shares out blocks, and this job cannot go by blocks. {way_out}")
    if asked is not None:
        raise TooLargeError(
            f"{source.name}: the job needs about {(needed + _PYTHON_AND_LIBRARIES) / 1e6:,.0f} MB, more than --memory, "
            f"and cannot go by blocks. {way_out} Or raise the limit."
        )
    return in_memory


def _bytes_needed(source: Image, plan: ResamplingPlan, output: Path) -> int:
    result = plan.result
    voxels = math.prod(source.grid.shape), math.prod(result.grid.shape)
    needed = plan.job.bytes_needed(*voxels) if plan.job else source.volume_bytes + 8 * result.volume_bytes
    overlapped = (source.volume_bytes + result.volume_bytes) * (source.volume_count > 1)
    return needed + overlapped + (0 if output_format(output).streams else 2 * result.total_bytes)
