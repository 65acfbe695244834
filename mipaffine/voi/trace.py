"""Voxels to contours that follow the voxels' edges, so that filling them gives the same voxels."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import contourpy
import numpy as np

from mipaffine._support.types import Array, Box, Floats
from mipaffine.geometry.boxes import whole
from mipaffine.geometry.grid import Grid
from mipaffine.voi.fill import filled
from mipaffine.voi.model import Curve, Voi
from mipaffine.voi.slices import ROUGHLY, slice_numbers, slice_reaches

Fill = Callable[[Voi, Grid], list[tuple[Box, Array]]]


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
    result = replace(voi, curves=contours + others, slice_step=slice_step(grid), _reaches=None)
    if levels is None:
        return result
    numbers = slice_numbers(result.contours(), grid, np.inf, levels=levels) or []
    return replace(result, _reaches=tuple(map(tuple, slice_reaches(levels)[numbers].tolist())))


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
