"""MIPAV's matrices: pushes in voxel index times spacing, in the file's units."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import MatrixError, warn
from mipaffine.formats.mipav_releases import as_read_by, needs_mark, report_if_moved
from mipaffine.formats.transforms import bare, mni, mtx
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.mtx import MtxEntry
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.mipav_frame import MipavFrame
from mipaffine.geometry.mtx_settings import MtxSettings
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.steps import Step

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image


def recognises(source: FileContent) -> bool:
    return mtx.recognises(source)


def read(source: FileContent, images: ImagePair) -> list[Step]:
    entries = _entries(source)
    ends = _ends(images, f"{source.path}: a MIPAV matrix")
    moving, reference = (image.mipav_frame(images.mipav_flip) for image in ends)
    matrices = _in_world(entries, moving, reference)
    if mtx.is_from_an_earlier_release(source, entries):
        _report_other_meaning(source, entries, matrices[0], ends, images.mipav_flip)
    matrix, settings = entries[0]
    grid = _stored_grid(reference, settings, matrix.ndim) if settings else None
    planar = all(entry.matrix.ndim == 2 for entry in entries)
    return [WorldAffine(matrices, reference=grid, settings=settings, planar=planar)]


def render(affine: WorldAffine, images: ImagePair, name: str) -> str:
    ends = _ends(images, f"{name}: a MIPAV matrix")
    moving, reference = (image.mipav_frame(images.mipav_flip) for image in ends)
    matrices = list(reference.to_scaled_voxels() @ affine.matrices @ moving.to_scaled_voxels().inv())
    if moving.is_2d and reference.is_2d:
        matrices = _in_plane(matrices, name)
    elif moving.stacks_volumes:  # it needs a 4x4 that keeps them apart
        matrices = [matrix.to_3d() for matrix in _in_plane(matrices, name)]

    settings = affine.settings
    if images.reference:  # so that MIPAV resamples onto the reference's grid
        settings = settings or MtxSettings(spacing=(1, 1, 1), shape=reference.grid.shape)
        settings = with_spacing(replace(settings, shape=reference.grid.shape), reference.spacing)
    # Its reader of several matrices stops at the first settings. A grid of one slice would cut stacked volumes off.
    if len(matrices) > 1 or moving.stacks_volumes:
        settings = None
    marked = any(needs_mark(image, images.mipav_flip) for image in ends)
    return mtx.render((MtxEntry(matrix, settings) for matrix in matrices), marked=marked)


def with_spacing(settings: MtxSettings, spacing: Floats) -> MtxSettings:
    """In as many digits as MIPAV keeps."""
    dx, dy, dz = (float(str(np.float32(step))) for step in spacing)
    return replace(settings, spacing=(dx, dy, dz))


def _in_plane(matrices: list[TransMatrix], name: str) -> list[TransMatrix]:
    try:
        return [matrix.to_2d() for matrix in matrices]
    except MatrixError:
        warn(f"{name}: MIPAV gives a single slice no depth, and will misread this matrix, which leaves its plane.")
        return matrices


def _in_world(entries: list[MtxEntry], moving: MipavFrame, reference: MipavFrame) -> TransformSeries:
    into = moving.to_scaled_voxels()
    back = reference.to_scaled_voxels().inv()
    return TransformSeries(back @ entry.matrix.to_3d() @ into for entry in entries)


def _report_other_meaning(
    source: FileContent, entries: list[MtxEntry], push: TransMatrix, ends: tuple[Image, Image], flip: bool
) -> None:
    moving, reference = ends
    (former,) = _in_world(entries, *(as_read_by("0.2", image).mipav_frame(flip) for image in ends))
    corners = moving.grid.corners()
    report_if_moved(source.path, push.apply(corners), former.apply(corners), moving, reference)


def _entries(source: FileContent) -> list[MtxEntry]:
    """MIPAV also writes its own numbers, unconverted, as bare 4x4 files and as .xfm."""
    if mni.recognises(source):
        return [MtxEntry(mni.parse(source))]
    if mtx.recognises(source) or not bare.is_bare(source):
        return mtx.parse(source)
    return [MtxEntry(matrix) for matrix in bare.parse(source)]


def _ends(images: ImagePair, needed_by: str) -> tuple[Image, Image]:
    default = images.default
    known = replace(images, moving=images.moving or default, reference=images.reference or default)
    return known.both(needed_by)


def _stored_grid(frame: MipavFrame, settings: MtxSettings, matrix_ndim: int) -> Grid:
    grid = frame.grid
    spacing = np.array(settings.spacing) * (grid.spacing / frame.spacing)
    shape = np.array(settings.shape, dtype=np.float64)
    if 2 in (matrix_ndim, grid.ndim) or frame.stacks_volumes or not spacing[2] or not shape[2]:
        spacing[2] = grid.spacing[2]
        shape[2] = grid.shape[2]
    return grid.resized(spacing, shape, frame.anchor)
