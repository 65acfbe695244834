"""Contours drawn anew in a grid's slices: along the voxels' edges, so that they fill the same voxels, or keyholed."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import contourpy
import numpy as np

from mipaffine._support.types import Array, Box, Floats
from mipaffine.geometry.boxes import whole
from mipaffine.geometry.grid import Grid
from mipaffine.voi.fill import filled
from mipaffine.voi.model import Curve, Voi, with_reaches
from mipaffine.voi.slices import ROUGHLY, slice_numbers, slice_reaches
from mipaffine.voi.stack import enclosed, even_odd

Fill = Callable[[Voi, Grid], list[tuple[Box, Array]]]

_SLIVER = 1e-6  # of a pixel's area


def traced(inside: Array, box: Box, grid: Grid) -> list[Curve]:
    """Outlines, holes included, in each slice of a boolean array that covers `box` of the grid."""
    corner = np.array([axis.start for axis in box])
    return [
        Curve(grid.affine.apply(np.column_stack([ring, np.full(len(ring), k)]) + corner))
        for k in np.flatnonzero(inside.any(axis=(0, 1)))
        for ring in _outlines(inside[:, :, k])
    ]


def slice_step(grid: Grid) -> tuple[float, ...]:
    return tuple(np.asarray(grid.affine)[:3, 2].tolist())


def resliced(voi: Voi, grid: Grid, levels: Floats | None = None, fill: Fill = filled) -> Voi:
    """The VOI with its contours drawn anew in the grid's slices, or at its `levels`. Other curves stay as they are."""
    contours = [
        curve
        for part in ([grid] if levels is None else _even_parts(grid, levels))
        for curve in _redrawn(fill(voi, part), part)
    ]
    others = [curve for curve in voi.curves if curve.kind != "contour"]
    result = with_reaches(replace(voi, curves=contours + others, slice_step=slice_step(grid)), None)
    if levels is None:
        return result
    numbers = slice_numbers(result.contours(), grid, np.inf, levels=levels) or []
    return with_reaches(result, slice_reaches(levels)[numbers])


def _even_parts(grid: Grid, levels: Floats) -> Iterator[Grid]:
    """Grids that hold each uneven slice once."""
    first = 0
    while first < len(levels):
        step = levels[first + 1] - levels[first] if first + 1 < len(levels) else 1.0
        off = np.abs(levels[first:] - levels[first] - step * np.arange(len(levels) - first)) > ROUGHLY / 2
        count = int(off.argmax()) or len(off)
        yield Grid((*grid.shape[:2], count), grid.affine.translate(0, 0, levels[first]).zoom(1, 1, step))
        first += count


def _redrawn(parts: list[tuple[Box, Array]], grid: Grid) -> list[Curve]:
    if len(parts) > 1:
        union = np.zeros(grid.shape, bool, order="F")
        for box, inside in parts:
            union[box] |= inside
        parts = [(whole(grid.shape), union)]
    return [curve for box, inside in parts for curve in traced(inside, box, grid)]


def _outlines(plane: Array) -> Iterator[Floats]:
    columns, rows = np.flatnonzero(plane.any(axis=1)), np.flatnonzero(plane.any(axis=0))
    padded = np.zeros((rows[-1] - rows[0] + 3, columns[-1] - columns[0] + 3))
    padded[1:-1, 1:-1] = plane[columns[0] : columns[-1] + 1, rows[0] : rows[-1] + 1].T
    for line in contourpy.contour_generator(z=padded, line_type="Separate").lines(0.5):
        # Marching squares joins the middles of voxel edges. Where two that follow each other are at right
        # angles, each gives one coordinate of the corner between them: the one that is a half.
        middles = np.asarray(line, dtype=np.float64)
        is_half = middles % 1 > 0.25
        turns = is_half[:-1, 0] != is_half[1:, 0]
        yield np.where(is_half[:-1], middles[:-1], middles[1:])[turns] + (columns[0] - 1, rows[0] - 1)


def with_keyholes(voi: Voi, grid: Grid) -> Voi:
    """Join each hole to the outline around it by a cut of no width, so that every fill rule agrees.

    For contours in planes parallel to the grid's slices. A plane whose contours do not overlap stays as it is.
    """
    to_voxels = grid.affine.inv()
    planes = defaultdict(list)
    for index, curve in enumerate(voi.curves):
        if curve.kind == "contour" and len(curve) > 2:
            voxels = to_voxels.apply(curve.points)
            planes[round(voxels[:, 2].mean() * 8)].append((index, voxels))
    curves = [[curve] for curve in voi.curves]
    for members in planes.values():
        # Rounding puts traced outlines back on their voxels' edges, so that the cuts run along those.
        if len(members) > 1 and (rings := _keyholed([voxels[:, :2].round(5) for _, voxels in members])) is not None:
            for index, _ in members:
                curves[index] = []
            index, voxels = members[0]
            curves[index] = [Curve(grid.affine.apply(np.insert(ring, 2, voxels[0, 2], axis=1))) for ring in rings]
    return with_reaches(replace(voi, curves=[curve for group in curves for curve in group]), None)


def _keyholed(rings: list[Floats]) -> list[Floats] | None:
    import shapely

    regions = list(map(enclosed, rings))
    if sum(region.area for region in regions) - shapely.union_all(regions).area < _SLIVER:
        return None
    parts = shapely.get_parts(even_odd(regions))
    return [_joined(shapely.geometry.polygon.orient(part)) for part in parts if part.area > _SLIVER]


def _joined(polygon: Any) -> Floats:
    """Each hole is cut open to the left of its leftmost vertex. Taken from left to right, no cut crosses a hole."""
    outline = np.array(polygon.exterior.coords)[:-1]
    holes = (np.array(ring.coords)[:-1] for ring in polygon.interiors)
    for hole in sorted(holes, key=lambda hole: hole[:, 0].min()):
        hole = np.roll(hole, -hole[:, 0].argmin(), axis=0)
        x, y = hole[0]
        heads = np.roll(outline, -1, axis=0)
        # Along an anticlockwise outline, the edges with the inside to their right run downwards.
        edges = np.flatnonzero((outline[:, 1] >= y) & (heads[:, 1] <= y) & (outline[:, 1] > heads[:, 1]))
        tails, heads = outline[edges], heads[edges]
        crossings = tails[:, 0] + (y - tails[:, 1]) / (heads - tails)[:, 1] * (heads - tails)[:, 0]
        nearest = np.where(crossings <= x + 1e-9, crossings, -np.inf).argmax()
        mouth = [(crossings[nearest], y)]
        after = edges[nearest] + 1
        outline = np.concatenate([outline[:after], mouth, hole, hole[:1], mouth, outline[after:]])
    return np.asarray(outline[(outline != np.roll(outline, 1, axis=0)).any(axis=1)])
