"""The two kinds of warp that every format becomes: a dense field, and a grid of cubic B-spline coefficients.

Each is a pull, from the reference to the moving image in RAS mm. `to_index` takes such a point into the array.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.types import Array, Box, Floats
from mipaffine.geometry.boxes import start_of
from mipaffine.geometry.factors import homogeneous, translation
from mipaffine.sampling.routes import Beyond, Deformation, Inverse
from mipaffine.sampling.stored_vectors import StoredVectors, Vectors, slabs_of

IDENTITY = np.eye(4)

_ROUND_OFF = 1e-3  # of a voxel; a field's outer centres are inside it, whatever its float32 header says
_SAMPLES = 12  # along each axis, for a trend
_FEWEST_SAMPLES = 100
_SPREAD_SAMPLES = 5003  # a prime, so that they do not line up with a mask's rows
_ON_THE_EDGE = 1e-9  # of a voxel; settles on which side a point falls that is exactly on a bound
_FLAT_CONDITION = 1e6


def displacement_field(
    values: Vectors,
    to_index: ArrayLike,
    beyond: Beyond,
    *,
    gain: ArrayLike = IDENTITY,
    matrix: ArrayLike = IDENTITY,
    half_voxel: bool = False,
) -> Deformation:
    """x goes to `matrix` x plus `gain` times its vector. With `half_voxel`, it ends at its outer voxels' faces."""
    margin = 0.5 if half_voxel else _ROUND_OFF
    low = np.full(3, -margin - _ON_THE_EDGE)
    high = np.array(values.shape[:3]) - 1 + margin - _ON_THE_EDGE
    return _deformation(values, 1, to_index, gain, matrix, low, high, beyond)


def position_field(
    values: Vectors, to_index: ArrayLike, *, to_world: ArrayLike = IDENTITY, half_voxel: bool = False
) -> Deformation:
    """x goes to `to_world` of its vector, and beyond the field to nowhere."""
    constant = np.asarray(to_world) * (0, 0, 0, 1)
    field = displacement_field(values, to_index, "undefined", gain=to_world, matrix=constant, half_voxel=half_voxel)
    return replace(field, slope=field.gain @ trend_of(field)[:3, :3])


def control_grid(
    values: Array, to_index: ArrayLike, beyond: Beyond, *, gain: ArrayLike = IDENTITY, matrix: ArrayLike = IDENTITY
) -> Deformation:
    """As `displacement_field`. It ends where a point would lack one of its 4 x 4 x 4 coefficients."""
    if values.shape[2:] == (1, 2):
        values = values.repeat(4, axis=2)
    low = np.full(3, 1 - _ON_THE_EDGE)
    high = np.array(values.shape[:3]) - 2 + _ON_THE_EDGE
    return _deformation(values, 3, to_index, gain, matrix, low, high, beyond)


def as_displacements(positions: Array, affine: ArrayLike, sign: int = 1) -> Array:
    """In place: less each voxel's own position, or with a `sign` of -1 plus it."""
    i, j = np.ogrid[: positions.shape[0], : positions.shape[1]]
    for component, row in enumerate(sign * np.asarray(affine)[: positions.shape[3]]):
        plane = np.asfortranarray(row[0] * i + row[1] * j + row[3])
        for k in range(positions.shape[2]):
            positions[:, :, k, component] -= plane + row[2] * k
    return positions


def displacements_of(positions: Vectors, affine: ArrayLike) -> Vectors:
    """As `as_displacements`, also for vectors that stay in their file."""
    if isinstance(positions, StoredVectors):
        return positions.changed(partial(_part_as_displacements, np.asarray(affine)))
    return as_displacements(positions, affine)


def _part_as_displacements(affine: Floats, positions: Array, box: Box) -> Array:
    return as_displacements(positions, affine @ translation(np.array(start_of(box))))


def cut_to(field: Deformation, values: Array, box: Box) -> Deformation:
    """With only the `values` of a `box` of its nodes. It is the same among those, and ends where the whole does."""
    start = np.array(start_of(box))
    to_index = translation(-start) @ field.to_index
    return replace(field, values=values, to_index=to_index, low=field.low - start, high=field.high - start)


