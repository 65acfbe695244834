"""Contours to voxels: an even-odd fill at voxel centres, of each plane's slab, on a grid at any angle.

Gaps between the planes that were drawn can be filled first, by shape-based interpolation.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from mipaffine._support.types import Array, Box, Floats
from mipaffine.errors import OptionError
from mipaffine.geometry.grid import Grid
from mipaffine.voi.model import Curve, Voi, stacks_in
from mipaffine.voi.slices import drawn_on
from mipaffine.voi.stack import NEIGHBOURS_WITHIN, ContourStack

# In voxels. A centre on the outline counts on the low sides only, so neighbouring regions share none.
_ON_CENTRE = 1e-4
_ROUND_OFF = 1e-7
_LINES_AT_ONCE = 2**15  # their arrays stay in the processor's cache
_FLOAT32_TILT = 1e-5  # of a unit vector

# In filling gaps.
_PIXELS_A_VOXEL = 4
_MOST_PIXELS = 768  # along a side
_MOST_PLANES = 4096  # in one gap


def filled(voi: Voi, grid: Grid, fill_gaps: bool = False, holes: bool = True) -> list[tuple[Box, Array]]:
    """The voxels inside the VOI's contours, as boolean arrays and the boxes of the grid that they cover."""
    stacks = stacks_to_fill(voi, grid, fill_gaps)
    if not holes:
        stacks = [layer for stack in stacks for layer in stack.layers()]
    return [part for stack in stacks if (part := _Scan(stack, grid).run())]


