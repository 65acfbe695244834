"""DICOM's registrations: for each frame of reference, the way into the file's own, in LPS.

A Spatial Registration (PS3.3 C.20.2) holds pushes. A Deformable one (C.20.3) holds pulls: see `dicom_deformable`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mipaffine.errors import MissingImageError, warn
from mipaffine.formats.dicom.identity import starts_as_dicom
from mipaffine.formats.text.decoder import check_size
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.matrices import matrix_from
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.steps import Step, multiplied

if TYPE_CHECKING:
    from mipaffine.formats.dicom.headers import Attributes, DicomFile
    from mipaffine.formats.images.image import Image

LARGEST_FILE = 4 * 2**30  # no element can be longer
RIGID = "1.2.840.10008.5.1.4.1.1.66.1"
DEFORMABLE = "1.2.840.10008.5.1.4.1.1.66.3"


class SpatialRegistration(NamedTuple):
    """A source is named by the UID of its frame of reference, or by its item's number where that does not tell it."""

    own: str
    pushes: dict[str, Step]
    """From each source into the file's own frame of reference."""
    by_image: dict[str, str]
    """The source of each image that it names."""

    @property
    def registered(self) -> list[str]:
        """The sources that it moves."""
        return [frame for frame in self.pushes if frame != self.own] or [self.own]

    @property
    def within_own_frame(self) -> list[str]:
        """The sources that it deforms though they share its frame of reference, as the phases of a 4D CT do."""
        return [name for name in self.pushes if name != self.own and self.frame_of(name) == self.own]

    def frame_of(self, source: str) -> str | None:
        return self.pushes[source].linear.frames_of_reference[0]


def recognises(source: FileContent) -> bool:
    return starts_as_dicom(source.data)


def read(source: FileContent, images: ImagePair) -> list[Step]:
    registration = parse(source)
    start, end = _ends(registration, images, source)
    if start == end:
        warn(f"{source.path}: both images are in one frame of reference, so this registration moves nothing.")
        return [_between(_affine(TransMatrix.identity()), registration.frame_of(start), registration.frame_of(end))]
    steps = [registration.pushes[start], registration.pushes[end].inv()]
    if any(step.is_warp for step in steps):  # an identity after a field would hide that field's grid
        return [step for step in steps if step.is_warp or not step.linear.matrices[0].is_identity()]
    return list(multiplied(steps))


def _ends(registration: SpatialRegistration, images: ImagePair, source: FileContent) -> tuple[str, str]:
    """A DICOM image picks its own item. An image of another kind takes the one that is left."""
    own = registration.own
    others = registration.registered
    start = _source_of(images.moving, registration, source)
    end = _source_of(images.reference, registration, source)
    if registration.within_own_frame and start == own and end in (own, None):
        start = None  # the frames say nothing, so the file's own direction holds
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
    assert end is not None
    return start, end


def parse(source: FileContent) -> SpatialRegistration:
    from mipaffine.formats.dicom.headers import read_header, title

    if not recognises(source):
        raise source.error("this is not a DICOM file. Check the format.")
    check_size(source.path, LARGEST_FILE)
    file = read_header(source.path)
    if file.sop_class not in (RIGID, DEFORMABLE):
        raise source.error(f"this is a DICOM {file.kind}, not a Spatial Registration. Give a REG file.")
    file.require_whole()
    sequence = "RegistrationSequence" if file.sop_class == RIGID else "DeformableRegistrationSequence"
    own = file.attributes.text("FrameOfReferenceUID")
    items = file.attributes.items(sequence)
    if not own or not items:
        missing = title(sequence if own else "FrameOfReferenceUID")
        raise source.error(f"there is no {missing}; the file may be cut off. Export it again.")
    pushes: dict[str, Step] = {}
    by_image: dict[str, str] = {}
    for number, entry in enumerate(items, start=1):
        name, push = _source_in(entry, f"item {number}", file)
        earlier = pushes.setdefault(name, push)
        if earlier is not push and (earlier.is_warp or push.is_warp or earlier.linear != push.linear):
            kinds = "matrices" if file.sop_class == RIGID else "deformations"
            raise source.error(f"it gives the frame of reference {name[:64]} two {kinds}. Export one registration.")
        by_image |= {each.text("ReferencedSOPInstanceUID"): name for each in entry.items("ReferencedImageSequence")}
    return SpatialRegistration(own, {own: _between(_affine(TransMatrix.identity()), own, own)} | pushes, by_image)


def _source_in(entry: Attributes, item: str, file: DicomFile) -> tuple[str, Step]:
    """One item's name and push."""
    from mipaffine.formats.transforms.dicom_deformable import deformation_in

    own = file.attributes.text("FrameOfReferenceUID")
    place = f"{file.path}, {item}"
    if file.sop_class == RIGID:
        frame = entry.text("FrameOfReferenceUID") or item
        return frame, _between(_affine(_rigid_push(entry, item, place)), frame, own)
    frame = entry.text("SourceFrameOfReferenceUID") or item
    push = deformation_in(entry, file, place)
    moves = push.is_warp or not push.linear.matrices[0].is_identity()
    return item if frame == own and moves else frame, _between(push, frame, own)


def _rigid_push(entry: Attributes, item: str, place: str) -> TransMatrix:
    from mipaffine.formats.dicom.headers import title

    steps = [step for chain in entry.items("MatrixRegistrationSequence") for step in chain.items("MatrixSequence")]
    rows = [step.numbers("FrameOfReferenceTransformationMatrix", 16) for step in steps]
    if not rows or None in rows:
        raise entry.error(f"{item} has no {title('FrameOfReferenceTransformationMatrix')}. Export it again.")
    push = TransMatrix.identity()
    for numbers in rows:  # equation C.20.2-2: the first acts first
        push = matrix_from(np.reshape(numbers or (), (4, 4)), place) @ push
    return RAS_TO_LPS @ push @ RAS_TO_LPS


def _affine(push: TransMatrix) -> WorldAffine:
    return WorldAffine(TransformSeries([push]))


def _between(step: Step, start: str | None, end: str | None) -> Step:
    return step.with_linear(replace(step.linear, frames_of_reference=(start, end)))


def _source_of(image: Image | None, registration: SpatialRegistration, source: FileContent) -> str | None:
    """The image's frame of reference, or else the item which lists one of its slices."""
    if image is None or image.dicom is None:
        return None
    _, pushes, by_image = registration
    frame = image.dicom.frame_of_reference
    listed = (by_image[each.sop_instance] for each in image.dicom.slices if each and each.sop_instance in by_image)
    found = next(listed, None)
    if frame in pushes and found not in registration.within_own_frame:
        return frame
    if found is None:
        raise source.error(
            f"it does not register {image.name}, whose frame of reference is {frame[:64] or 'not stated'}, but "
            f"{' and '.join(each[:64] for each in list(pushes)[:4])}. Check that the file belongs to this image."
        )
    return found
