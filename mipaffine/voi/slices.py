"""How curves sit in a grid: in its slices or not, inside it or not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import warn
from mipaffine.geometry.grid import Grid
from mipaffine.voi.model import Curve, Voi, reaches_of, stacks_in, with_reaches
from mipaffine.voi.stack import NEIGHBOURS_WITHIN

# In voxels.
EXACTLY = 2e-4  # the round-off of a float32 header
ROUGHLY = 0.02  # DICOM files round coordinates to as few as two decimals
_ON_A_FACE = 1e-4  # of a slab


def slice_numbers(
    curves: Sequence[Floats], grid: Grid, tolerance: float, axis: int = 2, levels: Floats | None = None
) -> list[int] | None:
    """The slice in which each curve lies, or None if any lies in none. Uneven slices lie at `levels` of the grid."""
    if not curves:
        return []
    row = np.asarray(grid.affine.inv())[axis]
    lengths = list(map(len, curves))
    heights = np.concatenate(curves) @ row[:3] + row[3]
    firsts = heights[np.cumsum(lengths) - lengths]
    numbers = np.round(firsts) if levels is None else np.searchsorted((levels[1:] + levels[:-1]) / 2, firsts)
    if np.abs(heights - np.repeat(numbers if levels is None else levels[numbers], lengths)).max() > tolerance:
        return None
    return list(map(int, numbers))


def grid_step(contours: Sequence[Floats], grid: Grid) -> tuple[float, ...] | None:
    """The grid's step across the contours, if they lie in its slices along any axis."""
    for axis in (2, 1, 0):
        if contours and slice_numbers(contours, grid, ROUGHLY, axis) is not None:
            return tuple(np.asarray(grid.affine)[:3, axis].tolist())
    return None


def drawn_on(voi: Voi, grid: Grid) -> Voi:
    """The VOI with the grid's slice step, if it had none and lies in those slices."""
    return voi if voi.slice_step else replace(voi, slice_step=grid_step(voi.contours(), grid))


def skips_slices(voi: Voi, grid: Grid, levels: Floats | None = None) -> bool:
    """Whether contours that lie in the grid's slices each stand for several of them."""
    if voi.slice_step is None or not voi.contours():
        return False
    steps = np.sum(reaches_of(voi) or [(0.5, 0.5)], axis=1)
    thickness = abs(grid.affine.inv().apply_vectors(voi.slice_step)[2]) * steps
    if levels is not None and (numbers := slice_numbers(voi.contours(), grid, np.inf, levels=levels)):
        thickness = thickness / np.gradient(levels)[numbers]
    return bool(thickness.max() > NEIGHBOURS_WITHIN)


def in_every_slice(voi: Voi, grid: Grid) -> Voi:
    """For polygons that lie in the grid's slices: each repeated in all the slices that its slab holds."""
    to_voxels = grid.affine.inv()
    curves = []
    repeated: set[int] = set()
    for stack in stacks_in(voi):
        assert stack.step is not None
        a_slice_on = stack.step / to_voxels.apply_vectors(stack.step)[2]
        gap = a_slice_on @ stack.normal
        # As in filling, a slab holds a slice that lies on its lower face, and not one on its upper face.
        starts, ends = (faces - _ON_A_FACE * abs(gap) for faces in stack.slabs())
        for level, rings, start, end in zip(stack.levels, stack.planes, starts, ends, strict=True):
            repeated.update(map(id, rings))
            own = round(to_voxels.apply(rings[0][0])[2])
            shifts = np.arange(grid.shape[2]) - own
            held = (start <= level + shifts * gap) & (level + shifts * gap < end)
            curves += [Curve(ring + shift * a_slice_on) for shift in sorted({0, *shifts[held]}) for ring in rings]
    others = [curve for curve in voi.curves if id(curve.points) not in repeated]  # those that enclose nothing
    step = tuple(np.asarray(grid.affine)[:3, 2].tolist())
    return with_reaches(replace(voi, curves=curves + others, slice_step=step), None)


def report_outside(vois: Sequence[Voi], grid: Grid, fate: str) -> None:
    to_voxels = np.asarray(grid.affine.inv())
    middle = (np.array(grid.shape)[:, None] - 1) / 2
    for voi in vois:
        if not voi.curves:
            continue
        voxels = to_voxels[:3, :3] @ np.concatenate([curve.points for curve in voi.curves]).T + to_voxels[:3, 3:]
        beyond = (np.abs(voxels - middle) > middle + 0.5 + ROUGHLY).any(axis=0)
        parts = np.split(beyond, np.cumsum([len(curve) for curve in voi.curves])[:-1]) if beyond.any() else []
        outside = sum(int(p.sum() if c.kind == "point" else p.any()) for c, p in zip(voi.curves, parts, strict=False))
        total = sum(len(curve) if curve.kind == "point" else 1 for curve in voi.curves)
        if outside:
            warn(f"VOI {voi.name!r}: {outside} of {total} curves or points reach outside the image's grid; {fate}.")


def slice_reaches(levels: Floats) -> Floats:
    """How far each slice of an uneven series reaches below and above itself."""
    halves = np.diff(levels) / 2
    return np.column_stack([np.insert(halves, 0, halves[0]), np.append(halves, halves[-1])])
