"""How thick a structure's contours are. A contour has no thickness of its own, unless the file states one.

Each plane of an ROI stands for a slab, whose thickness comes from the first of these that is known: the slices of the
series that it was drawn on; Contour Slab Thickness; the gaps between its own planes; the finest step of the file's
other ROIs. From gaps alone, a thick slice must be told from the empty space between two islands. A gap joins its two
planes if it is near the least gap, if it is like the gap before or after it, or if it is no wider than a joined gap
beside it, as where the thickness changes. Joined planes meet halfway. Into any other gap a plane reaches as far as on
its other side, or else half the least gap.

Formats with no field for a thickness get a mark of ours, which means what Contour Slab Thickness does.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mipaffine._support.types import Array, Floats
from mipaffine.errors import MipaffineError
from mipaffine.formats.dicom.identity import SeriesIdentity
from mipaffine.formats.vois.voi_file import VoiFile
from mipaffine.geometry.grid import Grid
from mipaffine.voi.model import FARTHEST, Voi, keeping, kept_by, reaches_of, series_drawn_on, with_reaches
from mipaffine.voi.slices import ROUGHLY, grid_step, slice_numbers, slice_reaches
from mipaffine.voi.stack import NEIGHBOURS_WITHIN, ContourStack, stacks_of

_SAME_GAP_WITHIN = 0.1  # of a gap, since coordinates are rounded
_SAME_THICKNESS_WITHIN = 1e-6  # of it: equal but for round-off
_PARALLEL_BEYOND = 0.999  # a cosine, of 2.6 degrees: the normal of a small contour is no surer
_STATED_DIGITS = 10  # which hide the round-off of a rigid move
_ROI_VOLUME = "3006002C"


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
        elif stack and (parallel := [s for s in steps if abs(s @ stack.normal) > _PARALLEL_BEYOND * np.linalg.norm(s)]):
            voi = replace(voi, slice_step=tuple(min(parallel, key=lambda step: step @ step).tolist()))
        kept = kept_by(voi)["dicom"]
        volume = _volume(voi) if _ROI_VOLUME in kept["roi"] else None
        results.append(keeping(voi, {"dicom": {**kept, "step": voi.slice_step, "volume": volume}}))
    return results


def thicknesses_to_state(voi: Voi) -> list[float] | None:
    """Each contour's, in mm; None if they are not known, or the contours are not flat and parallel."""
    stack = _only_stack(voi) if voi.slice_step else None
    if stack is None:
        return None
    steps = np.sum(reaches_of(voi) or [(0.5, 0.5)] * len(voi.contours()), axis=1)
    thicknesses = steps * abs(stack.normal @ np.array(voi.slice_step))
    if thicknesses.min() < _SAME_THICKNESS_WITHIN * np.linalg.norm(np.array(voi.slice_step)):
        return None
    return [float(f"{thickness:.{_STATED_DIGITS}g}") for thickness in thicknesses]


def with_stated_slabs(voi: Voi, thicknesses: Sequence[float | None], file: VoiFile) -> Voi:
    """As thick as our marks say, one for each contour. Contours that were added without one get the least."""
    stated = [thickness for thickness in thicknesses if thickness is not None]
    if not all(0 < thickness < FARTHEST for thickness in stated):
        raise file.error(f"the slab thickness of VOI {voi.name!r} must be a positive number. Correct or remove it.")
    stack = _only_stack(voi) if stated else None
    if stack is None:
        return voi
    least = min(stated)
    voi = _as_stated(voi, stack, np.array([thickness or least for thickness in thicknesses]))
    step = grid_step(voi.contours(), file.image.grid) if file.image else None
    if step is None:
        return voi
    # In an image's slices, the slabs slant as its voxels do under a tilted gantry.
    slices = least / (stack.normal @ np.array(step))
    if abs(abs(slices) - 1) < _SAME_THICKNESS_WITHIN and not reaches_of(voi):
        slices = 1
    return replace(voi, slice_step=tuple((slices * np.array(step)).tolist()))


