"""Matrices as a format can hold them, and their numbers as text."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from mipaffine.errors import FormatError, MatrixError
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.world_affine import WorldAffine


def only_matrix(affine: WorldAffine, name: str, format: str) -> TransMatrix:
    if len(affine.matrices) > 1:
        raise FormatError(
            f"{name}: the {format} format holds one matrix, not a series of {len(affine.matrices)}. "
            "Choose afni, itk, fsl, mipav or ras."
        )
    return affine.matrices[0]


def in_plane(matrices: list[TransMatrix], affine: WorldAffine, images: ImagePair) -> list[TransMatrix]:
    """The 3x3 forms, if the images (or else the given matrices) are 2D and there are no z terms."""
    known = [grid for grid in images.grids_or(affine) if grid]
    if all(grid.ndim == 2 for grid in known) if known else affine.planar:
        with contextlib.suppress(MatrixError):
            return [matrix.to_2d() for matrix in matrices]
    return matrices


def format_numbers(numbers: Iterable[float]) -> str:
    """The shortest digits that read back exactly, without exponents, which some tools do not take."""
    return " ".join(np.format_float_positional(number + 0.0, trim="0") for number in numbers)


def format_rows(matrix: ArrayLike) -> str:
    return "".join(format_numbers(row) + "\n" for row in np.asarray(matrix))
