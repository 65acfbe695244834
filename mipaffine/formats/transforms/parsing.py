"""Matrices and grids from a file's numbers, refused with their place in it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mipaffine.errors import FormatError, blaming
from mipaffine.formats.text.decoder import Line
from mipaffine.geometry.grid import LONGEST_AXIS, Grid
from mipaffine.geometry.matrix import TransMatrix


class NonlinearError(FormatError):
    """The file holds a warp, which formats/warps reads."""

    @classmethod
    def at(cls, place: object, what: str) -> NonlinearError:
        return cls(f"{place}: {what} is a nonlinear warp, not a matrix. Read it with load_warp.")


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
