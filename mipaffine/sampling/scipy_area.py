"""The area kernel in plain NumPy, which defines its answers. area.py explains the method."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from mipaffine._support.types import Array, Floats
from mipaffine.sampling import area
from mipaffine.sampling.lattice import SampleLattice
from mipaffine.sampling.routes import Route

Follow: TypeAlias = Callable[[Route, Floats], Floats]

_BOXES_AT_ONCE = 2**14
_SHARES_AT_ONCE = 2**18
_NARROWEST_SPREAD = 1e-9  # of a voxel, since spreads are divided by


class Shares(NamedTuple):
    """The source voxels in some of the target's boxes, with a column for each box."""

    boxes: tuple[Array, ...]
    """Their indices in the target."""
    values: Array
    weights: Floats
    """They sum to the share of the box that lies inside the source."""
    central: Array
    """The value at the box's centre."""


def shares(
    source: Array, shape: tuple[int, ...], lattice: SampleLattice, fill: Array, follow: Follow
) -> Iterator[Shares]:
    """Of every box that reaches into the source, and perhaps of others."""
    if axes := area.parallel_axes(lattice):
        return _exact(source, shape, lattice, fill, axes)
    return _subsampled(source, shape, lattice, fill, follow)


def means(part: Shares, fill: Array) -> Floats:
    outside = 1 - part.weights.sum(axis=0)
    with np.errstate(invalid="ignore"):
        sums = (part.weights * part.values).sum(axis=0)
        return np.asarray(sums + np.where(outside > area.NEGLIGIBLE, outside * fill, 0))


def majorities(part: Shares, fill: Array, margin: float) -> Array:
    """The label with the largest share. The central one wins a tie that it is in, else the lowest."""
    labels = np.vstack([part.values, np.full_like(part.central, fill)])
    weights = np.vstack([part.weights, 1 - part.weights.sum(axis=0)])
    order = labels.argsort(axis=0)
    labels = np.take_along_axis(labels, order, axis=0)
    running = np.take_along_axis(weights, order, axis=0).cumsum(axis=0)
    before = np.zeros_like(running)  # the weight of all lower labels
    before[1:] = np.maximum.accumulate(np.where(labels[1:] != labels[:-1], running[:-1], 0), axis=0)
    scores = running - before
    tied = scores >= scores.max(axis=0) - margin
    lowest = labels.min(axis=0, where=tied, initial=np.iinfo(labels.dtype).max)
    return np.where((tied & (labels == part.central)).any(axis=0), part.central, lowest)


