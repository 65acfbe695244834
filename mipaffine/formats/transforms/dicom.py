"""DICOM's Spatial Registration (C.20.2): for each frame of reference, a push in LPS into the file's own."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mipaffine.errors import MissingImageError, warn
from mipaffine.formats.dicom.identity import starts_as_dicom
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.matrices import matrix_from
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.steps import Step

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

_RIGID = "1.2.840.10008.5.1.4.1.1.66.1"
_DEFORMABLE = "1.2.840.10008.5.1.4.1.1.66.3"


class SpatialRegistration(NamedTuple):
    """Frames of reference are named by their UIDs."""

    own: str
    pushes: dict[str, TransMatrix]
    """From each frame of reference into the file's own, in LPS."""
    by_image: dict[str, str]
    """The frame of reference of each image that it names."""

    @property
    def registered(self) -> list[str]:
        """The frames of reference that it moves."""
        return [frame for frame in self.pushes if frame != self.own] or [self.own]


def recognises(source: FileContent) -> bool:
    return starts_as_dicom(source.data)


def read(source: FileContent, images: ImagePair) -> list[Step]:
    """A DICOM image picks its own item. An image of another kind takes the one that is left."""
    registration = parse(source)
    own = registration.own
    others = registration.registered
    start = _frame_of_reference(images.moving, registration, source)
    end = _frame_of_reference(images.reference, registration, source)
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
        if start is None:
            start = left[0]
            end = end or own
        else:
            end = left[0]
    if start == end:
        warn(f"{source.path}: both images are in one frame of reference, so this registration moves nothing.")
    push = RAS_TO_LPS @ registration.pushes[end].inv() @ registration.pushes[start] @ RAS_TO_LPS
    return [WorldAffine(TransformSeries([push]), frames_of_reference=(start, end))]


def parse(source: FileContent) -> SpatialRegistration:
    from mipaffine.formats.dicom.headers import read_header, title

    if not recognises(source):
        raise source.error("this is not a DICOM file. Check the format.")
    file = read_header(source.path)
    if file.sop_class == _DEFORMABLE:
        raise source.error("a Deformable Spatial Registration is nonlinear, and only affine transforms are supported.")
    if file.sop_class != _RIGID:
        raise source.error(f"this is a DICOM {file.kind}, not a Spatial Registration. Give a REG file.")
    file.require_whole()
    own = file.attributes.text("FrameOfReferenceUID")
    items = file.attributes.items("RegistrationSequence")
    if not own or not items:
        missing = title("RegistrationSequence" if own else "FrameOfReferenceUID")
        raise source.error(f"there is no {missing}; the file may be cut off. Export it again.")
    pushes: dict[str, TransMatrix] = {}
    by_image: dict[str, str] = {}
    for number, entry in enumerate(items, start=1):
        frame = entry.text("FrameOfReferenceUID") or f"item {number}"
        place = f"{source.path}, item {number}"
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
            raise source.error(f"it gives the frame of reference {frame[:64]} two matrices. Export one registration.")
        by_image |= {each.text("ReferencedSOPInstanceUID"): frame for each in entry.items("ReferencedImageSequence")}
    return SpatialRegistration(own, {own: TransMatrix.identity()} | pushes, by_image)


def _frame_of_reference(image: Image | None, registration: SpatialRegistration, source: FileContent) -> str | None:
    """The image's own, or else that of the item which lists one of its slices."""
    if image is None or image.dicom is None:
        return None
    _, pushes, by_image = registration
    frame = image.dicom.frame_of_reference
    if frame in pushes:
        return frame
    listed = (by_image[each.sop_instance] for each in image.dicom.slices if each and each.sop_instance in by_image)
    found = next(listed, None)
    if found is None:
        raise source.error(
            f"it does not register {image.name}, whose frame of reference is {frame[:64] or 'not stated'}, but "
            f"{' and '.join(each[:64] for each in list(pushes)[:4])}. Check that the file belongs to this image."
        )
    return found
