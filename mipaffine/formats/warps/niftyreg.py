"""NiftyReg's deformations, displacements and control points, in RAS. Past the edge, its displacement goes on."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mipaffine.errors import FormatError
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.warps.itk import VECTORS
from mipaffine.formats.warps.vector_image import FIFTH_AXIS, IN_A_PLANE, FieldToWrite, header_of, intent_of, vectors_of
from mipaffine.warps.fields import as_displacements, control_grid, displacement_field
from mipaffine.warps.steps import Step, WarpStep

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

INTENT_NAME = "NREG_TRANS"

_DEFORMATION, _DISPLACEMENT, _CUBIC_GRID = range(3)
_PADDING = 3


def read(image: Image, images: ImagePair) -> list[Step]:
    if intent_of(image)[1] != INTENT_NAME:
        raise FormatError(
            f"{image.name}: its intent_name is not {INTENT_NAME}, so it does not say which of NiftyReg's kinds it is. "
            "Check the prefix, or give the file as NiftyReg wrote it."
        )
    if (kind := float(header_of(image)["intent_p1"])) not in (_DEFORMATION, _DISPLACEMENT, _CUBIC_GRID):
        raise FormatError(
            f"{image.name}: by its intent_p1 of {kind:g}, it holds velocities or a linear grid, which are not "
            "supported. Convert it with `reg_transform -def`."
        )
    values, affine = vectors_of(image, "NiftyReg", FIFTH_AXIS, IN_A_PLANE), image.grid.affine
    if kind != _DISPLACEMENT:
        values = as_displacements(values, affine)
    if kind != _CUBIC_GRID:
        return [WarpStep.of(displacement_field(values, affine.inv(), "continued"), image.grid)]
    widths = np.array([_PADDING, _PADDING, _PADDING * (values.shape[3] == 3), 0])
    padded = np.pad(values, widths[:, None].repeat(2, axis=1), "edge")
    return [WarpStep.of(control_grid(padded, affine.translate(*-widths[:3]).inv(), "continued"), None)]


def render(field: FieldToWrite) -> Image:
    layout = IN_A_PLANE if field.grid.ndim == 2 else FIFTH_AXIS
    return field.as_image(field.vectors()[..., : layout[1]], layout, VECTORS, INTENT_NAME)
