"""Tell a DICOM file by its first bytes, and a series by its UIDs. Neither needs pydicom, which is slow to load."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from mipaffine._support.records import record
from mipaffine.errors import accessing

MARK_ENDS = 132


def has_mark(start: bytes) -> bool:
    return start[128:MARK_ENDS] == b"DICM"


def starts_as_dicom(start: bytes) -> bool:
    """With the mark, or bare, as old archives and planning systems write: an early element of group 2 or 8."""
    is_short = start[4:6].isalpha() or start[5:8] == bytes(3)
    return has_mark(start) or (start[:2] in (b"\2\0", b"\x08\0") and start[3:4] == b"\0" and is_short)


def is_dicom_file(path: Path) -> bool:
    with accessing(path):
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return starts_as_dicom(file.read(MARK_ENDS))


if TYPE_CHECKING:
    from pydicom import Dataset


class SliceReference(NamedTuple):
    sop_class: str
    sop_instance: str
    frame: int | None = None
    """From 1, in a multi-frame image."""


@record
class SeriesIdentity:
    header: "Dataset"
    """With its patient and study."""
    uid: str
    frame_of_reference: str
    slices: list[SliceReference | None]
    """Those of the first volume, in the order of its third axis."""
    volumes: Any = None
    """For a series that was read, each volume's frames."""
