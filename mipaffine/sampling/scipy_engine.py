"""The engine that defines the right answer: scipy.ndimage, and plain NumPy for the kernels that it lacks."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import ndimage

from mipaffine._support.interrupts import holding_signals
from mipaffine._support.records import record
from mipaffine._support.types import Array, DType, Floats
from mipaffine.geometry.boxes import boxes, slab_shape
from mipaffine.sampling import area, scipy_area
from mipaffine.sampling.kernels import LABEL, MAJORITY, NEAREST, Kernel
from mipaffine.sampling.lattice import SIGMAS_KEPT, SampleLattice, folded
from mipaffine.sampling.routes import Deformation, Inverse, Route
from mipaffine.sampling.values import ValueRange, converted

_BLOCK_VOXELS = 2**16
# SciPy casts every coordinate to an integer, so far ones are kept from it.
_FARTHEST = 1e9

# The search for a warp's inverse. cpp/routes.h has the same limits.
_MOST_ROUNDS = 120
_LEAST_SHARE = 1 / 32  # of a Newton step, below which it has stalled
_LEAST_DETERMINANT = 1e-9  # below it the field folds, and Newton's step means nothing
_SOLVED_WITHIN = 1e-6  # mm
_ACCEPTED_WITHIN = 1e-4  # mm
_DIFFERENCE = 1e-5  # mm, for the Jacobian


@record
class _Block:
    """A part of the target."""

    pull: Floats | None
    coordinates: Floats
    inside: Array

    @property
    def points(self) -> Floats:
        """Source positions of the samples inside, of shape (3, n)."""
        return np.asarray(self.coordinates[:, self.inside])


@record
class ScipyEngine:
    threads: int

    def value_range(self, source: Array) -> ValueRange:
        least = float(source.min())
        most = float(source.max())
        return ValueRange(least, most, bool(np.isfinite([least, most]).all()))

    def follow(self, route: Route, points: Floats) -> Floats:
        return np.array(_followed(route, points))

    def copy(self, source: Array, target: Array, lattice: SampleLattice, kernel: Kernel, fill: Array) -> int:
        if kernel is MAJORITY:
            margin = area.tie_margin(lattice)
            return self._by_shares(
                source, target, lattice, fill, lambda part: scipy_area.majorities(part, fill, margin)
            )
        if kernel is LABEL:
            margin = lattice.tie_margin
            return self._by_blocks(target, lattice, fill, lambda block: _vote(source, block.points, margin))
        return self._by_blocks(target, lattice, fill, lambda block: _nearest(source, block, lattice.edge))

    def average(self, source: Array, target: Array, lattice: SampleLattice, fill: Array) -> int:
        return self._by_shares(
            source, target, lattice, fill, lambda part: converted(scipy_area.means(part, fill), target.dtype)
        )

    def argmax(self, scores: Array, target: Array, lattice: SampleLattice, kernel: Kernel, fill: Array) -> int:
        return self._by_blocks(target, lattice, fill, lambda block: _largest(scores, block.points, kernel))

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
        if lattice.smooths:
            source = _smoothed(source, lattice.sigmas, target.dtype)
        if kernel.needs_prefilter:
            source = ndimage.spline_filter(source, kernel.spline_order, np.float64, "mirror")  # type: ignore[call-overload]

        def sample(block: _Block) -> Array:
            if kernel.spline_order:
                values = _spline(source, block, kernel.spline_order, lattice.edge, np.float64)
            else:
                values = _weighted_sum(source, block.points, kernel)
            return converted(np.clip(values, *limits), target.dtype)

        return self._by_blocks(target, lattice, fill, sample)

    def _by_shares(
        self,
        source: Array,
        target: Array,
        lattice: SampleLattice,
        fill: Array,
        reduce: Callable[[scipy_area.Shares], Array],
    ) -> int:
        target[...] = fill
        inside = 0
        for part in scipy_area.shares(source, target.shape, lattice, fill, _followed):
            reached = part.weights.any(axis=0)
            target[part.boxes] = np.where(reached, reduce(part), fill)
            inside += int(reached.sum())
        return inside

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
            with holding_signals():  # while its threads start
                counts = pool.map(work, parts)
            return sum(counts)


def _block(lattice: SampleLattice, start: Floats, shape: tuple[int, ...]) -> _Block:
    i, j, k = np.ix_(*(first + np.arange(length) for first, length in zip(start, shape, strict=True)))
    if lattice.route:
        indices = np.reshape(np.broadcast_arrays(i, j, k), (3, -1))
        coordinates = _followed(lattice.route, indices).reshape(3, *shape)
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            coordinates = np.array([row[3] + k * row[2] + j * row[1] + i * row[0] for row in lattice.pull])
    low = lattice.low.reshape(3, 1, 1, 1)
    high = lattice.high.reshape(3, 1, 1, 1)
    inside = np.asarray(((coordinates >= low) & (coordinates <= high)).all(axis=0))
    coordinates -= lattice.source_start.reshape(3, 1, 1, 1)
    pull = None if lattice.route else np.column_stack([lattice.pull[:, :3], coordinates[:, 0, 0, 0]])
    return _Block(pull, coordinates, inside)


def _smoothed(source: Array, sigmas: Floats, target_type: DType) -> Array:
    single = target_type == np.float32 and np.can_cast(source.dtype, np.float32)
    result = np.empty_like(source, np.float32 if single else np.float64)
    ndimage.gaussian_filter(source, sigmas.tolist(), output=result, mode="nearest", truncate=SIGMAS_KEPT)
    return result


def _spline(source: Array, block: _Block, order: int, edge: str, dtype: object) -> Array:
    options: dict[str, object] = {"order": order, "mode": edge, "output": dtype}
    if block.pull is not None and np.abs(block.coordinates).max() < _FARTHEST:
        shape = block.inside.shape
        values = ndimage.affine_transform(source, block.pull, 0.0, shape, prefilter=False, **options)  # type: ignore[call-overload]
        return np.asarray(values[block.inside])
    values = ndimage.map_coordinates(source, block.points, prefilter=False, **options)  # type: ignore[call-overload]
    return np.asarray(values)


def _nearest(source: Array, block: _Block, edge: str) -> Array:
    if source.itemsize < 8:
        return _spline(source, block, 0, edge, source.dtype)
    # SciPy passes values through float64, which holds 32 bits exactly but not 64.
    halves = source.view([("first", "u4"), ("second", "u4")])
    picked = [_nearest(halves[name], block, edge) for name in ("first", "second")]
    return np.stack(picked, axis=-1).view(source.dtype)[:, 0]


def _taps(points: Floats, shape: tuple[int, ...], count: int) -> tuple[list[Array], Floats]:
    """Each axis's voxel indices, of shape (count, n) and repeating the edge, and the points' fractions."""
    cells = np.floor(points)
    steps = np.arange(1 - count // 2, 1 + count // 2)[:, None]
    indices = [folded(cell + steps, n, "nearest").astype(np.intp) for cell, n in zip(cells, shape, strict=True)]
    return indices, points - cells


def _weighted_sum(source: Array, points: Floats, kernel: Kernel) -> Array:
    (xs, ys, zs), fractions = _taps(points, source.shape, kernel.taps)
    along_x, along_y, along_z = map(kernel.weights_at, fractions)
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


def _largest(scores: Array, points: Floats, kernel: Kernel) -> Array:
    """The class with the largest score. Those of 32 bits or fewer are compared as float32, so that ties stay ties."""
    is_nearest = np.array([[each is NEAREST] for each in kernel.axes])
    (xs, ys, zs), fractions = _taps(np.where(is_nearest, np.floor(points + 0.5), points), scores.shape[:3], 2)
    weights = np.einsum("an,bn,cn->abcn", *np.stack([1 - fractions, fractions], axis=1))
    counts = weights > 0
    best = np.full(points.shape[1], -np.inf, np.result_type(scores.dtype, np.float32))
    winners = np.zeros(points.shape[1], np.intp)
    with np.errstate(invalid="ignore"):
        for label in range(scores.shape[3]):
            corners = scores[xs[:, None, None], ys[:, None], zs, label]
            score = (weights * corners).sum(axis=(0, 1, 2), where=counts).astype(best.dtype)
            winners[score > best] = label
            np.fmax(best, score, out=best)
    return winners


def _followed(route: Route, points: Floats) -> Floats:
    """Where points of shape (3, n) go."""
    with np.errstate(all="ignore"):
        for leg in route:
            if isinstance(leg, Inverse):
                points = _back(leg, points)
            elif isinstance(leg, Deformation):
                points = _forward(leg, points)
            else:
                points = _times(leg, points)
    return points


def _times(matrix: Floats, points: Floats) -> Floats:
    return np.asarray(matrix[:3, :3] @ points + matrix[:3, 3:])


def _forward(field: Deformation, points: Floats) -> Floats:
    indices = _times(field.to_index, points)
    first, last = field.span
    near = np.fmin(np.fmax(indices, first[:, None]), last[:, None])
    values = [
        ndimage.map_coordinates(field.values[..., n], near, np.float64, field.order, "nearest", prefilter=False)  # type: ignore[call-overload]
        for n in range(3)
    ]
    shifts = field.gain @ values + field.slope @ (indices - near)
    if field.beyond != "continued":
        inside = ((indices >= field.low[:, None]) & (indices <= field.high[:, None])).all(axis=0)
        shifts[:, ~inside] = 0 if field.beyond == "unmoved" else np.nan
    return np.asarray(_times(field.matrix, points) + shifts)


def _back(leg: Inverse, goals: Floats) -> Floats:
    """A root counts only if the deformation itself takes it to the goal."""
    result = np.full_like(goals, np.nan)
    candidates = [_roots(leg, goals)]
    if leg.forward.beyond == "unmoved":
        candidates.insert(0, _times(leg.unmoved, goals))  # a root within the field overrides it
    for roots in candidates:
        hits = np.linalg.norm(_forward(leg.forward, roots) - goals, axis=0) < _ACCEPTED_WITHIN
        result[:, hits] = roots[:, hits]
    return result


def _roots(leg: Inverse, goals: Floats) -> Floats:
    """The points that the guide takes to the goals.

    Newton's method, from the nearest affine's answer. A step that brings a point no closer is halved. Where halving
    stalls, as it does at a fold or a kink of the field, one step by the nearest affine moves the point on.
    """
    affine_step = leg.start[:3, :3]
    roots = _times(leg.start, goals)
    steps = np.zeros_like(goals)
    misses = np.zeros_like(goals)
    best = np.full(goals.shape[1], np.inf)
    shares = np.ones(goals.shape[1])
    for _ in range(_MOST_ROUNDS):
        unsolved = np.flatnonzero((best > _SOLVED_WITHIN) & np.isfinite(roots).all(axis=0))
        if not len(unsolved):
            break
        trials = roots[:, unsolved] - shares[unsolved] * steps[:, unsolved]
        reached = _forward(leg.guide, trials)
        distances = np.linalg.norm(reached - goals[:, unsolved], axis=0)
        is_better = distances < best[unsolved]

        better = unsolved[is_better]
        trials = trials[:, is_better]
        reached = reached[:, is_better]
        roots[:, better] = trials
        misses[:, better] = reached - goals[:, better]
        best[better] = distances[is_better]
        columns = [_forward(leg.guide, trials + _DIFFERENCE * axis[:, None]) - reached for axis in np.eye(3)]
        jacobians = np.transpose(columns) / _DIFFERENCE
        jacobians[~(np.abs(np.linalg.det(jacobians)) > _LEAST_DETERMINANT)] = np.linalg.inv(affine_step)
        steps[:, better] = np.linalg.solve(jacobians, misses[:, better].T[..., None])[..., 0].T
        shares[better] = 1

        shares[unsolved[~is_better]] /= 2
        stalled = shares < _LEAST_SHARE
        steps[:, stalled] = affine_step @ misses[:, stalled]
        best[stalled] = np.inf
        shares[stalled] = 1
    return roots
