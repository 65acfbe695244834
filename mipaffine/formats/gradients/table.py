"""A gradient table in the inside convention, and the rows of numbers that its files hold."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import FormatError
from mipaffine.formats.text import decoder

LARGEST_FILE = 4 * 2**20


class GradientTable(NamedTuple):
    directions: Floats
    """A row in RAS for each volume, at its stored length."""
    b_values: Floats


def read_rows(path: Path) -> Floats:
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


def render_rows(rows: Floats) -> str:
    return "".join(" ".join(f"{number:.10g}" for number in row) + "\n" for row in (rows.round(10) + 0.0).tolist())
