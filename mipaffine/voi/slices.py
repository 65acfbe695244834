"""How curves sit in a grid: in its slices or not, inside it or not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import warn
from mipaffine.geometry.grid import Grid
from mipaffine.voi.model import Voi

# In voxels.
EXACTLY = 2e-4
ROUGHLY = 0.02


def slice_numbers(curves: Sequence[Floats], grid: Grid, tolerance: float, axis: int = 2) -> list[int] | None:
    """The slice in which each curve lies, or None if any lies in none."""
    row = np.asarray(grid.affine.inv())[axis]
    numbers = []
    for points in curves:
        heights = points @ row[:3] + row[3]
        numbers.append(round(heights[0]))
        if np.abs(heights - numbers[-1]).max() > tolerance:
            return None
    return numbers


def grid_step(contours: Sequence[Floats], grid: Grid) -> tuple[float, ...] | None:
    """The grid's step across the contours, if they lie in its slices along any axis."""
    for axis in (2, 1, 0):
        if contours and slice_numbers(contours, grid, ROUGHLY, axis) is not None:
            return tuple(np.asarray(grid.affine)[:3, axis].tolist())
    return None


def drawn_on(voi: Voi, grid: Grid) -> Voi:
    """The VOI with the grid's slice step, if it had none and lies in those slices."""
    return voi if voi.slice_step else replace(voi, slice_step=grid_step(voi.contours(), grid))


def skips_slices(voi: Voi, grid: Grid) -> bool:
    """Whether contours that lie in the grid's slices each stand for several of them."""
    if voi.slice_step is None or not voi.contours():
        return False
    return bool(abs(grid.affine.inv().apply_vectors(voi.slice_step)[2]) > 1.5)


def report_outside(vois: Sequence[Voi], grid: Grid, fate: str) -> None:
    to_voxels, middle = grid.affine.inv(), (np.array(grid.shape) - 1) / 2
    for voi in vois:
        outside = total = 0
        for curve in voi.curves:
            beyond = (np.abs(to_voxels.apply(curve.points) - middle) > middle + 0.5 + ROUGHLY).any(axis=1)
            outside += int(beyond.sum() if curve.kind == "point" else beyond.any())
            total += len(curve) if curve.kind == "point" else 1
        if outside:
            warn(f"VOI {voi.name!r}: {outside} of {total} curves or points reach outside the image's grid; {fate}.")
