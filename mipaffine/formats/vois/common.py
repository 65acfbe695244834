"""What every VOI format is given."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mipaffine._types import Floats
from mipaffine.errors import FormatError, MissingImageError, OptionError, warn
from mipaffine.formats import text
from mipaffine.geometry.frames import RAS_TO_LPS
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.voi.model import Voi
from mipaffine.voi.slices import skips_slices, slice_numbers

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

LARGEST_FILE = 512 * 2**20
POINT_SPACES = ("ras", "lps", "voxel")

_COUNT_LIMITS = (("\n", 10**7, "lines"), ("<[{", 10**7, "tags or brackets"), (",;\t|", 10**8, "cells"))
_SPELLINGS = {
    **dict.fromkeys(("ras", "0", "rightanteriorsuperior"), "ras"),
    **dict.fromkeys(("lps", "1", "leftposteriorsuperior"), "lps"),
    **dict.fromkeys(("voxel", "voxels", "ijk", "2", "index"), "voxel"),
}


@dataclass(frozen=True)
class Context:
    path: Path
    image: Image | None = None
    """The image that the VOI lies on."""
    space: str | None = None
    """The space of points in a file that declares none; on writing, the space to write them in."""
    mipav_flip: bool = True

    def read_text(self) -> str:
        content = text.decode(text.read_bytes(self.path, LARGEST_FILE), self.path)
        for limit in _COUNT_LIMITS:
            text.check_count(self.path, content, *limit)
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


def in_slices(voi: Voi, context: Context, image: Image, tolerance: float) -> Voi:
    """For a format that needs slices: the VOI, resliced if its contours do not lie in each of the image's."""
    from mipaffine.voi.trace import resliced

    if slice_numbers(voi.contours(), image.grid, tolerance) is not None and not skips_slices(voi, image.grid):
        return voi
    warn(f"{context.path}: this format needs contours in the image's slices, so VOI {voi.name!r} was resliced.")
    return resliced(voi, image.grid)


def report_dropped_columns(vois: Sequence[Voi], context: Context, kept: Sequence[str] = ()) -> None:
    columns = ((name, cells) for voi in vois for curve in voi.curves for name, cells in curve.columns.items())
    if names := {name: None for name, cells in columns if name not in kept and any(cells)}:
        warn(f"{context.path}: this format has no place for the points' {', '.join(names)}. A .csv keeps them.")


def joined(vois: Sequence[Voi]) -> tuple[Floats, dict[str, Sequence[str]]]:
    """All vertices in order, and every column at full length."""
    curves = [curve for voi in vois for curve in voi.curves]
    if len(curves) == 1:
        return curves[0].points, dict(curves[0].columns)
    columns: dict[str, list[str]] = {name: [] for curve in curves for name in curve.columns}
    for curve in curves:
        for name, cells in columns.items():
            cells += curve.columns.get(name) or [""] * len(curve)
    return np.concatenate([np.empty((0, 3)), *(curve.points for curve in curves)]), dict(columns)


def kept_for(vois: Sequence[Voi], format: str) -> Mapping[str, object]:
    kept: Mapping[str, object] = vois[0]._kept.get(format, {}) if vois else {}
    return kept
