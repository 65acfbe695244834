"""A mapping that is no matrix, as the legs that a point takes in turn. Where it has no value, the point is NaN."""

import itertools
from dataclasses import field, replace
from typing import Literal, TypeAlias

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Floats
from mipaffine.sampling.stored_vectors import Vectors

Beyond: TypeAlias = Literal["undefined", "unmoved", "continued"]

_ON_A_VOXEL_WITHIN = 2e-4  # float32 headers place one grid no better


@record
class Deformation:
    """x goes to `matrix` x + `gain` v, where v is `values` at the index `to_index` x. Both matrices are 4x4."""

    matrix: Floats
    values: Vectors
    """float32, of shape (x, y, z, 3)."""
    order: int
    """0 or 1 for a dense field, and 3 for the coefficients of a control grid."""
    to_index: Floats
    gain: Floats
    low: Floats
    high: Floats
    beyond: Beyond
    """What holds outside the indices from `low` to `high`; "unmoved" is `matrix` alone."""
    slope: Floats = field(default_factory=lambda: np.zeros((3, 3)))
    """Past the last index that has all its taps, v stays, and this times the excess is added."""

    @property
    def span(self) -> tuple[Floats, Floats]:
        """The first and the last index that have all their taps."""
        margin = np.full(3, float(self.order == 3))
        return margin, np.array(self.values.shape[:3]) - 1 - margin


@record
class Inverse:
    """The point that `forward` takes to a given one."""

    forward: Deformation
    guide: Deformation
    """The same with no gap or jump, on which the root is sought."""
    start: Floats
    unmoved: Floats
    """4x4s that give the first guess, and the root if it is beyond the field."""


Leg: TypeAlias = Floats | Deformation | Inverse
Route: TypeAlias = tuple[Leg, ...]


def collapsed(route: Route) -> Route:
    """With neighbouring matrices as one."""
    legs: list[Leg] = []
    for leg in route:
        if legs and isinstance(leg, np.ndarray) and isinstance(legs[-1], np.ndarray):
            legs[-1] = leg @ legs[-1]
        else:
            legs.append(leg)
    return tuple(legs)


def for_voxels(route: Route, shape: tuple[int, ...]) -> Route:
    """For the indices of a grid. A field that has these same voxels needs no interpolating."""
    route = collapsed(route)
    first, *rest = route
    if rest and isinstance(first, np.ndarray) and isinstance(rest[0], Deformation) and rest[0].order == 1:
        pull = rest[0].to_index @ first
        corners = list(itertools.product(*((0, n - 1) for n in shape), [1]))
        if np.abs((pull - pull.round()) @ np.transpose(corners)).max() < _ON_A_VOXEL_WITHIN:
            return first, replace(rest[0], order=0), *rest[1:]
    return route


def between_voxels(route: Route) -> Route:
    """Undoes `for_voxels`, for points anywhere in a grid's voxels."""
    return tuple(replace(leg, order=1) if isinstance(leg, Deformation) and leg.order == 0 else leg for leg in route)


def stored_bytes(route: Route) -> int:
    fields = (leg.forward if isinstance(leg, Inverse) else leg for leg in route)
    return sum(each.values.nbytes for each in fields if isinstance(each, Deformation))
