"""Contours to the exact share of each voxel that they enclose, on a grid at any angle.

The slabs of a stack are prisms, so their surface is made of flat faces: the caps, and a parallelogram for each edge
of an outline. The faces are cut at the voxels' walls. By the divergence theorem, a piece that looks up along the
grid's third axis adds the volume beneath it, and one that looks down takes that away: its shadow's area for each
voxel below, and a part of that for its own. One cumulative sum down each column then gives all the shares.

A face is no more than a set of directed edges that form loops. So a hole is a loop that runs the other way, and where
two slabs meet, what their caps share cancels before it is cut. The cost is in proportion to the solid's surface.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mipaffine._support.types import Array, Box, Floats
from mipaffine.geometry.grid import Grid
from mipaffine.voi.fill import spread, stacks_to_fill
from mipaffine.voi.model import Voi
from mipaffine.voi.stack import ContourStack, rings_of

_ROUND_OFF = 1e-7  # of a voxel; float32 cannot tell less from a whole one
_TOUCHING = 1e-9  # of a slab's thickness
_ANY_DIRECTION = np.array([1, np.e, np.pi])  # to put points on a line in order; another order would only be slower


class _Faces(NamedTuple):
    """Directed edges, anticlockwise around their face as seen from outside. Points have the shape (3, edges)."""

    tails: Floats
    heads: Floats
    face: Array


def enclosed_shares(voi: Voi, grid: Grid, fill_gaps: bool = False) -> Iterator[tuple[Box, Floats]]:
    """For each direction in which contours were drawn: a box of the grid, and the shares of its voxels."""
    # From here on, voxel n reaches from n to n + 1.
    to_cells = np.array(grid.affine.translate(-0.5, -0.5, -0.5).inv())[:3]
    for stack in stacks_to_fill(voi, grid, fill_gaps):
        surface = [_moved(faces, to_cells) for faces in _surface(stack)]
        if not surface:
            continue
        corners = np.concatenate([faces.tails for faces in surface], axis=1)
        low = np.floor(corners.min(axis=1)).clip(0, grid.shape).astype(np.intp)
        high = np.ceil(corners.max(axis=1)).clip(0, grid.shape).astype(np.intp)
        if (low < high).all():
            shares = _volumes_within(surface, low, high - low)
            shares *= np.sign(grid.affine.det())
            shares[shares < _ROUND_OFF] = 0
            shares[shares > 1 - _ROUND_OFF] = 1
            yield tuple(map(slice, low.tolist(), high.tolist())), shares


def _surface(stack: ContourStack) -> Iterator[_Faces]:
    """In the world, a slab at a time: its sides and its lower cap, with the upper cap of a slab that it lies on."""
    assert stack.step is not None
    axes = stack.axes()
    rise = (stack.step / (stack.step @ stack.normal))[:, None]
    starts, ends = stack.slabs()
    lies_on_last = np.insert(np.abs(starts[1:] - ends[:-1]) < _TOUCHING * (ends - starts)[1:], 0, False)
    top = None
    for index, region in enumerate(stack.regions()):
        rings = rings_of(region)
        if top and not (rings and lies_on_last[index]):
            yield top
            top = None
        if not rings:
            continue
        level = stack.levels[index]
        outline = (np.concatenate(rings) @ axes + level * stack.normal).T
        lower = outline + (starts[index] - level) * rise
        upper = outline + (ends[index] - level) * rise
        ring_ends = np.cumsum(list(map(len, rings)))
        following = np.arange(1, ring_ends[-1] + 1)
        following[ring_ends - 1] = np.insert(ring_ends[:-1], 0, 0)
        cap = np.zeros(len(following), np.intp)
        side = np.arange(1, len(following) + 1)
        parts = [
            _Faces(lower[:, following], lower, cap),
            _Faces(lower, lower[:, following], side),
            _Faces(lower[:, following], upper[:, following], side),
            _Faces(upper[:, following], upper, side),
            _Faces(upper, lower, side),
        ]
        yield _together([*parts, top] if top else parts)
        top = _Faces(upper, upper[:, following], cap)
    if top:
        yield top


def _together(parts: list[_Faces]) -> _Faces:
    return _Faces(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


def _moved(faces: _Faces, matrix: Floats) -> _Faces:
    """Not by a matrix product, whose round-off may differ between two copies of one vertex and so open a loop."""

    def moved(points: Floats) -> Floats:
        return np.asarray(matrix[:, 3:] + sum(matrix[:, axis, None] * points[axis] for axis in range(3)))

    return _Faces(moved(faces.tails), moved(faces.heads), faces.face)


def _volumes_within(surface: list[_Faces], corner: Array, shape: Array) -> Floats:
    """How much of each unit cell of a box a closed surface encloses."""
    # Each cell's volume less that of the cell above. One more layer takes the faces that lie above the box.
    changes = np.zeros((shape[0], shape[1], shape[2] + 1), order="F")
    for whole in surface:
        faces = _Faces(whole.tails - corner[:, None], whole.heads - corner[:, None], whole.face)
        cells = np.empty((0, faces.face.max() + 1), np.intp)
        for axis in range(3):
            faces, parents, layers = _cut(faces, axis, shape[axis], keeps_beyond=axis == 2)
            cells = np.vstack([cells[:, parents], layers])
        i, j, k = cells
        shadows, volumes = _shadows_and_volumes(faces, k)
        np.add.at(changes, (i, j, k), np.where(k < shape[2], volumes, 0))
        beneath = np.where(k < shape[2], shadows - volumes, shadows)
        np.add.at(changes, (i, j, k - 1), np.where(k > 0, beneath, 0))
    downwards = changes[:, :, -2::-1]
    np.cumsum(downwards, axis=2, out=downwards)
    return changes[:, :, :-1]


def _cut(faces: _Faces, axis: int, count: int, *, keeps_beyond: bool) -> tuple[_Faces, Array, Array]:
    """The pieces of the faces in each of `count` layers of cells, with each piece's face and layer.

    What lies beyond the last layer may be kept as one more.
    """
    tails, heads, face = faces
    first, last = (np.floor(ends[axis]).clip(-1, count).astype(np.intp) for ends in (tails, heads))
    edge, number = spread(np.abs(last - first) + 1)
    sense = np.sign(last - first)[edge]
    layer = first[edge] + sense * number

    # Each part of an edge but its first starts on a wall, where the part before it ends.
    entering = np.flatnonzero(number)
    crossed = edge[entering]
    rises = sense[entering] > 0
    wall = layer[entering] + ~rises
    start = tails[:, crossed]
    along = heads[:, crossed] - start
    points = start + along * ((wall - start[axis]) / along[axis])
    points[axis] = wall
    part_tails = tails[:, edge]
    part_heads = heads[:, edge]
    part_tails[:, entering] = points
    part_heads[:, entering - 1] = points

    # A face's loops rise through a wall as often as they fall. Joining those points in pairs closes both pieces.
    order = np.lexsort((_ANY_DIRECTION @ points, face[crossed] * (count + 1) + wall, rises))
    falling, rising = np.split(order, 2)
    cut_face = face[crossed[rising]]
    parts = _together(
        [
            _Faces(part_tails, part_heads, face[edge]),
            _Faces(points[:, rising], points[:, falling], cut_face),
            _Faces(points[:, falling], points[:, rising], cut_face),
        ]
    )
    layer = np.concatenate([layer, wall[rising] - 1, wall[rising]])
    kept = (layer >= 0) & (layer < count + keeps_beyond)
    pieces, piece = np.unique(parts.face[kept] * (count + 1) + layer[kept], return_inverse=True)
    parents, layers = np.divmod(pieces, count + 1)
    return _Faces(parts.tails[:, kept], parts.heads[:, kept], piece), parents, layers


def _shadows_and_volumes(faces: _Faces, floors: Array) -> tuple[Array, Array]:
    """Each face's signed area as seen from above, and the volume between it and its floor, by a fan of triangles."""
    some_edge = np.empty(len(floors), np.intp)
    some_edge[faces.face] = np.arange(len(faces.face))
    hubs = faces.tails[:, some_edge[faces.face]]
    to_tails = faces.tails - hubs
    to_heads = faces.heads - hubs
    areas = (to_tails[0] * to_heads[1] - to_tails[1] * to_heads[0]) / 2
    heights = (hubs[2] + faces.tails[2] + faces.heads[2]) / 3 - floors[faces.face]
    return np.bincount(faces.face, areas, len(floors)), np.bincount(faces.face, areas * heights, len(floors))