def _exact(
    source: Array, shape: tuple[int, ...], lattice: SampleLattice, fill: Array, axes: list[int]
) -> Iterator[Shares]:
    tables = [area.overlaps(lattice, axis, along, shape[along], source.shape[axis]) for axis, along in enumerate(axes)]
    counts = tuple(len(table.first) for table in tables)
    taps = int(np.prod([len(table.weights) for table in tables]))
    for indices in _indices(counts, _SHARES_AT_ONCE // taps + 1):
        pairs = list(zip(tables, indices, strict=True))
        x, y, z = (table.first[at] + np.arange(len(table.weights))[:, None] for table, at in pairs)
        weights = np.einsum("an,bn,cn->abcn", *(table.weights[:, at] * table.cover[at] for table, at in pairs))
        yield Shares(
            boxes=tuple(tables[axis].start + indices[axis] for axis in np.argsort(axes)),
            values=source[x[:, None, None], y[:, None], z].reshape(taps, -1),
            weights=weights.reshape(taps, -1),
            central=_values_at(source, np.array([table.centre[at] for table, at in pairs]), fill),
        )


def _subsampled(
    source: Array, shape: tuple[int, ...], lattice: SampleLattice, fill: Array, follow: Follow
) -> Iterator[Shares]:
    boxes = area.boxes_of(lattice)

    def place(points: Floats) -> Floats:
        """From the target's indices, of shape (3, ...), to the source's."""
        moved = follow(lattice.route or (boxes.pull,), points.reshape(3, -1) + lattice.target_start[:, None])
        return np.asarray(moved - lattice.source_start[:, None]).reshape(points.shape)

    for indices in _indices(shape, _BOXES_AT_ONCE):
        edges = np.broadcast_to((boxes.pull[:, :3] * boxes.sides)[:, :, None], (3, *indices.shape))
        if lattice.route:
            halves = np.diag(boxes.sides / 2)[:, :, None]
            measured = place(indices[:, None] + halves) - place(indices[:, None] - halves)
            edges = np.where(np.isfinite(measured).all(axis=0), measured, edges)
        wanted = area.SAMPLES_PER_VOXEL * np.linalg.norm(edges, axis=0) - area.WHOLE_WITHIN
        counts = np.clip(np.ceil(wanted), 1, boxes.most_samples[:, None]).astype(int)
        for count, chosen in _alike(counts):
            offsets = ((np.indices(count.tolist()).reshape(3, -1).T + 0.5) / count - 0.5) * boxes.sides
            at = indices[:, chosen]
            points = place(at[:, None] + offsets.T[:, :, None])
            steps = np.abs(edges[:, :, chosen]) / count[:, None]
            values, weights = _shared_out(source, points, steps)
            central = _values_at(source, np.floor(place(at) + 0.5 + area.NEGLIGIBLE), fill)
            yield Shares(tuple(at), values, weights / len(offsets), central)


def _alike(counts: Array) -> Iterator[tuple[Array, Array]]:
    """Each set of three counts, with the columns that have it, a few at a time."""
    for count in np.unique(counts, axis=1).T:
        columns = np.flatnonzero((counts == count[:, None]).all(axis=0))
        size = _SHARES_AT_ONCE // (8 * count.prod()) + 1
        for start in range(0, len(columns), size):
            yield count, columns[start : start + size]


def _shared_out(source: Array, points: Floats, steps: Floats) -> tuple[Array, Floats]:
    """The eight voxels around each of the points (3, samples, boxes), and their weights."""
    longest = steps.max(axis=1)
    rest = np.sqrt(np.maximum((steps**2).sum(axis=1) - longest**2, 0))
    narrow, wide = np.clip(np.sort([longest, rest], axis=0), _NARROWEST_SPREAD, area.WIDEST_SPREAD)[:, :, None]
    last = np.array(source.shape)[:, None, None] - 1
    points = np.fmin(np.fmax(points, -2), last + 2)  # NaN goes outside
    own = np.floor(points + 0.5)
    reach = wide / 2 - (0.5 - np.abs(points - own))
    beyond = np.maximum(reach, 0) / wide + np.maximum(narrow / 2 - np.abs(reach), 0) ** 2 / (2 * wide * narrow)
    voxels = np.array([own, own + np.where(points < own, -1, 1)])
    within = np.clip(voxels, 0, last).astype(np.intp)
    weights = np.where(within == voxels, [1 - beyond, beyond], 0)
    corners = list(itertools.product((0, 1), repeat=3))
    return (
        np.vstack([source[within[a, 0], within[b, 1], within[c, 2]] for a, b, c in corners]),
        np.vstack([weights[a, 0] * weights[b, 1] * weights[c, 2] for a, b, c in corners]),
    )


def _values_at(source: Array, voxels: Array, fill: Array) -> Array:
    inside = ((voxels >= 0) & (voxels < np.array(source.shape)[:, None])).all(axis=0)
    return np.where(inside, source[tuple(np.where(inside, voxels, 0).astype(np.intp))], fill)


def _indices(shape: tuple[int, ...], at_once: int) -> Iterator[Array]:
    total = int(np.prod(shape))
    for start in range(0, total, at_once):
        yield np.array(np.unravel_index(np.arange(start, min(start + at_once, total)), shape))
