"""MRtrix's warps: positions in RAS on the fourth axis, as one deformation or as mrregister's "warpfull"."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mipaffine.errors import FormatError
from mipaffine.formats.images.mrtrix import keys_of
from mipaffine.formats.text.decoder import parse_number, split_numbers
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.matrices import matrix_from
from mipaffine.formats.warps.vector_image import FOURTH_AXIS, FieldToWrite, one_field_of, vectors_of
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.fields import position_field
from mipaffine.warps.steps import Step, WarpStep

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

# A warpfull has four fields on the grid that is halfway between its two images.
_FOUR_FIELDS = (3, 4)
_HALFWAY_TO_FIRST = 0
_SECOND_TO_HALFWAY = 3


def recognises(source: Image) -> bool:
    """A single field could hold displacements as well."""
    return is_warpfull(source)


def is_warpfull(image: Image) -> bool:
    return image.extra_shape == _FOUR_FIELDS


def read(source: Image, images: ImagePair) -> list[Step]:
    """A warpfull moves mrregister's first image onto its second, as `mrtransform -from 1` does."""
    if not is_warpfull(source):
        return [_deformation(source, source.grid)]
    to_first = _linear(source, "linear1")
    to_second = _linear(source, "linear2")
    return [
        to_first.inv(),
        _deformation(one_field_of(source, _HALFWAY_TO_FIRST), None),
        _deformation(one_field_of(source, _SECOND_TO_HALFWAY), None),
        to_second,
    ]


def render(field: FieldToWrite) -> Image:
    return field.as_image(field.vectors(), FOURTH_AXIS)


def _deformation(image: Image, reference: Grid | None) -> WarpStep:
    values = vectors_of(image, "MRtrix", FOURTH_AXIS)
    return WarpStep.of(position_field(values, image.grid.affine.inv(), half_voxel=True), reference)


def _linear(warpfull: Image, key: str) -> WorldAffine:
    """From the halfway space to one of the two images."""
    lines = keys_of(warpfull).get(key)
    if lines is None:
        raise FormatError(
            f"{warpfull.name}: it has the shape of MRtrix's warpfull, but not the key {key}, which only a .mif keeps. "
            "Give the .mif that mrregister wrote."
        )
    rows = [[parse_number(token) for token in split_numbers(line, (4,))] for line in lines]
    if len(rows) not in (3, 4) or any(len(row) != 4 or None in row for row in rows):
        raise FormatError(f"{warpfull.name}: its {key} is not three rows of four numbers. Export it again.")
    return WorldAffine(TransformSeries([matrix_from(np.array(rows, np.float64), f"{warpfull.name}: its {key}")]))
