"""Tensors and axes as channels that can be interpolated, and back. Arrays hold a row for each component.

Each set of channels ends in a weight, 1 where the set counts. Dividing by it keeps the background out of the edge.

Notes
-----
A mean of tensors taken component by component swells: its determinant can exceed those of the tensors that went in.
So each tensor's matrix logarithm is interpolated, and the result's exponential is taken, which gives the weighted
log-Euclidean mean [1]. Tensors that are not safely positive definite have no useful logarithm. They are interpolated
as they are, in a second set, and each output voxel takes the set that weighs more there.

References
----------
[1] V. Arsigny, P. Fillard, X. Pennec and N. Ayache, "Log-Euclidean metrics for fast and simple calculus on diffusion
tensors", Magnetic Resonance in Medicine 56(2):411-421, 2006.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mipaffine._support.interrupts import holding_signals
from mipaffine._support.types import Array, DType, Floats
from mipaffine.geometry.directions import TINY, UPPER, composed, eigen

_CHUNK = 2**13  # voxels, whose arrays stay in the processor's cache
# Below these shares of its largest eigenvalue, and of the image's, a logarithm would drag the neighbours down.
_LEAST_SHARE = 1e-4
_LEAST_WEIGHT = 0.5 - 1e-6  # of the foreground: a half counts, however float32 rounds it
_SIGN_TIE = 1e-9  # so that round-off does not choose between two largest components of opposite sign
_SET = len(UPPER) + 1


def in_chunks(work: Callable[[Array], None], where: Array, threads: int) -> None:
    """Calls `work` with the indices at which `where` is true, a few at a time."""
    indices = np.flatnonzero(where)
    with ThreadPoolExecutor(threads) as pool:
        with holding_signals():  # while its threads start
            done = pool.map(work, (indices[start : start + _CHUNK] for start in range(0, len(indices), _CHUNK)))
        list(done)


def tensor_channels(tensors: Array, dtype: DType, threads: int) -> Array:
    """Logarithms; and if some tensors have none, a second set with those tensors as they are."""
    present = _present(tensors)
    sizes = np.abs(tensors[:, np.flatnonzero(present)[::7]]).max(axis=0)
    least = _LEAST_SHARE * np.percentile(sizes, 99) if len(sizes) else 0
    channels = np.zeros((_SET, len(present)), dtype)

    def work(at: Array) -> None:
        values, vectors = eigen(tensors[:, at].astype(np.float64), UPPER)
        regular = (values[2] > _LEAST_SHARE * values[0]) & (values[0] > least)
        channels[:-1, at] = composed(np.log(np.where(regular, values, 1)), vectors, UPPER)
        channels[-1, at] = regular

    in_chunks(work, present, threads)
    others = present & (channels[-1] == 0)
    if not others.any():
        return channels
    return np.vstack([channels, np.where(others, tensors, 0), others], dtype=dtype)


def tensors_from(channels: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and eigenvectors, from the set that weighs more."""
    logarithmic = channels[_SET - 1] >= channels[-1]
    chosen = np.where(logarithmic, channels[:_SET], channels[-_SET:])
    values, vectors = eigen(chosen[:-1] / chosen[-1], UPPER)
    return np.exp(values, out=values, where=logarithmic), vectors


def axis_channels(axes: Array, dtype: DType) -> Array:
    """Outer products, in which the sign cancels. Their trace is the axis's length."""
    present = _present(axes)
    rows = dict(zip("xyz", np.where(present, axes, 0).astype(np.float64), strict=True))
    lengths = np.maximum(np.sqrt(sum(row**2 for row in rows.values())), TINY)
    return np.array([*(rows[i] * rows[j] / lengths for i, j in map(tuple, UPPER)), present], dtype)


def axes_from(channels: Floats) -> Floats:
    """Each with its largest component positive."""
    values, vectors = eigen(channels[:-1] / channels[-1], UPPER)
    axes = vectors[:, 0]
    return np.asarray(axes * values.sum(axis=0) * np.sign(axes.max(axis=0) + axes.min(axis=0) + _SIGN_TIE))


def is_foreground(channels: Array) -> Array:
    return np.asarray(channels[_SET - 1 :: _SET].sum(axis=0) >= _LEAST_WEIGHT)


def _present(components: Array) -> Array:
    return np.asarray(components.any(axis=0) & np.isfinite(components).all(axis=0))
