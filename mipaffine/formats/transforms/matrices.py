"""Matrices and grids from a file's numbers, refused with their place in it; and matrices as text."""

import contextlib
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from mipaffine.errors import MatrixError, NonlinearError, blaming
from mipaffine.formats.text.decoder import Line
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.grid import LONGEST_AXIS, Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.steps import Step


def not_a_matrix(place: object, what: str) -> NonlinearError:
    return NonlinearError(f"{place}: {what} is a nonlinear warp, not a matrix. Read it with load_warp.")


def only_affine(steps: Sequence[Step], place: object) -> WorldAffine:
    """The one step that a file without a warp gives."""
    for step in steps:
        for field in step.fields:
            raise not_a_matrix(place, "its B-spline" if field.order == 3 else "its displacement field")
    return steps[0].linear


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
    if array.shape == (3, 4):
        array = np.vstack([array, [0, 0, 0, 1]])
    with blaming(place):
        matrix = TransMatrix(array)
        matrix.inv()
    return matrix


def rows_matrix(lines: Sequence[Line], columns: int = 4) -> TransMatrix:
    return matrix_from([line.numbers(columns) for line in lines], lines[0].place)


def in_plane(matrices: list[TransMatrix], affine: WorldAffine, images: ImagePair) -> list[TransMatrix]:
    """The 3x3 forms, if the images (or else the given matrices) are 2D and there are no z terms."""
    known = [grid for grid in images.grids_or(affine) if grid]
    is_2d = all(grid.ndim == 2 for grid in known) if known else affine.planar
    if is_2d:
        with contextlib.suppress(MatrixError):
            return [matrix.to_2d() for matrix in matrices]
    return matrices


def format_numbers(numbers: Iterable[float]) -> str:
    """The shortest digits that read back exactly, without exponents, which some tools do not take."""
    return " ".join(np.format_float_positional(number + 0.0, trim="0") for number in numbers)


def format_rows(matrix: ArrayLike) -> str:
    return "".join(format_numbers(row) + "\n" for row in np.asarray(matrix))
