"""Where each of SciPy's functions samples, to the bit. None leaves the call to SciPy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.types import Array
from mipaffine.ndimage._call import FARTHEST, Call, affine_call, checked_call
from mipaffine.ndimage._options import Options


def affine_transform(
    source: Array, matrix: ArrayLike, offset: ArrayLike, output_shape: Sequence[int] | None, options: Options
) -> Array | None:
    call = affine_call(source, matrix, offset, output_shape, options)
    return call.answer(options.array) if call else None


def zoom(source: Array, factors: ArrayLike, grid_mode: bool, options: Options) -> Array | None:
    numbers = _per_axis(factors, source.ndim)
    if numbers is None or (numbers == 1).all() or not source.ndim:
        return None
    shape = tuple(round(n * factor) for n, factor in zip(source.shape, numbers, strict=True))
    call = checked_call(source, shape, options)
    if not call or (grid_mode and call.mode == "constant"):  # SciPy warns
        return None
    sides = list(zip(source.shape, shape, strict=True))
    if grid_mode:
        along = tuple((np.arange(new) + 0.5) * (old / new) - 0.5 for old, new in sides)
    else:
        along = tuple(np.arange(new) * ((old - 1) / (new - 1) if new > 1 else 1.0) for old, new in sides)
    return replace(call, coordinates=along).answer(options.array)


def shift(source: Array, shifts: ArrayLike, options: Options) -> Array | None:
    numbers = _per_axis(shifts, source.ndim)
    if numbers is None:
        return None
    call = checked_call(source, source.shape, options)
    if not call:
        return None
    along = tuple(np.arange(n) - float(by) for n, by in zip(source.shape, numbers, strict=True))
    return replace(call, coordinates=along).answer(options.array)


def rotate(source: Array, angle: float, axes: Sequence[int], reshape: bool, options: Options) -> Array | None:
    from scipy import special

    is_plain = isinstance(axes, tuple | list) and all(type(a) is int and -source.ndim <= a < source.ndim for a in axes)
    if not is_plain or np.ndim(angle) or _per_axis(angle, 1) is None:
        return None
    plane = sorted({axis % source.ndim for axis in axes})
    if not len(plane) == len(axes) == 2:
        return None
    cosine = special.cosdg(angle)
    sine = special.sindg(angle)
    turn = np.array([[cosine, sine], [-sine, cosine]])
    shape = np.array(source.shape)
    before = shape[plane]
    if reshape:
        shape[plane] = np.ptp(turn @ (before[:, None] * [[0, 0, 1, 1], [0, 1, 0, 1]]), axis=1) + 0.5
    call = checked_call(source, tuple(shape.tolist()), options)
    if not call:
        return None
    pull = call.pull.copy()
    pull[np.ix_(plane, plane)] = turn
    pull[plane, -1] = (before - 1) / 2 - turn @ ((shape[plane] - 1) / 2)
    return replace(call, pull=pull, plane_axis=_plane_axis(call, 3 - sum(plane))).answer(options.array)


def map_coordinates(source: Array, points: Array, options: Options) -> Array | None:
    if points.dtype.kind not in "iuf" or points.ndim < 2 or len(points) != source.ndim:
        return None
    call = checked_call(source, points.shape[1:], options)
    if not call:
        return None
    rows = np.require(points, np.float64, ["C", "A"]).reshape(len(points), -1)
    if not -FARTHEST < rows.min() <= rows.max() < FARTHEST:
        return None
    result = replace(call, shape=rows.shape[1:], coordinates=tuple(rows)).answer(None)
    if result is None:
        return None
    if options.array is None:
        return result.reshape(call.shape)
    options.array[...] = result.reshape(call.shape)
    return options.array


def _plane_axis(call: Call, axis: int) -> int | None:
    """Whole rows across the planes are quicker, where interpolating at a voxel gives that voxel."""
    is_along_rows = axis == 2 and call.source.flags.c_contiguous
    interpolates = call.order < 2 or (call.prefilter and call.mode in ("constant", "mirror"))
    return None if is_along_rows and interpolates else axis


def _per_axis(values: Any, ndim: int) -> Array | None:
    """Only for plain numbers, since NumPy's narrower types round in their own ways."""
    listed = list(values) if isinstance(values, tuple | list) or np.ndim(values) == 1 else [values] * ndim
    is_plain = all(isinstance(value, int | float | np.int64) and abs(float(value)) < FARTHEST for value in listed)
    return np.array(listed, np.float64) if is_plain and len(listed) == ndim else None
