"""How far a route can take a box of voxels, without following them.

Notes
-----
A block's corners or faces do not bound what it reads, since a bump inside can reach farther. But linear and B-spline
weights are positive, sum to 1 and reproduce straight lines. So if a field is written as a shift of its own indices
followed by a matrix, the shift at any point lies between the least and the greatest of the nodes around it.

The field is cut into tiles, and each keeps that range. Forwards, the part of a box that lies in a tile stays within
that part plus the tile's range. Backwards, a root that lies in a tile is within the goal's box minus that range. The
box around all such parts goes on to the next leg. This holds at gaps, at a field's edge, and where it folds.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Array, Box, Floats
from mipaffine.geometry.boxes import start_of
from mipaffine.geometry.factors import translation
from mipaffine.sampling.routes import Deformation, Inverse, Route
from mipaffine.sampling.stored_vectors import slabs_of
from mipaffine.warps.fields import IDENTITY, as_displacements, nearest_pull

_MOST_TILES = 2**17
_ROUND_OFF = 2e-3  # of a field's voxel: shifts are float32, and a point this near a node may be taken for it
_RIM = 0.5  # voxels past its outer nodes, where a field of positions goes on by its slope
_SPARE_NODES = 2  # around a part: a cubic's taps, or a linear field's and its fence
_SEARCH_NODES = 6  # more, in which the search for a root may overshoot


class Span(NamedTuple):
    """A box between two corners, both included."""

    low: Floats
    high: Floats

    def through(self, matrix: Floats) -> Span:
        """The box around its image."""
        ends = matrix[:3, :3] * self.low, matrix[:3, :3] * self.high
        return Span(matrix[:3, 3] + np.minimum(*ends).sum(axis=1), matrix[:3, 3] + np.maximum(*ends).sum(axis=1))


class Reach(NamedTuple):
    end: Span
    """Where the route ends."""
    nodes: tuple[Box, ...]
    """What it needs of each of its fields."""


class RouteBounds:
    """Each field is read once, for all the routes that share it."""

    def __init__(self) -> None:
        self._shifts: dict[tuple[int, bytes, bytes], _Shifts] = {}

    def reach(self, route: Route, start: Span) -> Reach | None:
        """None if the route takes every point of `start` nowhere."""
        span = start
        onward: Floats = IDENTITY  # from the coordinates of `span` to those that the next leg takes
        nodes = []
        for leg in route:
            if isinstance(leg, np.ndarray):
                onward = leg @ onward
                continue
            field = leg.forward if isinstance(leg, Inverse) else leg
            shifts = self._shifts_of(field)
            if isinstance(leg, Inverse):
                guesses = span.through(field.to_index @ leg.start @ onward)
                moved = shifts.backwards(span.through(np.linalg.inv(shifts.to_world) @ onward))
                nodes.append(_nodes_around(field, _hull([guesses, moved]) or guesses, _SPARE_NODES + _SEARCH_NODES))
                onward = np.asarray(np.linalg.inv(field.to_index))
            else:
                indices = span.through(field.to_index @ onward)
                moved = shifts.forwards(indices)
                nodes.append(_nodes_around(field, indices, _SPARE_NODES))
                onward = shifts.to_world
            if moved is None:
                return None
            span = moved
        return Reach(span.through(onward), tuple(nodes))

    def _shifts_of(self, field: Deformation) -> _Shifts:
        key = id(field.values), field.matrix.tobytes(), field.to_index.tobytes()
        if key not in self._shifts:
            self._shifts[key] = _Shifts.of(field)
        return self._shifts[key]


@record
class _Shifts:
    """A field takes its index t to `to_world` (t + s), where s lies within the range of the tile that holds t."""

    field: Deformation
    to_world: Floats
    side: int
    """Of a tile, in the field's voxels. Those at the edge go on beyond it."""
    least: Array
    most: Array
    """Of shape (x, y, z, 3); NaN for a tile that lies in a gap."""
    overall: Span

    @classmethod
    def of(cls, field: Deformation) -> _Shifts:
        from_index = np.linalg.inv(field.to_index)
        holds_positions = not field.matrix[:3, :3].any()
        to_world = (nearest_pull(field) if holds_positions else field.matrix) @ from_index
        back = np.linalg.inv(to_world)
        gain = (back[:3, :3] @ field.gain).astype(np.float32)
        # What a node's shift has besides its vector: nothing in a field of displacements.
        rest = back @ np.vstack([field.matrix[:3], IDENTITY[3]]) @ from_index - IDENTITY

        shape = np.array(field.values.shape[:3])
        side = 1
        while math.prod((-(-shape // side)).tolist()) > _MOST_TILES:
            side += 1
        least = np.full((*-(-shape // side), 3), np.nan, np.float32)
        most = least.copy()
        for box, vectors in slabs_of(field.values):
            with np.errstate(invalid="ignore", over="ignore"):
                shifts = np.tensordot(gain, vectors.T, 1).T
            if holds_positions:
                as_displacements(shifts, rest @ translation(np.array(start_of(box))), -1)
            _gather(np.fmin, shifts, box, side, least)
            _gather(np.fmax, shifts, box, side, most)

        slack = np.full(3, _ROUND_OFF)
        if holds_positions:
            slack += _RIM * np.abs(rest[:3, :3] + back[:3, :3] @ field.slope).sum(axis=1)
        least = _with_neighbours(np.fmin, least, field.order) - slack
        most = _with_neighbours(np.fmax, most, field.order) + slack
        overall = Span(np.fmin.reduce(least, (0, 1, 2), initial=0), np.fmax.reduce(most, (0, 1, 2), initial=0))
        return cls(field, to_world, side, least, most, overall)

    def forwards(self, indices: Span) -> Span | None:
        """Where these indices are shifted to."""
        parts, shifts = self._tiles(indices)
        is_reached = (parts.low <= parts.high).all(axis=1)
        moved = Span((parts.low + shifts.low)[is_reached], (parts.high + shifts.high)[is_reached])
        return _hull([_around(moved), self._unmoved(indices)])

    def backwards(self, goal: Span) -> Span | None:
        """The indices that are shifted into `goal`."""
        parts, shifts = self._tiles(Span(goal.low - self.overall.high, goal.high - self.overall.low))
        roots = Span(np.maximum(parts.low, goal.low - shifts.high), np.minimum(parts.high, goal.high - shifts.low))
        return _hull([_around(roots), self._unmoved(goal)])

    def _unmoved(self, span: Span) -> Span | None:
        field = self.field
        reaches_beyond = (span.low < field.low + _ROUND_OFF).any() or (span.high > field.high - _ROUND_OFF).any()
        return span if field.beyond == "unmoved" and reaches_beyond else None

    def _tiles(self, span: Span) -> tuple[Span, Span]:
        """With a row for each tile under `span`: the part of it where the field acts, and the range of its shifts."""
        last = np.array(self.least.shape[:3]) - 1
        first, final = np.clip(np.floor(np.array(span) / self.side), 0, last).astype(int)
        box = tuple(map(slice, first, final + 1))
        tiles = np.mgrid[box].reshape(3, -1).T
        low = np.maximum(np.where(tiles > 0, tiles * self.side, -np.inf), span.low)
        high = np.minimum(np.where(tiles < last, (tiles + 1) * self.side, np.inf), span.high)
        if self.field.beyond != "continued":
            low = np.maximum(low, self.field.low - _ROUND_OFF)
            high = np.minimum(high, self.field.high + _ROUND_OFF)
        return Span(low, high), Span(self.least[box].reshape(-1, 3), self.most[box].reshape(-1, 3))


def _gather(extreme: np.ufunc, shifts: Array, box: Box, side: int, table: Array) -> None:
    """Take the shifts of a `box` of nodes into the `table` of their tiles."""
    tiles = tuple(slice(axis.start // side, (axis.stop - 1) // side + 1) for axis in box)
    for axis in (2, 1, 0) if side > 1 else ():
        starts = np.arange(tiles[axis].start + 1, tiles[axis].stop) * side - box[axis].start
        shifts = np.stack([extreme.reduce(part, axis) for part in np.split(shifts, starts, axis)], axis)
    extreme(table[tiles], shifts, out=table[tiles])


def _with_neighbours(extreme: np.ufunc, table: Array, order: int) -> Array:
    """A point in a tile also weighs nodes of the next, and under a cubic of one more to each side."""
    steps = (-1, 0, 1, 2) if order == 3 else (0, 1)
    for axis, length in enumerate(table.shape[:3]):
        table = extreme.reduce([table.take(np.arange(length) + step, axis, mode="clip") for step in steps])
    return table


def _around(rows: Span) -> Span | None:
    """The box around a table of boxes, less those that are empty or NaN."""
    is_real = (rows.low <= rows.high).all(axis=1)
    return Span(rows.low[is_real].min(axis=0), rows.high[is_real].max(axis=0)) if is_real.any() else None


def _hull(spans: list[Span | None]) -> Span | None:
    corners = np.reshape([span for span in spans if span], (-1, 2, 3))
    return _around(Span(corners[:, 0], corners[:, 1]))


def _nodes_around(field: Deformation, indices: Span, spare: int) -> Box:
    last = np.array(field.values.shape[:3]) - 1
    starts = np.maximum(np.floor(np.clip(indices.low, 0, last)) - spare, 0)
    stops = np.minimum(np.ceil(np.clip(indices.high, 0, last)) + spare, last) + 1
    return tuple(slice(int(start), int(stop)) for start, stop in zip(starts, stops, strict=True))
