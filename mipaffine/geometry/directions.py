"""How directions follow a transform, and the frames in which files store them.

A frame takes stored components to RAS. Many vectors or tensors are arrays whose last axis counts them: (3, n) and
(3, 3, n). A `linear` part is 3x3, or (3, 3, n) where each has its own.
"""

from typing import TypeAlias

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.geometry.grid import Grid

Order: TypeAlias = tuple[str, ...]

UPPER: Order = ("xx", "xy", "xz", "yy", "yz", "zz")
LOWER: Order = ("xx", "xy", "yy", "xz", "yz", "zz")
ORDERS = {"fsl": UPPER, "mrtrix": ("xx", "yy", "zz", "xy", "xz", "yz")} | dict.fromkeys(
    ("ants", "dipy", "lps", "ras"), LOWER
)
FOLLOW_THE_VOXELS = ("fsl", "dipy", "ants")

TINY = 1e-300  # a divisor in place of 0

_SHEARED_BY = 1e-3  # the cosine between two axes; rounded headers leave less
_MOST_SWEEPS = 12
_DIAGONAL_WITHIN = 1e-13  # of the largest component: near float64's round-off
_TINY_ROOT = 1e-150  # as TINY, for a root of squares


def rotation_of(linear: Floats) -> Floats:
    """The nearest orthogonal matrix: the polar decomposition's, as finite strain uses it. A mirror's is a mirror."""
    left, _, right = np.linalg.svd(np.moveaxis(linear, (0, 1), (-2, -1)))
    return np.asarray(np.moveaxis(left @ right, (-2, -1), (0, 1)))


def is_sheared(grid: Grid) -> bool:
    axes = np.asarray(grid.affine)[:3, :3] / grid.spacing
    return bool(np.abs(axes.T @ axes - np.eye(3)).max() > _SHEARED_BY)


def convention_frame(convention: str, grid: Grid) -> Floats:
    if convention not in FOLLOW_THE_VOXELS:
        return np.diag([-1.0, -1.0, 1.0]) if convention == "lps" else np.eye(3)
    axes = rotation_of(np.asarray(grid.affine)[:3, :3] / grid.spacing)
    # FSL counts the first axis from its far end if the axes are right-handed, and so does a DIPY fit to FSL's bvecs.
    reverses_x = convention in ("fsl", "dipy") and grid.affine.det() > 0
    return axes * (-1, 1, 1) if reverses_x else axes


def times(linear: Floats, vectors: Floats) -> Floats:
    return np.asarray(linear @ vectors if linear.ndim == 2 else (linear * vectors).sum(axis=1))


def reoriented_axes(axes: Floats, linear: Floats) -> Floats:
    """Along `linear` times each, at its own length."""
    return _unit(times(linear, axes)) * _lengths(axes)


def reoriented_eigenvectors(vectors: Floats, linear: Floats) -> Floats:
    """Preservation of principal direction. The columns are in order of falling eigenvalue.

    Notes
    -----
    The first eigenvector goes where `linear` takes it, and the second stays in the plane to which `linear` takes the
    first two. The two rotations of [1] come to the same as this Gram-Schmidt step.

    References
    ----------
    [1] D. C. Alexander, C. Pierpaoli, P. J. Basser and J. C. Gee, "Spatial transformations of diffusion tensor magnetic
    resonance images", IEEE Transactions on Medical Imaging 20(11):1131-1139, 2001.
    """
    first = _unit(times(linear, vectors[:, 0]))
    second = times(linear, vectors[:, 1])
    second = _unit(second - first * (first * second).sum(axis=0))
    return np.stack([first, second, np.cross(first, second, axis=0)], axis=1)


def composed(values: Floats, vectors: Floats, order: Order) -> Floats:
    """The components of the tensors that have these eigenvalues and eigenvectors."""
    rows = dict(zip("xyz", vectors, strict=True))
    return np.array([(rows[i] * rows[j] * values).sum(axis=0) for i, j in map(tuple, order)])


def eigen(components: Floats, order: Order) -> tuple[Floats, Floats]:
    """Falling eigenvalues (3, n), and eigenvectors as the columns of (3, 3, n).

    Jacobi's rotations on all tensors at once; numpy.linalg.eigh takes five times as long on matrices so small.
    """
    scale = np.maximum(np.abs(components).max(axis=0), TINY)
    entry = {frozenset(map("xyz".index, name)): row for name, row in zip(order, components / scale, strict=True)}
    diagonal = [entry[frozenset([axis])] for axis in range(3)]
    opposite = [entry[frozenset({0, 1, 2} - {axis})] for axis in range(3)]  # the entry in neither its row nor column
    columns = [np.repeat(axis[:, None], len(scale), axis=1) for axis in np.eye(3)]
    for _ in range(_MOST_SWEEPS):
        if not len(scale) or max(np.abs(each).max() for each in opposite) < _DIAGONAL_WITHIN:
            break
        for p, q, r in ((0, 1, 2), (0, 2, 1), (1, 2, 0)):
            half = (diagonal[q] - diagonal[p]) / 2
            tangent = opposite[r] / (half + np.copysign(np.sqrt(half**2 + opposite[r] ** 2) + _TINY_ROOT, half))
            cosine = 1 / np.sqrt(1 + tangent**2)
            sine = tangent * cosine
            shift = tangent * opposite[r]
            diagonal[p] = diagonal[p] - shift
            diagonal[q] = diagonal[q] + shift
            opposite[r] = np.zeros(len(scale))
            opposite[q], opposite[p] = (
                cosine * opposite[q] - sine * opposite[p],
                sine * opposite[q] + cosine * opposite[p],
            )
            columns[p], columns[q] = cosine * columns[p] - sine * columns[q], sine * columns[p] + cosine * columns[q]
    for p, q in ((0, 1), (1, 2), (0, 1)):
        swap = diagonal[p] < diagonal[q]
        diagonal[p], diagonal[q] = np.maximum(diagonal[p], diagonal[q]), np.minimum(diagonal[p], diagonal[q])
        columns[p], columns[q] = np.where(swap, columns[q], columns[p]), np.where(swap, columns[p], columns[q])
    return np.array(diagonal) * scale, np.stack(columns, axis=1)


def _lengths(vectors: Floats) -> Floats:
    return np.asarray(np.sqrt((vectors**2).sum(axis=0)))


def _unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(_lengths(vectors), TINY)
