"""Cut a job into blocks that fit in memory, and find what each one reads.

Blocks have one shape, since they are the output's chunks. Where a warp spreads one over too much of the input, it is
sampled in several pieces.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mipaffine._support.memory import in_words
from mipaffine._support.records import record
from mipaffine._support.types import Box, Shape3
from mipaffine.errors import TooLargeError, option
from mipaffine.geometry.boxes import boxes, covering_block, shape_of, start_of
from mipaffine.jobs.resampling import stretch
from mipaffine.jobs.resampling.by_volume import VolumeJob
from mipaffine.jobs.resampling.tasks import ALWAYS_ALLOWED, Resources
from mipaffine.sampling.lattice import SampleLattice, VoxelMap, smoothing_radius
from mipaffine.sampling.windows import Footprints, margins_for, reach_of, shrunk
from mipaffine.warps.parts import bytes_of_parts, held_bytes
from mipaffine.warps.reach import RouteBounds, Span

MOST_BLOCKS = 10**6

_SMALL_PIECE = 2**16  # voxels; below this, a piece is cut only to keep the job from being refused
_SMALLEST_PIECE = 2**9
_WARP_SPREAD = 1.4  # a first guess at what a warp's block reads, over what the nearest affine's does


class Piece(NamedTuple):
    box: Box
    """In the output."""
    window: Box | None
    """In the input; None if the piece is all fill."""
    nodes: tuple[Box, ...] = ()
    """In each field."""


@record
class BlockLayout:
    shape: Shape3
    """Of a block, in powers of two."""
    places: list[Box]
    pieces: list[list[list[Piece]]]
    """For each of the job's voxel maps, those of each place."""
    workers: int
    """How many blocks fit in memory at once."""


def lay_out(job: VolumeJob, resources: Resources, *, modulates: bool) -> BlockLayout:
    assert job.image.regions
    bounds = RouteBounds()
    resources = _beside_fields(job, resources)
    decoding = 3 * math.prod(job.image.regions.chunk) * job.image.dtype.itemsize
    finders = [_PieceFinder(job, voxel_map, bounds, modulates) for voxel_map in job.voxel_maps]

    def typical_cost(block: Sequence[int]) -> int:
        return max(finder.typical_cost(np.minimum(block, job.shape).tolist()) for finder in finders)

    x, y, z = shrunk(covering_block(job.shape), typical_cost, resources.block_budget(decoding))
    needed = typical_cost((x, y, z))
    _require_room(job, needed + decoding, resources, "store the input in smaller chunks")
    if np.ceil(np.divide(job.shape, (x, y, z))).prod() * job.image.volume_count > MOST_BLOCKS:
        raise TooLargeError(
            f"{job.description} would take over {MOST_BLOCKS:,} blocks. "
            f"Check the spacing (mm), or raise {option('memory')}."
        )

    places = list(boxes(job.shape, (x, y, z)))
    room = max(needed, resources.task_budget(decoding))
    pieces: list[list[list[Piece]]] = [[] for _ in finders]
    for finder, found in zip(finders, pieces, strict=True):
        for box in places:
            costs = list(finder.pieces(box, math.prod(shape_of(box)), room))
            needed = max(needed, *(cost for _, cost in costs))
            _require_room(job, needed + decoding, resources, "check the warp, which scatters neighbours that far")
            found.append([piece for piece, _ in costs])
    return BlockLayout((x, y, z), places, pieces, resources.workers_for(needed + decoding))


def _beside_fields(job: VolumeJob, resources: Resources) -> Resources:
    held = held_bytes(job.voxel_maps[0].route)
    if held > max(resources.memory, ALWAYS_ALLOWED):
        raise TooLargeError(
            f"{job.description} holds {in_words(held)} of fields, more than {option('memory')} leaves. Give the path "
            "of each as an uncompressed .nii, which is read in parts; `mipaffine warp convert` writes one. "
            "Or raise the limit."
        )
    return resources.less(held)


def _require_room(job: VolumeJob, needed: int, resources: Resources, way_out: str) -> None:
    if needed > max(resources.memory, ALWAYS_ALLOWED):
        raise TooLargeError(
            f"{job.description} needs {needed / 1e6:.0f} MB for its smallest block, "
            f"more than {option('memory')} leaves. Raise the limit, or {way_out}."
        )


class _PieceFinder:
    """For one of a job's voxel maps."""

    def __init__(self, job: VolumeJob, voxel_map: VoxelMap, bounds: RouteBounds, modulates: bool) -> None:
        self._job = job
        self._route = voxel_map.route
        self._bounds = bounds
        self._modulates = modulates
        self._footprints = _footprints(job, job.sampler.lattice_for(voxel_map, job.image.grid.shape, job.shape))

    def typical_cost(self, lengths: Sequence[int]) -> int:
        """The bytes that a block takes: exactly under a matrix, and roughly under a warp."""
        window = self._footprints.largest_window(lengths)
        if self._route:
            window = min(int(_WARP_SPREAD * window), math.prod(self._job.image.grid.shape))
        return self._array_bytes(window, math.prod(lengths))

    def pieces(self, box: Box, block_voxels: int, room: float) -> Iterator[tuple[Piece, int]]:
        """Each with the bytes that its block takes meanwhile. They are within `room` if cutting can do it."""
        piece = self._piece(box)
        cost = self._array_bytes(math.prod(shape_of(piece.window)) if piece.window else 0, block_voxels)
        if piece.nodes:
            cost += bytes_of_parts(self._route, piece.nodes)
        voxels = math.prod(shape_of(box))
        fits = cost <= room or (voxels <= _SMALL_PIECE and cost <= ALWAYS_ALLOWED / 2)
        if fits or voxels <= _SMALLEST_PIECE or not self._route:
            yield piece, cost
            return
        for half in _halves(box):
            yield from self.pieces(half, block_voxels, room)

    def _piece(self, box: Box) -> Piece:
        if not self._route:
            return Piece(box, self._footprints.window(box))
        # Areas and derivatives look anywhere in a voxel.
        faces = np.array(start_of(box)) - 0.5
        reach = self._bounds.reach(self._route, Span(faces, faces + shape_of(box)))
        window = self._footprints.window_around(*reach.end) if reach else None
        return Piece(box, window, reach.nodes if reach and window else ())

    def _array_bytes(self, window_voxels: int, block_voxels: int) -> int:
        modulation = window_voxels + stretch.BYTES_A_VOXEL * block_voxels if self._modulates else 0
        return self._job.array_bytes(window_voxels, block_voxels) + modulation


def _footprints(job: VolumeJob, lattice: SampleLattice) -> Footprints:
    kernel = job.sampler.kernel
    dtype = job.output_type.dtype
    if lattice.route:
        margins = np.full(3, reach_of(kernel, dtype))
        blur = smoothing_radius(lattice.sigmas)  # its bound takes in an area's whole box
    else:
        margins = margins_for(kernel, lattice.pull, dtype)
        blur = lattice.blur
    # MIPAV's border lies up to a whole voxel out.
    return Footprints(lattice.pull, job.image.grid.shape, margins + blur + (margins > 0))


def _halves(box: Box) -> list[Box]:
    """Across the last of its longest axes, so that rows stay long."""
    lengths = shape_of(box)
    axis = max(reversed(range(3)), key=lambda axis: lengths[axis])
    middle = box[axis].start + lengths[axis] // 2
    halves = slice(box[axis].start, middle), slice(middle, box[axis].stop)
    return [(*box[:axis], half, *box[axis + 1 :]) for half in halves]
