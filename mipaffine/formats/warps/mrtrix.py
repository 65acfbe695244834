"""MRtrix's deformations: positions in RAS, on the fourth axis."""

from mipaffine.errors import FormatError
from mipaffine.formats.images.image import Image
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.warps.vector_image import FOURTH_AXIS, FieldToWrite, vectors_of
from mipaffine.warps.fields import position_field
from mipaffine.warps.steps import Step, WarpStep


def read(image: Image, images: ImagePair) -> list[Step]:
    if image.extra_shape == (3, 4):
        raise FormatError(
            f"{image.name}: MRtrix's warpfull is not supported. Convert it with `warpconvert` and warpfull2deformation."
        )
    field = position_field(vectors_of(image, "MRtrix", FOURTH_AXIS), image.grid.affine.inv(), half_voxel=True)
    return [WarpStep.of(field, image.grid)]


def render(field: FieldToWrite) -> Image:
    return field.as_image(field.vectors(), FOURTH_AXIS)
