"""A route with only those parts of its stored fields that one block needs."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mipaffine._support.types import Box
from mipaffine.geometry.boxes import shape_of
from mipaffine.sampling.routes import Deformation, Inverse, Leg, Route
from mipaffine.sampling.stored_vectors import StoredVectors
from mipaffine.warps.fields import cut_to, guide_for

_BYTES_A_NODE = 16  # its vector, and one component as it is read
_BYTES_A_NODE_INVERTED = 64  # also its guide, and the search for the nodes that fill its gaps


def with_parts_read(route: Route, nodes: Sequence[Box]) -> Route:
    """`nodes` has a box for each field, as a `Reach` gives them."""
    remaining = iter(nodes)
    return tuple(leg if isinstance(leg, np.ndarray) else _part_of(leg, next(remaining)) for leg in route)


def bytes_of_parts(route: Route, nodes: Sequence[Box]) -> int:
    total = 0
    for leg, box in zip(_warps(route), nodes, strict=True):
        if _is_stored(leg):
            total += math.prod(shape_of(box)) * (_BYTES_A_NODE_INVERTED if isinstance(leg, Inverse) else _BYTES_A_NODE)
    return total


def held_bytes(route: Route) -> int:
    """Of the fields that are in memory throughout."""
    held = [leg for leg in _warps(route) if not _is_stored(leg)]
    fields = [each for leg in held for each in ((leg.forward, leg.guide) if isinstance(leg, Inverse) else (leg,))]
    return sum({id(each.values): each.values.nbytes for each in fields}.values())


def _warps(route: Route) -> list[Deformation | Inverse]:
    return [leg for leg in route if not isinstance(leg, np.ndarray)]


def _is_stored(leg: Deformation | Inverse) -> bool:
    return isinstance((leg.forward if isinstance(leg, Inverse) else leg).values, StoredVectors)


def _part_of(leg: Deformation | Inverse, box: Box) -> Leg:
    field = leg.forward if isinstance(leg, Inverse) else leg
    if not isinstance(field.values, StoredVectors):
        return leg
    part = cut_to(field, field.values.read(box), box)
    if not isinstance(leg, Inverse):
        return part
    # Past a cut, the part would go on with its outer vectors. A fence of NaN lets no root that is found there count.
    fenced = np.array(part.values, order="F")
    for axis, (kept, length) in enumerate(zip(box, field.values.shape, strict=False)):
        faces = np.moveaxis(fenced, axis, 0)
        if kept.start > 0:
            faces[0] = np.nan
        if kept.stop < length:
            faces[-1] = np.nan
    return replace(leg, forward=replace(part, values=fenced), guide=guide_for(part))
