"""Where a route takes the voxels of a grid, a slab at a time or kept as a field."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array, Box, Floats
from mipaffine.geometry.boxes import boxes, shape_of, slab_shape
from mipaffine.sampling.engine import Engine
from mipaffine.sampling.lattice import VoxelMap
from mipaffine.sampling.routes import Deformation, Leg, Route, for_voxels

_SLAB_VOXELS = 2**16


def slabs(shape: tuple[int, ...]) -> Iterator[tuple[Box, Floats]]:
    """Each with its voxels' indices, of shape (3, n), the first axis changing fastest."""
    for box in boxes(shape, slab_shape(shape, _SLAB_VOXELS)):
        indices = np.empty((3, *shape_of(box)[::-1]))
        indices[2], indices[1], indices[0] = np.ogrid[box[::-1]]
        yield box, indices.reshape(3, -1)


def positions_on(shape: tuple[int, ...], route: Route, engine: Engine, less: Floats | None = None) -> Array:
    """float32, of shape (x, y, z, 3). The 4x4 `less` of each index is subtracted, which gives displacements."""
    require_memory(12 * int(np.prod(shape, dtype=float)), "a field on the output grid", "Choose a coarser grid.")
    result = np.empty((*shape, 3), np.float32, order="F")
    route = for_voxels(route, shape)
    for box, indices in slabs(shape):
        reached = engine.follow(route, indices)
        if less is not None:
            reached -= engine.follow((less,), indices)
        with np.errstate(over="ignore"):
            result[box] = reached.reshape(3, *shape_of(box)[::-1]).T
    return result


def shared_start(voxel_maps: list[VoxelMap]) -> int:
    """How many legs all volumes take, if those are worth following once."""
    first = voxel_maps[0].route
    shared = 0
    for index, leg in enumerate(first):
        if not all(_is_same(leg, other.route[index]) for other in voxel_maps):
            break
        if not isinstance(leg, np.ndarray):
            shared = index + 1
    is_looked_up = shared == 2 and isinstance(first[1], Deformation) and first[1].order == 0
    return 0 if is_looked_up else shared


def with_start_followed(
    voxel_maps: list[VoxelMap], shared: int, shape: tuple[int, ...], engine: Engine
) -> list[VoxelMap]:
    """With their first `shared` legs as one field of positions."""
    if not shared:
        return voxel_maps
    values = positions_on(shape, voxel_maps[0].route[:shared], engine)
    last = np.array(shape) - 1.0
    known = Deformation(np.zeros((4, 4)), values, 0, np.eye(4), np.eye(3), np.zeros(3), last, "undefined")
    return [replace(each, route=(known, *each.route[shared:])) for each in voxel_maps]


def _is_same(first: Leg, second: Leg) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    if isinstance(first, Deformation) and isinstance(second, Deformation):
        return first.values is second.values and first.order == second.order
    return first is second
