"""MIPAV's translate, rotate, skew and zoom factors as homogeneous matrices."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.types import Floats
from mipaffine.errors import MatrixError, NonFiniteMatrixError, OptionError

_QUARTER_TURNS = ((1.0, 0.0), (0.0, 1.0), (-1.0, 0.0), (0.0, -1.0))


def as_floats(values: object, what: str) -> Floats:
    """A float64 copy of `values`, or an error that names `what`."""
    try:
        if np.iscomplexobj(values):  # type: ignore[arg-type]
            raise TypeError
        return np.array(values, dtype=np.float64)
    except MatrixError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise MatrixError(f"{what} must be a regular array of real numbers; got {values!r:.80}.") from None


def parameter(name: str, values: ArrayLike, ndim: int) -> Floats:
    """The finite numbers that parameter `name` takes in `ndim` dimensions."""
    numbers = as_floats(values, name).ravel()
    count = 1 if name == "rotate" and ndim == 2 else ndim
    if name == "zoom" and numbers.size == 1:
        numbers = numbers.repeat(ndim)
    if numbers.size != count:
        noun = "number" if count == 1 else "numbers"
        raise MatrixError(f"{name} takes {count} {noun} in {ndim}D; got {numbers.size}.")
    if not np.isfinite(numbers).all():
        raise NonFiniteMatrixError(f"{name} must be finite; got {numbers.tolist()}.")
    return numbers


def parameter_ndim(**parameters: ArrayLike | None) -> int:
    """Whether parameters are 2D or 3D, going by the first that is given."""
    for name, values in parameters.items():
        if values is None:
            continue
        count = as_floats(values, name).size
        if name == "zoom" and count == 1:
            continue
        flat_count = 1 if name == "rotate" else 2
        if count not in (flat_count, 3):
            raise MatrixError(f"{name} takes 3 numbers in 3D, or {flat_count} in 2D; got {count}.")
        return 3 if count == 3 else 2
    return 3


def homogeneous(linear: ArrayLike, offset: ArrayLike = 0.0) -> Floats:
    block = np.asarray(linear, dtype=np.float64)
    matrix = np.eye(len(block) + 1)
    matrix[:-1, :-1] = block
    matrix[:-1, -1] = offset
    return matrix


def translation(offset: Floats) -> Floats:
    return homogeneous(np.eye(len(offset)), offset)


def scaling(zoom: Floats) -> Floats:
    return homogeneous(np.diag(zoom))


def skewing(skew: Floats) -> Floats:
    if len(skew) == 2:
        return homogeneous([[1, skew[0]], [skew[1], 1]])
    x, y, z = skew
    return homogeneous([[1, x, y + x * z], [0, 1, z], [0, 0, 1]])


def turn(axis: int, angle: float, *, degrees: bool = True) -> Floats:
    """The 3x3 right-handed turn about one axis; exact for whole quarter turns in degrees."""
    if degrees and angle % 90 == 0:
        cos, sin = _QUARTER_TURNS[int(angle // 90) % 4]
    else:
        radians = math.radians(angle) if degrees else angle
        cos, sin = math.cos(radians), math.sin(radians)
    first, second = (axis + 1) % 3, (axis + 2) % 3
    matrix = np.eye(3)
    matrix[first, first] = matrix[second, second] = cos
    matrix[second, first] = sin
    matrix[first, second] = -sin
    return matrix


def rotation(angles: Floats, *, degrees: bool = True, order: str = "zyx") -> Floats:
    """The product of the turns named by `order`, left to right; one angle turns the plane."""
    if len(angles) == 1:
        return homogeneous(turn(2, angles[0], degrees=degrees)[:2, :2])
    first, second, third = (turn(axis, angles[axis], degrees=degrees) for axis in map("xyz".index, order))
    return homogeneous(first @ second @ third)


def positive_numbers(name: str, values: ArrayLike) -> Floats:
    try:
        numbers = np.array(values, dtype=np.float64).ravel()
    except (TypeError, ValueError, OverflowError):
        numbers = np.array([np.nan])
    if not ((numbers > 0) & np.isfinite(numbers)).all():
        raise OptionError(f"{name} takes positive numbers; got {values!r}.")
    return numbers
