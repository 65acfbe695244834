"""A multi-frame file as a program sees it that takes its frames as they are stored."""

from mipaffine.formats.dicom.headers import Attributes, DicomFile
from mipaffine.formats.dicom.stacks import Stack


def slices_by_frame(stack: Stack, file: DicomFile) -> dict[int, int]:
    """The slice of each of `file`'s frames. Empty unless it has several, and one in each of the grid's slices."""
    own = [[frame for frame in frames if frame.file is file] for frames in stack.slices]
    found = {frame.number: index for index, frames in enumerate(own) for frame in frames}
    is_whole = stack.levels is None and all(own) and len(found) == sum(map(len, own))  # tiles share a number
    return found if is_whole and len(found) > 1 else {}


def has_only_shared_orientation(file: DicomFile) -> bool:
    """Whether its orientation is in the shared functional groups, and nowhere else."""

    def is_in(groups: list[Attributes]) -> bool:
        return any(group.sequence("PlaneOrientationSequence") for group in groups[:1])

    attributes = file.attributes
    return (
        is_in(attributes.items("SharedFunctionalGroupsSequence"))
        and not is_in(attributes.items("PerFrameFunctionalGroupsSequence"))
        and not attributes.values("ImageOrientationPatient")
    )
