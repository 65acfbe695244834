"""Keep a job from file to file within its memory: whether it goes by blocks, and what its fields may take."""

import math

from mipaffine._support.memory import memory_limit
from mipaffine.errors import OptionError, TooLargeError, option
from mipaffine.formats.images import ImageFormat
from mipaffine.formats.images.image import Image, Regions
from mipaffine.formats.warps.field_memory import FieldMemory
from mipaffine.jobs.options import OutputOptions, RunOptions
from mipaffine.jobs.resampling import stretch
from mipaffine.jobs.resampling.plan import ResamplingPlan
from mipaffine.jobs.resampling.tasks import ALWAYS_ALLOWED, Resources
from mipaffine.sampling.engine import thread_count

_PYTHON_AND_LIBRARIES = 200 * 10**6  # with zarr, Dask and SciPy loaded, and room to spare
_DEFAULT_LIMIT = 2 * 10**9
_HELD_FIELDS = 8  # a field is held if so many would fit, since filling its gaps for an inverse takes several copies


def resources_for(options: OutputOptions, run: RunOptions) -> Resources:
    return Resources(_for_arrays(options), thread_count(run.threads), options.scheduler, run.engine, run.progress)


def memory_for_fields(source: Image, options: OutputOptions, format: ImageFormat) -> FieldMemory | None:
    if not _is_limited(source, options, format):
        return None
    for_arrays = _for_arrays(options)
    most = memory_limit() if options.memory is None else max(for_arrays, min(options.memory, ALWAYS_ALLOWED))
    return FieldMemory(for_arrays // _HELD_FIELDS, most)


def goes_by_blocks(source: Image, plan: ResamplingPlan, options: OutputOptions, format: ImageFormat) -> bool:
    """A job that must, and cannot, is refused."""
    if not _is_limited(source, options, format):
        return False
    needed = _bytes_needed(source, plan, format.streams)
    if needed <= _for_arrays(options) and not options.scheduler:
        return False
    if source.regions and plan.job and format.block_writer:
        return True
    way_out = _way_to_blocks(source, plan)
    if options.scheduler:
        raise OptionError(
            f"{source.name}: {option('scheduler')} shares out blocks, and this job cannot go by blocks. {way_out}"
        )
    if options.memory is not None:
        raise _too_large(source, "the job", needed, way_out)
    return False


def uncropped_regions(
    source: Image, options: OutputOptions, run: RunOptions, format: ImageFormat, plan: ResamplingPlan
) -> Regions | None:
    """What gives the whole result in parts, for finding its nonzero voxels; None if it may be sampled at once."""
    needed = _bytes_needed(source, plan, streams=True)
    if not _is_limited(source, options, format) or needed <= _for_arrays(options):
        return None
    if source.regions and plan.job:
        from mipaffine.jobs.resampling.by_block import SampledRegions

        return SampledRegions(plan.job, plan.stretches, resources_for(options, run))
    if options.memory is not None:
        way_out = f"{_way_to_blocks(source, plan)} Or crop to a mask."
        raise _too_large(source, f"{option('crop', 'nonzero')} samples the whole result, which", needed, way_out)
    return None


def _is_limited(source: Image, options: OutputOptions, format: ImageFormat) -> bool:
    return options.memory is not None or bool(options.scheduler) or format.is_chunked or source.is_chunked


def _for_arrays(options: OutputOptions) -> int:
    limit = min(_DEFAULT_LIMIT if options.memory is None else options.memory, memory_limit())
    return max(limit - _PYTHON_AND_LIBRARIES, limit // 4)


def _too_large(source: Image, what: str, needed: int, way_out: str) -> TooLargeError:
    return TooLargeError(
        f"{source.name}: {what} needs about {(needed + _PYTHON_AND_LIBRARIES) / 1e6:,.0f} MB, more than "
        f"{option('memory')}, and cannot go by blocks. {way_out} Or raise the limit."
    )


def _way_to_blocks(source: Image, plan: ResamplingPlan) -> str:
    if not plan.job and plan.holds_directions:
        return "Directions need all their components at once."
    if not plan.job:
        return f"Change the time axis, or do {option('argmax', True)}, in a step of its own."
    return "Write a .nii or a .zarr." if source.regions else "Uncompress or convert the input to .nii or .zarr."


def _bytes_needed(source: Image, plan: ResamplingPlan, streams: bool) -> int:
    result = plan.result
    voxels = math.prod(source.grid.shape), math.prod(result.grid.shape)
    needed = plan.job.bytes_needed(*voxels) if plan.job else source.volume_bytes + 8 * result.volume_bytes
    if plan.stretches:
        needed += voxels[0] + stretch.BYTES_A_VOXEL * voxels[1]
    if plan.holds_directions:
        needed += 4 * (source.total_bytes + result.total_bytes)
    if source.volume_count > 1:  # the next is read, and the last written, meanwhile
        needed += source.volume_bytes + result.volume_bytes
    return needed if streams else needed + 2 * result.total_bytes
