"""MIPAV's matrices: pushes in voxel index times spacing, in the file's units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mipaffine.errors import MatrixError, warn
from mipaffine.formats.transforms import bare, mni, mtx
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.matrices import in_plane
from mipaffine.formats.transforms.mtx import MtxEntry
from mipaffine.geometry.coordinate_systems import mipav_anchor
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.mipav_frame import MipavFrame
from mipaffine.geometry.mtx_settings import MtxSettings
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.steps import Step


def recognises(source: FileContent) -> bool:
    return mtx.recognises(source)


def read(source: FileContent, images: ImagePair) -> list[Step]:
    entries = _entries(source)
    moving, reference = _sides(images, f"{source.path}: a MIPAV matrix")
    into = moving.to_scaled_voxels()
    back = reference.to_scaled_voxels().inv()
    matrices = TransformSeries(back @ entry.matrix.to_3d() @ into for entry in entries)
    matrix, settings = entries[0]
    grid = _stored_grid(reference, settings, matrix.ndim) if settings else None
    planar = all(entry.matrix.ndim == 2 for entry in entries)
    return [WorldAffine(matrices, reference=grid, settings=settings, planar=planar)]


def render(affine: WorldAffine, images: ImagePair, name: str) -> str:
    moving, reference = _sides(images, f"{name}: a MIPAV matrix")
    into = reference.to_scaled_voxels()
    back = moving.to_scaled_voxels().inv()
    settings = affine.settings
    if images.reference:  # so that MIPAV resamples onto the reference's grid
        dx, dy, dz = (float(str(np.float32(step))) for step in reference.spacing)
        settings = settings or MtxSettings(spacing=(dx, dy, dz), shape=reference.grid.shape)
        settings = replace(settings, spacing=(dx, dy, dz), shape=reference.grid.shape)
    matrices = in_plane(list(into @ affine.matrices @ back), affine, images)
    if moving.grid.shape[2] == reference.grid.shape[2] == 1:  # MIPAV opens these as 2D, and cuts a 4x4 down
        try:
            matrices = [matrix.to_2d() for matrix in matrices]
        except MatrixError:
            warn(f"{name}: MIPAV takes a single slice as 2D, and will misread this matrix, which leaves its plane.")
    # Its reader of several matrices stops at the first settings.
    return mtx.render(MtxEntry(matrix, settings if len(matrices) == 1 else None) for matrix in matrices)


def _entries(source: FileContent) -> list[MtxEntry]:
    """MIPAV also writes its own numbers, unconverted, as bare 4x4 files and as .xfm."""
    if mni.recognises(source):
        return [MtxEntry(mni.parse(source))]
    if mtx.recognises(source) or not bare.is_bare(source):
        return mtx.parse(source)
    return [MtxEntry(matrix) for matrix in bare.parse(source)]


def _sides(images: ImagePair, needed_by: str) -> tuple[MipavFrame, MipavFrame]:
    default = images.default
    known = replace(images, moving=images.moving or default, reference=images.reference or default)
    moving, reference = known.both(needed_by)
    return moving.mipav_frame(images.mipav_flip), reference.mipav_frame(images.mipav_flip)


def _stored_grid(frame: MipavFrame, settings: MtxSettings, matrix_ndim: int) -> Grid:
    grid = frame.grid
    spacing = np.array(settings.spacing) * (grid.spacing / frame.spacing)
    shape = np.array(settings.shape, dtype=np.float64)
    if 2 in (matrix_ndim, grid.ndim) or not spacing[2] or not shape[2]:
        spacing[2] = grid.spacing[2]
        shape[2] = grid.shape[2]
    return grid.resized(spacing, shape, mipav_anchor(frame.reverses_y))
