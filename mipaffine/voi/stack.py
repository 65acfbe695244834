"""Contours as a stack of parallel planes, each of which stands for a slab one slice thick."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Floats
from mipaffine.errors import OptionError

# DICOM files round coordinates to as few as two decimals. The share keeps microscopic stacks apart.
_SAME_PLANE_MM = 0.05
_SAME_PLANE_SHARE = 5e-3
_MOST_WARP = 0.05  # of a contour's width
_ON_A_LINE = 1e-12  # the ratio of a ring's two variances, below which its width is round-off
_IN_THE_PLANE = 1e-6  # the sine below which a step does not leave the plane
NEIGHBOURS_WITHIN = 1.5  # slices: halfway between neighbours, and planes that skip one


@record
class ContourStack:
    normal: Floats
    levels: Floats
    """Each plane's place along the normal, rising."""
    planes: list[list[Floats]]
    step: Floats | None
    """From a plane to the next slice, on the normal's side; None for a lone plane of unknown thickness."""
    reaches: Floats | None = None
    """For slabs of unequal thickness: how many steps each reaches back and forward."""

    def slabs(self) -> tuple[Floats, Floats]:
        """Where each plane's slab starts and ends along the normal. Neighbours meet halfway."""
        thickness = 1.0 if self.step is None else self.step @ self.normal
        if self.reaches is not None:
            return self.levels - thickness * self.reaches[:, 0], self.levels + thickness * self.reaches[:, 1]
        starts, ends = self.levels - thickness / 2, self.levels + thickness / 2
        meet = np.diff(self.levels) < NEIGHBOURS_WITHIN * thickness
        starts[1:][meet] = ends[:-1][meet] = ((self.levels[1:] + self.levels[:-1]) / 2)[meet]
        return starts, ends

    def layers(self) -> list[ContourStack]:
        """The same slabs in stacks with one ring to a plane, so that no ring is a hole."""
        thickness = 1.0 if self.step is None else self.step @ self.normal
        reaches = np.abs(np.transpose(self.slabs()) - self.levels[:, None]) / thickness
        layers = []
        for depth in range(max(map(len, self.planes))):
            held = [index for index, rings in enumerate(self.planes) if len(rings) > depth]
            rings = [[self.planes[index][depth]] for index in held]
            layers.append(ContourStack(self.normal, self.levels[held], rings, self.step, reaches[held]))
        return layers

    def thicknesses(self) -> Floats:
        starts, ends = self.slabs()
        return ends - starts

    def axes(self) -> Floats:
        """Two unit vectors in the planes, as rows, which are right-handed with the normal."""
        first = np.linalg.svd(self.normal[None])[2][1]
        return np.array([first, np.cross(self.normal, first)])

    def regions(self) -> list[Any]:
        """What each plane encloses by the even-odd rule, as a shapely geometry along `axes`."""
        axes = self.axes()
        return [even_odd([enclosed(ring @ axes.T) for ring in rings]) for rings in self.planes]

    def measures(self) -> tuple[Floats, Floats]:
        """Each plane's area and centroid."""
        axes = self.axes()
        areas = np.zeros(len(self.planes))
        centres = np.outer(self.levels, self.normal)
        for index, region in enumerate(self.regions()):
            if region.area:
                areas[index] = region.area
                centres[index] += np.array(region.centroid.coords[0]) @ axes
        return areas, centres


def even_odd(regions: list[Any]) -> Any:
    """What lies in an odd number of shapely regions. By halves, since a step takes as long as its result is large."""
    import shapely

    half = len(regions) // 2
    return shapely.symmetric_difference(even_odd(regions[:half]), even_odd(regions[half:])) if half else regions[0]


def enclosed(ring: Floats) -> Any:
    """What a flat ring encloses by the even-odd rule, as a shapely geometry. It may touch or cross itself."""
    import shapely

    polygon = shapely.Polygon(ring)
    if polygon.is_valid:
        return polygon
    # Not make_valid, which loses the holes behind a keyhole's doubled edge.
    faces = shapely.get_parts(shapely.polygonize([shapely.union_all(shapely.LineString(polygon.exterior))]))
    heads = np.roll(ring, -1, axis=0)

    def is_inside(x: float, y: float) -> bool:
        """By counting, since a face's point may lie on a keyhole's cut, which shapely takes for the boundary."""
        tail, head = (ends[(ring[:, 1] > y) != (heads[:, 1] > y)] for ends in (ring, heads))
        return bool(np.sum(tail[:, 0] + (y - tail[:, 1]) / (head - tail)[:, 1] * (head - tail)[:, 0] > x) % 2)

    kept = [face for face in faces if is_inside(*face.point_on_surface().coords[0])]
    return shapely.union_all(kept) if kept else shapely.Polygon()


