"""AFNI's _WARP files: displacements in LPS, between grids with their obliquity dropped."""

from dataclasses import replace

from mipaffine.formats.images.image import Image
from mipaffine.formats.transforms.afni import frames_of
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.warps.vector_image import FIFTH_AXIS, FOURTH_AXIS, FieldToWrite, vectors_of
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS, afni_frame
from mipaffine.warps.fields import displacement_field
from mipaffine.warps.steps import Step, WarpStep


def read(image: Image, images: ImagePair) -> list[Step]:
    values = vectors_of(image, "AFNI", FIFTH_AXIS, FOURTH_AXIS)
    moving, reference = frames_of(replace(images, reference=images.reference or image), image.name)
    to_index, back = (afni_frame(image.grid) @ image.grid.affine).inv() @ reference, moving.inv()
    field = displacement_field(values, to_index, "continued", gain=back @ RAS_TO_LPS, matrix=back @ reference)
    return [WarpStep.of(field, image.grid)]


def render(field: FieldToWrite) -> Image:
    moving, _ = frames_of(field.images, field.name)
    return field.as_image(field.vectors(RAS_TO_LPS @ moving, RAS_TO_LPS @ afni_frame(field.grid)), FIFTH_AXIS)
