"""SPM's y_ files: positions in RAS, on the fifth axis."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.warps.itk import VECTORS
from mipaffine.formats.warps.vector_image import FIFTH_AXIS, FieldToWrite, vectors_of
from mipaffine.warps.fields import position_field
from mipaffine.warps.steps import Step, WarpStep

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

INTENT_NAME = "Mapping"


def read(image: Image, images: ImagePair) -> list[Step]:
    return [WarpStep.of(position_field(vectors_of(image, "SPM", FIFTH_AXIS), image.grid.affine.inv()), image.grid)]


def render(field: FieldToWrite) -> Image:
    return field.as_image(field.vectors(), FIFTH_AXIS, VECTORS, INTENT_NAME)
