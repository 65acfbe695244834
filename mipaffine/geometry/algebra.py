"""Matrices made from others: the rigid part, fractional powers and means."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.keywords import suggesting
from mipaffine._support.types import Floats
from mipaffine.errors import MatrixError
from mipaffine.geometry import factors
from mipaffine.geometry.any_transform import TransformLike, matrices_of_each, matrix_of
from mipaffine.geometry.directions import rotation_of
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries

_HALF_TURN_WITHIN = 1e-6  # radians


@suggesting
def nearest_rigid(matrix: "TransformLike", center: ArrayLike | None = None) -> TransMatrix:
    """Find the rigid motion that is closest to a matrix.

    Parameters
    ----------
    matrix : TransMatrix, array_like, str or list
        An affine transform, as in `resample`. It must not mirror.
    center : sequence of float, optional
        The point that both move alike. It is the origin by default, but the middle of the moving image is usually the
        better choice.

    Returns
    -------
    TransMatrix
        A rotation and a translation.

    Examples
    --------
    >>> import mipaffine as ma
    >>> ma.nearest_rigid(ma.TransMatrix.from_params(rotate=(0, 0, 20), zoom=(1.1, 1, 1))).is_rigid()
    True
    """
    affine = matrix_of(matrix, "nearest_rigid")
    affine.inv()
    if affine.det() < 0:
        raise MatrixError("the matrix mirrors, so no rigid motion is near it. Check its format and its images.")
    rotation = rotation_of(np.asarray(affine)[:-1, :-1])
    point = np.zeros(affine.ndim) if center is None else factors.parameter("center", center, affine.ndim)
    return TransMatrix(factors.homogeneous(rotation, affine.apply(point) - rotation @ point))


@suggesting
def transform_power(matrix: "TransformLike", exponent: float) -> TransMatrix:
    """Apply a matrix a whole or a fractional number of times.

    Parameters
    ----------
    matrix : TransMatrix, array_like, str or list
        An affine transform, as in `resample`. For a fractional power, it must not mirror or rotate by 180 degrees.
    exponent : float
        With 0.5, the result leads to the space halfway between the two images.

    Returns
    -------
    TransMatrix
        The power.

    Examples
    --------
    >>> import mipaffine as ma
    >>> half = ma.transform_power(ma.TransMatrix.from_params(rotate=(0, 0, 60)), 0.5)
    >>> round(half.decompose().rotate[2], 9)
    30.0
    """
    affine = matrix_of(matrix, "transform_power")
    if not math.isfinite(exponent):
        raise MatrixError(f"the exponent must be finite; got {exponent}.")
    if exponent != int(exponent):
        return _exponential(exponent * _logarithm(affine))
    with np.errstate(all="ignore"):
        return TransMatrix(
            np.linalg.matrix_power(np.asarray(affine.inv() if exponent < 0 else affine), abs(int(exponent)))
        )


@suggesting
def mean_transform(matrices: "Iterable[TransformLike] | TransformLike") -> TransMatrix:
    """Compute the log-Euclidean mean of matrices.

    The mean of rigid matrices is rigid, and that of a matrix and its inverse is the identity.

    Parameters
    ----------
    matrices : iterable of transforms, or str
        Affine transforms, each as in `resample`, or the file of a series. None may mirror, or rotate by 180 degrees.

    Returns
    -------
    TransMatrix
        The mean.

    Notes
    -----
    It is the exponential of the mean of the homogeneous matrices' principal logarithms [1]. Unlike a mean of their
    entries, it is always invertible, and it does not depend on the coordinate system.

    References
    ----------
    [1] V. Arsigny, O. Commowick, N. Ayache and X. Pennec, "A fast and log-Euclidean polyaffine framework for locally
    linear registration", Journal of Mathematical Imaging and Vision 33(2):222-238, 2009.

    Examples
    --------
    >>> import mipaffine as ma
    >>> mean = ma.mean_transform(ma.TransMatrix.from_params(rotate=(0, 0, angle)) for angle in (10, 30))
    >>> round(mean.decompose().rotate[2], 9)
    20.0
    """
    series = TransformSeries(matrix for part in matrices_of_each(matrices, "mean_transform") for matrix in part)
    if len({matrix.ndim for matrix in series}) > 1:
        series = series.to_3d()
    return _exponential(np.mean([_logarithm(matrix) for matrix in series], axis=0))


def _logarithm(matrix: TransMatrix) -> Floats:
    from scipy.linalg import logm

    matrix.inv()
    array = np.asarray(matrix)
    if (np.abs(np.angle(np.linalg.eigvals(array[:-1, :-1]))) > np.pi - _HALF_TURN_WITHIN).any():
        raise MatrixError(
            "the matrix mirrors or rotates by 180 degrees, so no single path leads to it from the identity, and it has "
            "no fractional power or mean. Check its format, or take the flip out first."
        )
    return np.asarray(np.real(logm(array)), dtype=np.float64)


def _exponential(logarithm: Floats) -> TransMatrix:
    from scipy.linalg import expm

    with np.errstate(all="ignore"):
        return TransMatrix(expm(logarithm))
