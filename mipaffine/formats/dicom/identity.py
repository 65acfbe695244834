"""Who and what a series is: all that another object needs in order to refer to it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from pydicom import Dataset


class SliceReference(NamedTuple):
    sop_class: str
    sop_instance: str
    frame: int | None = None
    """From 1, in a multi-frame image."""


@dataclass(frozen=True, eq=False)
class SeriesIdentity:
    header: "Dataset"
    """With its patient and study."""
    uid: str
    frame_of_reference: str
    slices: list[SliceReference | None]
    """Those of the first volume, in the order of its third axis."""
    volumes: Any = None
    """For a series that was read, each volume's frames."""
