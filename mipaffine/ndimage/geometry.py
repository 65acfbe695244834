"""Where SciPy's zoom, shift, rotate and map_coordinates sample, to the bit. None leaves the call to SciPy.

The `options` are output, order, mode, cval and prefilter.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mipaffine._support.types import Array
from mipaffine.ndimage.call import FARTHEST, Call, checked_call


def zoom(input: Any, factors: Any, grid_mode: Any, *options: Any) -> Array | None:
    source = np.asarray(input)
    if (numbers := _per_axis(factors, source.ndim)) is None or (numbers == 1).all() or not source.ndim:
        return None
    shape = tuple(round(n * factor) for n, factor in zip(source.shape, numbers, strict=True))
    if not (call := checked_call(source, shape, *options)) or (grid_mode and call.mode == "constant"):  # SciPy warns
        return None
    sides = list(zip(source.shape, shape, strict=True))
    if grid_mode:
        along = tuple((np.arange(new) + 0.5) * (old / new) - 0.5 for old, new in sides)
    else:
        along = tuple(np.arange(new) * ((old - 1) / (new - 1) if new > 1 else 1.0) for old, new in sides)
    return replace(call, coordinates=along).answer(options[0])


def shift(input: Any, shifts: Any, *options: Any) -> Array | None:
    source = np.asarray(input)
    if (numbers := _per_axis(shifts, source.ndim)) is None or not (
        call := checked_call(source, source.shape, *options)
    ):
        return None
    along = tuple(np.arange(n) - float(by) for n, by in zip(source.shape, numbers, strict=True))
    return replace(call, coordinates=along).answer(options[0])


def rotate(input: Any, angle: Any, axes: Any, reshape: Any, *options: Any) -> Array | None:
    from scipy import special

    source = np.asarray(input)
    is_plain = isinstance(axes, tuple | list) and all(type(a) is int and -source.ndim <= a < source.ndim for a in axes)
    if not is_plain or np.ndim(angle) or _per_axis(angle, 1) is None:
        return None
    if not len(plane := sorted({axis % source.ndim for axis in axes})) == len(axes) == 2:
        return None
    cosine, sine, shape = special.cosdg(angle), special.sindg(angle), np.array(source.shape)
    turn, before = np.array([[cosine, sine], [-sine, cosine]]), shape[plane]
    if reshape:
        shape[plane] = np.ptp(turn @ (before[:, None] * [[0, 0, 1, 1], [0, 1, 0, 1]]), axis=1) + 0.5
    if not (call := checked_call(source, tuple(shape.tolist()), *options)):
        return None
    pull = call.pull.copy()
    pull[np.ix_(plane, plane)], pull[plane, -1] = turn, (before - 1) / 2 - turn @ ((shape[plane] - 1) / 2)
    return replace(call, pull=pull, plane_axis=_plane_axis(call, 3 - sum(plane))).answer(options[0])


def map_coordinates(input: Any, coordinates: Any, output: Any, *options: Any) -> Array | None:
    source, points = np.asarray(input), np.asarray(coordinates)
    if points.dtype.kind not in "iuf" or points.ndim < 2 or len(points) != source.ndim:
        return None
    if not (call := checked_call(source, points.shape[1:], output, *options)):
        return None
    rows = np.require(points, np.float64, ["C", "A"]).reshape(len(points), -1)
    if not -FARTHEST < rows.min() <= rows.max() < FARTHEST:
        return None
    result = replace(call, shape=rows.shape[1:], coordinates=tuple(rows)).answer(None)
    if result is None or not isinstance(output, np.ndarray):
        return None if result is None else result.reshape(call.shape)
    output[...] = result.reshape(call.shape)
    return output


def _plane_axis(call: Call, axis: int) -> int | None:
    """Whole rows across the planes are quicker, where interpolating at a voxel gives that voxel."""
    is_along_rows = axis == 2 and call.source.flags.c_contiguous
    return (
        None if is_along_rows and (call.order < 2 or (call.prefilter and call.mode in ("constant", "mirror"))) else axis
    )


def _per_axis(values: Any, ndim: int) -> Array | None:
    """Only for plain numbers, since NumPy's narrower types round in their own ways."""
    listed: list[Any] = list(values) if isinstance(values, tuple | list) or np.ndim(values) == 1 else [values] * ndim
    is_plain = all(isinstance(value, int | float | np.int64) and abs(float(value)) < FARTHEST for value in listed)
    return np.array(listed, np.float64) if is_plain and len(listed) == ndim else None
