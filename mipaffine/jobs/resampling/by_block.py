"""Resample from file to file in blocks, for volumes larger than memory. Each block is one task."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

from mipaffine._support.cluster import Client, Item, Result, Scheduler, connected, on_cluster, on_threads
from mipaffine._support.types import Array, Box, DType, Floats, Shape3
from mipaffine.errors import TooLargeError, collecting_warnings, option, warn
from mipaffine.formats.images.image import UNSCALED, Image, Regions, Scaling, read_region
from mipaffine.formats.images.registry import staged_regions
from mipaffine.geometry.boxes import boxes, covering_block, shape_of, slab_shape
from mipaffine.jobs.options import Progress
from mipaffine.jobs.resampling.by_volume import VolumeJob
from mipaffine.sampling.engine import choose_engine
from mipaffine.sampling.lattice import SampleLattice
from mipaffine.sampling.sampler import Sampler, channels, slice_ranges
from mipaffine.sampling.windows import Footprints, margins_for, shrunk

MOST_BLOCKS = 10**6

_LARGEST_BLOCK = 2**28  # bytes; larger ones are no faster
_SMALLEST_BLOCK = 2**19
_ALWAYS_ALLOWED = 2**25
_HEADROOM = 0.6  # for the allocator's slack and NaN's working copies
_LABEL_SEARCH = (256, 64, 4)  # voxels to each side of the middle, in which to look for labels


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
    lattice: SampleLattice
    ranges: Floats | None
    """The whole volume's `slice_ranges`, if the result is clipped to them."""


def save_by_blocks(job: VolumeJob, result: Image, output: Path, resources: Resources, *, force: bool) -> None:
    """`result` gives the header. The voxels are those that `job.volumes()` would give."""
    image = job.image
    sampler = job.sampler
    assert image.regions
    source = _Source(image.regions, image.dtype, image.scaling if job.rescales else UNSCALED)
    lattices = [sampler.lattice_for(voxel_map, image.grid.shape, job.shape) for voxel_map in job.voxel_maps]
    footprints = [_footprints(job, lattice) for lattice in lattices]
    block, workers = _block_shape(job, footprints, resources)
    slab = slab_shape(image.grid.shape, math.prod(np.minimum(block, job.shape).tolist()), image.regions.chunk)
    volumes = range(image.volume_count)
    slabs = [(volume, box) for volume in volumes if sampler.clips_overshoot for box in boxes(image.grid.shape, slab)]
    places = list(boxes(job.shape, block))
    finished = count(1)

    def report_progress() -> None:
        if resources.progress:
            resources.progress(next(finished), len(slabs) + len(places) * len(volumes))

    if job.watches_for_labels and image.dtype.kind in "iu":
        middle = tuple(
            slice(max(n // 2 - reach, 0), min(n // 2 + reach, n))
            for n, reach in zip(image.grid.shape, _LABEL_SEARCH, strict=True)
        )
        job.warn_of_blended_labels(read_region(image.regions, 0, middle, image.dtype))

    with ExitStack() as stack:
        client = stack.enter_context(connected(resources.scheduler)) if resources.scheduler else None
        target = stack.enter_context(staged_regions(result, output, block, force=force))
        ranges = _merged(slabs, _run(source.ranges, slabs, client, workers, report_progress), image)
        blocks = []
        for volume in volumes:
            which = volume % len(lattices)
            for box in places:
                blocks.append(_Block(volume, box, footprints[which].window(box), lattices[which], ranges.get(volume)))
        resample = partial(_resample, source, target, sampler, resources.engine, job.output_type.fill)
        outcomes = _run(resample, blocks, client, workers, report_progress)
    for message in dict.fromkeys(message for _, messages in outcomes for message in messages):
        warn(message)
    job.warn_of_lost_voxels(sum(inside for inside, _ in outcomes))


def _resample(
    source: _Source, target: Regions, sampler: Sampler, engine: str, fill: Array, block: _Block
) -> tuple[int, list[str]]:
    values = np.empty(shape_of(block.box), fill.dtype, order="F")
    inside = 0
    with collecting_warnings() as messages:
        if block.window is None:
            values[...] = fill
        else:
            sampler = replace(sampler, engine=choose_engine(engine, threads=1))  # a worker's processor may differ
            lattice = block.lattice.between(block.window, block.box)
            inside = sampler.sample_at(lattice, source.read(block.volume, block.window), values, fill, block.ranges)
    target.write(block.volume, block.box, values)
    return inside, messages


def _footprints(job: VolumeJob, lattice: SampleLattice) -> Footprints:
    pull = lattice.pull
    margins = margins_for(job.sampler.kernel, pull, job.output_type.dtype)
    # MIPAV's border lies up to a whole voxel out.
    return Footprints(pull, job.image.grid.shape, margins + lattice.blur + (margins > 0))


def _block_shape(job: VolumeJob, footprints: list[Footprints], resources: Resources) -> tuple[Shape3, int]:
    """Powers of two, and how many blocks fit in memory at once."""
    assert job.image.regions
    decoding = 3 * math.prod(job.image.regions.chunk) * job.image.dtype.itemsize

    def cost(block: Sequence[int]) -> int:
        lengths = np.minimum(block, job.shape).tolist()
        return job.bytes_needed(max(each.largest_window(lengths) for each in footprints), math.prod(lengths))

    workers = 1 if resources.scheduler else resources.threads
    memory = _HEADROOM * resources.memory
    budget = min(max(memory / workers - decoding, memory / workers / 4, _SMALLEST_BLOCK), _LARGEST_BLOCK)
    x, y, z = shrunk(covering_block(job.shape), cost, budget)
    needed = cost((x, y, z)) + decoding
    if needed > max(resources.memory, _ALWAYS_ALLOWED):
        raise TooLargeError(
            f"{job.description} needs {needed / 1e6:.0f} MB for its smallest block, "
            f"more than {option('memory')} leaves. Raise the limit, or store the input in smaller chunks."
        )
    if np.ceil(np.divide(job.shape, (x, y, z))).prod() * job.image.volume_count > MOST_BLOCKS:
        raise TooLargeError(
            f"{job.description} would take over {MOST_BLOCKS:,} blocks. "
            f"Check the spacing (mm), or raise {option('memory')}."
        )
    return (x, y, z), int(np.clip(max(memory, _ALWAYS_ALLOWED) // needed, 1, workers))


def _merged(slabs: list[tuple[int, Box]], found: list[Floats], image: Image) -> dict[int, Floats]:
    """Each volume's `slice_ranges`, from those of its slabs."""
    empty = np.tile([np.inf, -np.inf], (len(channels(np.zeros((), image.dtype))), image.grid.shape[2], 1))
    ranges = {volume: empty.copy() for volume in {volume for volume, _ in slabs}}
    for (volume, box), part in zip(slabs, found, strict=True):
        rows = ranges[volume][:, box[2]]
        rows[..., 0] = np.minimum(rows[..., 0], part[..., 0])
        rows[..., 1] = np.maximum(rows[..., 1], part[..., 1])
    return ranges


def _run(
    function: Callable[[Item], Result], items: list[Item], client: Client | None, threads: int, done: Callable[[], None]
) -> list[Result]:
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
