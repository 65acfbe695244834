"""Boxes of voxels, as tuples of slices."""

import itertools
import math
from collections.abc import Iterator, Sequence

from mipaffine._support.types import Box


def boxes(shape: Sequence[int], block: Sequence[int]) -> Iterator[Box]:
    """Blocks that tile `shape`, the first axis changing fastest."""
    axes = ([slice(i, min(i + step, n)) for i in range(0, n, step)] for n, step in zip(shape, block, strict=True))
    return (box[::-1] for box in itertools.product(*reversed(list(axes))))


def slab_shape(shape: Sequence[int], voxels: int, unit: Sequence[int] = (1, 1, 1)) -> tuple[int, ...]:
    """A block of whole `unit`s that holds about `voxels` at most, and is as long as can be on the first axes."""
    steps = []
    room = voxels // math.prod(unit)
    for length, step in zip(shape, unit, strict=True):
        count = max(min(-(-length // step), room), 1)
        steps.append(count * step)
        room //= count
    return tuple(steps)


def covering_block(shape: Sequence[int]) -> tuple[int, ...]:
    """The least block that holds `shape` in powers of two, so that halving it gives blocks that nest."""
    return tuple(1 << (length - 1).bit_length() for length in shape)


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, length) for length in shape)


def start_of(box: Box) -> tuple[int, ...]:
    return tuple(axis.start for axis in box)


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(axis.stop - axis.start for axis in box)


def overlap(first: Box, second: Box) -> Box:
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))


def within(box: Box, outer: Box) -> Box:
    """`box`, counted from the start of `outer`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, outer, strict=True))


def tiles_under(box: Box, tile: Sequence[int]) -> Iterator[Box]:
    """The parts of `box` that lie in each tile of a regular tiling."""
    axes = (
        [slice(i, i + step) for i in range(axis.start // step * step, axis.stop, step)]
        for axis, step in zip(box, tile, strict=True)
    )
    return (overlap(box, part) for part in itertools.product(*axes))
