"""For a target axis that runs along one of the source's, the native engine takes a table of taps and weights."""

from typing import NamedTuple

import numpy as np

from mipaffine._support.types import Array, Floats
from mipaffine.sampling.area import Overlaps
from mipaffine.sampling.kernels import Kernel
from mipaffine.sampling.lattice import SampleLattice, folded, folded_coordinates, smoothing_radius


class AxisTable(NamedTuple):
    """Any smoothing is folded into its weights."""

    source_axis: int
    start: int
    """The first sample that is inside. The others follow it."""
    first: Array
    """For each of those, where its taps begin in `voxels`."""
    weights: Floats
    """A row for each tap."""
    voxels: Array
    """Source indices, folded at the edges."""


def table_for(lattice: SampleLattice, axis: int, along: int, count: int, length: int, kernel: Kernel) -> AxisTable:
    """For the `count` samples on target axis `along`, in a source `axis` of `length` voxels."""
    if lattice.coordinates is None:
        x = lattice.pull[axis, 3] + (lattice.target_start[along] + np.arange(count)) * lattice.pull[axis, along]
    else:
        x = lattice.coordinates[axis]
    inside = np.flatnonzero((x >= lattice.low[axis]) & (x <= lattice.high[axis]))
    x = folded_coordinates(x[inside] - lattice.source_start[axis], length, lattice.edge, kernel.taps)
    x += kernel.taps % 2 / 2  # an odd number of taps lies around the nearest voxel
    cells = np.floor(x)
    first = cells.astype(np.int64) - (kernel.taps - 1) // 2
    weights = kernel.weights_at(x - cells)
    if smoothing_radius(lattice.sigmas[axis]):
        first, weights = _with_smoothing(first, weights, lattice.sigmas[axis], length)
    least, most = (first.min(), first.max()) if len(first) else (0, 0)
    voxels = folded(np.arange(least, most + len(weights)), length, lattice.edge)
    return AxisTable(axis, int(inside[0]) if len(inside) else 0, first - least, weights, voxels)


def table_of_overlaps(overlaps: Overlaps, axis: int) -> AxisTable:
    least, most = (overlaps.first.min(), overlaps.first.max()) if len(overlaps.first) else (0, 0)
    voxels = np.arange(least, most + len(overlaps.weights))
    return AxisTable(axis, overlaps.start, overlaps.first - least, overlaps.weights, voxels)


def _with_smoothing(first: Array, weights: Floats, sigma: float, length: int) -> tuple[Array, Floats]:
    """The taps, widened by SciPy's Gaussian. One beyond the edge takes the smoothed edge voxel."""
    radius = int(smoothing_radius(np.asarray(sigma)))
    bell = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    bell /= bell.sum()
    places = folded(first + np.arange(len(weights))[:, None], length, "nearest")
    wide = np.zeros((len(weights) + 2 * radius, len(first)))
    for place, weight in zip(places - places[0], weights, strict=True):
        wide[place + np.arange(len(bell))[:, None], np.arange(len(first))] += bell[:, None] * weight
    return places[0] - radius, wide
