"""Sort the frames at repeated positions into volumes."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from mipaffine.errors import FormatError
from mipaffine.formats.dicom.acquisition import NO_DIRECTION
from mipaffine.formats.dicom.frames import Frame
from mipaffine.formats.dicom.parts import echo_of
from mipaffine.formats.dicom.timing import TRIGGERS, acquired, stated, time_index

_Order: TypeAlias = Callable[[Frame], float | tuple[float, ...] | None]
_Kind: TypeAlias = tuple[str, int, tuple[float, ...]]

_ORDERS: tuple[_Order, ...] = (
    time_index,
    lambda frame: frame.acquisition.order,
    echo_of,
    stated("TemporalPositionTimeOffset"),
    acquired,
    stated("AcquisitionNumber"),
    stated("FrameReferenceTime"),
    *TRIGGERS,
    lambda frame: frame.attributes.numbers("DimensionIndexValues"),
    stated("InstanceNumber"),
)


def volumes_of(slices: list[list[Frame]], name: str) -> list[list[Frame]]:
    """Each volume's frames, slice by slice."""
    fewest, most = min(slices, key=len), max(slices, key=len)
    if len(fewest) != len(most):
        raise FormatError(
            f"{name}: the position of {most[-1].attributes.place} is repeated in {len(most)} frames, but that of "
            f"{fewest[0].attributes.place} is in {len(fewest)}. A slice is missing from a volume, or one is there "
            "twice. Complete the series, or remove the odd files."
        )
    volumes = _in_order(slices, name)
    if volumes is None or (len(volumes) > 1 and not all(map(_is_one_acquisition, volumes))):
        volumes = _by_acquisition(slices, name)
    return _with_reversals_marked(volumes)


def _in_order(slices: list[list[Frame]], name: str) -> list[list[Frame]] | None:
    """By temporal position, and within one by the first order that tells all frames apart. None if none does."""
    if len(slices[0]) == 1:
        return [[frame for (frame,) in slices]]
    for order in _ORDERS:
        if all(_tells_apart(order, frames) for frames in slices):
            if order is time_index and len({frozenset(map(time_index, frames)) for frames in slices}) > 1:
                raise FormatError(
                    f"{name}: its slices have different temporal positions, so some are missing. Complete it."
                )
            in_order = [sorted(frames, key=_within_time(order)) for frames in slices]
            return [list(volume) for volume in zip(*in_order, strict=True)]
    return None


def _within_time(order: _Order) -> Callable[[Frame], tuple[float, object]]:
    return lambda frame: (time_index(frame) or 0, order(frame))


def _tells_apart(order: _Order, frames: list[Frame]) -> bool:
    keys = {key for key in map(_within_time(order), frames) if key[1] is not None}
    return len(keys) == len(frames)


def _is_one_acquisition(volume: list[Frame]) -> bool:
    return all(volume[0].acquisition.fits(frame.acquisition) for frame in volume)


def _by_acquisition(slices: list[list[Frame]], name: str) -> list[list[Frame]]:
    """Where times and numbers would mix gradients, they order only the repeats of each, and then whole volumes."""
    alike: dict[_Kind, list[list[Frame]]] = defaultdict(lambda: [[] for _ in slices])
    for index, frames in enumerate(slices):
        for frame in frames:
            alike[_kind(frame)][index].append(frame)
            if len(alike) > len(frames):
                raise _unmatched(frame, name)
    volumes = []
    for kind in sorted(alike):
        repeats = alike[kind]
        most = max(repeats, key=len)
        if any(len(frames) < len(most) for frames in repeats):
            raise _unmatched(most[0], name)
        in_order = _in_order(repeats, name)
        if in_order is None:
            raise FormatError(
                f"{name}: positions are repeated, as in {most[0].attributes.place} and {most[1].attributes.place}, "
                "and no temporal position, time or number says in what order. If they are duplicates, keep one of each."
            )
        volumes += in_order
    by_first = {volume[0]: volume for volume in volumes}
    firsts = _in_order([list(by_first)], name)
    return volumes if firsts is None else [by_first[first] for (first,) in firsts]


def _kind(frame: Frame) -> _Kind:
    gradient = frame.acquisition.gradient
    direction = [round(component, 3) + 0.0 for component in gradient.direction or NO_DIRECTION]
    return frame.acquisition.contrast, round(gradient.b_value), tuple(direction)


def _unmatched(frame: Frame, name: str) -> FormatError:
    return FormatError(
        f"{name}: not every position has a frame with the diffusion gradient or the labelling of "
        f"{frame.attributes.place}, so volumes would mix them. Complete the series, or remove the odd files."
    )


def _with_reversals_marked(volumes: list[list[Frame]]) -> list[list[Frame]]:
    """Where every other volume is upside down, temporal positions tell which even if some volumes are missing."""
    if not any(volumes[0][0].acquisition.upside_down):
        return volumes
    numbers = [int(time_index(volume[0]) or 0) for volume in volumes]
    if 0 in numbers or len(set(numbers)) < len(numbers):
        numbers = list(range(1, len(volumes) + 1))
    return [
        [replace(frame, is_upside_down=frame.acquisition.upside_down[(number - 1) % 2]) for frame in volume]
        for number, volume in zip(numbers, volumes, strict=True)
    ]
