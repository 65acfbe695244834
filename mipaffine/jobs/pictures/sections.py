"""Cut images along world planes, so that a picture does not depend on how the voxels are stored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.types import Array, Floats
from mipaffine.errors import OptionError, option
from mipaffine.formats.images.image import Image, read_region
from mipaffine.geometry.boxes import boxes
from mipaffine.geometry.factors import as_floats, homogeneous
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.sampling.engine import choose_engine
from mipaffine.sampling.kernels import LINEAR, NEAREST
from mipaffine.sampling.lattice import VoxelMap
from mipaffine.sampling.sampler import Sampler, channels
from mipaffine.sampling.windows import Footprints
from mipaffine.voi.model import FARTHEST, Voi
from mipaffine.voi.slices import drawn_on

PIXELS = 384

_TILE = (128, 128, 1)
_PLANES = ((1, 2), (0, 2), (0, 1))  # by the axis that a view looks along: the world axes to its right and up
_FEW_LABELS = 32
_READ_WHOLE = 2**26  # bytes


@dataclass(frozen=True)
class Section:
    """A square plane. Its grid's first axis runs to the right, its second up, and its third is a voxel deep."""

    grid: Grid
    axes: tuple[int, int]
    """The world axes that those two follow."""
    values: Array
    """Of shape (right, up, colours); NaN outside the image."""
    under: Array | None = None


@dataclass(frozen=True)
class PictureRow:
    title: str
    sections: list[Section]
    vois: Sequence[Voi]


def rows_for(
    image: Image, title: str, vois: Sequence[Voi] = (), reference: Image | None = None, at: ArrayLike | None = None
) -> list[PictureRow]:
    """The image, and if there is a reference, the image over it."""
    planes = _planes(image.grid, _crossing(image.grid, vois, at))
    grids = [grid for grid, _ in planes]
    sections = [Section(*plane, values) for plane, values in zip(planes, _cut(image, grids), strict=True)]
    row = PictureRow(title, sections, [drawn_on(voi, image.grid) for voi in vois])
    if reference is None:
        return [row]
    if image.grid.ndim == reference.grid.ndim == 2:  # as in resampling, two parallel slices have no depth between them
        depth = reference.grid.affine.inv().apply(image.grid.center)[2]
        reference = replace(
            reference, grid=replace(reference.grid, affine=reference.grid.affine.translate(0, 0, depth))
        )
    laid_over = [replace(section, under=under) for section, under in zip(sections, _cut(reference, grids), strict=True)]
    return [row, PictureRow(f"{title} over {Path(reference.name).name}", laid_over, row.vois)]


def _crossing(grid: Grid, vois: Sequence[Voi], at: ArrayLike | None) -> Floats:
    if at is not None:
        point = as_floats(at, "at")
        if point.shape != (3,) or not np.abs(point).max() < FARTHEST:
            raise OptionError(f"{option('at')} takes three finite numbers, in world RAS mm; got {at!r}.")
        return point
    voi = next((voi for voi in vois if voi.curves), None)
    if voi is None:
        return grid.center
    return voi.centroid if voi.contours() else voi.curves[0].points[0]


def _planes(grid: Grid, crossing: Floats) -> list[tuple[Grid, tuple[int, int]]]:
    """Three upright ones, or a single slice's own."""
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
        planes.append((Grid((PIXELS, PIXELS, 1), TransMatrix(affine)), axes))
    return planes


def _cut(image: Image, grids: list[Grid]) -> list[Array]:
    """Tile by tile, so that an image larger than memory can be looked at."""
    regions = image.regions if image.volume_bytes > _READ_WHOLE else None
    volume = np.empty((0, 0, 0)) if regions else next(image.volumes())
    is_labels = image.is_labels or (volume.dtype.kind in "iu" and len(np.unique(volume[::2, ::2, ::2])) <= _FEW_LABELS)
    sampler = Sampler(choose_engine(), NEAREST if is_labels else LINEAR)
    cuts = []
    for grid in grids:
        pull = np.asarray(image.grid.affine.inv() @ grid.affine)
        lattice = sampler.lattice_for(VoxelMap(pull), image.grid.shape, grid.shape)
        footprints = Footprints(pull[:3], image.grid.shape, np.ones(3))
        cut = np.full((*grid.shape, 3 if image.dtype.names else 1), np.nan, order="F")
        for tile in boxes(grid.shape, _TILE):
            if window := footprints.window(tile):
                stored = read_region(regions, 0, window, image.dtype) if regions else volume[window]
                values = image.scaling.apply(stored)
                part = lattice.between(window, tile)
                for colour, channel in enumerate(channels(np.abs(values) if values.dtype.kind == "c" else values)[:3]):
                    sampler.sample_at(part, channel, cut[..., colour][tile], np.array(np.nan))
        cuts.append(np.where(np.isfinite(cut), cut, np.nan)[:, :, 0])
    return cuts
