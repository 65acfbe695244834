"""For a grid whose axes run along the source's: each axis's taps and weights, with any smoothing folded in."""

from typing import NamedTuple

import numpy as np

from mipaffine._support.types import Array, Floats
from mipaffine.sampling import antialias
from mipaffine.sampling.kernels import NEAREST, Kernel
from mipaffine.sampling.lattice import SampleLattice


class AxisTable(NamedTuple):
    source_axis: int
    start: int
    """The first sample that is inside. The others follow it."""
    first: Array
    """For each of those, where its taps begin in `voxels`."""
    weights: Floats
    """A row for each tap."""
    voxels: Array
    """Source indices, folded at the edges."""


def source_axes(pull: Floats) -> list[int] | None:
    """For each target axis, the source axis that it runs along; None unless each has its own."""
    moves = (pull[:, :3] != 0).T.tolist()
    used = [column.index(True) for column in moves if any(column)]
    if len(set(used)) != sum(map(sum, moves)):
        return None
    spare = (axis for axis in range(3) if axis not in used)
    return [column.index(True) if any(column) else next(spare) for column in moves]


def table_for(lattice: SampleLattice, axis: int, along: int, count: int, length: int, kernel: Kernel) -> AxisTable:
    """For the `count` samples on target axis `along`, in a source `axis` of `length` voxels."""
    if lattice.coordinates is None:
        x = lattice.pull[axis, 3] + (lattice.target_start[along] + np.arange(count)) * lattice.pull[axis, along]
    else:
        x = lattice.coordinates[axis]
    inside = np.flatnonzero((x >= lattice.low[axis]) & (x <= lattice.high[axis]))
    x = _near(x[inside] - lattice.source_start[axis], length, lattice.edge, kernel.taps) + kernel.taps % 2 / 2
    cells = np.floor(x)
    first, weights = cells.astype(np.int64) - (kernel.taps - 1) // 2, _weights(kernel, x - cells)
    if len(bell := antialias.bell(lattice.sigmas[axis])) > 1:
        first, weights = _smoothed(first, weights, bell, length)
    least, most = (first.min(), first.max()) if len(first) else (0, 0)
    voxels = _folded(np.arange(least, most + len(weights)), length, lattice.edge)
    return AxisTable(axis, int(inside[0]) if len(inside) else 0, first - least, weights, voxels)


def _near(x: Floats, length: int, edge: str, taps: int) -> Floats:
    """Coordinates brought to the source as in cpp/positions.h, which is as SciPy breaks ties."""
    if edge == "nearest":
        return np.minimum(np.maximum(x, -taps), length + taps)
    if edge == "reflect":
        phase = np.where(np.abs(x) <= 2 * length, x, np.fmod(x, 2 * length))
        below = np.where(phase < -length, phase + 2 * length, -phase - 1)
        return np.where(phase < 0, below, np.where(phase >= length, 2 * length - phase - 1, phase))
    period = max(2 * length - 2, 1)
    phase = np.fmod(np.abs(x), period) * (length > 1)
    return np.where((phase >= length) | ((x < 0) & (phase > length - 1)), period - phase, phase)


def _folded(indices: Array, length: int, edge: str) -> Array:
    if edge == "nearest" or length == 1:
        return np.asarray(np.minimum(np.maximum(indices, 0), length - 1))
    period = 2 * length - 2 * (edge == "mirror")
    phase = indices % period
    return np.where(phase < length, phase, period - phase - (edge == "reflect"))


def _weights(kernel: Kernel, fractions: Floats) -> Floats:
    if kernel.weights:
        return kernel.weights(fractions)
    weights = np.ones((1, len(fractions)))
    for degree in range(1, 1 if kernel is NEAREST else kernel.taps):  # de Boor's recurrence
        rising = (fractions + np.arange(degree - 1, -1, -1)[:, None]) / degree * weights
        weights = np.concatenate([weights - rising, rising[-1:]])
        weights[1:-1] += rising[:-1]
    return weights


def _smoothed(first: Array, weights: Floats, bell: Floats, length: int) -> tuple[Array, Floats]:
    """A tap beyond the edge takes the smoothed edge voxel."""
    places = np.clip(first + np.arange(len(weights))[:, None], 0, length - 1)
    wide = np.zeros((len(weights) + len(bell) - 1, len(first)))
    for place, weight in zip(places - places[0], weights, strict=True):
        wide[place + np.arange(len(bell))[:, None], np.arange(len(first))] += bell[:, None] * weight
    return places[0] - len(bell) // 2, wide
