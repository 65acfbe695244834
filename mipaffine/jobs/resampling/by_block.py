"""Resample from file to file in blocks, for volumes larger than memory. Each block is one Dask task."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from mipaffine._support.cluster import Scheduler, connected, on_cluster, on_threads
from mipaffine._support.types import Array, Box, DType, Floats, Shape3
from mipaffine.errors import TooLargeError, collecting_warnings, warn
from mipaffine.formats.images.image import UNSCALED, Image, Regions, Scaling, read_region
from mipaffine.formats.images.registry import staged_regions
from mipaffine.geometry.boxes import boxes, covering_block, shape_of, slab_shape
from mipaffine.jobs.options import Progress
from mipaffine.jobs.resampling.by_volume import VolumeJob
from mipaffine.jobs.resampling.label_hint import report_blended_labels
from mipaffine.sampling.engine import choose_engine
from mipaffine.sampling.sampler import Sampler, VolumeSettings, channels, slice_ranges
from mipaffine.sampling.windows import Footprints, margins_for, shrunk

MOST_BLOCKS = 10**6

_LARGEST_BLOCK = 2**28  # bytes; larger ones are no faster
_SMALLEST_BLOCK = 2**19
_ALWAYS_ALLOWED = 2**25
_HEADROOM = 0.6  # for the allocator's slack and NaN's working copies


@dataclass(frozen=True)
class Resources:
    memory: int
    """Bytes for arrays: of the whole job on this machine, of each task on a cluster."""
    threads: int
    scheduler: Scheduler | None
    engine: str
    progress: Progress | None


@dataclass(frozen=True)
class _Source:
    regions: Regions
    dtype: DType
    scaling: Scaling

    def read(self, volume: int, box: Box) -> Array:
        return self.scaling.apply(read_region(self.regions, volume, box, self.dtype))

    def ranges(self, part: tuple[int, Box]) -> Floats:
        return slice_ranges(self.read(*part))


@dataclass(frozen=True)
class _Block:
    volume: int
    box: Box
    window: Box | None
    settings: VolumeSettings


def save_by_blocks(job: VolumeJob, result: Image, output: Path, resources: Resources, *, force: bool) -> None:
    """`result` gives the header. The voxels are those that `job.volumes()` would give."""
    image, sampler = job.image, job.sampler
    assert image.regions
    source = _Source(
        image.regions, image.dtype, UNSCALED if job.output_type.scaling == image.scaling else image.scaling
    )
    all_settings = [sampler.settings_for(voxel_map, image.grid.shape, job.shape) for voxel_map in job.voxel_maps]
    footprints = [_footprints(job, settings) for settings in all_settings]
    block, workers = _block_shape(job, footprints, resources)
    slab = slab_shape(image.grid.shape, math.prod(np.minimum(block, job.shape).tolist()), image.regions.chunk)
    volumes = range(image.volume_count)
    slabs = [(volume, box) for volume in volumes if sampler.clips_overshoot for box in boxes(image.grid.shape, slab)]
    places = list(boxes(job.shape, block))
    finished, total = count(1), len(slabs) + len(places) * len(volumes)

    if job.watches_for_labels and image.dtype.kind in "iu":
        middle = tuple(
            slice(max(n // 2 - reach, 0), min(n // 2 + reach, n))
            for n, reach in zip(image.grid.shape, (256, 64, 4), strict=True)
        )
        report_blended_labels(image, read_region(image.regions, 0, middle, image.dtype), sampler.kernel, job.voxel_maps)

    with ExitStack() as stack:
        client = stack.enter_context(connected(resources.scheduler)) if resources.scheduler else None
        target = stack.enter_context(staged_regions(result, output, block, force=force))
        run = partial(_run, client, workers, lambda: resources.progress and resources.progress(next(finished), total))
        ranges = _merged(slabs, run(source.ranges, slabs), image)
        blocks = []
        for volume in volumes:
            which = volume % len(all_settings)
            settings = replace(all_settings[which], ranges=ranges.get(volume))
            blocks += [_Block(volume, box, footprints[which].window(box), settings) for box in places]
        outcomes = run(partial(_resample, source, target, sampler, resources.engine, job.output_type.fill), blocks)
    for message in {message: None for _, messages in outcomes for message in messages}:
        warn(message)
    job.warn_of_lost_voxels(sum(inside for inside, _ in outcomes))


def _resample(
    source: _Source, target: Regions, sampler: Sampler, engine: str, fill: Array, block: _Block
) -> tuple[int, list[str]]:
    values, inside = np.empty(shape_of(block.box), fill.dtype, order="F"), 0
    with collecting_warnings() as messages:
        if block.window is None:
            values[...] = fill
        else:
            sampler = replace(sampler, engine=choose_engine(engine, threads=1))  # a worker's processor may differ
            inside = sampler.follow(
                block.settings.between(block.window, block.box), source.read(block.volume, block.window), values, fill
            )
    target.write(block.volume, block.box, values)
    return inside, messages


def _footprints(job: VolumeJob, settings: VolumeSettings) -> Footprints:
    pull = settings.lattice.pull
    margins = margins_for(job.sampler.kernel, pull, job.output_type.dtype)
    # MIPAV's border lies up to a whole voxel out.
    return Footprints(pull, job.image.grid.shape, margins + settings.blur + (margins > 0))


def _block_shape(job: VolumeJob, footprints: list[Footprints], resources: Resources) -> tuple[Shape3, int]:
    """Powers of two, and how many blocks fit in memory at once."""
    assert job.image.regions
    decoding = 3 * math.prod(job.image.regions.chunk) * job.image.dtype.itemsize

    def cost(block: Sequence[int]) -> int:
        lengths = np.minimum(block, job.shape).tolist()
        return job.bytes_needed(max(each.largest_window(lengths) for each in footprints), math.prod(lengths))

    workers, memory = 1 if resources.scheduler else resources.threads, _HEADROOM * resources.memory
    budget = min(max(memory / workers - decoding, memory / workers / 4, _SMALLEST_BLOCK), _LARGEST_BLOCK)
    x, y, z = shrunk(covering_block(job.shape), cost, budget)
    needed = cost((x, y, z)) + decoding
    if needed > max(resources.memory, _ALWAYS_ALLOWED):
        raise TooLargeError(
            f"{job.description} needs {needed / 1e6:.0f} MB for its smallest block, more than --memory leaves. "
            "Raise the limit, or store the input in smaller chunks."
        )
    if np.ceil(np.divide(job.shape, (x, y, z))).prod() * job.image.volume_count > MOST_BLOCKS:
        raise TooLargeError(
            f"{job.description} would take over {MOST_BLOCKS:,} blocks. Check the spacing (mm), or raise --memory."
        )
    return (x, y, z), int(np.clip(max(memory, _ALWAYS_ALLOWED) // needed, 1, workers))


def _merged(slabs: list[tuple[int, Box]], found: list[Floats], image: Image) -> dict[int, Floats]:
    """Each volume's `slice_ranges`, from those of its slabs."""
    empty = np.tile([np.inf, -np.inf], (len(channels(np.zeros((), image.dtype))), image.grid.shape[2], 1))
    ranges = {volume: empty.copy() for volume in {volume for volume, _ in slabs}}
    for (volume, box), part in zip(slabs, found, strict=True):
        rows = ranges[volume][:, box[2]]
        rows[..., 0], rows[..., 1] = np.minimum(rows[..., 0], part[..., 0]), np.maximum(rows[..., 1], part[..., 1])
    return ranges


def _run(
    client: Any, threads: int, done: Callable[[], object], function: Callable[[Any], Any], items: list[Any]
) -> list[Any]:
    if client is None:
        return on_threads(function, items, threads, done)
    results = {}
    with closing(on_cluster(client, function, items)) as outcomes:
        for index, outcome in outcomes:
            if isinstance(outcome, BaseException):
                raise outcome
            results[index] = outcome
            done()
    return [results[index] for index in range(len(items))]