def trend_of(field: Deformation) -> Floats:
    """The affine from indices to stored vectors that fits them best. NaN if none is finite."""
    along = (np.unique(np.linspace(*ends, _SAMPLES).astype(int)) for ends in zip(*field.span, strict=True))
    indices = np.reshape(np.meshgrid(*along), (3, -1)).T
    vectors = _vectors_at(field.values, indices)
    if np.isfinite(vectors).all(axis=1).sum() < min(len(indices), _FEWEST_SAMPLES):  # NaN around a small mask
        indices, vectors = _spread_samples(field.values)
    is_finite = np.isfinite(vectors).all(axis=1)
    if not is_finite.any():
        return np.full((4, 4), np.nan)
    indices = indices[is_finite]
    vectors = vectors[is_finite].astype(np.float64)
    middle = indices.mean(axis=0)
    linear = np.linalg.lstsq(indices - middle, vectors - vectors.mean(axis=0))[0].T
    return homogeneous(linear, vectors.mean(axis=0) - linear @ middle)


def _vectors_at(values: Vectors, indices: Array) -> Array:
    return values.at(indices) if isinstance(values, StoredVectors) else values[*indices.T]


def _spread_samples(values: Vectors) -> tuple[Array, Array]:
    """The indices and the vectors of some finite nodes, from all over."""
    indices = []
    vectors = []
    for box, slab in slabs_of(values):
        found = np.argwhere(np.isfinite(slab).all(axis=3))
        found = found[:: len(found) // _SPREAD_SAMPLES + 1]
        indices.append(found + start_of(box))
        vectors.append(slab[*found.T])
    return np.concatenate(indices), np.concatenate(vectors)


def nearest_pull(field: Deformation) -> Floats:
    """The 4x4 that is most like it; the identity if that one flattens space."""
    pull = field.matrix + np.vstack([field.gain @ (trend_of(field) @ field.to_index)[:3], np.zeros(4)])
    return pull if np.isfinite(pull).all() and np.linalg.cond(pull[:3, :3]) < _FLAT_CONDITION else IDENTITY


def _deformation(
    values: Vectors,
    order: int,
    to_index: ArrayLike,
    gain: ArrayLike,
    matrix: ArrayLike,
    low: Floats,
    high: Floats,
    beyond: Beyond,
) -> Deformation:
    if not isinstance(values, StoredVectors):
        values = np.require(values, np.float32, "A")
    if values.shape[3] == 2:  # it acts on x and y, at any z
        values = _in_space(values)
        low[2] = -np.inf
        high[2] = np.inf
    return Deformation(
        np.asarray(matrix), values, order, np.asarray(to_index), np.asarray(gain)[:3, :3], low, high, beyond
    )


def _in_space(planar: Vectors) -> Vectors:
    """With a third component of 0."""
    if isinstance(planar, StoredVectors):
        return replace(planar.changed(_with_third_component), shape=(*planar.shape[:3], 3))
    return _with_third_component(planar)


def _with_third_component(planar: Array, box: Box = ()) -> Array:
    return np.concatenate([planar, np.zeros_like(planar[..., :1])], axis=3)


def inverse_of(field: Deformation) -> Inverse:
    """It is solved for at each point. Negating a field would be wrong by millimetres."""
    guide = guide_for(field)
    unmoved = np.linalg.inv(field.matrix) if field.beyond == "unmoved" else IDENTITY
    return Inverse(field, guide, np.asarray(np.linalg.inv(nearest_pull(field))), np.asarray(unmoved))


def guide_for(field: Deformation) -> Deformation:
    """The same with no gap or jump."""
    if isinstance(field.values, StoredVectors):
        return replace(field, values=field.values.changed(partial(_part_without_gaps, field)), beyond="continued")
    return replace(field, values=_without_gaps(field, field.values), beyond="continued")


def _part_without_gaps(field: Deformation, values: Array, box: Box) -> Array:
    return _without_gaps(cut_to(field, values, box), values)


def _without_gaps(field: Deformation, values: Array) -> Array:
    """Where one of its vectors is NaN, the nearest one that is not, carried on by the field's trend."""
    gaps = np.asarray(~np.isfinite(values).all(axis=3))
    if not gaps.any() or gaps.all():
        return values
    from scipy import ndimage

    trend = trend_of(field)
    nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
    filled = as_displacements(values.copy(order="F"), trend)
    filled[gaps] = filled[*nearest[:, gaps]]
    filled = as_displacements(filled, trend, -1)
    np.copyto(filled, values, where=~gaps[..., None])
    return filled
