"""Shape-based interpolation: new planes between those that were drawn, from their signed distance maps."""

from dataclasses import replace

import numpy as np

from mipaffine._support.types import Array, Floats
from mipaffine.geometry.grid import Grid
from mipaffine.voi.stack import NEIGHBOURS_WITHIN, ContourStack

_PIXELS_A_VOXEL = 4
_MOST_PIXELS = 768  # along a side
_MOST_PLANES = 4096  # in one gap


def with_gaps_filled(stack: ContourStack, grid: Grid) -> ContourStack:
    """With about one plane to each of the grid's slices. The solid ends where it did."""
    if stack.step is None or len(stack.levels) < 2:
        return stack
    slice_step = np.abs(stack.normal @ np.asarray(grid.affine)[:3, :3]).max()
    thickness = stack.step @ stack.normal
    rise = stack.step / thickness  # planes are matched along the step, which a tilted gantry slants
    across = np.delete(
        np.asarray(grid.affine)[:3, :3].T, np.abs(stack.normal @ np.asarray(grid.affine)[:3, :3]).argmax(), 0
    )
    first = across[0] - stack.normal * (across[0] @ stack.normal)
    axes = np.array([first, np.cross(stack.normal, first)]) / np.linalg.norm(first)
    flat = [[(ring - np.outer(ring @ stack.normal, rise)) @ axes.T for ring in rings] for rings in stack.planes]

    levels, planes = [stack.levels[0]], [stack.planes[0]]
    for index, gap in enumerate(np.diff(stack.levels)):
        if gap > NEIGHBOURS_WITHIN * slice_step:
            count = min(round(gap / slice_step), _MOST_PLANES)
            shares = np.arange(1, count) / count
            pixel = np.linalg.norm(across, axis=1).min() / _PIXELS_A_VOXEL
            for share, rings in zip(shares, _between(flat[index], flat[index + 1], shares, pixel), strict=True):
                levels.append(stack.levels[index] + share * gap)
                planes.append([ring @ axes + levels[-1] * rise for ring in rings])
        levels.append(stack.levels[index + 1])
        planes.append(stack.planes[index + 1])
    starts, ends = stack.slabs()
    faces = np.concatenate([starts[:1], (np.array(levels[1:]) + levels[:-1]) / 2, ends[-1:]])
    reaches = np.column_stack([levels - faces[:-1], faces[1:] - levels]) / thickness
    drawn = [index for index, rings in enumerate(planes) if rings]
    return replace(stack, levels=np.array(levels)[drawn], planes=[planes[i] for i in drawn], reaches=reaches[drawn])


def _between(first: list[Floats], second: list[Floats], shares: Floats, pixel: float) -> list[list[Floats]]:
    import contourpy
    import shapely

    # Two lone outlines are laid over each other first, or a tube that runs at a slant would be pinched off.
    drift = np.zeros(2)
    if len(first) == len(second) == 1:
        start, end = (shapely.get_coordinates(shapely.Polygon(rings[0]).centroid)[0] for rings in (first, second))
        drift, second = end - start, [second[0] - (end - start)]
    points = np.concatenate([*first, *second])
    pixel = max(pixel, np.ptp(points, axis=0).max() / _MOST_PIXELS)
    x, y = (
        np.arange(low - 1.5 * pixel, high + 2 * pixel, pixel)
        for low, high in zip(points.min(0), points.max(0), strict=True)
    )
    below, above = (_signed_distance(rings, x, y) for rings in (first, second))
    return [
        [
            np.asarray(line)[:-1] + share * drift
            for line in contourpy.contour_generator(x, y, below + share * (above - below), line_type="Separate").lines(
                0
            )
        ]
        for share in shares
    ]


def _signed_distance(rings: list[Floats], x: Floats, y: Floats) -> Array:
    """In pixels, positive inside."""
    import shapely
    from scipy.ndimage import distance_transform_edt as distance

    inside = np.zeros((len(y), len(x)), bool)
    for ring in rings:
        shapely.prepare(polygon := shapely.Polygon(ring))
        inside ^= shapely.contains_xy(polygon, x[None], y[:, None])
    if not inside.any():
        return np.full(inside.shape, -float(max(inside.shape)))
    return np.asarray(np.where(inside, distance(inside) - 0.5, 0.5 - distance(~inside)))
