"""What every transform format is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mipaffine.errors import FormatError, MissingImageError, blaming
from mipaffine.formats import text
from mipaffine.formats.text import Line
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image
    from mipaffine.formats.transforms.mtx import MtxSettings

LARGEST_FILE = 16 * 2**20


@dataclass(frozen=True)
class Source:
    """A transform file's content."""

    path: Path
    data: bytes

    @classmethod
    def read(cls, path: Path) -> Source:
        source = cls(path, text.read_bytes(path, LARGEST_FILE))
        if not source.text.strip():
            raise source.error("the file is empty. Export it again.")
        return source

    @cached_property
    def text(self) -> str:
        return text.decode(self.data)

    def lines(self, comment: str | None = "#") -> list[Line]:
        return text.split_lines(self.text, self.path, comment)

    def error(self, problem: str) -> FormatError:
        return FormatError(f"{self.path}: {problem}")


@dataclass(frozen=True)
class Images:
    """The images on either side of a transform, as far as they are known."""

    moving: Image | None = None
    reference: Image | None = None
    mipav_flip: bool = True
    mipav_default: Image | None = None
    """Stands in for a missing side of a MIPAV matrix: MIPAV's output stays in its input's frame."""
    hints: tuple[str, str] = ("Give it with --moving.", "Give it with --reference.")
    """What to do about a missing moving and a missing reference image."""

    def swapped(self) -> Images:
        return replace(self, moving=self.reference, reference=self.moving, hints=self.hints[::-1])

    def both(self, needed_by: str) -> tuple[Image, Image]:
        if self.moving is None or self.reference is None:
            sides = zip(("moving", "reference"), (self.moving, self.reference), self.hints, strict=True)
            missing = {role: hint for role, image, hint in sides if image is None}
            hints = " ".join(dict.fromkeys(missing.values()))
            raise MissingImageError(f"{needed_by} needs the {' and the '.join(missing)} image. {hints}")
        return self.moving, self.reference


@dataclass(frozen=True)
class Stored:
    """A file's meaning in the inside convention: 4x4 pushes in world RAS mm, one or one per volume."""

    matrices: TransformSeries
    moving: Grid | None = None
    reference: Grid | None = None
    """The grids that the file itself carries."""
    settings: MtxSettings | None = None
    planar: bool = False
    """Whether the matrices were given in 2D."""


def matrix_from(rows: ArrayLike, place: object) -> TransMatrix:
    """An invertible matrix from a file's rows; three rows of four get their last one."""
    array = np.asarray(rows, dtype=np.float64)
    with blaming(place):
        matrix = TransMatrix(np.vstack([array, [0, 0, 0, 1]]) if array.shape == (3, 4) else array)
        matrix.inv()
    return matrix


def rows_matrix(lines: Sequence[Line], columns: int = 4) -> TransMatrix:
    return matrix_from([line.numbers(columns) for line in lines], lines[0].place)


def format_numbers(numbers: Iterable[float]) -> str:
    """The shortest digits that read back exactly, without exponents, which some tools do not take."""
    return " ".join(np.format_float_positional(number + 0.0, trim="0") for number in numbers)


def format_rows(matrix: ArrayLike) -> str:
    return "".join(format_numbers(row) + "\n" for row in np.asarray(matrix))
