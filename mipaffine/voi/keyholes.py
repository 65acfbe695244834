"""Holes as keyholes: a cut of no width joins each to the outline around it. Every fill rule then agrees."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.geometry.grid import Grid
from mipaffine.voi.model import Curve, Voi
from mipaffine.voi.stack import enclosed, even_odd

_SLIVER = 1e-6  # of a pixel's area


def with_keyholes(voi: Voi, grid: Grid) -> Voi:
    """For contours in planes parallel to the grid's slices. A plane whose contours do not overlap stays as it is."""
    to_voxels, planes = grid.affine.inv(), defaultdict(list)
    for index, curve in enumerate(voi.curves):
        if curve.kind == "contour" and len(curve) > 2:
            voxels = to_voxels.apply(curve.points)
            planes[round(voxels[:, 2].mean() * 8)].append((index, voxels))
    curves = [[curve] for curve in voi.curves]
    for members in planes.values():
        # Rounding puts traced outlines back on their voxels' edges, so that the cuts run along those.
        if len(members) > 1 and (rings := _keyholed([voxels[:, :2].round(5) for _, voxels in members])) is not None:
            for index, _ in members:
                curves[index] = []
            index, voxels = members[0]
            curves[index] = [Curve(grid.affine.apply(np.insert(ring, 2, voxels[0, 2], axis=1))) for ring in rings]
    return replace(voi, curves=[curve for group in curves for curve in group], _reaches=None)


def _keyholed(rings: list[Floats]) -> list[Floats] | None:
    import shapely

    regions = list(map(enclosed, rings))
    if sum(region.area for region in regions) - shapely.union_all(regions).area < _SLIVER:
        return None
    parts = shapely.get_parts(even_odd(regions))
    return [_joined(shapely.geometry.polygon.orient(part)) for part in parts if part.area > _SLIVER]


def _joined(polygon: Any) -> Floats:
    """Each hole is cut open to the left of its leftmost vertex. Taken from left to right, no cut crosses a hole."""
    outline = np.array(polygon.exterior.coords)[:-1]
    holes = (np.array(ring.coords)[:-1] for ring in polygon.interiors)
    for hole in sorted(holes, key=lambda hole: hole[:, 0].min()):
        hole = np.roll(hole, -hole[:, 0].argmin(), axis=0)
        (x, y), heads = hole[0], np.roll(outline, -1, axis=0)
        # Along an anticlockwise outline, the edges with the inside to their right run downwards.
        edges = np.flatnonzero((outline[:, 1] >= y) & (heads[:, 1] <= y) & (outline[:, 1] > heads[:, 1]))
        tails, heads = outline[edges], heads[edges]
        crossings = tails[:, 0] + (y - tails[:, 1]) / (heads - tails)[:, 1] * (heads - tails)[:, 0]
        nearest = np.where(crossings <= x + 1e-9, crossings, -np.inf).argmax()
        mouth, after = [(crossings[nearest], y)], edges[nearest] + 1
        outline = np.concatenate([outline[:after], mouth, hole, hole[:1], mouth, outline[after:]])
    return np.asarray(outline[(outline != np.roll(outline, 1, axis=0)).any(axis=1)])
