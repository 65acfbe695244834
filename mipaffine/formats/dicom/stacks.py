"""Sort frames into slices by their positions."""

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Floats
from mipaffine.errors import FormatError, warn
from mipaffine.formats.dicom.folders import listed
from mipaffine.formats.dicom.frames import Frame
from mipaffine.formats.dicom.headers import title
from mipaffine.formats.dicom.parts import MISPLACED_BY

_SAME_PLANE = 0.011  # mm, or that share of a pixel if that is less
_FINEST_GAPS_WITHIN = 1.25  # of the least: more than rounded positions give, less than the next usual thickness
_LOST_SLICE_BEYOND = 1.75  # usual gaps: a lost slice leaves 2, and a change to twice the thickness leaves 1.5
_SAME_GAP_WITHIN = 0.1  # of a gap, since positions are rounded
MOST_SLICES_FOR_ONE = 8  # of an even grid, for each uneven slice; two that nearly coincide must not make it huge


@record
class Stack:
    slices: list[list[Frame]]
    """The frames at each position, rising along row x column."""
    affine: Floats
    """Of an even grid from the first position to the last."""
    depth: int
    levels: Floats | None
    """Each position's place among that grid's slices, if they are not its slices."""

    @property
    def first(self) -> Frame:
        return next(frames[0] for frames in self.slices if frames)

    @property
    def shape(self) -> tuple[int, int, int]:
        return (*self.first.size, self.depth)


def stack_of(frames: list[Frame], name: str) -> Stack:
    slices, heights = by_position(frames, name)
    if len(slices) == 1:
        return on_grid(slices, heights, 1, name)
    gaps = np.diff(heights)
    even = np.linspace(heights[0], heights[-1], len(heights))
    if np.abs(heights - even).max() <= MISPLACED_BY * gaps.mean():
        return on_grid(slices, heights, len(slices), name)
    finest = gaps[gaps < _FINEST_GAPS_WITHIN * gaps.min()].mean()
    depth = min(round((heights[-1] - heights[0]) / finest) + 1, MOST_SLICES_FOR_ONE * len(slices))
    return on_grid(slices, heights, max(depth, len(slices)), name)


def by_position(frames: list[Frame], name: str) -> tuple[list[list[Frame]], Floats]:
    """The frames of each plane, and the planes' heights along the normal."""
    first = frames[0]
    if not first.is_placed and (
        len({frame.file for frame in frames}) > 1 or frames[-1].attributes is not first.attributes
    ):
        raise FormatError(
            f"{name}: its frames lack {title('ImagePositionPatient')} or {title('ImageOrientationPatient')}, so "
            "their order and place are unknown. Export the series again with them, or give one file."
        )
    heights = np.array([frame.position for frame in frames]) @ first.normal
    order = np.argsort(heights, kind="stable")
    tolerance = _SAME_PLANE * min(np.linalg.norm(first.steps, axis=1).min() * 10, 1)
    groups = np.split(order, np.flatnonzero(np.diff(heights[order]) > tolerance) + 1)
    return [[frames[i] for i in group] for group in groups], heights[[group[0] for group in groups]]


def on_grid(slices: list[list[Frame]], heights: Floats, depth: int, name: str) -> Stack:
    """The third axis follows the positions, so a tilted gantry gives a shear."""
    first, last = slices[0][0], slices[-1][0]
    if depth == 1:
        thickness = first.attributes.hint("SpacingBetweenSlices") or first.attributes.hint("SliceThickness") or 1
        step = first.normal * abs(thickness)
        levels = np.zeros(1)
    else:
        step = (last.position - first.position) / (depth - 1)
        levels = (heights - heights[0]) / (step @ first.normal)
    affine = np.eye(4)
    affine[:3] = np.transpose([*first.steps, step, first.position])

    frames = [frame for frames in slices for frame in frames]
    voxels = np.linalg.solve(affine[:3, :3], np.transpose([frame.position - first.position for frame in frames]))
    aside = np.abs(voxels[:2]).max(axis=0)
    if not aside.max() <= MISPLACED_BY:
        raise FormatError(
            f"{frames[aside.argmax()].attributes.place}: by its {title('ImagePositionPatient')} this frame lies "
            f"{aside.max():.3g} pixels aside from the others of {name}, so they are not one stack. "
            "Give a folder with the slices of one."
        )
    if np.abs(levels - levels.round()).max() <= MISPLACED_BY and len(set(levels.round())) == len(levels):
        levels = levels.round()
    return Stack(slices, affine, depth, None if np.array_equal(levels, np.arange(depth)) else levels)


def report_uneven(stack: Stack, name: str) -> None:
    if stack.levels is None:
        return
    heights = stack.levels * (stack.affine[:3, 2] @ stack.first.normal)
    gaps = np.diff(heights)
    usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    beside = np.minimum(np.append(gaps[1:], np.inf), np.insert(gaps[:-1], 0, np.inf))
    like_next = np.isclose(gaps, np.append(gaps[1:], 0), rtol=_SAME_GAP_WITHIN)
    like_previous = np.isclose(gaps, np.insert(gaps[:-1], 0, 0), rtol=_SAME_GAP_WITHIN)
    in_a_run = like_next | like_previous
    lost = [
        f"{gaps[i]:.4g} mm between {_named(stack.slices[i][0])} and {_named(stack.slices[i + 1][0])}"
        for i in np.flatnonzero((gaps > _LOST_SLICE_BEYOND * np.maximum(beside, usual)) & ~in_a_run)
    ]
    step = (heights[-1] - heights[0]) / (stack.depth - 1)
    if lost:
        cause = f"a slice seems to be missing: there is a gap of {listed(lost)}, where the usual step is {usual:.4g} mm"
    else:
        cause = f"the slices are uneven, from {gaps.min():.4g} to {gaps.max():.4g} mm apart"
    warn(
        f"{name}: {cause}. Values are interpolated from the slices' true positions; "
        f"its own grid has {stack.depth} slices of {step:.4g} mm."
    )


def _named(frame: Frame) -> str:
    name = f"frame {frame.number + 1}" if "NumberOfFrames" in frame.file.dataset else frame.file.path.name
    return f"{name} at {frame.position @ frame.normal + 0.0:.6g} mm"
