"""Each call goes to the native engine if that pays and it can answer, and otherwise to SciPy.

SciPy answers the smallest calls in 5 microseconds, so the way there is kept short. Neither is imported until needed.
"""

import math
from collections.abc import Sequence
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.types import Array
from mipaffine.ndimage import _cost
from mipaffine.ndimage._options import Options


def affine_transform(
    input: ArrayLike, matrix: ArrayLike, offset: ArrayLike, output_shape: Sequence[int] | None, options: Options
) -> object:
    source = np.asarray(input)
    linear = np.asarray(matrix)
    placement = _cost.ALONG_AXES if linear.ndim == 1 else _cost.BY_MATRIX
    if _cost.engine_pays(source, _output_size(source, output_shape, options), source.ndim, placement, options):
        result = _native().affine_transform(source, linear, offset, output_shape, options)
        if result is not None:
            return result
    return _scipy().affine_transform(source, linear, offset, output_shape, *options)


def map_coordinates(input: ArrayLike, coordinates: ArrayLike, options: Options) -> object:
    source = np.asarray(input)
    points = np.asarray(coordinates)
    if _cost.engine_pays(source, points.size / (source.ndim or 1), source.ndim, _cost.AT_POINTS, options):
        result = _native().map_coordinates(source, points, options)
        if result is not None:
            return result
    return _scipy().map_coordinates(source, points, *options)


def rotate(input: ArrayLike, angle: float, axes: Sequence[int], reshape: bool, options: Options) -> object:
    source = np.asarray(input)
    if _cost.engine_pays(source, source.size, 2, _cost.BY_MATRIX, options):  # SciPy turns each plane by itself
        result = _native().rotate(source, angle, axes, reshape, options)
        if result is not None:
            return result
    return _scipy().rotate(source, angle, axes, reshape, *options)


def shift(input: ArrayLike, shifts: ArrayLike, options: Options) -> object:
    source = np.asarray(input)
    if _cost.engine_pays(source, source.size, source.ndim, _cost.ALONG_AXES, options):
        result = _native().shift(source, shifts, options)
        if result is not None:
            return result
    return _scipy().shift(source, shifts, *options)


def zoom(input: ArrayLike, factors: Any, grid_mode: bool, options: Options) -> object:
    source = np.asarray(input)
    scales = _floats(factors if hasattr(factors, "__len__") else [factors] * source.ndim)
    resizes = scales.count(1) < len(scales)  # otherwise SciPy only copies
    if resizes and _cost.engine_pays(source, source.size * math.prod(scales), source.ndim, _cost.ALONG_AXES, options):
        result = _native().zoom(source, factors, grid_mode, options)
        if result is not None:
            return result
    return _scipy().zoom(source, factors, *options, grid_mode=grid_mode)


def _output_size(source: Array, output_shape: Sequence[int] | None, options: Options) -> float:
    if output_shape is None:
        return source.size if options.array is None else options.array.size
    return math.prod(_floats(output_shape))


def _floats(numbers: Sequence[float]) -> list[float]:
    """Empty if one is not a number, which is for SciPy to refuse."""
    try:
        return list(map(float, numbers))
    except (TypeError, ValueError, OverflowError):
        return []


@cache
def _native() -> ModuleType:
    from mipaffine.ndimage import _geometry

    return _geometry


@cache
def _scipy() -> ModuleType:
    from scipy import ndimage

    return ndimage
