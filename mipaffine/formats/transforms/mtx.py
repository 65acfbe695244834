"""The syntax of MIPAV's .mtx files. The numbers here stay in MIPAV's frame; mipav.py converts them."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mipaffine._support.keywords import suggesting
from mipaffine._support.types import PathLike
from mipaffine.errors import ArgumentError, OptionError
from mipaffine.formats.atomic import write_text
from mipaffine.formats.mipav_releases import MARK
from mipaffine.formats.text.decoder import Line
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.matrices import format_numbers, format_rows, rows_matrix
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.mtx_settings import KERNELS_BY_CODE, MtxSettings

_MARKER = "Have transform parameters"
_SETTINGS_LINES = 10
_BILINEAR = 1


class MtxEntry(NamedTuple):
    """One matrix of a .mtx file, in MIPAV's frame."""

    matrix: TransMatrix
    settings: MtxSettings | None = None


@suggesting
def read_mtx(path: PathLike) -> list[MtxEntry]:
    """Read the numbers of MIPAV's .mtx file as they are. `load_transform` gives the matrix in world space instead.

    Parameters
    ----------
    path : path
        The file.

    Returns
    -------
    list of MtxEntry
        Each matrix in MIPAV's frame, with the settings stored after it.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> ma.read_mtx("moving_To_fixed.mtx")[0].matrix.shape
    (4, 4)
    """
    return parse(FileContent.read(Path(path)))


@suggesting
def write_mtx(entries: Iterable[MtxEntry], path: PathLike, *, force: bool = False) -> None:
    """Write matrices that are in MIPAV's frame already. `save_transform` converts from world space instead.

    Parameters
    ----------
    entries : iterable of MtxEntry
        The matrices, each with any settings.
    path : path
        The .mtx file to write.
    force : bool
        Replace an existing output.

    Examples
    --------
    >>> import mipaffine as ma
    >>> ma.write_mtx([ma.MtxEntry(ma.TransMatrix.identity().translate(2, 0, 0))], "shift.mtx")
    """
    listed = list(entries) if isinstance(entries, Iterable) else [entries]
    if not all(isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[0], TransMatrix) for entry in listed):
        raise ArgumentError(
            f"write_mtx takes a list of MtxEntry; got {entries!r:.60}. For a matrix, use save_transform."
        )
    write_text(Path(path), render(listed, marked=True), force=force)


def recognises(source: FileContent) -> bool:
    numeric = (line for line in source.head() if line.is_numeric())
    return _is_size(next(numeric, None))


def parse(source: FileContent) -> list[MtxEntry]:
    lines = source.lines()
    entries = []
    at = 0
    while at < len(lines):
        if _is_size(lines[at]):
            entry, at = _entry(lines, at)
            entries.append(entry)
            if at < len(lines) and lines[at].is_numeric() and not _is_size(lines[at]):
                raise lines[at].error("more numbers follow than the matrix has rows. Correct the file.")
        else:
            at += 1  # free text
    if not entries:
        raise source.error(
            "no MIPAV matrix here: a .mtx starts with its row and column counts, 3 or 4. Check the file."
        )
    return entries


def is_from_an_earlier_release(source: FileContent, entries: list[MtxEntry]) -> bool:
    """One matrix with no mark, to the letter as we write it. MIPAV ends each row with a space."""
    return len(entries) == 1 and source.text.replace("\r\n", "\n") == render(entries, marked=False)


def render(entries: Iterable[MtxEntry], *, marked: bool) -> str:
    """A series is never `marked`, since MIPAV is known to pass over free text only after a single matrix."""
    entries = list(entries)
    parts = []
    for matrix, settings in entries:
        size = matrix.ndim + 1
        parts.append(f"{size}\n{size}\n{format_rows(matrix)}\n")
        if settings:
            code = KERNELS_BY_CODE.index(settings.interp) or (_BILINEAR if matrix.ndim == 2 else 0)
            spacing = format_numbers(settings.spacing).split()
            switches = (str(bool(switch)).lower() for switch in (settings.vois, settings.clip, settings.pad))
            parts += [f"{value}\n" for value in (_MARKER, code, *spacing, *map(int, settings.shape), *switches)]
    if not parts:
        raise OptionError("there is no matrix to write. Give at least one.")
    if marked and len(entries) == 1:
        parts.append(f"# {MARK}\n")
    return "".join(parts)


def _is_size(line: Line | None) -> bool:
    return line is not None and line.words in ("3", "4")


def _take(lines: list[Line], at: int, count: int, what: str) -> list[Line]:
    if at + count > len(lines):
        raise lines[-1].error(f"the file is cut off within {what}. Copy or save it again.")
    return lines[at : at + count]


def _entry(lines: list[Line], at: int) -> tuple[MtxEntry, int]:
    size = lines[at].integer()
    columns, *rows = _take(lines, at + 1, size + 1, f"a {size}x{size} matrix")
    if columns.words != str(size):
        raise columns.error(f"a matrix of {size} rows must have {size} columns. Correct the file.")
    matrix = rows_matrix(rows, size)
    at += size + 2
    if at == len(lines) or not _MARKER.lower().startswith(lines[at].words):
        return MtxEntry(matrix), at
    settings = _settings(_take(lines, at + 1, _SETTINGS_LINES, "the transform parameters"))
    return MtxEntry(matrix, settings), at + 1 + _SETTINGS_LINES


def _settings(lines: list[Line]) -> MtxSettings:
    code = lines[0].integer()
    if code not in range(len(KERNELS_BY_CODE)):
        raise lines[0].error(f"{code} is not one of MIPAV's kernel codes, 0 to 8. Correct the line.")
    dx, dy, dz = (line.numbers(1)[0] for line in lines[1:4])
    nx, ny, nz = (line.integer() for line in lines[4:7])
    for line, value in zip(lines[1:7], (dx, dy, dz or 1, nx, ny, nz or 1), strict=True):  # 2D may leave z at 0
        if not 0 < value < np.inf:
            raise line.error(f"a spacing or size must be positive, not {line.text}. Correct the line.")
    for line in lines[7:]:
        if line.words not in ("true", "false"):
            raise line.error(f"expected true or false but found {line.text[:40]!r}. Correct the line.")
    vois, clip, pad = (line.words == "true" for line in lines[7:])
    return MtxSettings(
        interp=KERNELS_BY_CODE[code], spacing=(dx, dy, dz), shape=(nx, ny, nz), vois=vois, clip=clip, pad=pad
    )
