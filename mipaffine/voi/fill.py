"""Contours to voxels: an even-odd fill at voxel centres, of each plane's slab, on a grid at any angle."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from mipaffine._support.types import Array, Box, Floats
from mipaffine.errors import OptionError
from mipaffine.geometry.grid import Grid
from mipaffine.voi.gaps import with_gaps_filled
from mipaffine.voi.model import Curve, Voi
from mipaffine.voi.slices import drawn_on
from mipaffine.voi.stack import Stack, stacks_of

# In voxels. A centre on the outline counts on the low sides only, so neighbouring regions share none.
_ON_CENTRE = 1e-4
_ROUND_OFF = 1e-7


def filled(voi: Voi, grid: Grid, fill_gaps: bool = False) -> list[tuple[Box, Array]]:
    """The voxels inside the VOI's contours, as boolean arrays and the boxes of the grid that they cover."""
    try:
        stacks = stacks_of(voi.contours(), drawn_on(voi, grid).slice_step, voi._reaches)
    except OptionError as error:
        raise OptionError(f"VOI {voi.name!r}: {error}") from None
    if fill_gaps:
        stacks = [with_gaps_filled(stack, grid) for stack in stacks]
    return [part for stack in stacks if (part := _Scan(stack, grid).run())]


def touched(curve: Curve, grid: Grid) -> tuple[Array, ...]:
    """The indices of the voxels that points or an open curve pass through."""
    points = grid.affine.inv().apply(curve.points)
    if curve.kind != "point" and len(points) > 1:
        samples = []
        for start, end in pairwise(points):
            with np.errstate(divide="ignore", invalid="ignore"):  # sample only what crosses the grid
                faces = (np.array([(-1, -1, -1), grid.shape]) - start) / (end - start)
            first, last = np.nanmax([0, *faces.min(axis=0)]), np.nanmin([1, *faces.max(axis=0)])
            if first <= last:
                count = int((last - first) * np.abs(end - start).max() + 1 - _ROUND_OFF) + 1
                samples.append(start + np.linspace(first, last, count)[:, None] * (end - start))
        points = np.concatenate([points, *samples])
    indices = np.floor(points + 0.5 + _ROUND_OFF)
    return tuple(indices[((indices >= 0) & (indices < grid.shape)).all(axis=1)].astype(np.intp).T)


class _Scan:
    """Scan lines run along one voxel axis. Seen along the slice step, each is a straight line in a contour's
    plane: it is toggled wherever it crosses the outline, within the stretch that lies in the slab."""

    def __init__(self, stack: Stack, grid: Grid) -> None:
        affine = np.asarray(grid.affine)
        if stack.step is None:
            stack = replace(stack, step=stack.normal * np.abs(stack.normal @ affine[:3, :3]).max())
        assert stack.step is not None
        to_voxels = grid.affine.inv()
        step = to_voxels.apply_vectors(stack.step)
        self.axes = [0, 1, 2] if abs(step[0]) <= np.abs(step[1:]).max() else [1, 0, 2]
        self.shape, step = np.array(grid.shape)[self.axes], step[self.axes]

        # Heights are voxel-space distances along the normal, from voxel (0, 0, 0).
        rise = (stack.normal @ affine[:3, :3])[self.axes]
        scale, base = np.linalg.norm(rise), stack.normal @ affine[:3, 3]
        self.rise = _tidy(rise / scale)
        self.slabs = (np.transpose(stack.slabs()) - base) / scale
        self.planes = [[_snapped(to_voxels.apply(ring)[:, self.axes]) for ring in rings] for rings in stack.planes]

        step = _tidy(step / np.linalg.norm(step))
        self.per_height = step / (step @ self.rise)
        along = np.eye(3)[0] - step * step[0] / (step @ step)
        across = np.cross(step, (1, 0, 0))
        self.along, self.across = along / along[0], across / across[np.abs(across).argmax()]

    def run(self) -> tuple[Box, Array] | None:
        boxes = np.array([self._bounds(rings, slab) for rings, slab in zip(self.planes, self.slabs, strict=True)])
        low, high = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
        if (low >= high).any():
            return None
        toggles = np.zeros(high - low + (1, 0, 0), np.uint8, order="F")
        for rings, slab, (start, stop) in zip(self.planes, self.slabs, boxes, strict=True):
            i, j, k = self._crossings(rings, slab, start, stop)
            np.bitwise_xor.at(toggles, (i - low[0], j - low[1], k - low[2]), 1)
        np.bitwise_xor.accumulate(toggles, axis=0, out=toggles)
        box = tuple(slice(low[axis], high[axis]) for axis in self.axes)
        return box, toggles[:-1].view(bool).transpose(self.axes)

    def _bounds(self, rings: list[Floats], slab: Floats) -> Array:
        points = np.concatenate(rings)
        faces = np.concatenate([points + np.outer(height - points @ self.rise, self.per_height) for height in slab])
        bounds = np.ceil(faces.min(axis=0) - 2 * _ON_CENTRE), np.floor(faces.max(axis=0) + 2 * _ON_CENTRE) + 1
        return np.asarray(np.clip(bounds, 0, self.shape).astype(np.intp))

    def _crossings(self, rings: list[Floats], slab: Floats, start: Array, stop: Array) -> tuple[Array, Array, Array]:
        j, k = np.mgrid[start[1] : stop[1], start[2] : stop[2]].reshape(2, -1)
        heights = slab[:, None] - _ON_CENTRE - (j * self.rise[1] + k * self.rise[2])
        if self.rise[0]:
            ends = np.sort(np.ceil(heights / self.rise[0]), axis=0)
        else:
            ends = np.where(heights > 0, np.inf, -np.inf)
        ends = np.clip(ends, start[0], stop[0])
        sideways = j * self.across[1] + k * self.across[2]
        lines = np.flatnonzero(ends[0] < ends[1])
        lines = lines[np.argsort(sideways[lines])]

        tails, heads = np.concatenate(rings), np.concatenate([np.roll(ring, -1, axis=0) for ring in rings])
        (u0, u1), (v0, v1) = ((tails @ axis, heads @ axis) for axis in (self.along, self.across))
        first, last = np.sort(np.searchsorted(sideways[lines], [v0, v1]), axis=0)
        edge = np.repeat(np.arange(len(tails)), last - first)
        line = lines[np.arange(len(edge)) + (last - np.cumsum(last - first))[edge]]
        u = u0[edge] + (sideways[line] - v0[edge]) / (v1 - v0)[edge] * (u1 - u0)[edge]
        i = np.ceil(u - j[line] * self.along[1] - k[line] * self.along[2] - _ROUND_OFF)
        return np.clip(i, ends[0, line], ends[1, line]).astype(np.intp), j[line], k[line]


def _snapped(voxels: Floats) -> Floats:
    return np.where(np.abs(voxels - np.round(voxels)) < _ON_CENTRE, np.round(voxels), voxels)


def _tidy(direction: Floats) -> Floats:
    """A unit vector without the tilt that float32 coordinates give to a plane of the grid."""
    return np.where(np.abs(direction) < 1e-5, 0.0, direction)
