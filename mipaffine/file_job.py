"""Resample from file to file: in memory, or in blocks if that is too little."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Unpack

from mipaffine._memory import bytes_in, memory_limit
from mipaffine._types import PathLike
from mipaffine.chain import TransformLike
from mipaffine.companions import Companions
from mipaffine.errors import OptionError, TooLargeError
from mipaffine.formats.images import ImageLike, check_output, is_zarr, open_image, save_image, takes_blocks
from mipaffine.formats.images.image import Image
from mipaffine.options import FileOptions, check_keywords, choice
from mipaffine.pictures import check_picture
from mipaffine.pictures.preview import previewing
from mipaffine.resampling import Plan, plan_resampling
from mipaffine.sampling.engine import ENGINES, thread_count

_PYTHON_AND_LIBRARIES = 200 * 10**6
_DEFAULT_LIMIT = 2 * 10**9
_STREAMED = (".nii", ".nii.gz", ".hdr", ".img", ".hdr.gz", ".img.gz", ".zarr")


def resample_file(
    image: ImageLike, output: PathLike, transform: TransformLike = None, **options: Unpack[FileOptions]
) -> list[Path]:
    """As `resample`, but write the result to `output`: whole or not at all, and over a file only with `force`.

    Each `voi` file moves with the image, to `<output's stem>_<its name>` beside `output`; those paths are returned.
    `reslice` and `points_space` serve them. `preview` names a picture of before and after.

    From .nii or Zarr to either, a job that needs more than `memory` (bytes, or a size such as "2GB") goes by
    blocks. With `scheduler`, an address or a client, they run on a Dask cluster.
    """
    check_keywords(options, FileOptions, "resample_file")
    return prepare(image, Path(output), transform, options)()


def prepare(image: ImageLike, output: Path, transform: TransformLike, options: FileOptions) -> Callable[[], list[Path]]:
    """Refuse whatever can be refused before any work, and return what does it."""
    source, force = open_image(image), bool(options.get("force"))
    check_output(output, force=force)
    companions = Companions.read(options.get("voi") or (), source, options.get("points_space"), options)
    plan = plan_resampling(source, transform, companions.centred(options), upright=is_zarr(output))
    check_output(output, force=force, image=plan.result)
    reslice = bool(options.get("reslice"))
    vois = companions.writers(output, plan.chain, plan.result, plan.reference, reslice=reslice, force=force)
    write_image = _image_writer(source, plan, output, options)
    if picture := options.get("preview"):
        check_picture(Path(picture), force=force)

    def write() -> list[Path]:
        with previewing(picture, source, output, plan, companions.vois, force) if picture else nullcontext():
            write_image()
            for write_voi in vois.values():
                write_voi()
        return list(vois)

    return write


def _image_writer(source: Image, plan: Plan, output: Path, options: FileOptions) -> Callable[[], None]:
    force, threads = bool(options.get("force")), thread_count(options.get("threads"))
    in_memory = partial(save_image, plan.result, output, force=force, threads=threads)
    asked, scheduler = options.get("memory"), options.get("scheduler")
    if asked is None and not (scheduler or is_zarr(output) or "Zarr" in source.format):
        return in_memory
    limit = min(_DEFAULT_LIMIT if asked is None else bytes_in(asked), memory_limit())
    for_arrays, needed = max(limit - _PYTHON_AND_LIBRARIES, limit // 4), _bytes_needed(source, plan, output)
    if needed <= for_arrays and not scheduler:
        return in_memory

    if source.regions and plan.job and takes_blocks(output):
        from mipaffine.block_job import Resources, save_by_blocks

        engine = choice("engine", options.get("engine"), ENGINES)
        resources = Resources(for_arrays, threads, scheduler, engine, options.get("progress"))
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


def _bytes_needed(source: Image, plan: Plan, output: Path) -> int:
    result = plan.result
    voxels = math.prod(source.grid.shape), math.prod(result.grid.shape)
    needed = plan.job.bytes_needed(*voxels) if plan.job else source.volume_bytes + 8 * result.volume_bytes
    overlapped = (source.volume_bytes + result.volume_bytes) * (source.volume_count > 1)
    return needed + overlapped + (0 if output.name.lower().endswith(_STREAMED) else 2 * result.total_bytes)
