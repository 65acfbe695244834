"""A VOI file's path, image and space of points, as every format is given them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from mipaffine.errors import FormatError, MissingImageError
from mipaffine.formats.text import decoder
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


@dataclass(frozen=True)
class VoiFile:
    path: Path
    image: Image | None = None
    """The image that the VOI lies on."""
    space: str | None = None
    """The space of points in a file that declares none; on writing, the space to write them in."""
    mipav_flip: bool = True

    def read_text(self) -> str:
        content = decoder.decode(decoder.read_bytes(self.path, LARGEST_FILE), self.path)
        for limit in _COUNT_LIMITS:
            decoder.check_count(self.path, content, *limit)
        if not content.strip():
            raise self.error("the file is empty. Export it again.")
        return content

    def error(self, problem: str) -> FormatError:
        return FormatError(f"{self.path}: {problem}")

    def require_image(self, reason: str) -> Image:
        if self.image is None:
            raise MissingImageError(f"{self.path}: {reason}, so it needs its image. Give it with --image.")
        return self.image

    def declared_space(self, spellings: Sequence[str]) -> str:
        """The one space that the file's declarations and the caller agree on."""
        spaces = set()
        for spelling in spellings:
            if (space := _SPELLINGS.get("".join(filter(str.isalnum, spelling.lower())))) is None:
                raise self.error(f"unknown coordinate system {spelling[:40]!r}. Declare RAS, LPS or voxel.")
            spaces.add(space)
        spaces |= {self.space} if self.space else set()
        if not spaces:
            raise self.error(
                "nothing says in which space these points are, and a guess could mirror them. "
                "Give --points-space ras, lps or voxel."
            )
        if len(spaces) > 1:
            raise self.error(f"the points are declared to be in {' and in '.join(sorted(spaces))}. Keep one.")
        return spaces.pop()

    def to_world(self, space: str) -> TransMatrix:
        if space == "voxel":
            return self.require_image("the file holds voxel indices").grid.affine
        return RAS_TO_LPS if space == "lps" else TransMatrix.identity()
