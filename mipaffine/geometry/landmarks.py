"""Least-squares matrices from paired points."""

from typing import NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.choices import LandmarkModel
from mipaffine._support.keywords import suggesting
from mipaffine._support.types import Floats
from mipaffine.errors import MatrixError, OptionError, option, warn
from mipaffine.geometry import factors
from mipaffine.geometry.matrix import TransMatrix

# Of the points' extent. Rounding a flat set's coordinates for a file leaves it about this thick.
_FLAT_WITHIN = 1e-4
_ROUND_OFF = 1e-12  # of the largest coordinate, which centring leaves behind
_THICK_ENOUGH = 0.01  # the least singular value against the largest, from which a mirror is no accident of noise
_SHAPES = ("at one point", "on one line", "in one plane")


class LandmarkFit(NamedTuple):
    matrix: TransMatrix
    residuals: Floats
    """For each pair, the distance left between the moved point and its partner."""

    def __repr__(self) -> str:
        return f"<LandmarkFit of {len(self.residuals)} pairs, rms {self.rms:.3g}: {', '.join(self._fields)}>"

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.residuals**2)))


@suggesting
def fit_landmarks(
    moving: ArrayLike, reference: ArrayLike, model: LandmarkModel = "rigid", *, allow_mirror: bool = False
) -> LandmarkFit:
    """Find the matrix that takes one set of points closest to another, by least squares.

    Parameters
    ----------
    moving, reference : array_like of shape (n, 3) or (n, 2)
        The points, paired by order.
    model : {"rigid", "similarity", "affine"}
        A similarity is a rigid motion with one zoom.
    allow_mirror : bool
        Whether the result may swap left and right.

    Returns
    -------
    LandmarkFit
        Its `matrix`, each pair's `residuals`, and their `rms`.

    Notes
    -----
    The rigid and similarity fits are Umeyama's [1]. The rotation is U V^T, from the singular value decomposition of
    the centred points' cross-covariance. If that mirrors, the direction of the least singular value is reversed, which
    gives the best proper rotation. The affine fit is ordinary least squares.

    References
    ----------
    [1] S. Umeyama, "Least-squares estimation of transformation parameters between two point patterns", IEEE
    Transactions on Pattern Analysis and Machine Intelligence 13(4):376-380, 1991.

    Examples
    --------
    >>> import mipaffine as ma
    >>> fit = ma.fit_landmarks([[0, 0], [1, 0]], [[5, 5], [5, 7]], "similarity")
    >>> fit.matrix.apply([2, 0]).round(9).tolist()
    [5.0, 9.0]
    """
    models = get_args(LandmarkModel)
    if model not in models:
        raise OptionError(f"unknown model {model!r}. Choose from: {', '.join(models)}.")
    source = _points("moving", moving, model)
    target = _points("reference", reference, model)
    if source.shape != target.shape:
        raise MatrixError(
            f"landmarks come in pairs, but the moving ones are {source.shape} and the reference's {target.shape}."
        )
    start = source - source.mean(axis=0)
    end = target - target.mean(axis=0)
    if model == "affine":
        linear = np.linalg.lstsq(start, end)[0].T
    else:
        linear = _similarity(start, end, model == "similarity", allow_mirror)
    matrix = TransMatrix(factors.homogeneous(linear, target.mean(axis=0) - linear @ source.mean(axis=0)))
    matrix.inv()
    if matrix.det() < 0 and not allow_mirror:
        raise MatrixError(
            "the best affine fit is a mirror. Check that no left and right landmarks are swapped; "
            f"if a mirror is meant, use {option('allow_mirror', True)}."
        )
    return LandmarkFit(matrix, np.linalg.norm(matrix.apply(source) - target, axis=1))


def _points(role: str, values: ArrayLike, model: str) -> Floats:
    points = factors.as_floats(values, f"the {role} landmarks")
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not len(points) or not np.isfinite(points).all():
        raise MatrixError(f"the {role} landmarks must be finite and of shape (n, 3) or (n, 2); got {points.shape}.")
    extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    spanned = int((extents > max(_FLAT_WITHIN * extents[0], _ROUND_OFF * np.abs(points).max())).sum())
    needed = points.shape[1] if model == "affine" else points.shape[1] - 1
    if spanned < needed:
        raise MatrixError(
            f"the {role} landmarks are degenerate: they lie {_SHAPES[spanned]}. "
            f"The {model} model needs at least {needed + 1} that are not {_SHAPES[needed - 1]}."
        )
    return points


def _similarity(start: Floats, end: Floats, scales: bool, allow_mirror: bool) -> Floats:
    """Umeyama's solution."""
    left, strengths, right = np.linalg.svd(end.T @ start)
    if strengths[-2] <= _FLAT_WITHIN**2 * np.linalg.norm(start) * np.linalg.norm(end):
        raise MatrixError("the landmarks are degenerate: the two sets have nothing in common. Check their order.")
    signs = np.ones(len(strengths))
    if np.linalg.det(left @ right) < 0:
        is_flat = strengths[-1] <= _FLAT_WITHIN**2 * strengths[0]
        if is_flat or not allow_mirror:
            signs[-1] = -1
        mirrored_misfit = np.sum(end**2) - strengths.sum() ** 2 / np.sum(start**2)
        if not is_flat and not allow_mirror and strengths[-1] > max(mirrored_misfit, _THICK_ENOUGH * strengths[0]):
            warn("a mirror would fit these landmarks much better. Check that no left and right ones are swapped.")
    scale = strengths @ signs / np.sum(start**2) if scales else 1.0
    return np.asarray(scale * (left * signs) @ right)
