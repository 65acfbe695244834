"""What every transform format is given, and what it gives back."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mipaffine.errors import FormatError, MatrixError, MissingImageError, accessing, blaming
from mipaffine.formats import text
from mipaffine.formats.text import Line
from mipaffine.geometry.grid import LONGEST_AXIS, Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.spacetime import TimeMap

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image
    from mipaffine.formats.transforms.mtx import MtxSettings

LARGEST_FILE = 16 * 2**20
MOST_LINES = 200_000
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"

_HEAD_CHARACTERS = 2**16
_HEAD_LINES = 20


@dataclass(frozen=True)
class Source:
    """A transform file's content."""

    path: Path
    data: bytes

    @classmethod
    def read(cls, path: Path) -> Source:
        with accessing(path):
            if path.is_file():
                with path.open("rb") as file:
                    if file.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE:  # may be huge, and h5py reads it in parts
                        return cls(path, HDF5_SIGNATURE)
        source = cls(path, text.read_bytes(path, LARGEST_FILE))
        text.check_count(path, source.text, "\n", MOST_LINES, "lines")
        if not source.text.strip():
            raise source.error("the file is empty. Export it again.")
        return source

    @cached_property
    def text(self) -> str:
        return text.decode(self.data)

    def lines(self, comment: str | None = "#") -> list[Line]:
        return text.split_lines(self.text, self.path, comment)

    def head(self, comment: str | None = "#") -> list[Line]:
        """The first lines, for recognising a format."""
        return text.split_lines(self.text[:_HEAD_CHARACTERS], self.path, comment)[:_HEAD_LINES]

    def error(self, problem: str) -> FormatError:
        return FormatError(f"{self.path}: {problem}")


@dataclass(frozen=True)
class Images:
    """The images on either side of a transform, as far as they are known."""

    moving: Image | None = None
    reference: Image | None = None
    mipav_flip: bool = True
    default: Image | None = None
    """The input, when the output stays in its frame. It stands in for a missing side of a MIPAV matrix."""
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
    time: TimeMap = field(default_factory=TimeMap)

    def grids_or(self, images: Images) -> tuple[Grid | None, Grid | None]:
        """The moving and the reference grid, from the images where they are given."""
        moving, reference = images.moving, images.reference
        return moving.grid if moving else self.moving, reference.grid if reference else self.reference


def only_matrix(stored: Stored, name: str, format: str) -> TransMatrix:
    if len(stored.matrices) > 1:
        raise FormatError(
            f"{name}: the {format} format holds one matrix, not a series of {len(stored.matrices)}. "
            "Choose afni, itk, fsl, mipav or ras."
        )
    return stored.matrices[0]


def in_plane(matrices: list[TransMatrix], stored: Stored, images: Images) -> list[TransMatrix]:
    """The 3x3 forms, if the images (or else the given matrices) are 2D and there are no z terms."""
    known = [grid for grid in stored.grids_or(images) if grid]
    if all(grid.ndim == 2 for grid in known) if known else stored.planar:
        with contextlib.suppress(MatrixError):
            return [matrix.to_2d() for matrix in matrices]
    return matrices


def grid_from(shape: ArrayLike, affine: ArrayLike, line: Line) -> Grid:
    """The grid that a transform file records; `line` is where its shape stands."""
    sizes = np.asarray(shape)
    if not ((sizes >= 1) & (sizes <= LONGEST_AXIS) & (sizes == np.round(sizes))).all():
        raise line.error(f"{line.text[:60]!r} is not the shape of an image. Correct the line.")
    x, y, z = (*map(int, sizes), 1)[:3]
    return Grid((x, y, z), matrix_from(affine, f"{line.place}: the grid").to_3d(), len(sizes))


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
