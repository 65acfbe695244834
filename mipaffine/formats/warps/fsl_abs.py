"""FSL's absolute fields: positions in the moving image's scaled voxels."""

from mipaffine.errors import FormatError
from mipaffine.formats.images.image import Image
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.warps.fsl import ABSOLUTE, FIELD, moving_frame
from mipaffine.formats.warps.vector_image import FOURTH_AXIS, FieldToWrite, intent_of, vectors_of
from mipaffine.warps.fields import position_field
from mipaffine.warps.steps import Step, WarpStep


def read(image: Image, images: ImagePair) -> list[Step]:
    if (code := intent_of(image)[0]) > FIELD:
        raise FormatError(
            f"{image.name}: by its intent code {code} it holds coefficients, not a field. Give it as fsl:."
        )
    back = moving_frame(images, image.name).inv()
    field = position_field(vectors_of(image, "FSL", FOURTH_AXIS), image.grid.affine.inv(), to_world=back)
    return [WarpStep.of(field, image.grid)]


def render(field: FieldToWrite) -> Image:
    return field.as_image(field.vectors(moving_frame(field.images, field.name)), FOURTH_AXIS, FIELD, ABSOLUTE)
