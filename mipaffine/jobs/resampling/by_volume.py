"""Resample an image as a stream of volumes, each in memory."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array, DType, Shape3
from mipaffine.errors import TooLargeError, accessing, in_callers_words, option, warn
from mipaffine.formats.images.image import UNSCALED, Image
from mipaffine.jobs.options import Progress
from mipaffine.jobs.resampling.output_type import OutputType
from mipaffine.sampling import uneven
from mipaffine.sampling.engine import Engine
from mipaffine.sampling.lattice import VoxelMap
from mipaffine.sampling.positions import with_shared_start
from mipaffine.sampling.routes import stored_bytes
from mipaffine.sampling.sampler import Sampler, empty_target

# A label map that does not say that it is one.
_SAMPLED_VOXELS = 2**13
_FEWEST_MARKED = 64  # voxels among those, or else the marked rows are sought out
_MOST_ROWS = 256
_LEAST_FLAT = 0.6  # the share of voxels that equal the next along a row; a scan's noise leaves it far lower
_FEW_LABELS = 32
_HARMLESS_BLEND = 1e-6  # of a voxel: headers of one grid differ by this, and integers round back to themselves


@dataclass(frozen=True)
class VolumeJob:
    image: Image
    shape: Shape3
    voxel_maps: list[VoxelMap]
    """One, or one for each volume."""
    sampler: Sampler
    output_type: OutputType
    watches_for_labels: bool = False

    @property
    def engine(self) -> Engine:
        return self.sampler.engine

    @property
    def fill_value(self) -> float:
        return float(self.output_type.scaling.apply(self.output_type.fill))

    @property
    def rescales(self) -> bool:
        """Whether the stored numbers are turned into values before they are sampled."""
        return self.output_type.scaling != self.image.scaling

    @property
    def description(self) -> str:
        return f"{self.image.name}: resampling to {' x '.join(map(str, self.shape))} voxels"

    def blends(self, within: float = 0.0) -> bool:
        """As `Sampler.blends`, for any volume."""
        if self.image.uneven:  # no grid lies on all of its slices
            return not self.sampler.kernel.copies
        source_shape = self.image.grid.shape
        lattices = (self.sampler.lattice_for(voxel_map, source_shape, self.shape) for voxel_map in self.voxel_maps)
        return any(self.sampler.blends(lattice, source_shape, within) for lattice in lattices)

    def volumes(self) -> Iterator[Array]:
        coefficients = 4 * math.prod(self.image.grid.shape) if self.sampler.kernel.needs_prefilter else 0
        output = math.prod(self.shape) * self.output_type.dtype.itemsize
        require_memory(self.image.volume_bytes + coefficients + output, self.description, _smaller_grid())
        yield from self._sampled(self._sources(), self.image.volume_count)

    def stored_volumes(self) -> Iterator[Array]:
        """The numbers in the file. Uneven slices are as they were acquired, not yet blended into even ones."""
        return (self.image.uneven or self.image).volumes()

    def sample_rows(self, rows: Array, dtype: DType, *, clip: bool | None = None) -> Array:
        """Sample other values in the image's place, with a fill of 0. `clip` overrides the sampler's.

        Each row is laid out as one of `stored_volumes`, and each row of the result as the output, in Fortran's order.
        """
        sampler = self.sampler if clip is None else replace(self.sampler, clip=clip)
        job = replace(self, sampler=sampler, output_type=OutputType(dtype, UNSCALED, np.zeros((), dtype)))
        volumes = (row.reshape((*self.image.grid.shape[:2], -1), order="F") for row in rows)
        return np.array([volume.ravel(order="F") for volume in job._sampled(volumes, len(rows))])

    def bytes_needed(self, source_voxels: int, target_voxels: int) -> int:
        """A generous estimate: the arrays, and the working copies that the options call for."""
        source = self.image.dtype
        target = self.output_type.dtype
        kernel = self.sampler.kernel
        float64_copies = sum([self.rescales, self.sampler.antialias, kernel.needs_prefilter, source.itemsize >= 8])
        if source != target and (kernel.copies or self.rescales):
            float64_copies += 3  # to round and saturate
        route = self.voxel_maps[0].route
        fields = stored_bytes(route)
        if route and self.image.volume_count > 1:
            fields += 12 * target_voxels  # the start that all volumes share
        return source_voxels * (source.itemsize + 8 * float64_copies) + target_voxels * target.itemsize + fields

    def warn_of_blended_labels(self, stored: Array) -> None:
        """`stored` is the first volume, or a part of it."""
        image = self.image
        could_be = self.watches_for_labels and stored.dtype.kind in "iu" and image.scaling == UNSCALED
        if could_be and image.dicom is None and _looks_like_labels(stored) and self.blends(_HARMLESS_BLEND):
            warn(
                f"{image.name}: this looks like a label map, and {self.sampler.kernel.name} blends labels. "
                f"If so, use {option('interp', 'label')}."
            )

    def warn_of_lost_voxels(self, inside: int) -> None:
        if not inside:
            warn(
                f"{self.image.name}: the result is all fill: the transform moves the image off the output grid. "
                "A matrix rotates about the world's origin, which may be far from the image; "
                f"{option('rotate')} uses the image's centre. For a file, check its direction (inv:) and format. "
                f"Or use {option('fit', True)}."
            )
        elif (
            self.image.grid.shape[2] == self.shape[2] == 1
            and np.abs(self.voxel_maps[0].pull[2, :2]) @ self.shape[:2] > 1
        ):
            warn(
                f"{self.image.name}: the transform tilts this single slice out of the output's plane, so only a "
                f"strip is left. For parameters along the image's own axes, use {option('space', 'mipav')}."
            )

    def _sources(self) -> Iterator[Array]:
        volumes = self.stored_volumes()
        for index, volume in enumerate(read_ahead(volumes) if self.image.volume_count > 1 else volumes):
            if index == 0:
                self.warn_of_blended_labels(volume)
            yield self.image.scaling.apply(volume) if self.rescales else volume

    def _sampled(self, volumes: Iterable[Array], count: int) -> Iterator[Array]:
        voxel_maps = self.voxel_maps
        if count > 1 and voxel_maps[0].route:
            voxel_maps = with_shared_start(voxel_maps, self.shape, self.engine)
        dtype = self.output_type.dtype
        fill = self.output_type.fill
        inside = 0
        try:
            for index, volume in enumerate(volumes):
                voxel_map = voxel_maps[index % len(voxel_maps)]
                if voxel_map.route:  # the target's rows then run along the field's
                    target = np.empty(self.shape, dtype, order="F")
                else:
                    target = empty_target(volume, self.shape, dtype)
                if self.image.levels is None:
                    inside += self.sampler.sample(volume, target, voxel_map, fill)
                else:
                    inside += uneven.sample(self.sampler, volume, target, voxel_map, fill, self.image.levels)
                yield target
        except TooLargeError:
            raise
        except MemoryError:
            raise TooLargeError(f"{self.description} ran out of memory. {_smaller_grid()}") from None
        self.warn_of_lost_voxels(inside)


def _smaller_grid() -> str:
    return f"Check the spacing (mm), the shape and the zoom, or give {option('memory')} to go by blocks."


def _looks_like_labels(volume: Array) -> bool:
    """No negative values, wide areas of one value, and either few values or jumps between them."""
    rows = volume.transpose(sorted(range(3), key=lambda axis: (volume.shape[axis] == 1, abs(volume.strides[axis]))))
    stride = math.ceil((rows.size / _SAMPLED_VOXELS) ** (0.5 if rows.shape[2] > 1 else 1))
    sample = rows[:, min(stride, rows.shape[1]) // 2 :: stride, min(stride, rows.shape[2]) // 2 :: stride]
    if np.count_nonzero(sample) < _FEWEST_MARKED:  # a small lesion lies between the sampled rows
        j, k = np.nonzero(rows.any(axis=0))
        some = slice(None, None, len(j) // _MOST_ROWS + 1)
        sample = rows[:, j[some], k[some]]
    if not sample.size or sample.min() < 0:
        return False
    here = sample[:-1]
    following = sample[1:]
    marked = here != 0
    changes = here != following
    if not changes.any() or np.count_nonzero(marked & changes) > (1 - _LEAST_FLAT) * np.count_nonzero(marked):
        return False
    jumps = np.abs(here[changes].astype(np.float64) - following[changes])
    return len(np.unique(here[changes])) <= _FEW_LABELS or bool(np.median(jumps) > 2)


def read_ahead(volumes: Iterator[Array]) -> Iterator[Array]:
    """Fetch the next volume on another thread while the caller works on this one."""
    fetch = in_callers_words(next)
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(fetch, volumes, None)
        while (volume := coming.result()) is not None:
            coming = pool.submit(fetch, volumes, None)
            yield volume


def backwards(volumes: Iterator[Array], count: int) -> Iterator[Array]:
    """The next `count` volumes, last first. They wait in a temporary file, since gzip cannot be read backwards."""
    with accessing(f"{tempfile.gettempdir()} (TMPDIR)", "write"), tempfile.TemporaryFile() as spool:
        for volume in islice(volumes, count):
            spool.write(volume.ravel(order="F").view(np.uint8).data)
        for index in reversed(range(count)):
            restored = np.empty_like(volume, order="F")
            spool.seek(index * restored.nbytes)
            spool.readinto(restored.ravel(order="F").view(np.uint8).data)
            yield restored


def reporting(volumes: Iterator[Array], total: int, progress: Progress) -> Iterator[Array]:
    for done, volume in enumerate(volumes, start=1):
        yield volume
        progress(done, total)
