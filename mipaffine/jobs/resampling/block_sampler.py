"""Sample one block of a result from its windows of the input. This is what a cluster's workers run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Array, Box, DType, Floats, Shape3
from mipaffine.errors import collecting_warnings
from mipaffine.formats.images.image import UNSCALED, Regions, Scaling, read_region
from mipaffine.geometry.boxes import shape_of, start_of, within
from mipaffine.geometry.factors import translation
from mipaffine.jobs.resampling.block_layout import Piece
from mipaffine.jobs.resampling.by_volume import VolumeJob
from mipaffine.jobs.resampling.stretch import Stretch, modulate
from mipaffine.sampling.engine import choose_engine
from mipaffine.sampling.lattice import SampleLattice, VoxelMap
from mipaffine.sampling.positions import with_start_followed
from mipaffine.sampling.routes import Route, collapsed
from mipaffine.sampling.sampler import Sampler, slice_ranges
from mipaffine.warps.parts import with_parts_read


class Block(NamedTuple):
    volume: int
    box: Box
    pieces: list[Piece]
    ranges: Floats | None
    """The whole volume's `slice_ranges`, if the result is clipped to them."""


class Outcome(NamedTuple):
    inside: int
    """How many voxels fell inside the input."""
    folded: int
    """How many were modulated where the warp folds."""
    warnings: list[str]


@record
class Source:
    regions: Regions
    shape: Shape3
    dtype: DType
    scaling: Scaling

    def read(self, volume: int, box: Box) -> Array:
        return self.scaling.apply(read_region(self.regions, volume, box, self.dtype))

    def ranges(self, part: tuple[int, Box]) -> Floats:
        return slice_ranges(self.read(*part))


@record
class BlockSampler:
    source: Source
    shape: Shape3
    """Of the whole result."""
    voxel_maps: list[VoxelMap]
    stretches: Sequence[Stretch]
    """One for each of those, if the result is modulated."""
    shared_legs: int
    sampler: Sampler
    covering: tuple[Sampler, DType]
    engine: str
    fill: Array

    @classmethod
    def of(cls, job: VolumeJob, stretches: Sequence[Stretch], engine: str) -> BlockSampler:
        image = job.image
        assert image.regions
        source = Source(image.regions, image.grid.shape, image.dtype, image.scaling if job.rescales else UNSCALED)
        shared_legs = job.shared_legs(image.volume_count)
        fill = job.output_type.fill
        return cls(source, job.shape, job.voxel_maps, stretches, shared_legs, job.sampler, job.covering, engine, fill)

    def write(self, target: Regions, block: Block) -> Outcome:
        values = np.empty(shape_of(block.box), self.fill.dtype, order="F")
        outcome = self.sample(block, values)
        target.write(block.volume, block.box, values)
        return outcome

    def sample(self, block: Block, into: Array, threads: int = 1) -> Outcome:
        with collecting_warnings() as warnings:
            engine = choose_engine(self.engine, threads)  # a worker's processor may differ
            sampler = replace(self.sampler, engine=engine)
            counts = [self._piece(sampler, block, piece, into[within(piece.box, block.box)]) for piece in block.pieces]
        inside, folded = map(sum, zip(*counts, strict=True))
        return Outcome(inside, folded, warnings)

    def _piece(self, sampler: Sampler, block: Block, piece: Piece, values: Array) -> tuple[int, int]:
        window = piece.window
        if window is None:
            values[...] = self.fill
            return 0, 0
        which = block.volume % len(self.voxel_maps)
        voxel_map = replace(self.voxel_maps[which], route=_route_of(piece, self.voxel_maps[which].route))

        def lattice_for(each: Sampler, voxel_map: VoxelMap) -> SampleLattice:
            return each.lattice_for(voxel_map, self.source.shape, self.shape).between(window, piece.box)

        # A series in memory keeps these legs' positions as float32. So does a block, lest a tie fall otherwise.
        (followed,) = with_start_followed([voxel_map], self.shared_legs, values.shape, sampler.engine)
        fill = np.zeros_like(self.fill) if self.stretches else self.fill
        voxels = self.source.read(block.volume, window)
        inside = sampler.sample_at(lattice_for(sampler, followed), voxels, values, fill, block.ranges)
        if not self.stretches:
            return inside, 0

        cover = None
        if self.fill != 0:
            covering, dtype = self.covering
            covering = replace(covering, engine=sampler.engine)
            cover = np.empty_like(values, dtype)
            ones = np.ones_like(voxels, np.uint8)
            covering.sample_at(lattice_for(covering, voxel_map), ones, cover, np.zeros((), dtype))
        stretch = self.stretches[which].along(voxel_map.route, values.shape, values.dtype, sampler.engine)
        return inside, modulate(values, stretch, self.fill, cover)


def _route_of(piece: Piece, route: Route) -> Route:
    """From the piece's own indices to the whole input's."""
    if not route:
        return route
    return collapsed((translation(np.array(start_of(piece.box))), *with_parts_read(route, piece.nodes)))
