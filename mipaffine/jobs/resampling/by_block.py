"""Resample in blocks, for volumes larger than memory. Each block is one task."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from mipaffine._support.types import Array, Box, Floats, Shape3
from mipaffine.errors import warn
from mipaffine.formats.images.image import Image, Regions, read_region
from mipaffine.geometry.boxes import boxes, overlap, shape_of, slab_shape, tiles_under, whole, within
from mipaffine.jobs.resampling.block_layout import lay_out
from mipaffine.jobs.resampling.block_sampler import Block, BlockSampler
from mipaffine.jobs.resampling.by_volume import VolumeJob
from mipaffine.jobs.resampling.stretch import Stretch, report_folds
from mipaffine.jobs.resampling.tasks import Resources, Tasks
from mipaffine.sampling.sampler import channels

_LABEL_SEARCH = (256, 64, 4)  # voxels to each side of the middle, in which to look for labels


class BlockJob:
    """Gives the voxels that `job.volumes()` would, modulated by any `stretches`."""

    def __init__(self, job: VolumeJob, stretches: Sequence[Stretch], resources: Resources) -> None:
        self.job = job
        self.resources = resources
        self.layout = lay_out(job, resources, modulates=bool(stretches))
        self.sampler = BlockSampler.of(job, stretches, resources.engine)

    @property
    def task_count(self) -> int:
        return len(self._slabs) + len(self.layout.places) * self.job.image.volume_count

    def write(self, target: Regions, tasks: Tasks) -> None:
        job = self.job
        image = job.image
        if job.watches_for_labels and image.dtype.kind in "iuf":
            job.warn_of_blended_labels(read_region(self.sampler.source.regions, 0, middle_of(image), image.dtype))
        ranges = self.ranges(tasks)
        places = range(len(self.layout.places))
        blocks = [self.block(volume, place, ranges) for volume in range(image.volume_count) for place in places]
        outcomes = tasks.run(partial(self.sampler.write, target), blocks, self.layout.workers)

        for message in dict.fromkeys(message for outcome in outcomes for message in outcome.warnings):
            warn(message)
        job.warn_of_lost_voxels(sum(outcome.inside for outcome in outcomes))
        folded = np.reshape([outcome.folded for outcome in outcomes], (image.volume_count, -1))
        report_folds(image.name, int(folded.sum(axis=1).max()))

    def block(self, volume: int, place: int, ranges: dict[int, Floats]) -> Block:
        layout = self.layout
        return Block(
            volume, layout.places[place], layout.pieces[volume % len(layout.pieces)][place], ranges.get(volume)
        )

    def ranges(self, tasks: Tasks) -> dict[int, Floats]:
        """Each volume's `slice_ranges`, if the result is clipped to them."""
        image = self.job.image
        found = tasks.run(self.sampler.source.ranges, self._slabs, self.layout.workers)
        empty = np.tile([np.inf, -np.inf], (len(channels(np.zeros((), image.dtype))), image.grid.shape[2], 1))
        ranges = {volume: empty.copy() for volume in {volume for volume, _ in self._slabs}}
        for (volume, box), part in zip(self._slabs, found, strict=True):
            rows = ranges[volume][:, box[2]]
            rows[..., 0] = np.minimum(rows[..., 0], part[..., 0])
            rows[..., 1] = np.maximum(rows[..., 1], part[..., 1])
        return ranges

    @cached_property
    def _slabs(self) -> list[tuple[int, Box]]:
        """The parts of the input in which its range is sought."""
        if not self.job.sampler.clips_overshoot:
            return []
        source = self.sampler.source
        slab = slab_shape(source.shape, math.prod(shape_of(self.layout.places[0])), source.regions.chunk)
        return [(volume, box) for volume in range(self.job.image.volume_count) for box in boxes(source.shape, slab)]


class SampledRegions:
    """A result that is written nowhere: its blocks are sampled on this machine as they are read."""

    def __init__(self, job: VolumeJob, stretches: Sequence[Stretch], resources: Resources) -> None:
        self._blocks = BlockJob(job, stretches, replace(resources, scheduler=None))
        self._ranges = self._blocks.ranges(Tasks(None, Path(), None, 0))
        self._counts = np.ceil(np.divide(job.shape, self.chunk)).astype(int).tolist()

    @property
    def chunk(self) -> Shape3:
        return self._blocks.layout.shape

    def read(self, volume: int, box: Box, into: Array) -> None:
        for part in tiles_under(box, self.chunk):
            index = [axis.start // step for axis, step in zip(part, self.chunk, strict=True)]
            block = self._blocks.block(volume, int(np.ravel_multi_index(index, self._counts, order="F")), self._ranges)
            values = np.empty(shape_of(block.box), into.dtype, order="F")
            self._blocks.sampler.sample(block, values, self._blocks.resources.threads)
            into[within(part, box)] = values[within(part, block.box)]

    def write(self, volume: int, box: Box, values: Array) -> None:
        raise TypeError("a sampled result is only read")


def middle_of(image: Image) -> Box:
    """A part that is enough to tell a label map by."""
    around = tuple(
        slice(n // 2 - reach, n // 2 + reach) for n, reach in zip(image.grid.shape, _LABEL_SEARCH, strict=True)
    )
    return overlap(around, whole(image.grid.shape))
