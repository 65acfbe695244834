"""FNIRT's relative fields and cubic coefficients, between two images' scaled voxels. They include the affine."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mipaffine.errors import FormatError, MissingImageError, warn
from mipaffine.formats.transforms.fsl import frame_of
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.parsing import matrix_from
from mipaffine.formats.warps.vector_image import FOURTH_AXIS, FieldToWrite, header_of, intent_of, vectors_of
from mipaffine.geometry.coordinate_systems import fsl_frame
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.warps.fields import control_grid, displacement_field
from mipaffine.warps.steps import Step, WarpStep

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

FIELD, CUBIC = 2006, 2007
ABSOLUTE = "absolute"
"""Our intent_name for such a field, since fslpy needs the same intent code for both kinds."""
UNSUPPORTED = {2008: "DCT coefficients", 2009: "quadratic coefficients"} | dict.fromkeys(
    range(2016, 2019), "topup's output"
)

_PADDING = 3  # missing knots are zero


def read(image: Image, images: ImagePair) -> list[Step]:
    if (code := intent_of(image)[0]) in UNSUPPORTED:
        raise FormatError(
            f"{image.name}: by its intent code {code} it holds {UNSUPPORTED[code]}, which cannot be applied here. "
            "Convert it to a field with FSL's `convertwarp`."
        )
    if code == CUBIC:
        return [_coefficients(image, images)]
    back = moving_frame(images, image.name).inv()
    values, matrix = vectors_of(image, "FSL", FOURTH_AXIS), back @ frame_of(image)
    field = displacement_field(values, image.grid.affine.inv(), "undefined", gain=back, matrix=matrix)
    return [WarpStep.of(field, image.grid)]


def render(field: FieldToWrite) -> Image:
    values = field.vectors(moving_frame(field.images, field.name), fsl_frame(field.grid, field.grid.spacing))
    return field.as_image(values, FOURTH_AXIS, FIELD)


def moving_frame(images: ImagePair, name: str) -> TransMatrix:
    if images.moving is None:
        raise MissingImageError(f"{name}: an FSL warp needs the moving image. {images.hints[0]}")
    return frame_of(images.moving)


def _coefficients(image: Image, images: ImagePair) -> WarpStep:
    """The header is no geometry: it holds the knot spacing, the reference's voxels and shape, and a FLIRT matrix."""
    header, (moving, reference) = header_of(image), images.both(f"{image.name}: a file of FNIRT coefficients")
    knots = header["pixdim"][1:4].astype(np.float64)
    voxels = np.array([header[f"intent_p{n}"] for n in (1, 2, 3)], np.float64)
    if not ((knots > 1) & (knots < 1e6) & (voxels > 1e-6) & (voxels < 1e6)).all():
        raise FormatError(
            f"{image.name}: its knot spacing (pixdim) of {knots.tolist()} or its voxel size (intent_p) of "
            f"{voxels.tolist()} is not supported. Convert it to a field with FSL's `convertwarp`."
        )
    shape = np.array([header[f"qoffset_{axis}"] for axis in "xyz"], np.float64)
    extent = reference.grid.spacing * reference.grid.shape
    if reference is not images.stand_in and (np.abs(extent - voxels * shape) > voxels + reference.grid.spacing).any():
        warn(
            f"{image.name}: it was made for another field of view than {reference.name}'s. Check the direction (inv:)."
        )
    flirt = matrix_from([header[f"srow_{axis}"] for axis in "xyz"], f"{image.name}: its sform")
    back, scaled = frame_of(moving).inv(), frame_of(reference)
    to_index = TransMatrix.from_params([1 + _PADDING] * 3) @ TransMatrix(np.diag([*1 / (knots * voxels), 1])) @ scaled
    values = np.pad(vectors_of(image, "FSL", FOURTH_AXIS), [(_PADDING, _PADDING)] * 3 + [(0, 0)])
    pull = back @ flirt.inv() @ scaled
    return WarpStep.of(control_grid(values, to_index, "unmoved", gain=back, matrix=pull), None, push=pull.inv())
