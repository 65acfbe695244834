"""The order of the frames that share a position, and the time from one volume to the next."""

from collections.abc import Callable

import numpy as np
from pydicom.valuerep import DA, TM

from mipaffine.errors import FormatError, warn
from mipaffine.formats.dicom.frames import Frame
from mipaffine.formats.dicom.parts import echo_of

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
