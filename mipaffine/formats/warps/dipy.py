"""DIPY's mappings, from write_mapping and dipy_align_syn: two fields of displacements in RAS, on the static grid."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mipaffine.errors import FormatError, option, warn
from mipaffine.formats.images.image import Image, grid_of
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.warps.vector_image import FOURTH_AXIS, intent_of, one_field_of, vectors_of
from mipaffine.geometry.grid import Grid
from mipaffine.warps.fields import displacement_field
from mipaffine.warps.steps import Step, WarpStep

_TWO_FIELDS = (3, 2)
_BACKWARD = 1  # the one by which `mapping.transform` samples the moving image


def recognises(source: Image) -> bool:
    return source.extra_shape == _TWO_FIELDS and intent_of(source) == (0, "")


def read(source: Image, images: ImagePair) -> list[Step]:
    if source.extra_shape != _TWO_FIELDS:
        raise FormatError(
            f"{source.name}: DIPY's mappings have the shape (X, Y, Z, 3, 2), and this image is {source.shape}. "
            "Check the path and the prefix."
        )
    grid = _static_grid(source, images.reference)
    values = vectors_of(replace(one_field_of(source, _BACKWARD), grid=grid), "DIPY", FOURTH_AXIS)
    warn(
        f"{source.name}: DIPY does not save a mapping's prealign matrix. If the registration had one, save it as "
        f"text, and give {option('transform', 'inv:ras:prealign.txt')} before this file."
    )
    return [WarpStep.of(displacement_field(values, grid.affine.inv(), "unmoved", half_voxel=True), grid)]


def _static_grid(source: Image, reference: Image | None) -> Grid:
    """DIPY saves the inverse of the affine. A script that saved the affine itself shows by matching the reference."""
    if reference and reference.grid.matches(source.grid):
        return source.grid
    return grid_of(source.name, source.grid.shape, np.asarray(source.grid.affine.inv()))
