"""MRtrix's .b: a row of x, y, z in RAS and the b-value for each volume."""

from pathlib import Path

import numpy as np

from mipaffine.errors import FormatError
from mipaffine.formats.gradients.table import GradientTable, read_rows, render_rows


def read(path: Path) -> GradientTable:
    rows = read_rows(path)
    if rows.shape[1] != 4:
        raise FormatError(f"{path}: MRtrix's table has four columns, and this has {rows.shape[1]}. Check the path.")
    return GradientTable(rows[:, :3], rows[:, 3])


def render(table: GradientTable) -> str:
    return render_rows(np.column_stack(table))
