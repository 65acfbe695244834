"""Where a resampled image goes: a file, in memory or by blocks, or a folder that gets a DICOM series."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mipaffine._support.records import record
from mipaffine.errors import OptionError, option, warn
from mipaffine.formats.images import DICOM, ZARR, ImageFormat, zarr_modules
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.registry import (
    check_output,
    output_files,
    output_format,
    save_image,
    staged_regions,
    stem_of,
)
from mipaffine.formats.images.results import as_saved
from mipaffine.geometry.boxes import covering_block, whole
from mipaffine.geometry.grid import Grid
from mipaffine.jobs.files.budget import goes_by_blocks, resources_for
from mipaffine.jobs.options import OutputOptions, RunOptions
from mipaffine.jobs.resampling.plan import ResamplingPlan
from mipaffine.jobs.resampling.tasks import Resources, running
from mipaffine.sampling.engine import thread_count
from mipaffine.sampling.kernels import LINEAR

if TYPE_CHECKING:
    from mipaffine.jobs.resampling.pyramid import Pyramid


def output_at(path: Path, options: OutputOptions) -> FileOutput | SeriesOutput:
    output = SeriesOutput(path, options) if options.to == "dicom" else FileOutput(path, options)
    if options.levels is not None and output.format is not ZARR:
        raise OptionError(
            f"{path}: only OME-Zarr holds a pyramid. End the name in .ome.zarr, or leave out {option('levels')}."
        )
    return output


@record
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
        pyramid = self._pyramid(plan)
        by_blocks = goes_by_blocks(source, plan, self.options, self.format)
        if not by_blocks and not pyramid:
            return written, partial(save_image, plan.result, path, force=force, threads=thread_count(run.threads))
        return written, partial(self._save_in_parts, plan, resources_for(self.options, run), by_blocks, pyramid)

    def _pyramid(self, plan: ResamplingPlan) -> Pyramid | None:
        if self.options.levels is None:
            return None
        if plan.holds_directions:
            raise OptionError(
                f"{self.path}: {option('levels')} averages numbers, which directions are not. Leave it out, and "
                f"resample to each {option('spacing')}."
            )
        from mipaffine.jobs.resampling.pyramid import Pyramid

        kernel = plan.job.sampler.kernel if plan.job else LINEAR
        holds_labels = None if plan.data is None else plan.data == "label"
        if kernel.votes or (plan.result.is_labels and holds_labels is None):
            holds_labels = True
        return Pyramid(plan.result, self.options.levels, holds_labels, kernel.copies)

    def _save_in_parts(
        self, plan: ResamplingPlan, resources: Resources, by_blocks: bool, pyramid: Pyramid | None
    ) -> None:
        """The finest level by blocks or by volumes, and then any others."""
        from mipaffine.jobs.resampling.by_block import BlockJob

        result = zarr_modules.store.as_ome(plan.result) if pyramid else plan.result
        blocks = BlockJob(plan.job, plan.stretches, resources) if by_blocks and plan.job else None
        block = blocks.layout.shape if blocks else covering_block(result.grid.shape)
        resources = resources if blocks else replace(resources, progress=None)  # the volumes report it
        with (
            running(resources, self.path.parent, blocks.task_count if blocks else 0) as tasks,
            staged_regions(result, self.path, block, force=self.options.force) as target,
        ):
            if blocks:
                blocks.write(target, tasks)
            else:
                for index, volume in enumerate(result.volumes()):
                    target.write(index, whole(result.grid.shape), volume)
                del volume  # the other levels need its room
            if pyramid:
                assert isinstance(target, zarr_modules.store.ZarrRegions)
                pyramid.write(target, resources, tasks)


@record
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

        goes_by_blocks(source, plan, self.options, self.format)
        chain = plan.chain
        if not chain.linear.time.is_identity:
            raise OptionError(f"{self.path}: DICOM slices keep their times of acquisition. Leave out the time terms.")
        force = self.options.force
        return prepare_series(
            self.path, source, plan.result, chain.nearest_matrices, chain.frame_of_reference, force=force
        )
