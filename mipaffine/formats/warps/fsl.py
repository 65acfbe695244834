"""FNIRT's fields and cubic coefficients, between two images' scaled voxels. They include the affine."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mipaffine.errors import FormatError, MissingImageError, warn
from mipaffine.formats.transforms.fsl import fsl_frame_of
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.matrices import matrix_from
from mipaffine.formats.warps.vector_image import FOURTH_AXIS, FieldToWrite, header_of, intent_of, vectors_of
from mipaffine.geometry.coordinate_systems import fsl_frame
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.warps.fields import control_grid, displacement_field, position_field
from mipaffine.warps.steps import Step, WarpStep

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

# NIfTI's intent codes.
_FIELD = 2006
_CUBIC = 2007
_UNSUPPORTED = {
    2008: "DCT coefficients",
    2009: "quadratic coefficients",
    **dict.fromkeys((2016, 2017, 2018), "topup's output"),
}
_ABSOLUTE = "absolute"
"""Our intent_name for such a field, since fslpy needs the same intent code for both kinds."""

_PADDING = 3  # missing knots are zero
_MOST_EXTREME = 1e6  # a size beyond this, or below its reciprocal, is a damaged header and would overflow


class Relative:
    """Displacements, or the coefficients of a spline of them."""

    def recognises(self, source: Image) -> bool:
        code, _ = intent_of(source)
        return code == _FIELD or holds_coefficients(source)

    def read(self, source: Image, images: ImagePair) -> list[Step]:
        code, _ = intent_of(source)
        if code in _UNSUPPORTED:
            raise FormatError(
                f"{source.name}: by its intent code {code} it holds {_UNSUPPORTED[code]}, which cannot be applied "
                "here. Convert it to a field with FSL's `convertwarp`."
            )
        if code == _CUBIC:
            return [_coefficients(source, images)]
        back = _moving_frame(images, source.name).inv()
        values = vectors_of(source, "FSL", FOURTH_AXIS)
        matrix = back @ fsl_frame_of(source)
        field = displacement_field(values, source.grid.affine.inv(), "undefined", gain=back, matrix=matrix)
        return [WarpStep.of(field, source.grid)]

    def render(self, field: FieldToWrite) -> Image:
        values = field.vectors(_moving_frame(field.images, field.name), fsl_frame(field.grid, field.grid.spacing))
        return field.as_image(values, FOURTH_AXIS, _FIELD)


class Absolute:
    """Positions in the moving image's scaled voxels."""

    def recognises(self, source: Image) -> bool:
        return intent_of(source) == (_FIELD, _ABSOLUTE)

    def read(self, source: Image, images: ImagePair) -> list[Step]:
        code, _ = intent_of(source)
        if holds_coefficients(source):
            raise FormatError(
                f"{source.name}: by its intent code {code} it holds coefficients, not a field. Give it as fsl:."
            )
        back = _moving_frame(images, source.name).inv()
        field = position_field(vectors_of(source, "FSL", FOURTH_AXIS), source.grid.affine.inv(), to_world=back)
        return [WarpStep.of(field, source.grid)]

    def render(self, field: FieldToWrite) -> Image:
        values = field.vectors(_moving_frame(field.images, field.name))
        return field.as_image(values, FOURTH_AXIS, _FIELD, _ABSOLUTE)


def holds_coefficients(image: Image) -> bool:
    """Its header is then no geometry."""
    code, _ = intent_of(image)
    return code == _CUBIC or code in _UNSUPPORTED


def _moving_frame(images: ImagePair, name: str) -> TransMatrix:
    if images.moving is None:
        raise MissingImageError(f"{name}: an FSL warp needs the moving image. {images.hints[0]}")
    return fsl_frame_of(images.moving)


def _coefficients(image: Image, images: ImagePair) -> WarpStep:
    """The header holds the knot spacing, the reference's voxel size and shape, and a FLIRT matrix."""
    header = header_of(image)
    moving, reference = images.both(f"{image.name}: a file of FNIRT coefficients")
    knots = header["pixdim"][1:4].astype(np.float64)
    voxels = np.array([header[f"intent_p{n}"] for n in (1, 2, 3)], np.float64)
    has_knots = ((knots > 1) & (knots < _MOST_EXTREME)).all()
    has_voxels = ((voxels > 1 / _MOST_EXTREME) & (voxels < _MOST_EXTREME)).all()
    if not (has_knots and has_voxels):
        raise FormatError(
            f"{image.name}: its knot spacing (pixdim) of {knots.tolist()} or its voxel size (intent_p) of "
            f"{voxels.tolist()} is not supported. Convert it to a field with FSL's `convertwarp`."
        )
    shape = np.array([header[f"qoffset_{axis}"] for axis in "xyz"], np.float64)
    misfit = np.abs(reference.grid.spacing * reference.grid.shape - voxels * shape)
    if reference is not images.stand_in and (misfit > voxels + reference.grid.spacing).any():
        warn(
            f"{image.name}: it was made for another field of view than {reference.name}'s. Check the direction (inv:)."
        )
    flirt = matrix_from([header[f"srow_{axis}"] for axis in "xyz"], f"{image.name}: its sform")
    back = fsl_frame_of(moving).inv()
    scaled = fsl_frame_of(reference)
    per_knot = TransMatrix(np.diag([*1 / (knots * voxels), 1]))
    to_index = TransMatrix.from_params([1 + _PADDING] * 3) @ per_knot @ scaled
    values = np.pad(vectors_of(image, "FSL", FOURTH_AXIS), [(_PADDING, _PADDING)] * 3 + [(0, 0)])
    pull = back @ flirt.inv() @ scaled
    return WarpStep.of(control_grid(values, to_index, "unmoved", gain=back, matrix=pull), None, push=pull.inv())
