"""Matrices made from others: the rigid part, fractional powers and means."""

import math
import warnings
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.types import Floats
from mipaffine.errors import MatrixError
from mipaffine.geometry import factors
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries

_HALF_TURN_WITHIN = 1e-6  # radians


def nearest_rigid(matrix: ArrayLike, center: ArrayLike | None = None) -> TransMatrix:
    """The rotation closest to the matrix's linear part, placed so that both move `center` alike.

    `center` is the origin by default; the middle of the moving image is usually the better choice.
    """
    affine = TransMatrix(matrix)
    affine.inv()
    if affine.det() < 0:
        raise MatrixError("the matrix mirrors, so no rigid motion is near it. Check its format and its images.")
    left, _, right = np.linalg.svd(np.asarray(affine)[:-1, :-1])
    point = np.zeros(affine.ndim) if center is None else factors.parameter("center", center, affine.ndim)
    return TransMatrix(factors.homogeneous(left @ right, affine.apply(point) - left @ right @ point))


def transform_power(matrix: ArrayLike, exponent: float) -> TransMatrix:
    """The matrix applied `exponent` times. With 0.5, it leads to the space halfway between the two images.

    >>> half = transform_power(TransMatrix.from_params(rotate=(0, 0, 60)), 0.5)
    >>> round(half.decompose().rotate[2], 9)
    30.0
    """
    affine = TransMatrix(matrix)
    if not math.isfinite(exponent):
        raise MatrixError(f"the exponent must be finite; got {exponent}.")
    if exponent != int(exponent):
        return _exponential(exponent * _logarithm(affine))
    with np.errstate(all="ignore"):
        return TransMatrix(
            np.linalg.matrix_power(np.asarray(affine.inv() if exponent < 0 else affine), abs(int(exponent)))
        )


def mean_transform(matrices: Iterable[ArrayLike]) -> TransMatrix:
    """The log-Euclidean mean. That of rigid matrices is rigid, and that of a matrix and its inverse is the identity."""
    series = TransformSeries(matrices)
    if len({matrix.ndim for matrix in series}) > 1:
        series = series.to_3d()
    return _exponential(np.mean([_logarithm(matrix) for matrix in series], axis=0))


def _logarithm(matrix: TransMatrix) -> Floats:
    from scipy.linalg import logm

    matrix.inv()
    array = np.asarray(matrix)
    if (np.abs(np.angle(np.linalg.eigvals(array[:-1, :-1]))) > np.pi - _HALF_TURN_WITHIN).any():
        raise MatrixError(
            "the matrix mirrors or makes a half turn, so no single path leads to it from the identity, and it has "
            "no fractional power or mean. Check its format, or take the flip out first."
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "logm result may be inaccurate")  # it says so of errors near 1e-13
        return np.asarray(np.real(logm(array)), dtype=np.float64)


def _exponential(logarithm: Floats) -> TransMatrix:
    from scipy.linalg import expm

    with np.errstate(all="ignore"):
        return TransMatrix(expm(logarithm))
