"""Sort frames into slices by their positions, and repeated positions into volumes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pydicom.valuerep import DA, TM

from mipaffine._support.types import Floats
from mipaffine.errors import FormatError, warn
from mipaffine.formats.dicom.folders import listed
from mipaffine.formats.dicom.frames import Frame
from mipaffine.formats.dicom.headers import title
from mipaffine.formats.dicom.parts import MISPLACED_BY, echo_of

_SAME_PLANE = 0.011  # mm, or that share of a pixel if that is less
_FINEST_GAPS_WITHIN = 1.25  # of the least: more than rounded positions give, less than the next usual thickness
_LOST_SLICE_BEYOND = 1.75  # usual gaps: a lost slice leaves 2, and a change to twice the thickness leaves 1.5
_SAME_GAP_WITHIN = 0.1  # of a gap, since positions are rounded
MOST_SLICES_FOR_ONE = 8  # of an even grid, for each uneven slice; two that nearly coincide must not make it huge


@dataclass(frozen=True, eq=False)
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


_DAY = 86_400
_EVEN_WITHIN = 0.1  # of a step
_IS_REPETITION_WITHIN = 0.01  # of it; clocks jitter, and the Repetition Time is exact
_SHORTEST_VOLUME = 0.1  # seconds; a shorter Repetition Time is that of a line


def volumes_of(slices: list[list[Frame]], name: str) -> list[list[Frame]]:
    """Each volume's frames, slice by slice."""
    fewest, most = min(slices, key=len), max(slices, key=len)
    if len(fewest) != len(most):
        raise FormatError(
            f"{name}: the position of {most[-1].attributes.place} is repeated in {len(most)} frames, but that of "
            f"{fewest[0].attributes.place} is in {len(fewest)}. A slice is missing from a volume, or one is there "
            "twice. Complete the series, or remove the odd files."
        )
    if len(most) > 1:
        slices = _in_order(slices, name)
    return [list(volume) for volume in zip(*slices, strict=True)]


def time_step(volumes: list[list[Frame]], name: str) -> float:
    """In seconds; 0 if there is none."""
    first = volumes[0][0]
    echoes = {echo_of(volume[0]) or 0 for volume in volumes}
    if len(echoes) > 1:
        warn(
            f"{name}: the fourth axis is not time, but the echoes at {', '.join(f'{e:g}' for e in sorted(echoes))} ms."
        )
        return 0.0
    indices = [_time_index(volume[0]) or 0 for volume in volumes]
    announced = first.attributes.hint("NumberOfTemporalPositions") or 0
    if announced > len(volumes) or len(set(np.diff(indices))) > 1:
        warn(f"{name}: by their temporal positions, volumes are missing; there are {len(volumes)}.")
    repetition = (first.attributes.hint("RepetitionTime") or 0) / 1000
    for clock in _CLOCKS:
        steps = np.diff(np.array([clock(volume[0]) for volume in volumes], dtype=np.float64))  # NaN where unknown
        if (steps > 0).all():
            if np.ptp(steps) > _EVEN_WITHIN * steps.mean():
                warn(
                    f"{name}: the volumes are uneven in time, from {steps.min():g} to {steps.max():g} s apart, "
                    "so the image has no time step."
                )
                return 0.0
            return (
                repetition
                if abs(steps.mean() - repetition) < _IS_REPETITION_WITHIN * repetition
                else float(steps.mean())
            )
    stated = first.attributes.hint("TemporalResolution") or first.attributes.hint("FrameTime") or 0
    return max(stated, 0) / 1000 or (repetition if repetition >= _SHORTEST_VOLUME else 0.0)


def _in_order(slices: list[list[Frame]], name: str) -> list[list[Frame]]:
    for key in _ORDERS:
        keys = [[value for frame in frames if (value := key(frame)) is not None] for frames in slices]
        if all(len(set(found)) == len(frames) for frames, found in zip(slices, keys, strict=True)):
            if key is _time_index and any(set(found) != set(keys[0]) for found in keys):
                raise FormatError(
                    f"{name}: its slices have different temporal positions, so some are missing. Complete it."
                )
            return [
                [frames[i] for i in sorted(range(len(frames)), key=found.__getitem__)]
                for frames, found in zip(slices, keys, strict=True)
            ]
    raise FormatError(
        f"{name}: positions are repeated, as in {slices[0][0].attributes.place} and {slices[0][1].attributes.place}, "
        "and no temporal position, time or number says in what order. If they are duplicates, keep one of each."
    )


def _time_index(frame: Frame) -> float | None:
    if frame.time_index is not None:
        return frame.time_index
    return frame.attributes.number("TemporalPositionIndex", "TemporalPositionIdentifier")


def _acquired(frame: Frame) -> float | None:
    """Seconds since some midnight."""
    text = frame.attributes.text
    moment = text("FrameAcquisitionDateTime") or text("FrameReferenceDateTime")
    date = text("AcquisitionDate")
    time = text("AcquisitionTime")
    if not moment and not time:
        moment = text("AcquisitionDateTime")
    if moment:
        date = moment[:8]
        time = moment[8:].partition("+")[0].partition("-")[0]
    try:
        clock = TM(time.replace(":", ""))
        day = DA(date)
    except ValueError:
        return None
    if not clock:
        return None
    days = day.toordinal() % 10_000 if day else 0  # few enough for a float to keep the microseconds
    return days * _DAY + clock.hour * 3600 + clock.minute * 60 + clock.second + clock.microsecond / 1e6


def _stated(keyword: str, seconds: float = 1) -> Callable[[Frame], float | None]:
    return lambda frame: None if (value := frame.attributes.hint(keyword)) is None else value * seconds


_TRIGGERS = _stated("NominalCardiacTriggerDelayTime", 1e-3), _stated("TriggerTime", 1e-3)
_CLOCKS = (
    _stated("TemporalPositionTimeOffset"),
    _acquired,
    _stated("FrameReferenceTime", 1e-3),
    *_TRIGGERS,
    lambda frame: frame.seconds,
)
_ORDERS: tuple[Callable[[Frame], float | tuple[float, ...] | None], ...] = (
    _time_index,
    echo_of,
    _stated("TemporalPositionTimeOffset"),
    _acquired,
    _stated("AcquisitionNumber"),
    _stated("FrameReferenceTime"),
    *_TRIGGERS,
    lambda frame: frame.attributes.numbers("DimensionIndexValues"),
    _stated("InstanceNumber"),
)
