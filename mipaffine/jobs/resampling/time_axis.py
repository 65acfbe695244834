"""What time terms and a new TR do to a series."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mipaffine._support.memory import require_memory
from mipaffine._support.records import record
from mipaffine._support.types import Array, DType
from mipaffine.errors import OptionError, TooLargeError, option, warn
from mipaffine.formats.images.image import Image
from mipaffine.geometry.spacetime import TimeMap
from mipaffine.jobs.options import TimeOptions
from mipaffine.jobs.resampling.by_volume import backwards
from mipaffine.sampling import temporal
from mipaffine.sampling.kernels import LINEAR, Kernel

MOST_FRAMES = 10**7


@record
class NewStep:
    tr: float
    kernel: str
    clip: bool
    dtype: DType

    @classmethod
    def asked_for(cls, options: TimeOptions, spatial: Kernel, clip: bool, dtype: DType) -> NewStep | None:
        if options.tr is None:
            return None
        alike = "linear" if spatial.taps <= LINEAR.taps else "cubic"
        if spatial.copies:
            alike = "nearest"
        return cls(options.tr, options.time_interp or alike, clip, dtype)

    @property
    def working_type(self) -> DType:
        """Integers wait as floats between the step in space and the one in time, so that they are rounded once."""
        return np.dtype(np.float64) if self.dtype.kind in "iu" and self.kernel != "nearest" else self.dtype


def retimed(image: Image, time: TimeMap) -> Image:
    """The same frames at new times. A negative scale reverses them, so that time still runs forwards."""
    if time.is_identity:
        return image
    if not image.extra_shape:
        warn(f"{image.name}: the image has no time axis, so the transform's time terms do nothing.")
        return image
    time.inv()
    count = image.extra_shape[0]
    tr, start = _timing(image, needs_tr=time.scale != 1)
    first = start + (count - 1) * tr if time.scale < 0 else start
    result = _with_timing(image, abs(time.scale) * tr, time.offset + time.scale * first)
    result = replace(result, source_metadata=image.source_metadata.retimed(time.scale))

    def reversed_frames() -> Iterator[Array]:
        stream = image.volumes()
        for _ in range(image.volume_count // count):
            yield from backwards(stream, count)
        next(stream, None)  # lets the stream finish its checks

    return result if time.scale > 0 else result.with_voxels(reversed_frames)


def with_new_step(image: Image, step: NewStep) -> Image:
    """New frames `step.tr` apart, from the first frame's time up to the last's."""
    if not image.extra_shape:
        raise OptionError(
            f"{image.name}: {option('tr')} resamples along time, but the image has no time axis. Leave it out."
        )
    count = image.extra_shape[0]
    tr, start = _timing(image, needs_tr=True)
    if (count - 1) * tr / step.tr >= MOST_FRAMES:
        raise TooLargeError(
            f"{image.name}: a TR of {step.tr:g} s would make over {MOST_FRAMES:,} frames. It is in seconds."
        )
    positions = temporal.frame_positions(count, min(step.tr / tr, 2.0 * count))
    held = temporal.frames_held(step.kernel, count) * image.volume_bytes
    way_out = f"Use {option('time_interp', 'linear')}, or a coarser grid."
    require_memory(held, f"{image.name}: interpolating in time", way_out)

    def volumes() -> Iterator[Array]:
        stream = image.volumes()
        for _ in range(math.prod(image.extra_shape[1:])):
            yield from temporal.interpolated(stream, count, positions, step.kernel, step.clip, step.dtype)
        next(stream, None)

    result = _with_timing(image, step.tr, start)
    return result.with_voxels(volumes, extra_shape=(len(positions), *image.extra_shape[1:]), dtype=step.dtype)


def _timing(image: Image, needs_tr: bool) -> tuple[float, float]:
    """TR and the first frame's time, in seconds."""
    if not image.time.is_time:
        raise OptionError(f"{image.name}: the header says that the fourth axis is not time. Leave out the time terms.")
    tr = image.time.step
    start = image.time.start
    if not math.isfinite(tr + start) or (needs_tr and tr <= 0):
        raise OptionError(f"{image.name}: the header gives no usable TR (pixdim[4] is {tr:g}). Set it first.")
    return tr, start


def _with_timing(image: Image, tr: float, start: float) -> Image:
    if not max(tr, abs(start)) / image.time.seconds_per_unit < float(np.finfo(np.float32).max):
        raise OptionError(
            f"{image.name}: a header cannot hold a TR of {tr:g} s from {start:g} s. Check the time terms."
        )
    return replace(image, time=image.time.at(tr, start))
