"""The files of gradients that lie beside a diffusion series: FSL's .bvec and .bval, and MRtrix's .b."""

import os
from pathlib import Path

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import FormatError, OptionError, option
from mipaffine.formats.images.header_fields import GradientTable
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.registry import stem_of
from mipaffine.formats.text import decoder
from mipaffine.formats.text.tables import rows_as_text
from mipaffine.geometry.directions import convention_frame, is_sheared
from mipaffine.geometry.grid import Grid

LARGEST_FILE = 4 * 2**20


def read_numbers(path: Path) -> Floats:
    """Below any title. NaN, which some tools write for a volume with no gradient, is 0."""
    lines = decoder.split_lines(decoder.decode(decoder.read_bytes(path, LARGEST_FILE)), path, "#")
    while lines and not lines[0].starts_with_number():
        del lines[0]
    if not lines:
        raise FormatError(f"{path}: there are no numbers in it. Export the table again.")
    width = len(lines[0].numbers())
    rows = np.nan_to_num([line.numbers(width) for line in lines], posinf=1e30, neginf=1e30)
    if np.abs(rows).max() >= 1e30:
        raise FormatError(f"{path}: it holds infinity, or a number near it. Export the table again.")
    return np.asarray(rows)


def read_fsl(bvec: Path, bval: Path, grid: Grid) -> GradientTable:
    vectors = read_numbers(bvec)
    b_values = read_numbers(bval)
    if 3 not in vectors.shape:
        raise FormatError(f"{bvec}: a .bvec has three rows or three columns, and this is {vectors.shape}. Check it.")
    vectors = vectors.T if len(vectors) == 3 else vectors
    if 1 not in b_values.shape or b_values.size != len(vectors):
        raise FormatError(f"{bval}: it is not one row of {len(vectors)} b-values, as {bvec} needs. Check the pair.")
    return GradientTable(vectors @ convention_frame("fsl", grid).T, b_values.ravel())


def render_fsl(table: GradientTable, grid: Grid, name: Path) -> tuple[str, str]:
    if is_sheared(grid):
        raise OptionError(
            f"{name}: a .bvec follows the voxel axes, and those of the output grid are not at right angles. "
            f"Leave out {option('header_only', True)}, or add {option('deoblique', True)}."
        )
    return rows_as_text((table.directions @ convention_frame("fsl", grid)).T), rows_as_text(table.b_values[None])


def read_mrtrix(path: Path) -> GradientTable:
    rows = read_numbers(path)
    if rows.shape[1] != 4:
        raise FormatError(f"{path}: MRtrix's table has four columns, and this has {rows.shape[1]}. Check the path.")
    return GradientTable(rows[:, :3], rows[:, 3])


def render_mrtrix(table: GradientTable) -> str:
    return rows_as_text(np.column_stack(table))


ENDINGS = {".bvec": (".bvec", ".bvecs"), ".bval": (".bval", ".bvals"), ".b": (".b",)}


def tables_named(folder: Path, stem: str) -> dict[Path, str]:
    """The tables that exist under this stem, in any spelling, each with its usual ending."""
    names = {
        folder / (stem + spelling): usual
        for usual, endings in ENDINGS.items()
        for ending in endings
        for spelling in (ending, ending.upper())
    }
    return {name: usual for name, usual in names.items() if os.path.isfile(name)}  # noqa: PTH113 (Path's raises for an overlong name)


def tables_beside(image: Image) -> dict[str, Path]:
    """By their usual ending."""
    path = image.path
    if path is None or not path.name or not os.path.exists(path):  # noqa: PTH110
        return {}
    found: dict[str, Path] = {}
    for name, usual in tables_named(path.parent, stem_of(path)).items():
        found.setdefault(usual, name)
    return found
