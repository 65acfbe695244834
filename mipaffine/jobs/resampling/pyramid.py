"""The coarser levels of an OME-Zarr image. Each is made from the last, a chunk at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Array, Box, DType, Shape3
from mipaffine.errors import OptionError, collecting_warnings, option, warn
from mipaffine.formats.images.image import Image, read_region
from mipaffine.formats.images.zarr.store import ZarrRegions, add_level
from mipaffine.geometry.boxes import boxes, overlap, shape_of, whole
from mipaffine.geometry.factors import homogeneous
from mipaffine.jobs.resampling.by_block import middle_of
from mipaffine.jobs.resampling.lookalikes import looks_like_a_mask, looks_like_labels
from mipaffine.jobs.resampling.tasks import Resources, Tasks
from mipaffine.sampling.engine import choose_engine
from mipaffine.sampling.kernels import AREA, MAJORITY, Kernel
from mipaffine.sampling.lattice import VoxelMap
from mipaffine.sampling.sampler import Sampler
from mipaffine.sampling.windows import shrunk

_WORKING_COPIES = 4  # of a window: as read, padded, and with NaN patched or labels ranked


@record
class Pyramid:
    """A voxel covers two of the last level's along each axis that has two. At an odd end it covers the one left."""

    image: Image
    """The finest level's header."""
    count: int
    """Of levels, with the finest."""
    holds_labels: bool | None
    """None if nothing says."""
    was_copied: bool
    """Whether the finest level was sampled without blending, as by nearest. Then what looks like labels is."""

    def __post_init__(self) -> None:
        shape = self.image.grid.shape
        most = (max(shape) - 1).bit_length() + 1
        if self.count > most:
            raise OptionError(
                f"{' x '.join(map(str, shape))} voxels come down to one in {most} levels, not {self.count}. "
                f"Give {option('levels')} at most {most}."
            )

    def write(self, finest: ZarrRegions, resources: Resources, tasks: Tasks) -> None:
        if self.count == 1:
            return
        dtype = np.dtype(finest.array.dtype)
        kernel = self._kernel(finest, dtype)
        decoding = 3 * math.prod(finest.chunk) * dtype.itemsize

        def cost(block: Sequence[int]) -> int:
            return math.prod(block) * (8 * _WORKING_COPIES + 1) * int(dtype.itemsize)

        chunk = shrunk(finest.chunk, cost, resources.block_budget(decoding))
        shapes = [finest.shape]
        while len(shapes) < self.count:
            shapes.append(_triple((np.array(shapes[-1]) + 1) // 2))
        volumes = range(self.image.volume_count)
        parts = [[(volume, box) for volume in volumes for box in boxes(shape, chunk)] for shape in shapes[1:]]
        tasks.total += sum(map(len, parts))

        last = finest
        for shape, blocks in zip(shapes[1:], parts, strict=True):
            factors = _triple(np.minimum(last.shape, 2))
            level = add_level(last, shape, factors, _triple(np.minimum(chunk, shape)), kernel.name)
            halve = partial(_halve, last, level, factors, kernel, resources.engine)
            tasks.run(halve, blocks, resources.workers_for(cost(chunk) + decoding))
            last = level

    def _kernel(self, finest: ZarrRegions, dtype: DType) -> Kernel:
        if self.holds_labels is not None or dtype.kind == "c":
            return MAJORITY if self.holds_labels else AREA
        middle = read_region(finest, 0, middle_of(self.image), dtype)
        if not looks_like_labels(middle):
            return AREA
        if self.was_copied:
            return MAJORITY
        if dtype.kind != "f" or not looks_like_a_mask(middle):  # the share of a voxel that is inside has a meaning
            warn(
                f"{self.image.name}: this looks like a label map, and the coarser levels blend labels. "
                f"If so, use {option('data', 'label')}."
            )
        return AREA


def _halve(
    last: ZarrRegions, level: ZarrRegions, factors: Shape3, kernel: Kernel, engine: str, block: tuple[int, Box]
) -> None:
    volume, box = block
    covered = tuple(slice(axis.start * n, axis.stop * n) for axis, n in zip(box, factors, strict=True))
    window = overlap(covered, whole(last.shape))
    voxels = read_region(last, volume, window, np.dtype(last.array.dtype))
    if window != covered:  # a voxel that is repeated keeps its share of the box
        voxels = np.pad(voxels, [(0, short) for short in np.subtract(shape_of(covered), voxels.shape)], "edge")
    values = np.empty(shape_of(box), voxels.dtype, order="F")
    pull = homogeneous(np.diag(factors), (np.array(factors) - 1) / 2)
    with collecting_warnings():  # the finest level has told of a slower engine
        sampler = Sampler(choose_engine(engine, threads=1), kernel)
    sampler.sample(voxels, values, VoxelMap(pull), np.zeros((), values.dtype))
    level.write(volume, box, values)


def _triple(numbers: Array) -> Shape3:
    x, y, z = map(int, numbers)
    return x, y, z
