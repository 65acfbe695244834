"""A VOI file's path, image and space of points, as every format is given them; and how a reader refuses one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mipaffine._support.records import record
from mipaffine.errors import FormatError, MissingImageError, OptionError, option
from mipaffine.formats.text import decoder
from mipaffine.formats.vois import format_named_by
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS
from mipaffine.geometry.matrix import TransMatrix

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

LARGEST_FILE = 512 * 2**20

_COUNT_LIMITS = (("\n", 10**7, "lines"), ("<[{", 10**7, "tags or brackets"), (",;\t|", 10**8, "cells"))
_SPELLINGS = {
    **dict.fromkeys(("ras", "0", "rightanteriorsuperior"), "ras"),
    **dict.fromkeys(("lps", "1", "leftposteriorsuperior"), "lps"),
    **dict.fromkeys(("voxel", "voxels", "ijk", "2", "index"), "voxel"),
}


@record
class VoiFile:
    path: Path
    image: Image | None = None
    """The image that the VOI lies on."""
    space: str | None = None
    """The space of points in a file that declares none; on writing, the space to write them in."""
    mipav_flip: bool = True

    @property
    def only_in_slices(self) -> bool:
        """Whether the format that its name gives holds contours only in the image's slices."""
        row = format_named_by(self.path)
        return row is not None and row.only_in_slices

    @property
    def refers_to_series(self) -> bool:
        """Whether that format names the DICOM series that it lies on."""
        row = format_named_by(self.path)
        return row is not None and row.refers_to_series

    def read_text(self) -> str:
        content = decoder.decode(decoder.read_bytes(self.path, LARGEST_FILE), self.path)
        for limit in _COUNT_LIMITS:
            decoder.check_count(self.path, content, *limit)
        if not content or content.isspace():
            raise self.error("the file is empty. Export it again.")
        return content

    def error(self, problem: str) -> FormatError:
        return FormatError(f"{self.path}: {problem}")

    def require_image(self, reason: str) -> Image:
        if self.image is None:
            raise MissingImageError(f"{self.path}: {reason}, so it needs its image. Give it with {option('image')}.")
        return self.image

    def declared_space(self, spellings: Sequence[str]) -> str:
        """The one space that the file's declarations and the caller agree on."""
        spaces = set()
        for spelling in spellings:
            space = _SPELLINGS.get("".join(filter(str.isalnum, spelling.lower())))
            if space is None:
                raise self.error(f"unknown coordinate system {spelling[:40]!r}. Declare RAS, LPS or voxel.")
            spaces.add(space)
        if self.space:
            spaces.add(self.space)
        if not spaces:
            raise self.error(
                "nothing says in which space these points are, and a guess could mirror them. "
                f"Give {option('points_space')} ras, lps or voxel."
            )
        if len(spaces) > 1:
            raise self.error(f"the points are declared to be in {' and in '.join(sorted(spaces))}. Keep one.")
        return spaces.pop()

    def to_world(self, space: str) -> TransMatrix:
        if space == "voxel":
            return self.require_image("the file holds voxel indices").grid.affine
        return RAS_TO_LPS if space == "lps" else TransMatrix.identity()


@contextmanager
def located(place: object) -> Iterator[None]:
    """Turn the model's refusal of a curve into an error that says where it stands."""
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            yield
    except OptionError as error:
        raise FormatError(f"{place}: {error} Correct the file.") from None


def color_from(values: Sequence[float], place: object) -> tuple[int, int, int]:
    if len(values) != 3 or not all(0 <= value <= 255 for value in values):
        raise FormatError(f"{place}: a colour is three numbers from 0 to 255. Correct the file.")
    return round(values[0]), round(values[1]), round(values[2])
