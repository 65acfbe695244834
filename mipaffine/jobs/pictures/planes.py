"""Cut images along world planes, so that a picture does not depend on how the voxels are stored."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mipaffine._support.types import Array, Floats
from mipaffine.formats.images.image import Image, read_region
from mipaffine.geometry.boxes import boxes
from mipaffine.geometry.factors import homogeneous
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.sampling.engine import choose_engine
from mipaffine.sampling.kernels import LINEAR, NEAREST
from mipaffine.sampling.lattice import VoxelMap
from mipaffine.sampling.sampler import Sampler, channels
from mipaffine.sampling.windows import Footprints

PIXELS = 384

_TILE = (128, 128, 1)
_PLANES = ((1, 2), (0, 2), (0, 1))  # by the axis that a view looks along: the world axes to its right and up
_FEW_LABELS = 32
_READ_WHOLE = 2**26  # bytes


class Plane(NamedTuple):
    grid: Grid
    """A square. Its first axis runs to the right, its second up, and its third is a voxel deep."""
    axes: tuple[int, int]
    """The world axes that the first two follow."""


def planes_through(grid: Grid, crossing: Floats) -> list[Plane]:
    """Three axis-aligned ones, or a single slice's own."""
    normals = np.eye(3)
    if 1 in grid.shape:
        flat = 2 - grid.shape[::-1].index(1)
        normal = np.cross(*np.delete(np.asarray(grid.affine)[:3, :3], flat, axis=1).T)
        normals = normal[None] / np.linalg.norm(normal)
        crossing = grid.center
    planes = []
    corners = grid.corners(0.5)
    for normal in normals:
        axes = _PLANES[np.abs(normal).argmax()]
        right = np.eye(3)[axes[0]] - normal * normal[axes[0]]
        right /= np.linalg.norm(right)
        up = np.cross(normal, right) * np.sign(np.cross(normal, right)[axes[1]])
        step = np.ptp(corners if len(normals) > 1 else corners @ np.transpose([right, up]), axis=0).max() / PIXELS
        middle = grid.center + normal * ((crossing - grid.center) @ normal)
        depth = np.abs(normal @ np.asarray(grid.affine)[:3, :3]).max()
        affine = homogeneous(
            np.transpose([step * right, step * up, depth * normal]), middle - (right + up) * step * (PIXELS - 1) / 2
        )
        planes.append(Plane(Grid((PIXELS, PIXELS, 1), TransMatrix(affine)), axes))
    return planes


class FirstVolume:
    """It is read once, or tile by tile if it is large, so that an image larger than memory can be looked at."""

    def __init__(self, image: Image) -> None:
        self._image = image
        self._regions = image.regions if image.volume_bytes > _READ_WHOLE else None
        self._stored = np.empty((0, 0, 0)) if self._regions else next(image.volumes())

    def values(self) -> Array:
        """Empty if the image is read by tiles."""
        return self._real(self._stored)

    def cut(self, planes: Sequence[Plane], *, blend: bool = True) -> list[Array]:
        """Each of shape (right, up, colours), with NaN outside the image. Labels are never blended."""
        sampler = Sampler(choose_engine(), LINEAR if blend and not self._may_be_labels() else NEAREST)
        return [self._sampled(plane.grid, sampler) for plane in planes]

    def _may_be_labels(self) -> bool:
        if self._image.is_labels:
            return True
        return self._stored.dtype.kind in "iu" and len(np.unique(self._stored[::2, ::2, ::2])) <= _FEW_LABELS

    def _real(self, stored: Array) -> Array:
        values = self._image.scaling.apply(stored)
        return np.abs(values) if values.dtype.kind == "c" else values

    def _sampled(self, grid: Grid, sampler: Sampler) -> Array:
        image = self._image
        pull = np.asarray(image.grid.affine.inv() @ grid.affine)
        lattice = sampler.lattice_for(VoxelMap(pull), image.grid.shape, grid.shape)
        footprints = Footprints(pull[:3], image.grid.shape, np.ones(3))
        cut = np.full((*grid.shape, 3 if image.dtype.names else 1), np.nan, order="F")
        for tile in boxes(grid.shape, _TILE):
            if window := footprints.window(tile):
                stored = read_region(self._regions, 0, window, image.dtype) if self._regions else self._stored[window]
                part = lattice.between(window, tile)
                for colour, channel in enumerate(channels(self._real(stored))[:3]):
                    sampler.sample_at(part, channel, cut[..., colour][tile], np.array(np.nan))
        return np.where(np.isfinite(cut), cut, np.nan)[:, :, 0]
