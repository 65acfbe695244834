"""Storing results in an element type: rounded and saturated, never wrapped."""

import math
from typing import NamedTuple

import numpy as np

from mipaffine._support.types import Array, DType
from mipaffine.errors import warn

# Halves go away from zero, as in SciPy. The excess keeps round-off from deciding a tie.
_ROUNDING_HALF = 0.5 + 2.0**-26


class ValueRange(NamedTuple):
    least: float
    most: float
    finite: bool = True

    @property
    def magnitude(self) -> float:
        return max(-self.least, self.most)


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


def without_negative_zero(values: Array) -> Array:
    """So that equal labels have equal bits. Copies only if there is one: its bits are the least integer."""
    bits = values.view(f"i{values.itemsize}")
    return values + 0 if values.dtype.kind == "f" and bits.min() == np.iinfo(bits.dtype).min else values


def _rounded(values: Array) -> Array:
    return np.asarray(np.trunc(values + np.copysign(_ROUNDING_HALF, values)))