def on_its_series(voi: Voi, series: SeriesIdentity, grid: Grid, levels: Floats | None) -> Voi:
    """On the series that it was drawn on, a contour is one slice thick, and skipped slices stay empty."""
    kept = kept_by(voi).get("dicom", {})
    if series.uid not in series_drawn_on(voi) or voi.slice_step != kept.get("step"):
        return voi
    numbers = slice_numbers(voi.contours(), grid, ROUGHLY, levels=levels)
    if not numbers:
        return voi
    result = replace(voi, slice_step=tuple(np.asarray(grid.affine)[:3, 2].tolist()))
    result = with_reaches(result, None if levels is None else slice_reaches(levels)[numbers])
    if (ratio := volume_ratio(voi)) and (volume := _volume(result)):  # another thickness is no change to the ROI
        result = keeping(result, {"dicom": {**kept, "volume": volume / ratio}})
    return result


def volume_ratio(voi: Voi) -> float | None:
    """The ROI's volume over what it was when it was read, if that is known."""
    before = kept_by(voi).get("dicom", {}).get("volume")
    if not before:
        return None
    now = _volume(voi)
    return None if now is None else now / before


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
    same = np.isclose(gaps[1:], gaps[:-1], rtol=_SAME_GAP_WITHIN)
    return np.asarray(np.append(same, False) | np.insert(same, 0, False))


def _by_own_planes(voi: Voi, stack: ContourStack) -> Voi:
    """Wider gaps that repeat are the thick slices of an uneven series; a single one parts two islands."""
    assert stack.step is not None
    gaps = np.diff(stack.levels)
    step = float(stack.step @ stack.normal)
    near = gaps < NEIGHBOURS_WITHIN * step
    joined = near | _in_runs(gaps)
    beside = np.pad(np.where(joined, gaps, 0), 1)
    joined |= gaps <= (1 + _SAME_GAP_WITHIN) * np.maximum(beside[:-2], beside[2:])
    if np.array_equal(joined, near):
        return replace(voi, slice_step=tuple(stack.step.tolist()))
    beside = np.pad(np.where(joined, gaps, 0), 1)
    own = np.maximum(beside[:-1], beside[1:])
    return _with_slabs(voi, stack, step, np.where(own > 0, own, step), joined)


def _as_stated(voi: Voi, stack: ContourStack, stated: Floats) -> Voi:
    if np.ptp(stated) < _SAME_THICKNESS_WITHIN * stated.min():
        return replace(voi, slice_step=tuple((stack.normal * stated[0]).tolist()))
    own = np.zeros(len(stack.levels))
    np.maximum.at(own, _planes_of(voi, stack), stated)
    joined = np.diff(stack.levels) < NEIGHBOURS_WITHIN * (own[1:] + own[:-1]) / 2
    return _with_slabs(voi, stack, float(stated.min()), own, joined)


def _planes_of(voi: Voi, stack: ContourStack) -> Array:
    heights = [contour[0] @ stack.normal for contour in voi.contours()]
    return np.asarray(np.searchsorted((stack.levels[1:] + stack.levels[:-1]) / 2, heights))


def _with_slabs(voi: Voi, stack: ContourStack, step: float, thicknesses: Floats, joined: Array) -> Voi:
    """Planes that are `joined` meet halfway."""
    reaches = np.column_stack([thicknesses, thicknesses]) / 2
    halves = np.diff(stack.levels) / 2
    reaches[:-1, 1] = np.where(joined, halves, np.minimum(reaches[:-1, 1], halves))
    reaches[1:, 0] = np.where(joined, halves, np.minimum(reaches[1:, 0], halves))
    by_contour = (reaches / step)[_planes_of(voi, stack)]
    return with_reaches(replace(voi, slice_step=tuple((stack.normal * step).tolist())), by_contour)
