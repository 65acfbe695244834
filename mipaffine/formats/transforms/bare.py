"""Files that hold nothing but rows of numbers. Several tools write them, each with its own meaning."""

import math
from collections.abc import Iterable

from mipaffine.formats.text.decoder import Line
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.parsing import rows_matrix
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries

_MOST_TITLE_LINES = 5


def numeric_lines(source: FileContent) -> list[Line]:
    """The lines from the first that starts with a number: what stands above is a title."""
    lines = source.lines()
    titles = next((i for i, line in enumerate(lines[: _MOST_TITLE_LINES + 1]) if line.starts_with_number()), 0)
    return lines[titles:]


def recognises(source: FileContent) -> bool:
    lines = numeric_lines(source)
    return bool(lines) and lines[0].is_numeric()


def parse(source: FileContent, three_rows: bool = False) -> TransformSeries:
    """One matrix, or several 4x4 ones in a row. Only with `three_rows` may the last row be left out."""
    lines = numeric_lines(source)
    for line in lines:
        line.numbers(4)
    if three_rows and len(lines) == 3:
        return TransformSeries([rows_matrix(lines)])
    if not lines or len(lines) % 4:
        raise source.error(f"found {len(lines)} rows where a matrix has 4; it may be cut off. Export it again.")
    return TransformSeries(rows_matrix(lines[at : at + 4]) for at in range(0, len(lines), 4))


def parameter_rows(source: FileContent) -> list[list[float]]:
    """Six numbers of rigid motion for each volume."""
    if not (rows := [line.finite_numbers(6) for line in numeric_lines(source)]):
        raise source.error("there is no row of six numbers in it. Export it again.")
    return rows


def turned(radians: Iterable[float]) -> TransMatrix:
    """Rx Ry Rz, the reverse of our own order."""
    return TransMatrix.from_params(rotate=[-math.degrees(angle % math.tau) for angle in radians]).inv()
