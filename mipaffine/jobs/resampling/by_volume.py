"""Resample an image as a stream of volumes, each in memory."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice

import numpy as np

from mipaffine._support.interrupts import holding_signals
from mipaffine._support.memory import require_memory
from mipaffine._support.records import record
from mipaffine._support.types import Array, DType, Shape3
from mipaffine.errors import TooLargeError, accessing, in_callers_words, option, warn
from mipaffine.formats.images.image import UNSCALED, Image
from mipaffine.jobs.options import Progress
from mipaffine.jobs.resampling import lookalikes
from mipaffine.jobs.resampling.output_type import OutputType
from mipaffine.sampling import uneven
from mipaffine.sampling.engine import Engine
from mipaffine.sampling.kernels import NEAREST
from mipaffine.sampling.lattice import VoxelMap
from mipaffine.sampling.positions import shared_start, with_start_followed
from mipaffine.sampling.routes import stored_bytes
from mipaffine.sampling.sampler import Sampler, empty_target

_HARMLESS_BLEND = 1e-6  # of a voxel: headers of one grid differ by this, and integers round back to themselves


@record
class VolumeJob:
    image: Image
    shape: Shape3
    voxel_maps: list[VoxelMap]
    """One, or one for each volume."""
    sampler: Sampler
    output_type: OutputType
    watches_for_labels: bool = False
    watches_for_harmonics: bool = False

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

    def shared_legs(self, volume_count: int) -> int:
        """How many of a warp's legs are followed once for so many volumes."""
        return shared_start(self.voxel_maps) if volume_count > 1 and not self.sampler.kernel.is_area else 0

    @property
    def covering(self) -> tuple[Sampler, DType]:
        """What gives a `cover` from an input of ones, and in which type."""
        kernel = self.sampler.kernel
        sampler = replace(self.sampler, clip=True, antialias=False)
        if not kernel.has_area and sampler.border == "voxel":
            sampler = replace(sampler, kernel=NEAREST)
        return sampler, np.dtype(np.float32 if kernel.has_area else np.uint8)

    def cover(self, volume: int) -> Array:
        """The share of each output voxel that does not come from the fill, for one of the `voxel_maps`."""
        sampler, dtype = self.covering
        result = np.empty(self.shape, dtype, order="F")
        ones = np.ones(self.image.grid.shape, np.uint8, order="F")
        sampler.sample(ones, result, self.voxel_maps[volume], np.zeros((), dtype))
        return result

    def bytes_needed(self, source_voxels: int, target_voxels: int) -> int:
        return self.array_bytes(source_voxels, target_voxels) + stored_bytes(self.voxel_maps[0].route)

    def array_bytes(self, source_voxels: int, target_voxels: int) -> int:
        """A generous estimate: the arrays, and the working copies that the options call for."""
        source = self.image.dtype
        target = self.output_type.dtype
        kernel = self.sampler.kernel
        float64_copies = sum([self.rescales, self.sampler.antialias, kernel.needs_prefilter, source.itemsize >= 8])
        if source != target and (kernel.copies or self.rescales):
            float64_copies += 3  # to round and saturate
        if kernel.votes and source.kind != "u":
            float64_copies += 1  # to rank negative labels
        between_passes = 16 * max(source_voxels, target_voxels) if kernel.per_axis else 0
        shared_start_bytes = 12 * target_voxels if self.voxel_maps[0].route and self.image.volume_count > 1 else 0
        arrays = source_voxels * (source.itemsize + 8 * float64_copies) + target_voxels * target.itemsize
        return arrays + between_passes + shared_start_bytes

    def warn_of_blended_labels(self, stored: Array) -> None:
        """`stored` is the first volume, or a part of it."""
        image = self.image
        kernel = self.sampler.kernel
        could_be = self.watches_for_labels and stored.dtype.kind in "iuf" and image.scaling == UNSCALED
        if not could_be or image.dicom or not lookalikes.looks_like_labels(stored):
            return
        if (kernel.has_area or stored.dtype.kind == "f") and lookalikes.looks_like_a_mask(stored):
            return  # its result is the share of each voxel that is inside, which has a meaning
        if self.blends(_HARMLESS_BLEND):
            remedy = option("data", "label") if kernel.has_area else option("interp", "label")
            warn(f"{image.name}: this looks like a label map, and {kernel.name} blends labels. If so, use {remedy}.")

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

    def _warn_of_harmonics(self) -> None:
        warn(
            f"{self.image.name}: its {self.image.volume_count} volumes look like the spherical harmonics of an FOD, "
            "and they are not reoriented, so its fibres will point the wrong way. Use MRtrix's "
            f"`mrtransform -reorient_fod yes`. If they are plain values, give {option('data', 'scalar')}."
        )

    def _sources(self) -> Iterator[Array]:
        volumes = self.stored_volumes()
        harmonics = lookalikes.HarmonicsWatch(self.image.scaling) if self.watches_for_harmonics else None
        for index, volume in enumerate(read_ahead(volumes) if self.image.volume_count > 1 else volumes):
            if index == 0:
                self.warn_of_blended_labels(volume)
            if harmonics and harmonics.is_shown_by(volume, index):
                self._warn_of_harmonics()
            yield self.image.scaling.apply(volume) if self.rescales else volume

    def _sampled(self, volumes: Iterable[Array], count: int) -> Iterator[Array]:
        voxel_maps = with_start_followed(self.voxel_maps, self.shared_legs(count), self.shape, self.engine)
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


def read_ahead(volumes: Iterator[Array]) -> Iterator[Array]:
    """Fetch the next volume on another thread while the caller works on this one."""
    fetch = in_callers_words(next)
    with ThreadPoolExecutor(1) as pool:
        with holding_signals():  # while its thread starts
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
