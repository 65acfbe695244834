"""FSL's .bvec and .bval. Directions follow the voxel axes, with the first reversed on a right-handed grid."""

from pathlib import Path

from mipaffine.errors import FormatError, OptionError
from mipaffine.formats.gradients.table import GradientTable, read_rows, render_rows
from mipaffine.geometry.directions import frame_of, is_sheared
from mipaffine.geometry.grid import Grid


def read(bvec: Path, bval: Path, grid: Grid) -> GradientTable:
    vectors, b_values = read_rows(bvec), read_rows(bval)
    if 3 not in vectors.shape:
        raise FormatError(f"{bvec}: a .bvec has three rows or three columns, and this is {vectors.shape}. Check it.")
    vectors = vectors.T if len(vectors) == 3 else vectors
    if 1 not in b_values.shape or b_values.size != len(vectors):
        raise FormatError(f"{bval}: it is not one row of {len(vectors)} b-values, as {bvec} needs. Check the pair.")
    return GradientTable(vectors @ frame_of("fsl", grid).T, b_values.ravel())


def render(table: GradientTable, grid: Grid, name: Path) -> tuple[str, str]:
    if is_sheared(grid):
        raise OptionError(
            f"{name}: a .bvec follows the voxel axes, and those of the output grid are not at right angles. "
            "Leave out --header-only, or add --deoblique."
        )
    return render_rows((table.directions @ frame_of("fsl", grid)).T), render_rows(table.b_values[None])