def rings_of(region: Any) -> list[Floats]:
    """A shapely region's outlines, anticlockwise, and its holes, clockwise."""
    import shapely

    polygons = [shapely.geometry.polygon.orient(part) for part in shapely.get_parts(region) if part.area]
    return [np.array(ring.coords)[:-1] for polygon in polygons for ring in (polygon.exterior, *polygon.interiors)]


def stacks_of(
    contours: Sequence[Floats], step: Sequence[float] | None = None, reaches: Sequence[Sequence[float]] | None = None
) -> list[ContourStack]:
    """One stack for each direction in which contours were drawn. Those that enclose nothing are left out."""
    kept = [index for index, ring in enumerate(contours) if len(ring) > 2]
    if not kept:
        return []
    rings = [contours[index] for index in kept]
    lengths = np.array(list(map(len, rings)))
    starts = np.cumsum(lengths) - lengths
    points = np.ascontiguousarray(np.concatenate(rings).T)
    tolerance = min(_SAME_PLANE_MM, _SAME_PLANE_SHARE * np.ptp(points, axis=1).max())
    middles = np.add.reduceat(points, starts, axis=1) / lengths
    centred = points - np.repeat(middles, lengths, axis=1)
    scatters = np.add.reduceat(centred[:, None] * centred, starts, axis=2).transpose(2, 0, 1)
    spreads, directions = np.linalg.eigh(scatters)
    left = spreads[:, 1] > _ON_A_LINE * spreads[:, 2]

    stacks = []
    while left.any():
        widest = np.where(left, spreads[:, 1], -1).argmax()
        heights = directions[widest, :, 0] @ centred
        warps = np.maximum.reduceat(heights, starts) - np.minimum.reduceat(heights, starts)
        if warps[widest] > max(tolerance, _MOST_WARP * np.ptp(rings[widest], axis=0).max()):
            raise OptionError(
                f"a closed contour near {rings[widest][0].round(1).tolist()} bends {warps[widest]:.3g} mm out of its "
                "plane, so it encloses nothing definite. Draw it in one plane."
            )
        members = np.flatnonzero(left & (warps <= max(tolerance, warps[widest])))
        normal = np.linalg.eigh(scatters[members].sum(axis=0))[1][:, 0]
        own = None if reaches is None else np.array(reaches)[kept][members]
        stacks.append(_stack([rings[i] for i in members], middles.T[members], own, normal, step, tolerance))
        left[members] = False
    return stacks


def _stack(
    rings: list[Floats],
    middles: Floats,
    reaches: Floats | None,
    normal: Floats,
    known_step: Sequence[float] | None,
    tolerance: float,
) -> ContourStack:
    step = None if known_step is None else np.array(known_step, dtype=np.float64)
    if step is not None and abs(step @ normal) <= _IN_THE_PLANE * np.linalg.norm(step):
        step = None
    normal = normal * np.sign(normal[np.abs(normal).argmax()] if step is None else step @ normal)
    if step is not None:
        tolerance = min(tolerance, float(step @ normal) / 4)

    heights = middles @ normal
    order = np.argsort(heights, kind="stable")
    starts = np.insert(np.flatnonzero(np.diff(heights[order]) > tolerance) + 1, 0, 0)
    levels = np.add.reduceat(heights[order], starts) / np.diff(starts, append=len(order))
    reaches = None if step is None or reaches is None else np.maximum.reduceat(reaches[order], starts)
    if step is None and len(levels) > 1:
        gaps = np.diff(levels)
        step = normal * gaps[gaps < NEIGHBOURS_WITHIN * gaps.min()].mean()
    ordered = [rings[i] for i in order.tolist()]
    return ContourStack(
        normal, levels, [ordered[a:b] for a, b in pairwise([*starts.tolist(), len(order)])], step, reaches
    )
