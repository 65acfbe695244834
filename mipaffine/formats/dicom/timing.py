"""When frames were acquired, and the time from one volume to the next."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pydicom.valuerep import DA, TM

from mipaffine._support.types import Floats
from mipaffine.formats.dicom.frames import Frame
from mipaffine.formats.dicom.parts import echo_of

_DAY = 86_400
_EVEN_WITHIN = 0.1  # of a step
_IS_REPETITION_WITHIN = 0.01  # of it; clocks jitter, and the Repetition Time is exact
_SHORTEST_VOLUME = 0.1  # seconds; a shorter Repetition Time is that of a line


class TimeStep(NamedTuple):
    seconds: float
    """0 if there is none."""
    remark: str | None = None
    """What the user should know about it."""


def time_step(volumes: list[list[Frame]]) -> TimeStep:
    firsts = [volume[0] for volume in volumes]
    echoes = sorted({echo_of(frame) or 0 for frame in firsts})
    if len(echoes) > 1:
        return TimeStep(0.0, f"the fourth axis is not time, but the echoes at {', '.join(f'{e:g}' for e in echoes)} ms")
    first = firsts[0]
    repetition = (first.attributes.hint("RepetitionTime") or 0) / 1000 + first.acquisition.pause
    shared = None
    for clock in _CLOCKS:
        steps = np.diff(np.array([clock(frame) for frame in firsts], dtype=np.float64))  # NaN where unknown
        if (steps > 0).all():
            if clock is acquired and len(steps) == 1:
                return _from_one_gap(float(steps[0]), repetition, first)
            return _from_steps(steps, repetition)
        if clock is acquired and (steps >= 0).all() and steps.any():
            shared = steps
    resolution = first.attributes.hint("TemporalResolution") or first.attributes.hint("FrameTime") or 0
    if resolution > 0:
        return TimeStep(resolution / 1000)
    is_of_a_volume = not first.acquisition.has_several_shots if shared is None else _keeps_pace(shared, repetition)
    return TimeStep(repetition if is_of_a_volume and repetition >= _SHORTEST_VOLUME else 0.0)


def lacks_volumes(volumes: list[list[Frame]]) -> bool:
    """By their temporal positions. One may cover several volumes, such as a control and a label."""
    positions = sorted({time_index(volume[0]) or 0 for volume in volumes})
    announced = volumes[0][0].attributes.hint("NumberOfTemporalPositions") or 0
    present = len(positions) if len(positions) > 1 else len(volumes)
    return announced > present or len(set(np.diff(positions))) > 1


def _from_steps(steps: Floats, repetition: float) -> TimeStep:
    mean = float(steps.mean())
    if np.ptp(steps) > _EVEN_WITHIN * mean:
        spread = f"from {steps.min():g} to {steps.max():g} s apart"
        return TimeStep(0.0, f"the volumes are uneven in time, {spread}, so the image has no time step")
    return TimeStep(repetition if _is_repetition(mean, repetition) else mean)


def _from_one_gap(gap: float, repetition: float, frame: Frame) -> TimeStep:
    """One gap cannot show that it is the step: the first volume may be stamped before the scanner's preparations."""
    if _is_repetition(gap, repetition):
        return TimeStep(repetition)
    if repetition < _SHORTEST_VOLUME or frame.acquisition.has_several_shots:
        return TimeStep(gap)
    text = frame.attributes.text
    is_echo_planar = "EP" in frame.attributes.texts("ScanningSequence") or text("EchoPlanarPulseSequence") == "YES"
    if is_echo_planar and text("MRAcquisitionType") != "3D":
        return TimeStep(repetition)
    return TimeStep(
        gap, f"the time step is the {gap:g} s between its two volumes, and not the Repetition Time of {repetition:g} s"
    )


def _is_repetition(step: float, repetition: float) -> bool:
    return abs(step - repetition) < _IS_REPETITION_WITHIN * repetition


def _keeps_pace(steps: Floats, repetition: float) -> bool:
    """Whether volumes that share their times in groups come, on average, once in each repetition."""
    volumes_before_last_time = np.flatnonzero(steps)[-1] + 1
    return math.isclose(steps.sum() / volumes_before_last_time, repetition, rel_tol=_EVEN_WITHIN)


def time_index(frame: Frame) -> float | None:
    if frame.time_index is not None:
        return frame.time_index
    return frame.attributes.number("TemporalPositionIndex", "TemporalPositionIdentifier")


def acquired(frame: Frame) -> float | None:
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


def stated(keyword: str, seconds: float = 1) -> Callable[[Frame], float | None]:
    return lambda frame: None if (value := frame.attributes.hint(keyword)) is None else value * seconds


TRIGGERS = stated("NominalCardiacTriggerDelayTime", 1e-3), stated("TriggerTime", 1e-3)
_CLOCKS = (
    stated("TemporalPositionTimeOffset"),
    acquired,
    stated("FrameReferenceTime", 1e-3),
    *TRIGGERS,
    lambda frame: frame.seconds,
)
