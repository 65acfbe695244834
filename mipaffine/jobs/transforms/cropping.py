"""The box of a mask or of VOIs, on any grid."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from mipaffine._support.choices import PointSpace
from mipaffine._support.records import record
from mipaffine._support.types import Array, Floats
from mipaffine.errors import OptionError
from mipaffine.formats.images.image import Image, read_region
from mipaffine.formats.images.registry import open_image
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.vois.registry import RegionLike, is_voi, read_vois
from mipaffine.formats.vois.voi_file import VoiFile
from mipaffine.geometry.boxes import boxes, slab_shape, start_of
from mipaffine.geometry.grid import Grid
from mipaffine.sampling.sampler import channels
from mipaffine.voi.model import Voi

_TOUCHES_WITHIN = 1e-3  # of a voxel: float32 headers must not add a row to a box
_SLAB_VOXELS = 2**22


class _Shape(Protocol):
    def extents(self, grid: Grid) -> Iterator[Floats]:
        """Positions among the grid's indices, of shape (n, 3), that reach as far as it does along each axis."""


@record
class Region:
    """A part of the output's world."""

    name: str
    shape: _Shape

    def box_on(self, grid: Grid, spans: Array) -> tuple[Array, Array]:
        """The first index and the counts of the least box that holds it. Only the axes in `spans` are cut."""
        ends = [end for part in self.shape.extents(grid) for end in (part.min(axis=0), part.max(axis=0))]
        if not ends:
            raise OptionError(f"{self.name}: it is empty, so there is nothing to crop to. Check it, or do not crop.")
        first = np.floor(np.min(ends, axis=0) + 0.5 + _TOUCHES_WITHIN)
        last = np.maximum(np.ceil(np.max(ends, axis=0) - 0.5 - _TOUCHES_WITHIN), first)
        return np.where(spans, first, 0), np.where(spans, last - first + 1, grid.shape)


def open_region(source: RegionLike, images: ImagePair, points_space: PointSpace | None) -> Region:
    if isinstance(source, Voi):
        return Region(f"VOI {source.name!r}", _Outlines([source]))
    if isinstance(source, list | tuple) and all(isinstance(each, Voi) for each in source):
        return Region("the list of VOIs", _Outlines(source))
    if isinstance(source, str | os.PathLike) and is_voi(Path(source)):
        file = VoiFile(Path(source), images.reference or images.moving, points_space, images.mipav_flip)
        return Region(str(source), _Outlines(read_vois(file)))
    mask = open_image(source)  # type: ignore[arg-type]  # it refuses anything else
    return Region(mask.name, _Mask(mask))


@record
class _Outlines:
    vois: Sequence[Voi]

    def extents(self, grid: Grid) -> Iterator[Floats]:
        """A contour stands for its whole slice."""
        to_indices = grid.affine.inv()
        for voi in self.vois:
            half_slice = np.array(voi.slice_step or (0, 0, 0)) / 2
            for curve in voi.curves:
                reach = half_slice if curve.kind == "contour" else 0
                yield to_indices.apply(np.concatenate([curve.path() - reach, curve.path() + reach]))


@record
class _Mask:
    image: Image

    def extents(self, grid: Grid) -> Iterator[Floats]:
        """Each voxel counts whole. Only the two ends of a row can reach farthest."""
        to_indices = grid.affine.inv() @ self.image.grid.affine
        half_voxel = np.abs(np.asarray(to_indices)[:3, :3]).sum(axis=1) / 2
        for start, stored in self._parts():
            marked = np.zeros_like(stored, bool)
            for channel in channels(self.image.scaling.apply(stored)):
                marked |= (channel > 0) | (channel < 0)  # NaN is neither
            j, k = np.nonzero(marked.any(axis=0))
            if not len(j):
                continue
            rows = marked[:, j, k]
            for i in (rows.argmax(axis=0), len(rows) - 1 - rows[::-1].argmax(axis=0)):
                centres = to_indices.apply(np.column_stack([i, j, k]) + start)
                yield np.array([centres.min(axis=0) - half_voxel, centres.max(axis=0) + half_voxel])

    def _parts(self) -> Iterator[tuple[tuple[int, ...], Array]]:
        """Every voxel of every volume, in slabs with their first index."""
        image = self.image
        shape = image.grid.shape
        if image.regions is None:
            for volume in image.volumes():
                for box in boxes(shape, slab_shape(shape, _SLAB_VOXELS)):
                    yield start_of(box), volume[box]
            return
        for index in range(image.volume_count):
            for box in boxes(shape, slab_shape(shape, _SLAB_VOXELS, image.regions.chunk)):
                yield start_of(box), read_region(image.regions, index, box, image.dtype)
