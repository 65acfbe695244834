"""Interpolation along time, on a stream of volumes, holding only the few that a new frame needs."""

import math
from collections.abc import Iterator

import numpy as np

from mipaffine._support.types import Array, DType, Floats
from mipaffine.sampling.lattice import folded
from mipaffine.sampling.sampler import channels
from mipaffine.sampling.values import converted

_ON_FRAME = 1e-6  # of a frame: TR is stored as float32
_POLE = math.sqrt(3) - 2
# The spline's prefilter has no end, but after this many frames its weight is below 1e-10.
_SPLINE_REACH = 18


def frame_positions(count: int, step: float) -> Floats:
    """Where new frames lie among `count` old ones, `step` old frames apart, from the first to at most the last."""
    positions = np.arange(frame_count(count, step)) * step
    halves = np.round(2 * positions) / 2
    return np.minimum(np.where(np.abs(positions - halves) <= _ON_FRAME * positions, halves, positions), count - 1)


def frame_count(count: int, step: float) -> int:
    return int((count - 1) * (1 + _ON_FRAME) / step) + 1


def frames_held(kernel: str, count: int) -> int:
    return min(_taps(kernel), count)


def interpolated(
    frames: Iterator[Array], count: int, positions: Floats, kernel: str, clip: bool, dtype: DType
) -> Iterator[Array]:
    """Takes exactly `count` frames from the stream."""
    held: dict[int, Array] = {}
    taken = 0
    for position in positions.tolist():
        weights = _weights(position, count, kernel)
        oldest = int(position) - _taps(kernel) // 2 + 1
        held = {index: frame for index, frame in held.items() if index >= oldest - 1}
        while taken <= max(weights):
            frame = next(frames)
            if taken >= oldest - 1:
                held[taken] = frame
            taken += 1
        result = np.empty_like(held[max(weights)], dtype)
        for number, channel in enumerate(channels(result)):
            parts = {index: channels(held[index])[number] for index in weights}
            channel[...] = converted(_blend(parts, weights, position, clip), channel.dtype)
        yield result
    for _ in range(taken, count):
        next(frames)


def _taps(kernel: str) -> int:
    return 2 * _SPLINE_REACH + 2 if kernel == "cubic" else 2


def _weights(position: float, count: int, kernel: str) -> dict[int, float]:
    """By frame. A stream cannot be prefiltered, so the cubic spline's weights take in the prefilter's response."""
    before = math.floor(position)
    t = position - before
    if kernel == "nearest" or not t:
        return {before + (t >= 0.5): 1.0}
    if kernel == "linear":
        return {before: 1 - t, before + 1: t}
    spline = np.array([(1 - t) ** 3, 4 - 6 * t**2 + 3 * t**3, 1 + 3 * t * (1 + t - t**2), t**3])
    taps = np.convolve(spline, _POLE ** np.abs(np.arange(1 - _SPLINE_REACH, _SPLINE_REACH)))
    frames = folded(before - _SPLINE_REACH + np.arange(len(taps)), count, "mirror")
    weights: dict[int, float] = {}
    for frame, weight in zip(frames.tolist(), (taps / taps.sum()).tolist(), strict=True):
        weights[frame] = weights.get(frame, 0.0) + weight
    return weights


def _blend(parts: dict[int, Array], weights: dict[int, float], position: float, clip: bool) -> Array:
    if len(parts) == 1:
        return next(iter(parts.values()))
    total = np.zeros_like(parts[int(position)], np.float64)
    with np.errstate(invalid="ignore"):
        for index, weight in weights.items():
            total += np.float64(weight) * parts[index]
    if len(parts) > 2:
        # A NaN or an infinity spoils only the frames next to it; farther ones fall back on those two.
        finite = np.isfinite(total)
        if not finite.all():
            linear = _weights(position, len(parts), "linear")
            np.copyto(total, _blend({index: parts[index] for index in linear}, linear, position, False), where=~finite)
        if clip:
            least = np.fmin.reduce([np.fmin.reduce(part, axis=None) for part in parts.values()])
            most = np.fmax.reduce([np.fmax.reduce(part, axis=None) for part in parts.values()])
            np.clip(total, least, most, out=total)
    return total
