"""How thick a structure's contours are. A contour has no thickness of its own, unless the file states one."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mipaffine._support.types import Array, Floats
from mipaffine.errors import MipaffineError
from mipaffine.formats.dicom.identity import SeriesIdentity
from mipaffine.geometry.grid import Grid
from mipaffine.voi.model import Voi
from mipaffine.voi.slices import ROUGHLY, slice_numbers, slice_reaches
from mipaffine.voi.stack import NEIGHBOURS_WITHIN, ContourStack, stacks_of


def with_own_slabs(
    vois: Sequence[Voi], thicknesses: Sequence[Sequence[float | None]], every_slice_is_drawn: bool
) -> list[Voi]:
    """Each ROI as thick as it states, or else as its own planes lie apart.

    A lone plane shows nothing, so the other ROIs' finest step stands in. So it does throughout in a file of format
    version 1, where a gap is never a slice that was skipped.
    """
    stacks = list(map(_only_stack, vois))
    steps = [stack.step for stack in stacks if stack and stack.step is not None]
    if every_slice_is_drawn:  # one gap alone may be that between two islands
        steps = [s.step for s in stacks if s and s.step is not None and _in_runs(np.diff(s.levels)).any()]
    results = []
    for voi, stack, stated in zip(vois, stacks, thicknesses, strict=True):
        if stack and all(thickness and thickness > 0 for thickness in stated):
            voi = _as_stated(voi, stack, np.array(stated))
        elif stack and stack.step is not None and not every_slice_is_drawn:
            voi = _by_own_planes(voi, stack)
        elif stack and (parallel := [s for s in steps if abs(s @ stack.normal) > 0.999 * np.linalg.norm(s)]):
            voi = replace(voi, slice_step=tuple(min(parallel, key=lambda step: step @ step).tolist()))
        kept = {**voi._kept["dicom"], "step": voi.slice_step}
        results.append(
            replace(voi, _kept={"dicom": kept | {"volume": _volume(voi) if "3006002C" in kept["roi"] else None}})
        )
    return results


def on_its_series(voi: Voi, series: SeriesIdentity, grid: Grid, levels: Floats | None) -> Voi:
    """On the series that it was drawn on, a contour is one slice thick, and skipped slices stay empty."""
    kept = voi._kept.get("dicom", {})
    if series.uid not in kept.get("series", ()) or voi.slice_step != kept.get("step"):
        return voi
    numbers = slice_numbers(voi.contours(), grid, ROUGHLY, levels=levels)
    if not numbers:
        return voi
    result = replace(voi, slice_step=tuple(np.asarray(grid.affine)[:3, 2].tolist()), _reaches=None)
    if levels is not None:
        result = replace(result, _reaches=tuple(map(tuple, slice_reaches(levels)[numbers].tolist())))
    if (ratio := volume_ratio(voi)) and (volume := _volume(result)):  # another thickness is no change to the ROI
        result = replace(result, _kept={**voi._kept, "dicom": {**kept, "volume": volume / ratio}})
    return result


def volume_ratio(voi: Voi) -> float | None:
    """The ROI's volume over what it was when it was read, if that is known."""
    before = voi._kept.get("dicom", {}).get("volume")
    return now / before if before and (now := _volume(voi)) is not None else None


def _volume(voi: Voi) -> float | None:
    with suppress(MipaffineError):
        return voi.volume
    return None


def _only_stack(voi: Voi) -> ContourStack | None:
    with suppress(MipaffineError):
        if len(stacks := stacks_of(voi.contours())) == 1:
            return stacks[0]
    return None


def _in_runs(gaps: Floats) -> Array:
    """Which gaps are like the one before or after them."""
    same = np.isclose(gaps[1:], gaps[:-1], rtol=0.1)
    return np.asarray(np.append(same, False) | np.insert(same, 0, False))


def _by_own_planes(voi: Voi, stack: ContourStack) -> Voi:
    """Wider gaps that repeat are the thick slices of an uneven series; a single one parts two islands."""
    assert stack.step is not None
    gaps, step = np.diff(stack.levels), float(stack.step @ stack.normal)
    near = gaps < NEIGHBOURS_WITHIN * step
    joined = near | _in_runs(gaps)
    beside = np.pad(np.where(joined, gaps, 0), 1)
    joined |= gaps <= 1.1 * np.maximum(beside[:-2], beside[2:])
    if np.array_equal(joined, near):
        return replace(voi, slice_step=tuple(stack.step.tolist()))
    beside = np.pad(np.where(joined, gaps, 0), 1)
    own = np.maximum(beside[:-1], beside[1:])
    return _with_reaches(voi, stack, step, np.where(own > 0, own, step), joined)


def _as_stated(voi: Voi, stack: ContourStack, stated: Floats) -> Voi:
    if np.ptp(stated) < 1e-6 * stated.min():
        return replace(voi, slice_step=tuple((stack.normal * stated[0]).tolist()))
    own = np.zeros(len(stack.levels))
    np.maximum.at(own, _planes_of(voi, stack), stated)
    joined = np.diff(stack.levels) < NEIGHBOURS_WITHIN * (own[1:] + own[:-1]) / 2
    return _with_reaches(voi, stack, float(stated.min()), own, joined)


def _planes_of(voi: Voi, stack: ContourStack) -> Array:
    heights = [contour[0] @ stack.normal for contour in voi.contours()]
    return np.asarray(np.searchsorted((stack.levels[1:] + stack.levels[:-1]) / 2, heights))


def _with_reaches(voi: Voi, stack: ContourStack, step: float, thicknesses: Floats, joined: Array) -> Voi:
    """Planes that are `joined` meet halfway."""
    reaches, halves = np.column_stack([thicknesses, thicknesses]) / 2, np.diff(stack.levels) / 2
    reaches[:-1, 1] = np.where(joined, halves, np.minimum(reaches[:-1, 1], halves))
    reaches[1:, 0] = np.where(joined, halves, np.minimum(reaches[1:, 0], halves))
    by_contour = (reaches / step)[_planes_of(voi, stack)].tolist()
    return replace(voi, slice_step=tuple((stack.normal * step).tolist()), _reaches=tuple(map(tuple, by_contour)))
