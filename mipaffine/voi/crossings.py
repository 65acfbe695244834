"""Contours that cross in their plane, for a format in which their overlap is inside and does not cancel."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import OptionError
from mipaffine.voi.stack import enclosed, rings_of, stacks_of

_ROUNDING_MM = 0.02  # DICOM files keep as few as two decimals, so a hole that touches its outline may jut out


def united_planes(contours: Sequence[Floats]) -> Iterator[tuple[list[int], list[Floats]]]:
    """For each plane in which contours cross: their indices, and the outlines and holes of their union."""
    index_of = {id(contour): index for index, contour in enumerate(contours)}
    stacks = []
    with suppress(OptionError):  # bent contours enclose nothing, and filling them says so
        stacks = stacks_of(contours)
    for stack in stacks:
        axes = stack.axes()
        for level, rings in zip(stack.levels, stack.planes, strict=True):
            union = _union([enclosed(ring @ axes.T) for ring in rings]) if len(rings) > 1 else None
            if union is not None:
                outlines = [ring @ axes + level * stack.normal for ring in rings_of(union)]
                yield sorted(index_of[id(ring)] for ring in rings), outlines


def _union(regions: list[Any]) -> Any:
    """Of shapely regions, each less those that lie wholly inside it. None if the even-odd rule gives the same."""
    import shapely

    if not shapely.STRtree(regions).query(regions, "overlaps").size:
        return None
    regions = sorted(regions, key=lambda region: region.area)
    tree = shapely.STRtree(regions)
    covering = tree.query(shapely.buffer(regions, _ROUNDING_MM), "covers")
    covers = set(map(tuple, covering.T.tolist()))
    nested = {(outer, inner) for outer, inner in covers if inner < outer and (inner, outer) not in covers}
    if all((max(pair), min(pair)) in nested for pair in tree.query(regions, "overlaps").T.tolist()):
        return None

    inside: list[set[int]] = [set() for _ in regions]
    for outer, inner in nested:
        inside[outer].add(inner)
    solids: list[Any] = []

    def outermost(members: set[int]) -> Any:
        deeper = set().union(*(inside[member] for member in members))
        return shapely.union_all(np.array([solids[member] for member in sorted(members - deeper)], object))

    for region, members in zip(regions, inside, strict=True):  # the smallest first, so a hole has lost its islands
        solids.append(region.difference(outermost(members)) if members else region)
    return outermost(set(range(len(regions))))
