"""FreeSurfer's and SynthMorph's warps: MGH files whose tags give the kind of vector and both images' grids."""

from __future__ import annotations

import struct
from enum import IntEnum

import numpy as np

from mipaffine.errors import FormatError
from mipaffine.formats.images import mgh
from mipaffine.formats.images.image import Image, damaged, grid_of
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.warps import world
from mipaffine.formats.warps.vector_image import FOURTH_AXIS, intent_of, vectors_of
from mipaffine.geometry.grid import Grid
from mipaffine.warps.fields import displacement_field, position_field
from mipaffine.warps.steps import Step, WarpStep

_KIND_TAG = 13
_KIND = struct.Struct(">12x2i")  # after the tag's number and length: the kind, and the spacing of the nodes


class _Kind(IntEnum):
    VOXEL_POSITIONS = 0
    VOXEL_DISPLACEMENTS = 1
    RAS_POSITIONS = 2
    RAS_DISPLACEMENTS = 3


def recognises(source: Image) -> bool:
    return isinstance(source.source_metadata, mgh.MghMetadata) and source.source_metadata.is_warp


def read(source: Image, images: ImagePair) -> list[Step]:
    metadata = source.source_metadata
    if not (isinstance(metadata, mgh.MghMetadata) and metadata.is_warp):
        return _without_tags(source, images)
    if metadata.is_inverse_warp:
        raise FormatError(
            f"{source.name}: FreeSurfer's inverse warp maps are not supported. Give the forward warp with inv:, or "
            "convert it with `mri_warp_convert`."
        )
    tags = dict(metadata.tags)
    if len(tags.get(_KIND_TAG, b"")) < _KIND.size or mgh.WARP_GRIDS_TAG not in tags:
        raise damaged(source.name, "the tags that give the warp's kind and its two grids are missing")
    kind = _kind(tags[_KIND_TAG], source.name)
    moving, reference = _grids(tags[mgh.WARP_GRIDS_TAG], source)
    values = vectors_of(source, "FreeSurfer", FOURTH_AXIS)

    to_index = reference.affine.inv()
    to_world = np.eye(4)
    start = np.eye(4)
    if kind in (_Kind.VOXEL_POSITIONS, _Kind.VOXEL_DISPLACEMENTS):
        if moving is None:
            raise FormatError(
                f"{source.name}: its vectors count the moving image's voxels, but its record of that grid is marked "
                "as not valid. Export it again."
            )
        to_world = np.asarray(moving.affine)
        start = to_world @ np.asarray(to_index)
    if kind in (_Kind.VOXEL_POSITIONS, _Kind.RAS_POSITIONS):
        field = position_field(values, to_index, to_world=to_world, half_voxel=True)
    else:
        field = displacement_field(values, to_index, "undefined", gain=to_world, matrix=start, half_voxel=True)
    return [WarpStep.of(field, reference, moving)]


def _without_tags(source: Image, images: ImagePair) -> list[Step]:
    """As NIfTI, FreeSurfer saves displacements in RAS, and its intent says so."""
    code, _ = intent_of(source)
    if code != world.RAS_VECTORS:
        raise FormatError(
            f"{source.name}: its header does not mark it as one of FreeSurfer's warps, so the kind of its vectors is "
            "unknown. If they are displacements in RAS, as older SynthMorph wrote, give it as ras:."
        )
    return world.Ras().read(source, images)


def _kind(tag: bytes, name: str) -> _Kind:
    code, spacing = _KIND.unpack_from(tag)
    if code not in tuple(_Kind) or spacing > 1:
        raise FormatError(
            f"{name}: its data format of {code} or its node spacing of {spacing} is not supported. Convert it with "
            "`mri_warp_convert --outitk`."
        )
    return _Kind(code)


def _grids(tag: bytes, source: Image) -> tuple[Grid | None, Grid]:
    """The moving image's and the reference's. The axes in this tag need not be square, so it holds any shear too."""
    moving, reference = (
        grid_of(source.name, tuple(each["dims"].tolist()), mgh.stated_affine(each)) if each["valid"] else None
        for each in np.frombuffer(tag[-2 * mgh.WARP_GRID.itemsize :], mgh.WARP_GRID)
    )
    if reference and reference.shape != source.grid.shape:
        raise FormatError(
            f"{source.name}: it has {source.grid.shape} vectors for a reference of {reference.shape} voxels. Convert "
            "it with `mri_warp_convert --outitk`."
        )
    return moving, reference or source.grid
