"""A warp's inverse, which is solved for at each point. Negating a field would be wrong by millimetres."""

from dataclasses import replace

import numpy as np

from mipaffine._support.types import Array
from mipaffine.sampling.routes import Deformation, Inverse
from mipaffine.warps.fields import IDENTITY, as_displacements, nearest_pull, trend_of


def inverse_of(field: Deformation) -> Inverse:
    guide = replace(field, values=_without_gaps(field), beyond="continued")
    unmoved = np.linalg.inv(field.matrix) if field.beyond == "unmoved" else IDENTITY
    return Inverse(field, guide, np.asarray(np.linalg.inv(nearest_pull(field))), np.asarray(unmoved))


def _without_gaps(field: Deformation) -> Array:
    """Where a vector is NaN, the nearest one that is not, carried on by the field's trend."""
    gaps = np.asarray(~np.isfinite(field.values).all(axis=3))
    if not gaps.any():
        return field.values
    from scipy import ndimage

    trend, nearest = trend_of(field), ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
    filled = as_displacements(field.values.copy(order="F"), trend)
    filled[gaps] = filled[*nearest[:, gaps]]
    filled = as_displacements(filled, trend, -1)
    np.copyto(filled, field.values, where=~gaps[..., None])
    return filled