def stacks_to_fill(voi: Voi, grid: Grid, fill_gaps: bool) -> list[ContourStack]:
    """Each with a step: a lone plane of unknown thickness gets the grid's."""
    try:
        stacks = stacks_in(drawn_on(voi, grid))
    except OptionError as error:
        raise OptionError(f"VOI {voi.name!r}: {error}") from None
    if fill_gaps:
        stacks = [_with_gaps_filled(stack, grid) for stack in stacks]
    voxel_axes = np.asarray(grid.affine)[:3, :3]
    return [
        replace(stack, step=stack.normal * np.abs(stack.normal @ voxel_axes).max()) if stack.step is None else stack
        for stack in stacks
    ]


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
    """The scan-line fill of a polygon, for slabs at any angle to the grid.

    Each plane stands for a prism: its outline, swept along the slice step through the slab's thickness. Scan lines
    are rows of voxels, (j, k) fixed and i running, along an axis that is not the nearest to the step. Seen along the
    step, a scan line is a straight line in the contour's plane. `along` measures positions on that line and `across`
    measures them sideways, so that each scan line has one sideways value, and crosses just those edges whose ends lie
    on its two sides. With the lines sorted by that value, a binary search for each vertex gives all crossings, at a
    cost in proportion to their number. A crossing toggles the line from the next voxel centre on. It is clamped to
    the stretch of the line that lies in the slab, so two crossings beyond the same face cancel. Sorted in memory
    order, the toggles bound the runs of voxels that are inside.
    """

    def __init__(self, stack: ContourStack, grid: Grid) -> None:
        affine = np.asarray(grid.affine)
        assert stack.step is not None
        to_voxels = grid.affine.inv()
        step = to_voxels.apply_vectors(stack.step)
        self.axes = [0, 1, 2] if abs(step[0]) <= np.abs(step[1:]).max() else [1, 0, 2]
        self.shape = np.array(grid.shape)[self.axes]
        step = step[self.axes]

        # Heights are voxel-space distances along the normal, from voxel (0, 0, 0).
        rise = (stack.normal @ affine[:3, :3])[self.axes]
        scale = np.linalg.norm(rise)
        base = stack.normal @ affine[:3, 3]
        self.rise = _tidy(rise / scale)
        self.slabs = (np.transpose(stack.slabs()) - base) / scale
        rings = [ring for rings in stack.planes for ring in rings]
        self.tails = _snapped(np.ascontiguousarray(to_voxels.apply(np.concatenate(rings)).T[self.axes]))
        ring_ends = np.cumsum(list(map(len, rings)))
        self.following = np.arange(1, ring_ends[-1] + 1)
        self.following[ring_ends - 1] = np.insert(ring_ends[:-1], 0, 0)
        self.firsts = np.insert(ring_ends, 0, 0)[np.cumsum([0, *map(len, stack.planes)])]
        """Where each plane's vertices start, and where the last one's end."""

        step = _tidy(step / np.linalg.norm(step))
        self.per_height = step / (step @ self.rise)
        along = np.eye(3)[0] - step * step[0] / (step @ step)
        across = np.cross(step, (1, 0, 0))
        self.along = along / along[0]
        self.across = across / across[np.abs(across).argmax()]

    def run(self) -> tuple[Box, Array] | None:
        starts, stops = self._bounds()
        low, high = starts.min(axis=1), stops.max(axis=1)
        if (low >= high).any():
            return None
        shape = high - low
        toggles = []
        batches = np.cumsum((stops - starts)[1:].prod(axis=0)) // _LINES_AT_ONCE
        for first, last in pairwise([0, *(np.flatnonzero(np.diff(batches)) + 1), len(batches)]):
            i, j, k = self._crossings(slice(first, last), starts[:, first:last], stops[:, first:last])
            toggles.append(i - low[0] + shape[0] * (j - low[1] + shape[1] * (k - low[2])))
        # Each line is toggled an even number of times, so the voxels in memory order are runs between toggles.
        runs = np.diff(np.sort(np.concatenate(toggles)), prepend=0, append=shape.prod())
        inside = np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape(shape, order="F")
        return tuple(slice(low[axis], high[axis]) for axis in self.axes), inside.transpose(self.axes)

    def _bounds(self) -> tuple[Array, Array]:
        """The box of each plane's slab, of shape (3, planes)."""
        flat = self.tails - np.outer(self.per_height, self.rise @ self.tails)
        faces = self.per_height[:, None, None] * self.slabs
        least = np.minimum.reduceat(flat, self.firsts[:-1], axis=1) + faces.min(axis=2)
        most = np.maximum.reduceat(flat, self.firsts[:-1], axis=1) + faces.max(axis=2)
        bounds = np.ceil(least - 2 * _ON_CENTRE), np.floor(most + 2 * _ON_CENTRE) + 1
        starts, stops = np.clip(bounds, 0, self.shape[:, None]).astype(np.intp)
        return starts, stops

    def _crossings(self, planes: slice, starts: Array, stops: Array) -> tuple[Array, Array, Array]:
        """The voxels at which these planes toggle their scan lines."""
        widths, depths = (stops - starts)[1:]
        plane, number = spread(widths * depths)
        k, j = np.divmod(number, widths[plane])
        j, k = j + starts[1, plane], k + starts[2, plane]
        heights = self.slabs[planes].T[:, plane] - _ON_CENTRE - (j * self.rise[1] + k * self.rise[2])
        if self.rise[0]:
            ends = np.ceil(heights / self.rise[0])[:: 1 if self.rise[0] > 0 else -1]
        else:
            ends = np.where(heights > 0, np.inf, -np.inf)
        ends = np.clip(ends, starts[0, plane], stops[0, plane])
        sideways = j * self.across[1] + k * self.across[2]
        lines = np.flatnonzero(ends[0] < ends[1])
        # Complex numbers sort by their real part first: by plane, and sideways within it.
        lines = lines[np.argsort(plane[lines] + 1j * sideways[lines], kind="stable")]

        firsts = self.firsts[planes.start : planes.stop + 1]
        tails = self.tails[:, firsts[0] : firsts[-1]]
        heads = self.following[firsts[0] : firsts[-1]] - firsts[0]
        u, v = self.along @ tails, self.across @ tails
        below = np.searchsorted(plane[lines] + 1j * sideways[lines], spread(np.diff(firsts))[0] + 1j * v)
        edge, number = spread(np.abs(below[heads] - below))
        line = lines[np.minimum(below, below[heads])[edge] + number]
        crossed = u[edge] + (sideways[line] - v[edge]) / (v[heads] - v)[edge] * (u[heads] - u)[edge]
        j, k = j[line], k[line]
        i = np.ceil(crossed - j * self.along[1] - k * self.along[2] - _ROUND_OFF)
        return np.clip(i, ends[0, line], ends[1, line]).astype(np.intp), j, k


