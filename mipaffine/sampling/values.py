"""Storing results in an element type: rounded and saturated, never wrapped."""

import math
from typing import NamedTuple

import numpy as np

from mipaffine._support.types import Array, DType
from mipaffine.errors import warn

# Halves go away from zero, as in SciPy. The excess keeps round-off from deciding a tie.
_ROUNDING_HALF = 0.5 + 2.0**-26
# float32 serves for values between these, which neither underflow nor overflow in it,
_LEAST_SINGLE = 1e-25
_MOST_SINGLE = 1e30
_MOST_SPREADS = 4  # and that lie at most this many times their spread from zero, so that differences survive


class ValueRange(NamedTuple):
    least: float
    most: float
    finite: bool = True

    @property
    def magnitude(self) -> float:
        return max(-self.least, self.most)

    @property
    def suits_single(self) -> bool:
        """Whether float32 arithmetic serves. If so, it does for any wider range that `fits_single`."""
        return _LEAST_SINGLE < self.magnitude <= min(_MOST_SPREADS * (self.most - self.least), _MOST_SINGLE)

    @property
    def fits_single(self) -> bool:
        return self.finite and self.magnitude <= _MOST_SINGLE


UNLIMITED = ValueRange(-math.inf, math.inf)


def type_limits(dtype: DType, within: ValueRange = UNLIMITED) -> tuple[float, float]:
    """What results are limited to: `within`, as far as the type holds it."""
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    bounds = within[:2] if dtype.kind == "f" else _rounded(np.array(within[:2]))
    least, most = (min(max(float(bound), float(limits.min)), float(limits.max)) for bound in bounds)
    return least, most


def converted(values: Array, dtype: DType) -> Array:
    """`values` in another integer or float type."""
    if values.dtype == dtype:
        return values
    if dtype.kind == "f":
        if values.dtype.kind == "f" and values.dtype.itemsize > dtype.itemsize:
            values = np.where(np.isinf(values), values, np.clip(values, *type_limits(dtype)))
        return values.astype(dtype)
    limits = np.iinfo(dtype)
    if values.dtype.kind != "f":
        own = np.iinfo(values.dtype)
        return np.asarray(np.clip(values, max(own.min, limits.min), min(own.max, limits.max)).astype(dtype))

    rounded = _rounded(values.astype(np.float64))
    missing = np.isnan(rounded)
    if missing.any():
        warn(f"{dtype} cannot hold NaN, so those voxels are 0. Choose a float type to keep them.")
    # The largest 64-bit integers have no float64 of their own, so they cannot go through the cast.
    at_top = rounded >= float(limits.max)
    result = np.where(missing | at_top, 0, np.maximum(rounded, limits.min)).astype(dtype)
    result[at_top] = limits.max
    return result


def as_bits(values: Array) -> Array:
    """The same memory as unsigned integers, which copy and compare exactly."""
    return values.view(f"u{values.dtype.itemsize}")


def ranks(labels: Array) -> Array:
    """Unsigned integers in the order of these signed ones or floats. Both zeros of a float get one rank."""
    bits = as_bits(labels + 0 if labels.dtype.kind == "f" else labels)
    return np.asarray(bits ^ _flipped_bits(labels.dtype, bits >= _sign_bit(bits.dtype)))


def restore_from_ranks(labels: Array) -> None:
    """In place, for an array of the labels' type whose bits are `ranks`."""
    bits = as_bits(labels)
    bits ^= _flipped_bits(labels.dtype, bits < _sign_bit(bits.dtype))


def _sign_bit(unsigned: DType) -> Array:
    return np.array(1 << (8 * unsigned.itemsize - 1), unsigned)


def _flipped_bits(dtype: DType, is_negative: Array) -> Array:
    """The sign; and in a negative float the rest too, which counts away from zero."""
    sign = _sign_bit(np.dtype(f"u{dtype.itemsize}"))
    return np.where(is_negative, sign | ~sign, sign) if dtype.kind == "f" else sign


def _rounded(values: Array) -> Array:
    return np.asarray(np.trunc(values + np.copysign(_ROUNDING_HALF, values)))
