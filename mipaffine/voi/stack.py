"""Contours as a stack of parallel planes, each of which stands for a slab one slice thick."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import OptionError

# DICOM files round coordinates to as few as two decimals. The share keeps microscopic stacks apart.
_SAME_PLANE_MM = 0.05
_SAME_PLANE_SHARE = 5e-3
_MOST_WARP = 0.05  # of a contour's width
_NEIGHBOURS_WITHIN = 1.5  # slices


@dataclass(frozen=True)
class Stack:
    normal: Floats
    levels: Floats
    """Each plane's place along the normal, rising."""
    planes: list[list[Floats]]
    step: Floats | None
    """From a plane to the next slice, on the normal's side; None for a lone plane of unknown thickness."""

    def slabs(self) -> tuple[Floats, Floats]:
        """Where each plane's slab starts and ends along the normal. Neighbours meet halfway."""
        thickness = 1.0 if self.step is None else self.step @ self.normal
        starts, ends = self.levels - thickness / 2, self.levels + thickness / 2
        meet = np.diff(self.levels) < _NEIGHBOURS_WITHIN * thickness
        starts[1:][meet] = ends[:-1][meet] = ((self.levels[1:] + self.levels[:-1]) / 2)[meet]
        return starts, ends

    def thicknesses(self) -> Floats:
        starts, ends = self.slabs()
        return ends - starts

    def measures(self) -> tuple[Floats, Floats]:
        """Each plane's even-odd area and centroid."""
        import shapely

        axes = np.linalg.svd(self.normal[None])[2][1:]
        areas, centres = np.zeros(len(self.planes)), np.outer(self.levels, self.normal)
        for index, rings in enumerate(self.planes):
            polygons = (shapely.make_valid(shapely.Polygon(ring @ axes.T)).buffer(0) for ring in rings)
            region = reduce(shapely.symmetric_difference, polygons)
            if region.area:
                areas[index] = region.area
                centres[index] += np.array(region.centroid.coords[0]) @ axes
        return areas, centres


def stacks_of(contours: Sequence[Floats], step: Sequence[float] | None = None) -> list[Stack]:
    """One stack for each direction in which contours were drawn. Those that enclose nothing are left out."""
    rings = [ring for ring in contours if len(ring) > 2]
    if not rings:
        return []
    tolerance = min(_SAME_PLANE_MM, _SAME_PLANE_SHARE * np.ptp(np.concatenate(rings), axis=0).max())
    centred = [ring - ring.mean(axis=0) for ring in rings]
    scatters = np.array([ring.T @ ring for ring in centred])
    spreads, directions = np.linalg.eigh(scatters)
    left = np.flatnonzero(spreads[:, 1] > 1e-12 * spreads[:, 2]).tolist()

    stacks = []
    while left:
        widest = max(left, key=lambda i: spreads[i, 1])
        warp = float(np.ptp(centred[widest] @ directions[widest, :, 0]))
        if warp > max(tolerance, _MOST_WARP * np.ptp(centred[widest], axis=0).max()):
            raise OptionError(
                f"a closed contour near {rings[widest][0].round(1).tolist()} bends {warp:.3g} mm out of its plane, "
                "so it encloses nothing definite. Draw it in one plane."
            )
        members = {i for i in left if np.ptp(centred[i] @ directions[widest, :, 0]) <= max(tolerance, warp)}
        normal = np.linalg.eigh(scatters[sorted(members)].sum(axis=0))[1][:, 0]
        stacks.append(_stack([rings[i] for i in sorted(members)], normal, step, tolerance))
        left = [i for i in left if i not in members]
    return stacks


def _stack(rings: list[Floats], normal: Floats, known_step: Sequence[float] | None, tolerance: float) -> Stack:
    step = None if known_step is None else np.array(known_step, dtype=np.float64)
    if step is not None and abs(step @ normal) <= 1e-6 * np.linalg.norm(step):
        step = None
    normal = normal * np.sign(normal[np.abs(normal).argmax()] if step is None else step @ normal)
    if step is not None:
        tolerance = min(tolerance, float(step @ normal) / 4)

    heights = np.array([ring.mean(axis=0) @ normal for ring in rings])
    order = np.argsort(heights, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(heights[order]) > tolerance) + 1)
    levels = np.array([heights[group].mean() for group in groups])
    if step is None and len(levels) > 1:
        gaps = np.diff(levels)
        step = normal * gaps[gaps < _NEIGHBOURS_WITHIN * gaps.min()].mean()
    return Stack(normal, levels, [[rings[i] for i in group] for group in groups], step)