def spread(counts: Array) -> tuple[Array, Array]:
    """For so many members of each group: the group, and the number within it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def _snapped(voxels: Floats) -> Floats:
    return np.where(np.abs(voxels - np.round(voxels)) < _ON_CENTRE, np.round(voxels), voxels)


def _tidy(direction: Floats) -> Floats:
    """A unit vector without the tilt that float32 coordinates give to a plane of the grid."""
    return np.where(np.abs(direction) < _FLOAT32_TILT, 0.0, direction)


def _with_gaps_filled(stack: ContourStack, grid: Grid) -> ContourStack:
    """With about one plane to each of the grid's slices. The solid ends where it did.

    A new plane's outline is where a blend of its two neighbours' signed distance maps is zero.
    """
    if stack.step is None or len(stack.levels) < 2:
        return stack
    voxel_axes = np.asarray(grid.affine)[:3, :3]
    rises = np.abs(stack.normal @ voxel_axes)
    slice_step = rises.max()
    thickness = stack.step @ stack.normal
    rise = stack.step / thickness  # planes are matched along the step, which a tilted gantry slants
    across = np.delete(voxel_axes.T, rises.argmax(), 0)
    first = across[0] - stack.normal * (across[0] @ stack.normal)
    axes = np.array([first, np.cross(stack.normal, first)]) / np.linalg.norm(first)
    flat = [[(ring - np.outer(ring @ stack.normal, rise)) @ axes.T for ring in rings] for rings in stack.planes]

    levels = [stack.levels[0]]
    planes = [stack.planes[0]]
    for index, gap in enumerate(np.diff(stack.levels)):
        if gap > NEIGHBOURS_WITHIN * slice_step:
            count = min(round(gap / slice_step), _MOST_PLANES)
            shares = np.arange(1, count) / count
            pixel = np.linalg.norm(across, axis=1).min() / _PIXELS_A_VOXEL
            for share, rings in zip(shares, _between(flat[index], flat[index + 1], shares, pixel), strict=True):
                levels.append(stack.levels[index] + share * gap)
                planes.append([ring @ axes + levels[-1] * rise for ring in rings])
        levels.append(stack.levels[index + 1])
        planes.append(stack.planes[index + 1])
    starts, ends = stack.slabs()
    faces = np.concatenate([starts[:1], (np.array(levels[1:]) + levels[:-1]) / 2, ends[-1:]])
    reaches = np.column_stack([levels - faces[:-1], faces[1:] - levels]) / thickness
    drawn = [index for index, rings in enumerate(planes) if rings]
    return replace(stack, levels=np.array(levels)[drawn], planes=[planes[i] for i in drawn], reaches=reaches[drawn])


def _between(first: list[Floats], second: list[Floats], shares: Floats, pixel: float) -> list[list[Floats]]:
    import contourpy
    import shapely

    # Two lone outlines are laid over each other first, or a tube that runs at a slant would be pinched off.
    drift = np.zeros(2)
    if len(first) == len(second) == 1:
        start, end = (shapely.get_coordinates(shapely.Polygon(rings[0]).centroid)[0] for rings in (first, second))
        drift = end - start
        second = [second[0] - drift]
    points = np.concatenate([*first, *second])
    pixel = max(pixel, np.ptp(points, axis=0).max() / _MOST_PIXELS)
    x, y = (
        np.arange(low - 1.5 * pixel, high + 2 * pixel, pixel)
        for low, high in zip(points.min(0), points.max(0), strict=True)
    )
    below, above = (_signed_distance(rings, x, y) for rings in (first, second))
    planes = []
    for share in shares:
        outlines = contourpy.contour_generator(x, y, below + share * (above - below), line_type="Separate").lines(0)
        planes.append([np.asarray(line)[:-1] + share * drift for line in outlines])
    return planes


def _signed_distance(rings: list[Floats], x: Floats, y: Floats) -> Array:
    """In pixels, positive inside."""
    import shapely
    from scipy.ndimage import distance_transform_edt as distance

    inside = np.zeros((len(y), len(x)), bool)
    for ring in rings:
        polygon = shapely.Polygon(ring)
        shapely.prepare(polygon)
        inside ^= shapely.contains_xy(polygon, x[None], y[:, None])
    if not inside.any():
        return np.full(inside.shape, -float(max(inside.shape)))
    return np.asarray(np.where(inside, distance(inside) - 0.5, 0.5 - distance(~inside)))
