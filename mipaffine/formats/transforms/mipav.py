"""MIPAV's matrices: pushes in voxel index times spacing, with y reversed for most NIfTI files."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mipaffine.errors import warn
from mipaffine.formats.transforms import bare, mni, mtx
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.mtx import MtxEntry
from mipaffine.formats.transforms.rendering import in_plane
from mipaffine.geometry.coordinate_systems import mipav_anchor, mipav_frame, mipav_reverses_y
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.mtx_settings import MtxSettings
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image


def frame_of(image: Image, flip: bool) -> TransMatrix:
    """World RAS to MIPAV's frame for this image."""
    if not image.format.startswith("NIfTI") and mipav_reverses_y(image.grid, flip):
        warn(
            f"{image.name}: reversing the second axis as MIPAV does for NIfTI files, but this is {image.format}. "
            "If MIPAV showed the image in its stored order, add --no-mipav-flip."
        )
    return mipav_frame(image.grid, flip)


def recognises(source: FileContent) -> bool:
    return mtx.recognises(source)


def read(source: FileContent, images: ImagePair) -> WorldAffine:
    entries = _entries(source)
    moving, reference = _sides(images, f"{source.path}: a MIPAV matrix")
    into, back = frame_of(moving, images.mipav_flip), frame_of(reference, images.mipav_flip).inv()
    matrices = TransformSeries(back @ entry.matrix.to_3d() @ into for entry in entries)
    matrix, settings = entries[0]
    grid = _stored_grid(reference.grid, settings, matrix.ndim, images.mipav_flip) if settings else None
    return WorldAffine(matrices, reference=grid, settings=settings, planar=all(e.matrix.ndim == 2 for e in entries))


def render(affine: WorldAffine, images: ImagePair, name: str) -> str:
    moving, reference = _sides(images, f"{name}: a MIPAV matrix")
    into, back = frame_of(reference, images.mipav_flip), frame_of(moving, images.mipav_flip).inv()
    settings = affine.settings
    if images.reference:  # so that MIPAV resamples onto the reference's grid
        dx, dy, dz = (float(str(np.float32(step))) for step in reference.grid.spacing)
        settings = settings or MtxSettings(spacing=(dx, dy, dz), shape=reference.grid.shape)
        settings = replace(settings, spacing=(dx, dy, dz), shape=reference.grid.shape)
    matrices = in_plane(list(into @ affine.matrices @ back), affine, images)
    return mtx.render(MtxEntry(matrix, settings) for matrix in matrices)


def _entries(source: FileContent) -> list[MtxEntry]:
    """MIPAV also writes its own numbers, unconverted, as bare 4x4 files and as .xfm."""
    if mni.recognises(source):
        return [MtxEntry(mni.parse(source))]
    if mtx.recognises(source) or not bare.recognises(source):
        return mtx.parse(source)
    return [MtxEntry(matrix) for matrix in bare.parse(source)]


def _sides(images: ImagePair, needed_by: str) -> tuple[Image, Image]:
    default = images.default
    return replace(images, moving=images.moving or default, reference=images.reference or default).both(needed_by)


def _stored_grid(grid: Grid, settings: MtxSettings, matrix_ndim: int, flip: bool) -> Grid:
    spacing, shape = np.array(settings.spacing), np.array(settings.shape, dtype=np.float64)
    if 2 in (matrix_ndim, grid.ndim) or not spacing[2] or not shape[2]:
        spacing[2], shape[2] = grid.spacing[2], grid.shape[2]
    return grid.resized(spacing, shape, mipav_anchor(grid, flip))
