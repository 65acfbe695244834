"""FNIRT's fields and cubic coefficients, between two images' scaled voxels. They include the affine."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import FormatError, MissingImageError, warn
from mipaffine.formats.format import by_ending
from mipaffine.formats.images import NIFTI_PAIR
from mipaffine.formats.images.header_fields import NO_SPACE
from mipaffine.formats.images.nifti.header import NiftiMetadata
from mipaffine.formats.images.nifti.warp_intents import (
    FSL_ABSOLUTE,
    FSL_COEFFICIENTS,
    FSL_CUBIC,
    FSL_FIELD,
    is_fsl_absolute,
)
from mipaffine.formats.transforms.fsl import fsl_frame_of
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.matrices import matrix_from
from mipaffine.formats.warps.vector_image import FOURTH_AXIS, FieldToWrite, header_of, intent_of, vectors_of
from mipaffine.geometry.coordinate_systems import fsl_frame
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.warps.fields import control_grid, displacement_field, position_field
from mipaffine.warps.steps import Step, WarpStep

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

_PADDING = 3  # missing knots are zero
_MOST_EXTREME = 1e6  # a size beyond this, or below its reciprocal, is a damaged header and would overflow


class Relative:
    """Displacements, or the coefficients of a spline of them."""

    def recognises(self, source: Image) -> bool:
        code, _ = intent_of(source)
        return code == FSL_FIELD or code in FSL_COEFFICIENTS

    def read(self, source: Image, images: ImagePair) -> list[Step]:
        code, _ = intent_of(source)
        if code == FSL_CUBIC:
            return [_coefficients(source, images)]
        if code in FSL_COEFFICIENTS:
            raise FormatError(
                f"{source.name}: by its intent code {code} it holds {FSL_COEFFICIENTS[code]}, which cannot be applied "
                "here. Convert it to a field with FSL's `convertwarp`, or for topup use `--dfout`."
            )
        back = _moving_frame(images, source.name).inv()
        scaled, to_index, grid = _place_of(source, images)
        values = vectors_of(source, "FSL", FOURTH_AXIS)
        return [WarpStep.of(displacement_field(values, to_index, "undefined", gain=back, matrix=back @ scaled), grid)]

    def render(self, field: FieldToWrite) -> Image:
        values = field.vectors(_moving_frame(field.images, field.name), fsl_frame(field.grid, field.grid.spacing))
        return field.as_image(values, FOURTH_AXIS, FSL_FIELD)


class Absolute:
    """Positions in the moving image's scaled voxels."""

    def recognises(self, source: Image) -> bool:
        return is_fsl_absolute(source)

    def read(self, source: Image, images: ImagePair) -> list[Step]:
        code, _ = intent_of(source)
        if code in FSL_COEFFICIENTS:
            raise FormatError(
                f"{source.name}: by its intent code {code} it holds coefficients, not a field. Give it as fsl:."
            )
        back = _moving_frame(images, source.name).inv()
        _, to_index, grid = _place_of(source, images)
        return [WarpStep.of(position_field(vectors_of(source, "FSL", FOURTH_AXIS), to_index, to_world=back), grid)]

    def render(self, field: FieldToWrite) -> Image:
        values = field.vectors(_moving_frame(field.images, field.name))
        return field.as_image(values, FOURTH_AXIS, 0, FSL_ABSOLUTE)


def is_on_reference_grid(image: Image) -> bool:
    """A coefficient file's header is no geometry, and convertwarp may leave a field's without any, as Analyze does."""
    code, _ = intent_of(image)
    is_analyze = image.path and by_ending([NIFTI_PAIR], image.path) and NiftiMetadata.of(image).header is None
    return code not in FSL_COEFFICIENTS and image.space != NO_SPACE and not is_analyze


class _Place(NamedTuple):
    scaled: TransMatrix
    """From the reference's world to its scaled voxels."""
    to_index: TransMatrix
    grid: Grid | None


def _place_of(field: Image, images: ImagePair) -> _Place:
    """FSL lays a field over the reference's scaled voxels. A header with an orientation is that image's own."""
    if is_on_reference_grid(field):
        return _Place(fsl_frame_of(field), field.grid.affine.inv(), field.grid)
    _, reference = images.both(f"{field.name}: an FSL field whose header has no orientation")
    _check_field_of_view(field.name, field.stated_spacing, np.array(field.grid.shape), images)
    scaled = fsl_frame_of(reference)
    return _Place(scaled, TransMatrix.from_params(zoom=1 / field.stated_spacing) @ scaled, None)


def _check_field_of_view(name: str, voxel_size: Floats, shape: Floats, images: ImagePair) -> None:
    reference = images.reference
    if reference is None or reference is images.stand_in:
        return
    misfit = np.abs(reference.grid.spacing * reference.grid.shape - voxel_size * shape)
    if (misfit > voxel_size + reference.grid.spacing).any():
        warn(f"{name}: it was made for another field of view than {reference.name}'s. Check the direction (inv:).")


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
    _check_field_of_view(image.name, voxels, shape, images)
    flirt = matrix_from([header[f"srow_{axis}"] for axis in "xyz"], f"{image.name}: its sform")
    back = fsl_frame_of(moving).inv()
    scaled = fsl_frame_of(reference)
    per_knot = TransMatrix(np.diag([*1 / (knots * voxels), 1]))
    to_index = TransMatrix.from_params([1 + _PADDING] * 3) @ per_knot @ scaled
    values = np.pad(np.asarray(vectors_of(image, "FSL", FOURTH_AXIS)), [(_PADDING, _PADDING)] * 3 + [(0, 0)])
    pull = back @ flirt.inv() @ scaled
    return WarpStep.of(control_grid(values, to_index, "unmoved", gain=back, matrix=pull), None, push=pull.inv())
