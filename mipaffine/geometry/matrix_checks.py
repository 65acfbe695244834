"""Whether numbers make an affine matrix, and whether that has an inverse."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.types import Floats
from mipaffine.errors import MatrixError, NonFiniteMatrixError, ProjectiveMatrixError, SingularMatrixError
from mipaffine.geometry import factors

MOST_EXTREME = 1e30
"""For a number in a file's matrix. The products of a few such, or of their reciprocals, do not overflow."""

# Tools that compute in float32 write last rows such as 0 0 0 0.99999994.
_LAST_ROW_TOLERANCE = 1e-6
_SMALLEST_SINGULAR_VALUE = 1e-14
_LEAST_ZOOM = np.finfo(np.float64).smallest_normal  # the reciprocal of less may overflow
_ROOMY = 1e-6  # the volume that unit columns span, far above the least singular value
_SAFE_VOLUME = 1e100  # from its reciprocal up to it, a determinant neither underflows nor overflows


def frozen_affine(values: ArrayLike) -> Floats:
    """A read-only copy in float64, whose last row is exact."""
    array = factors.as_floats(values, "a matrix")
    if array.shape == () and array in (3, 4):  # MIPAV's constructor takes the number of rows
        raise MatrixError(
            f"a matrix is made from an array. For the {array:g}x{array:g} identity, "
            f"use TransMatrix.identity({array - 1:g})."
        )
    if array.shape not in ((3, 3), (4, 4)):
        raise MatrixError(f"a matrix must be 3x3 (2D) or 4x4 (3D); got shape {array.shape}.")
    if not np.isfinite(array).all():
        raise NonFiniteMatrixError("the matrix holds NaN or infinity. Check the step that made it.")
    last_row = [0.0] * (len(array) - 1) + [1.0]
    if array[-1].tolist() != last_row and np.abs(array[-1] - last_row).max() > _LAST_ROW_TOLERANCE:
        raise ProjectiveMatrixError(
            f"the matrix is projective, not affine: its last row is {array[-1].tolist()} and must be "
            f"{last_row}. If the translation is in that row, transpose the matrix."
        )
    array[-1] = last_row
    # Bytes cannot be made writable again; adding 0.0 removes negative zeros, so equal matrices hash alike.
    return np.frombuffer((array + 0.0).tobytes()).reshape(array.shape)


def require_invertible(affine: Floats) -> None:
    linear = affine[:-1, :-1]
    if _is_far_from_singular(linear.T.tolist()):
        return
    # Columns are normalised first, so that a tiny zoom is not taken for a collapse.
    sizes = np.abs(linear).max(axis=0)
    if sizes.min() < _LEAST_ZOOM or np.linalg.svd(linear / sizes, compute_uv=False)[-1] < _SMALLEST_SINGULAR_VALUE:
        raise SingularMatrixError(
            "the matrix is singular: it flattens space and has no inverse. "
            "Look for a zoom of 0, or a row that is zero or repeats another."
        )


def _is_far_from_singular(columns: list[list[float]]) -> bool:
    """A quick look that spares most matrices an SVD. Those would add a twentieth to resampling 64^3 voxels."""
    if len(columns) != 3:
        return False
    (a, b, c), (d, e, f), (g, h, i) = columns
    volume = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
    least = _ROOMY * math.prod(math.hypot(*column) for column in columns)
    return 1 / _SAFE_VOLUME < least < abs(volume) < _SAFE_VOLUME
