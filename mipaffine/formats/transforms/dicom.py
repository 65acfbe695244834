"""DICOM's Spatial Registration (C.20.2): for each frame of reference, a push in LPS into the file's own."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mipaffine.errors import MissingImageError, warn
from mipaffine.formats.dicom.marks import starts_as_dicom
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.parsing import matrix_from
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

_RIGID, _DEFORMABLE = "1.2.840.10008.5.1.4.1.1.66.1", "1.2.840.10008.5.1.4.1.1.66.3"


def recognises(source: FileContent) -> bool:
    return starts_as_dicom(source.data)


def read(source: FileContent, images: ImagePair) -> WorldAffine:
    """A DICOM image picks its own item. An image of another kind takes the one that is left."""
    own, pushes, by_image = parse(source)
    start, end = (_frame_of(image, pushes, by_image, source) for image in (images.moving, images.reference))
    others = [frame for frame in pushes if frame != own] or [own]
    if start == own and images.reference is None and others != [own]:
        raise MissingImageError(
            f"{source.path}: {images.moving and images.moving.name} is in this registration's own frame of "
            f"reference, so the other image is needed. {images.hints[1]} Or go the other way, with inv:."
        )
    if start is None or end is None:
        known = start or end
        left = [own] if known not in (None, own) else others
        if len(left) > 1:
            raise MissingImageError(
                f"{source.path}: it registers {len(left)} frames of reference, and only a DICOM image says which is "
                f"meant. {images.hints[start is not None]}"
            )
        start, end = (left[0], end or own) if start is None else (start, left[0])
    if start == end:
        warn(f"{source.path}: both images are in one frame of reference, so this registration moves nothing.")
    push = RAS_TO_LPS @ pushes[end].inv() @ pushes[start] @ RAS_TO_LPS
    return WorldAffine(TransformSeries([push]), frames_of_reference=(start, end))


def parse(source: FileContent) -> tuple[str, dict[str, TransMatrix], dict[str, str]]:
    """The file's own frame of reference, each frame's push into it, and the frame of each image that it names."""
    from mipaffine.formats.dicom.headers import parsing, read_header, title

    if not recognises(source):
        raise source.error("this is not a DICOM file. Check the format.")
    file = read_header(source.path)
    with parsing(source.path):
        if file.sop_class == _DEFORMABLE:
            raise source.error(
                "a Deformable Spatial Registration is nonlinear, and only affine transforms are supported."
            )
        if file.sop_class != _RIGID:
            raise source.error(f"this is a DICOM {file.kind}, not a Spatial Registration. Give a REG file.")
        file.require_whole()
        own, items = file.attributes.text("FrameOfReferenceUID"), file.attributes.items("RegistrationSequence")
        if not own or not items:
            missing = title("RegistrationSequence" if own else "FrameOfReferenceUID")
            raise source.error(f"there is no {missing}; the file may be cut off. Export it again.")
        pushes: dict[str, TransMatrix] = {}
        by_image: dict[str, str] = {}
        for number, entry in enumerate(items, start=1):
            frame, place = entry.text("FrameOfReferenceUID") or f"item {number}", f"{source.path}, item {number}"
            steps = [s for chain in entry.items("MatrixRegistrationSequence") for s in chain.items("MatrixSequence")]
            rows = [step.numbers("FrameOfReferenceTransformationMatrix", 16) for step in steps]
            if not rows or None in rows:
                raise source.error(
                    f"item {number} has no {title('FrameOfReferenceTransformationMatrix')}. Export it again."
                )
            push = TransMatrix.identity()
            for numbers in rows:  # equation C.20.2-2: the first acts first
                push = matrix_from(np.reshape(numbers or (), (4, 4)), place) @ push
            if pushes.setdefault(frame, push) != push:
                raise source.error(
                    f"it gives the frame of reference {frame[:64]} two matrices. Export one registration."
                )
            by_image |= {
                each.text("ReferencedSOPInstanceUID"): frame for each in entry.items("ReferencedImageSequence")
            }
    return own, {own: TransMatrix.identity()} | pushes, by_image


def _frame_of(
    image: Image | None, pushes: dict[str, TransMatrix], by_image: dict[str, str], source: FileContent
) -> str | None:
    if image is None or image.dicom is None:
        return None
    frame = image.dicom.frame_of_reference
    named = (by_image[each.sop_instance] for each in image.dicom.slices if each and each.sop_instance in by_image)
    if (found := next(named, frame) if frame not in pushes else frame) not in pushes:
        raise source.error(
            f"it does not register {image.name}, whose frame of reference is {frame[:64] or 'not stated'}, but "
            f"{' and '.join(each[:64] for each in list(pushes)[:4])}. Check that the file belongs to this image."
        )
    return found
