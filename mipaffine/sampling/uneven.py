"""A source whose slices are unevenly spaced. `levels` are their places among the slices of an even grid."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mipaffine._support.types import Array, Box, DType, Floats
from mipaffine.geometry.boxes import shape_of
from mipaffine.sampling.kernels import NEAREST
from mipaffine.sampling.lattice import VoxelMap
from mipaffine.sampling.sampler import Sampler, channels, slice_ranges
from mipaffine.sampling.values import converted

_EVEN_WITHIN = 0.005  # of a slice
_MOST_PASSES = 16  # over the target
_QUICK_WORK = 2**26  # samples, which are worth any number of passes
_ROUND_OFF = 1e-6  # of a slice


def evened(volume: Array, levels: Floats, depth: int, dtype: DType, nearest: bool) -> Array:
    """On the even grid, each slice from the two around it."""
    result = np.empty((*volume.shape[:2], depth), dtype, order="F")
    for index, place in enumerate(np.interp(np.arange(depth), levels, np.arange(len(levels))).round(9).tolist()):
        below, share = divmod(math.floor(place + 0.5) if nearest else place, 1)
        for source, target in zip(channels(volume), channels(result), strict=True):
            plane = source[:, :, int(below)]
            if share:
                plane = plane * np.float64(1 - share) + source[:, :, int(below) + 1] * np.float64(share)
            target[:, :, index] = converted(plane, target.dtype)
    return result


def even_runs(levels: Floats) -> list[tuple[int, int]]:
    """The first and the last slice of each stretch with one step. Neighbours share a slice."""
    ends = {0, len(levels) - 1}
    waiting = [(0, len(levels) - 1)]
    while waiting:
        first, last = waiting.pop()
        part = levels[first : last + 1]
        errors = np.abs(part - np.linspace(part[0], part[-1], len(part)))
        if errors.max() > _EVEN_WITHIN * np.diff(part).min():
            worst = first + int(errors.argmax())
            ends.add(worst)
            waiting += [(first, worst), (worst, last)]
    return list(pairwise(sorted(ends)))


def sample(sampler: Sampler, source: Array, target: Array, voxel_map: VoxelMap, fill: Array, levels: Floats) -> int:
    """As `Sampler.sample`, with a `voxel_map` into the even grid.

    Each even run of slices has a matrix of its own, so kernels that reach no farther than the next slice
    interpolate once. Wider ones assume one step under all their taps, and get evened slices, as a warp does.
    """
    across = sampler.kernel.axes[2]
    if across.is_area:
        return _over_areas(sampler, source, target, voxel_map, fill, levels)
    runs = even_runs(levels)
    height = voxel_map.pull[2]
    bounds = list(pairwise([-np.inf, *(levels[first] for first, _ in runs[1:]), np.inf]))
    blocks = [_block_between(height, target.shape, *pair) for pair in bounds]
    work = sum(math.prod(shape_of(block)) for block in blocks)
    is_too_much = work > max(_MOST_PASSES * target.size, _QUICK_WORK)
    if across.taps > 2 or (sampler.may_smooth and across is not NEAREST) or voxel_map.route or is_too_much:
        exact = source.dtype if across.copies or source.dtype.names else np.dtype(np.float64)
        even = evened(source, levels, round(levels[-1]) + 1, exact, across.copies)
        return sampler.sample(even, target, voxel_map, fill)

    ranges = slice_ranges(source) if sampler.clips_overshoot else None
    inside = 0
    for (first, last), (low, high), block in zip(runs, bounds, blocks, strict=True):
        if 0 in shape_of(block):
            continue
        pull = voxel_map.pull.copy()
        pull[2] = (height - (0, 0, 0, levels[first])) * (last - first) / (levels[last] - levels[first])
        pull[2, 3] += first
        window = slice(0, source.shape[0]), slice(0, source.shape[1]), slice(max(first - 1, 0), last + 2)
        lattice = sampler.lattice_for(replace(voxel_map, pull=pull), source.shape, target.shape)
        values = np.empty(shape_of(block), target.dtype, order="F")
        inside += sampler.sample_at(lattice.between(window, block), source[window], values, fill, ranges)
        i, j = np.ogrid[block[:2]]
        for offset, k in enumerate(range(block[2].start, block[2].stop)):
            heights = i * height[0] + j * height[1] + (k * height[2] + height[3])
            np.copyto(target[block[0], block[1], k], values[:, :, offset], where=(heights >= low) & (heights < high))
    return inside


def _over_areas(
    sampler: Sampler, source: Array, target: Array, voxel_map: VoxelMap, fill: Array, levels: Floats
) -> int:
    """Each slice reaches halfway to the next. Sub-samples need even slices, which are made by area too."""
    faces = np.concatenate([[levels[0] - 0.5], (levels[1:] + levels[:-1]) / 2, [levels[-1] + 0.5]])
    if voxel_map.squared_up(target.shape) is not None:
        return sampler.sample(source, target, replace(voxel_map, slice_faces=faces), fill)
    exact = source.dtype if sampler.kernel.copies or source.dtype.names else np.result_type(source.dtype, np.float64)
    even = np.empty((*source.shape[:2], round(levels[-1]) + 1), exact, order="F")
    sampler.sample(source, even, VoxelMap(np.eye(4), slice_faces=faces), np.zeros((), exact))
    return sampler.sample(even, target, voxel_map, fill)


def _block_between(height: Floats, shape: tuple[int, ...], low: float, high: float) -> Box:
    """The box around the target's voxels whose height in the source is from `low` to `high`."""
    travel = height[:3] * (np.array(shape) - 1)
    box = []
    for axis, length in enumerate(shape):
        others = np.delete(travel, axis)
        own = height[3] + height[axis] * np.arange(length)
        highest = own + others.clip(0).sum()
        lowest = own + others.clip(None, 0).sum()
        hits = np.flatnonzero((highest >= low - _ROUND_OFF) & (lowest <= high + _ROUND_OFF))
        box.append(slice(int(hits[0]), int(hits[-1]) + 1) if len(hits) else slice(0, 0))
    return tuple(box)
