"""Where a resampled image goes: a file, in memory or by blocks, or a folder that gets a DICOM series."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from mipaffine._support.choices import OutputKind, choice
from mipaffine._support.memory import bytes_in, memory_limit
from mipaffine.errors import OptionError, TooLargeError, warn
from mipaffine.formats.images import DICOM, NIFTI, ImageFormat
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.nifti.header import header_for
from mipaffine.formats.images.nrrd.metadata import NrrdOrigin
from mipaffine.formats.images.registry import check_output, is_zarr, output_files, output_format, save_image, stem_of
from mipaffine.jobs.options import OutputOptions, RunOptions
from mipaffine.jobs.resampling.plan import ResamplingPlan
from mipaffine.sampling.engine import thread_count

_PYTHON_AND_LIBRARIES = 200 * 10**6
_DEFAULT_LIMIT = 2 * 10**9


def output_at(path: Path, options: OutputOptions) -> FileOutput | SeriesOutput:
    if options.to is None:
        return FileOutput(path, options)
    choice("output format", options.to, OutputKind)
    return SeriesOutput(path, options)


@dataclass(frozen=True)
class FileOutput:
    path: Path
    options: OutputOptions

    @property
    def stem(self) -> str:
        return stem_of(self.path)

    @property
    def format(self) -> ImageFormat:
        return output_format(self.path)

    def paths(self) -> list[Path]:
        return output_files(self.path)

    def check(self, *, force: bool) -> None:
        check_output(self.path, force=force)

    def prepare(self, source: Image, plan: ResamplingPlan, run: RunOptions) -> tuple[Image, Callable[[], None]]:
        """The image as its VOIs will find it, and what writes it."""
        path, force, row = self.path, bool(self.options.force), output_format(self.path)
        check_output(path, force=force, image=plan.result)
        _report_lost(plan.result, path, row.name)
        written = replace(plan.result, name=str(path), format=row.name)
        if row in NIFTI:
            written = replace(written, header=header_for(written))
        budget = _block_budget(
            source, plan, self.options, streams=row.streams, has_blocks=bool(row.create), zarr=is_zarr(path)
        )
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
    def stem(self) -> str:
        return self.path.name

    def paths(self) -> list[Path]:
        return [self.path]

    def check(self, *, force: bool) -> None:
        from mipaffine.formats.images.dicom_writer import check_series_folder

        check_series_folder(self.path, force=force)

    def prepare(self, source: Image, plan: ResamplingPlan, run: RunOptions) -> tuple[Image, Callable[[], None]]:
        from mipaffine.formats.images.dicom_writer import prepare_series

        _block_budget(source, plan, self.options, streams=True, has_blocks=False, zarr=False)
        chain = plan.chain
        if not chain.linear.time.is_identity:
            raise OptionError(f"{self.path}: DICOM slices keep their times of acquisition. Leave out the time terms.")
        frame, force = chain.frame_of_reference, bool(self.options.force)
        return prepare_series(self.path, source, plan.result, chain.nearest, frame, force=force)


def _report_lost(source: Image, output: Path, format: str) -> None:
    is_nifti = format.startswith("NIfTI")
    is_kept = source.format == format or (format == "NRRD" and isinstance(source.origin, NrrdOrigin))
    lost = "" if is_kept else getattr(source.origin, "lost", "")
    if lost or (len(source.header.extensions) and not is_nifti):
        warn(f"{output}: {format} has no place for {lost or 'the NIfTI extensions'} of {source.name}; dropped.")


def _block_budget(
    source: Image, plan: ResamplingPlan, options: OutputOptions, *, streams: bool, has_blocks: bool, zarr: bool
) -> int | None:
    """The bytes for arrays if the job goes by blocks; None if it runs in memory."""
    asked, scheduler = options.memory, options.scheduler
    if asked is None and not (scheduler or zarr or "Zarr" in source.format):
        return None
    limit = min(_DEFAULT_LIMIT if asked is None else bytes_in(asked), memory_limit())
    for_arrays, needed = max(limit - _PYTHON_AND_LIBRARIES, limit // 4), _bytes_needed(source, plan, streams)
    if needed <= for_arrays and not scheduler:
        return None
    if source.regions and plan.job and has_blocks and not plan.chain.has_warp:
        return for_arrays
    way_out = "Write a .nii or a .zarr." if source.regions else "Uncompress or convert the input to .nii or .zarr."
    if not plan.job:
        way_out = (
            "Directions need all their components at once."
            if plan.holds_directions
            else "Change the time axis in a step of its own."
        )
    if plan.chain.has_warp:
        way_out = "A warp needs the whole volume; choose a coarser grid."
    if scheduler:
        raise OptionError(f"{source.name}: --scheduler shares out blocks, and this job cannot go by blocks. {way_out}")
    if asked is not None:
        raise TooLargeError(
            f"{source.name}: the job needs about {(needed + _PYTHON_AND_LIBRARIES) / 1e6:,.0f} MB, more than --memory, "
            f"and cannot go by blocks. {way_out} Or raise the limit."
        )
    return None


def _bytes_needed(source: Image, plan: ResamplingPlan, streams: bool) -> int:
    result = plan.result
    voxels = math.prod(source.grid.shape), math.prod(result.grid.shape)
    needed = plan.job.bytes_needed(*voxels) if plan.job else source.volume_bytes + 8 * result.volume_bytes
    needed += plan.holds_directions * 4 * (source.total_bytes + result.total_bytes)
    overlapped = (source.volume_bytes + result.volume_bytes) * (source.volume_count > 1)
    return needed + overlapped + (0 if streams else 2 * result.total_bytes)
