"""Where a resampled image goes: a file, in memory or by blocks, or a folder that gets a DICOM series."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mipaffine._support.memory import memory_limit
from mipaffine.errors import OptionError, TooLargeError, option, warn
from mipaffine.formats.images import DICOM, ImageFormat
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.registry import check_output, output_files, output_format, save_image, stem_of
from mipaffine.formats.images.results import as_saved
from mipaffine.geometry.grid import Grid
from mipaffine.jobs.options import OutputOptions, RunOptions
from mipaffine.jobs.resampling.plan import ResamplingPlan
from mipaffine.sampling.engine import thread_count

_PYTHON_AND_LIBRARIES = 200 * 10**6
_DEFAULT_LIMIT = 2 * 10**9


def output_at(path: Path, options: OutputOptions) -> FileOutput | SeriesOutput:
    return SeriesOutput(path, options) if options.to == "dicom" else FileOutput(path, options)


@dataclass(frozen=True)
class FileOutput:
    path: Path
    options: OutputOptions

    @property
    def stem(self) -> Path:
        """What its companions' names start with."""
        return self.path.parent / stem_of(self.path)

    @property
    def format(self) -> ImageFormat:
        return output_format(self.path)

    def paths(self) -> list[Path]:
        return output_files(self.path)

    def grid_as_read(self, grid: Grid) -> Grid:
        """The one on which its companions must count voxel axes."""
        return grid

    def check(self, *, force: bool) -> None:
        check_output(self.path, force=force)

    def prepare(self, source: Image, plan: ResamplingPlan, run: RunOptions) -> tuple[Image, Callable[[], None]]:
        """The image as its VOIs will find it, and what writes it."""
        path = self.path
        force = self.options.force
        check_output(path, force=force, image=plan.result)
        if lost := plan.result.source_metadata.lost_in(self.format):
            warn(f"{path}: {self.format.name} has no place for {lost} of {source.name}; dropped.")
        written = as_saved(plan.result, path, self.format)
        budget = _block_budget(source, plan, self.options, self.format)
        if budget is None:
            return written, partial(save_image, plan.result, path, force=force, threads=thread_count(run.threads))
        from mipaffine.jobs.resampling.by_block import Resources, save_by_blocks

        assert plan.job
        resources = Resources(budget, thread_count(run.threads), self.options.scheduler, run.engine, run.progress)
        return written, partial(save_by_blocks, plan.job, plan.result, path, resources, force=force)


@dataclass(frozen=True)
class SeriesOutput:
    path: Path
    options: OutputOptions

    format = DICOM

    @property
    def stem(self) -> Path:
        return self.path if self.path.name.strip(".") else self.path.resolve()

    def paths(self) -> list[Path]:
        return [self.path]

    def grid_as_read(self, grid: Grid) -> Grid:
        from mipaffine.formats.images.dicom_writer import grid_as_read

        return grid_as_read(grid)

    def check(self, *, force: bool) -> None:
        from mipaffine.formats.images.dicom_writer import check_series_folder

        check_series_folder(self.path, force=force)

    def prepare(self, source: Image, plan: ResamplingPlan, run: RunOptions) -> tuple[Image, Callable[[], None]]:
        from mipaffine.formats.images.dicom_writer import prepare_series

        _block_budget(source, plan, self.options, self.format)
        chain = plan.chain
        if not chain.linear.time.is_identity:
            raise OptionError(f"{self.path}: DICOM slices keep their times of acquisition. Leave out the time terms.")
        force = self.options.force
        return prepare_series(
            self.path, source, plan.result, chain.nearest_matrices, chain.frame_of_reference, force=force
        )


def _block_budget(source: Image, plan: ResamplingPlan, options: OutputOptions, format: ImageFormat) -> int | None:
    """The bytes for arrays if the job goes by blocks; None if it runs in memory."""
    asked = options.memory
    scheduler = options.scheduler
    if asked is None and not (scheduler or format.is_chunked or source.is_chunked):
        return None
    limit = min(_DEFAULT_LIMIT if asked is None else asked, memory_limit())
    for_arrays = max(limit - _PYTHON_AND_LIBRARIES, limit // 4)
    needed = _bytes_needed(source, plan, format.streams)
    if needed <= for_arrays and not scheduler:
        return None
    if source.regions and plan.job and format.block_writer and not plan.chain.has_warp:
        return for_arrays
    way_out = _way_to_blocks(source, plan)
    if scheduler:
        raise OptionError(
            f"{source.name}: {option('scheduler')} shares out blocks, and this job cannot go by blocks. {way_out}"
        )
    if asked is not None:
        raise TooLargeError(
            f"{source.name}: the job needs about {(needed + _PYTHON_AND_LIBRARIES) / 1e6:,.0f} MB, more than "
            f"{option('memory')}, and cannot go by blocks. {way_out} Or raise the limit."
        )
    return None


def _way_to_blocks(source: Image, plan: ResamplingPlan) -> str:
    if plan.chain.has_warp:
        return "A warp needs the whole volume; choose a coarser grid."
    if not plan.job and plan.holds_directions:
        return "Directions need all their components at once."
    if not plan.job:
        return "Change the time axis in a step of its own."
    return "Write a .nii or a .zarr." if source.regions else "Uncompress or convert the input to .nii or .zarr."


def _bytes_needed(source: Image, plan: ResamplingPlan, streams: bool) -> int:
    result = plan.result
    voxels = math.prod(source.grid.shape), math.prod(result.grid.shape)
    needed = plan.job.bytes_needed(*voxels) if plan.job else source.volume_bytes + 8 * result.volume_bytes
    if plan.holds_directions:
        needed += 4 * (source.total_bytes + result.total_bytes)
    if source.volume_count > 1:  # the next is read, and the last written, meanwhile
        needed += source.volume_bytes + result.volume_bytes
    return needed if streams else needed + 2 * result.total_bytes
