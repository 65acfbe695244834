"""Resample an image volume by volume, in memory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array, Shape3
from mipaffine.errors import TooLargeError, warn
from mipaffine.formats.images.image import Image
from mipaffine.jobs.resampling.label_hint import report_blended_labels
from mipaffine.jobs.resampling.output_type import OutputType
from mipaffine.jobs.resampling.streams import read_ahead
from mipaffine.sampling import uneven
from mipaffine.sampling.lattice import VoxelMap
from mipaffine.sampling.positions import with_shared_start
from mipaffine.sampling.routes import stored_bytes
from mipaffine.sampling.sampler import Sampler, empty_target

_SMALLER_GRID = "Check the spacing (mm), the shape and the zoom, or give --memory to go by blocks."


@dataclass(frozen=True)
class VolumeJob:
    image: Image
    shape: Shape3
    voxel_maps: list[VoxelMap]
    """One, or one for each volume."""
    sampler: Sampler
    output_type: OutputType
    watches_for_labels: bool = False

    def volumes(self) -> Iterator[Array]:
        coefficients = 4 * math.prod(self.image.grid.shape) * self.sampler.kernel.needs_prefilter
        output = math.prod(self.shape) * self.output_type.dtype.itemsize
        require_memory(self.image.volume_bytes + coefficients + output, self.description, _SMALLER_GRID)
        inside, voxel_maps = 0, self.voxel_maps
        if self.image.volume_count > 1 and voxel_maps[0].route:
            voxel_maps = with_shared_start(voxel_maps, self.shape, self.sampler.engine)
        volumes = (self.image.uneven or self.image).volumes()
        try:
            for index, volume in enumerate(read_ahead(volumes) if self.image.volume_count > 1 else volumes):
                if index == 0 and self.watches_for_labels:
                    report_blended_labels(self.image, volume, self.sampler.kernel, self.voxel_maps)
                if self.output_type.scaling != self.image.scaling:
                    volume = self.image.scaling.apply(volume)
                voxel_map, dtype = voxel_maps[index % len(voxel_maps)], self.output_type.dtype
                # Under a warp, the target's rows run along the field's.
                target = (
                    np.empty(self.shape, dtype, order="F")
                    if voxel_map.route
                    else empty_target(volume, self.shape, dtype)
                )
                if self.image.levels is None:
                    inside += self.sampler.sample(volume, target, voxel_map, self.output_type.fill)
                else:
                    inside += uneven.sample(
                        self.sampler, volume, target, voxel_map, self.output_type.fill, self.image.levels
                    )
                yield target
        except TooLargeError:
            raise
        except MemoryError:
            raise TooLargeError(f"{self.description} ran out of memory. {_SMALLER_GRID}") from None
        self.warn_of_lost_voxels(inside)

    @property
    def description(self) -> str:
        return f"{self.image.name}: resampling to {' x '.join(map(str, self.shape))} voxels"

    def bytes_needed(self, source_voxels: int, target_voxels: int) -> int:
        """A generous estimate: the arrays, and the working copies that the options call for."""
        source, target, sampler = self.image.dtype, self.output_type.dtype, self.sampler
        rescaled = self.output_type.scaling != self.image.scaling
        copies = 8 * (rescaled + sampler.antialias + sampler.kernel.needs_prefilter + (source.itemsize >= 8))
        copies += 24 * (source != target) * (sampler.kernel.copies or rescaled)
        route = self.voxel_maps[0].route
        fields = stored_bytes(route) + 12 * target_voxels * (bool(route) and self.image.volume_count > 1)
        return source_voxels * (source.itemsize + copies) + target_voxels * target.itemsize + fields

    def warn_of_lost_voxels(self, inside: int) -> None:
        if not inside:
            warn(
                f"{self.image.name}: the result is all fill: the transform moves the image off the output grid. "
                "A matrix rotates about the world's origin, which may be far from the image; --rotate uses the image's "
                "centre. For a file, check its direction (inv:) and format. Or use --fit."
            )
        elif (
            self.image.grid.shape[2] == self.shape[2] == 1
            and np.abs(self.voxel_maps[0].pull[2, :2]) @ self.shape[:2] > 1
        ):
            warn(
                f"{self.image.name}: the transform tilts this single slice out of the output's plane, so only a "
                "strip is left. For parameters along the image's own axes, use --space mipav."
            )
