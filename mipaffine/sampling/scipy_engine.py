"""The engine that defines the right answer: scipy.ndimage, and plain NumPy for the kernels that it lacks."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mipaffine._support.types import Array, Floats
from mipaffine.geometry.boxes import boxes, slab_shape
from mipaffine.sampling import antialias, scipy_routes
from mipaffine.sampling.kernels import LABEL, Kernel
from mipaffine.sampling.lattice import SampleLattice
from mipaffine.sampling.routes import Route
from mipaffine.sampling.values import ValueRange, converted

_BLOCK_VOXELS = 2**16
# SciPy casts every coordinate to an integer, so far ones are kept from it.
_FARTHEST = 1e9


@dataclass(frozen=True)
class _Block:
    """A part of the target."""

    pull: Floats | None
    coordinates: Floats
    inside: Array

    @property
    def points(self) -> Floats:
        """Source positions of the samples inside, of shape (3, n)."""
        return np.asarray(self.coordinates[:, self.inside])


@dataclass(frozen=True)
class ScipyEngine:
    threads: int

    def value_range(self, source: Array) -> ValueRange:
        least, most = float(source.min()), float(source.max())
        return ValueRange(least, most, bool(np.isfinite([least, most]).all()))

    def follow(self, route: Route, points: Floats) -> Floats:
        return np.array(scipy_routes.follow(route, points))

    def copy(self, source: Array, target: Array, lattice: SampleLattice, kernel: Kernel, fill: Array) -> int:
        if kernel is LABEL:
            margin = lattice.tie_margin
            return self._by_blocks(target, lattice, fill, lambda block: _vote(source, block.points, margin))
        return self._by_blocks(target, lattice, fill, lambda block: _nearest(source, block))

    def blend_colours(self, source: Array, target: Array, lattice: SampleLattice, fill: Array) -> int | None:
        return None

    def interpolate(
        self,
        source: Array,
        target: Array,
        lattice: SampleLattice,
        kernel: Kernel,
        fill: Array,
        source_range: ValueRange,
        limits: tuple[float, float],
    ) -> int:
        if antialias.radius_of(lattice.sigmas).any():
            source = antialias.smoothed(source, lattice.sigmas, target.dtype)
        if kernel.needs_prefilter:
            source = ndimage.spline_filter(source, kernel.spline_order, np.float64, "mirror")  # type: ignore[call-overload]

        def sample(block: _Block) -> Array:
            if kernel.spline_order:
                values = _spline(source, block, kernel.spline_order, lattice.edge, np.float64)
            else:
                values = _weighted_sum(source, block.points, kernel)
            return converted(np.clip(values, *limits), target.dtype)

        return self._by_blocks(target, lattice, fill, sample)

    def _by_blocks(self, target: Array, lattice: SampleLattice, fill: Array, sample: Callable[[_Block], Array]) -> int:
        def work(where: tuple[slice, ...]) -> int:
            part = target[where]
            block = _block(lattice, lattice.target_start + [axis.start for axis in where], part.shape)
            part[...] = fill
            if block.inside.any():
                part[block.inside] = sample(block)
            return int(block.inside.sum())

        parts = list(boxes(target.shape, slab_shape(target.shape, _BLOCK_VOXELS)))
        if self.threads == 1 or len(parts) == 1:
            return sum(map(work, parts))
        with ThreadPoolExecutor(self.threads) as pool:
            return sum(pool.map(work, parts))


def _block(lattice: SampleLattice, start: Floats, shape: tuple[int, ...]) -> _Block:
    i, j, k = np.ix_(*(first + np.arange(length) for first, length in zip(start, shape, strict=True)))
    if lattice.route:
        indices = np.reshape(np.broadcast_arrays(i, j, k), (3, -1))
        coordinates = scipy_routes.follow(lattice.route, indices).reshape(3, *shape)
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            coordinates = np.array([row[3] + k * row[2] + j * row[1] + i * row[0] for row in lattice.pull])
    low, high = lattice.low.reshape(3, 1, 1, 1), lattice.high.reshape(3, 1, 1, 1)
    inside = np.asarray(((coordinates >= low) & (coordinates <= high)).all(axis=0))
    coordinates -= lattice.source_start.reshape(3, 1, 1, 1)
    pull = None if lattice.route else np.column_stack([lattice.pull[:, :3], coordinates[:, 0, 0, 0]])
    return _Block(pull, coordinates, inside)


def _spline(source: Array, block: _Block, order: int, edge: str, dtype: object) -> Array:
    options: dict[str, object] = {"order": order, "mode": edge, "output": dtype}
    if block.pull is not None and np.abs(block.coordinates).max() < _FARTHEST:
        shape = block.inside.shape
        values = ndimage.affine_transform(source, block.pull, 0.0, shape, prefilter=False, **options)  # type: ignore[call-overload]
        return np.asarray(values[block.inside])
    values = ndimage.map_coordinates(source, block.points, prefilter=False, **options)  # type: ignore[call-overload]
    return np.asarray(values)


def _nearest(source: Array, block: _Block) -> Array:
    if source.itemsize < 8:
        return _spline(source, block, 0, "nearest", source.dtype)
    # SciPy passes values through float64, which holds 32 bits exactly but not 64.
    halves = source.view([("first", "u4"), ("second", "u4")])
    picked = [_nearest(halves[name], block) for name in ("first", "second")]
    return np.stack(picked, axis=-1).view(source.dtype)[:, 0]


def _taps(points: Floats, shape: tuple[int, ...], count: int) -> tuple[list[Array], Floats]:
    """Each axis's voxel indices, of shape (count, n) and repeating the edge, and the points' fractions."""
    cells = np.floor(points)
    steps = np.arange(1 - count // 2, 1 + count // 2)[:, None]
    indices = [np.clip(cell + steps, 0, n - 1).astype(np.intp) for cell, n in zip(cells, shape, strict=True)]
    return indices, points - cells


def _weighted_sum(source: Array, points: Floats, kernel: Kernel) -> Array:
    assert kernel.weights
    (xs, ys, zs), fractions = _taps(points, source.shape, kernel.taps)
    along_x, along_y, along_z = map(kernel.weights, fractions)
    total = np.zeros(points.shape[1])
    for z, z_weight in zip(zs, along_z, strict=True):
        if z_weight.any():
            for y, y_weight in zip(ys, along_y, strict=True):
                total += z_weight * y_weight * np.einsum("kn,kn->n", along_x, source[xs, y, z])
    return total


def _vote(source: Array, points: Floats, margin: float) -> Array:
    """The label with the most linear weight. The nearest voxel's wins a tie that it is in, else the lowest."""
    (xs, ys, zs), fractions = _taps(points, source.shape, 2)
    labels = source[xs[:, None, None], ys[None, :, None], zs[None, None, :]].reshape(8, -1)
    weights = np.einsum("an,bn,cn->abcn", *np.stack([1 - fractions, fractions], axis=1)).reshape(8, -1)
    scores = np.array([np.einsum("cn,cn->n", weights, labels == label) for label in labels])
    tied = scores >= scores.max(axis=0) - margin
    nearest = (np.array([4, 2, 1]) @ (fractions >= 0.5 - margin), np.arange(points.shape[1]))
    lowest = labels.min(axis=0, where=tied, initial=np.iinfo(labels.dtype).max)
    return np.asarray(np.where(tied[nearest], labels[nearest], lowest))
