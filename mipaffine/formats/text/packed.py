"""A column of a long table as one NumPy array of bytes. A string object for every cell takes most of a job's time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, overload

import numpy as np

from mipaffine._support.types import Array, Floats

FEWEST_ROWS = 10_000
WIDEST_CELL = 64  # bytes; each cell takes the room of its column's widest
LARGE_NUMBER = 1e6  # below it, float64 holds nine decimals


class PackedCells(Sequence[str]):
    """Cells in UTF-8, with no line ends. Zero bytes are padding, wherever they stand."""

    def __init__(self, array: Array) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> PackedCells: ...
    def __getitem__(self, index: int | slice) -> str | PackedCells:
        return PackedCells(self.array[index]) if isinstance(index, slice) else _text(self.array[index])

    def __iter__(self) -> Iterator[str]:
        text = _text(b"\n".join(self.array.tolist()))
        return iter(text.split("\n") if len(self) else ())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, list | PackedCells) and list(self) == list(other)

    def __repr__(self) -> str:
        return repr(list(self))

    def __reduce__(self) -> tuple[type[list[str]], tuple[list[str]]]:
        """A user's pickle gets a plain list."""
        return list, (list(self),)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The pickles of earlier releases have a row of `chars` for each cell."""
        self.array = np.array([row.tobytes() for row in state["chars"]])

    def holds_any(self, marks: str) -> bool:
        data = self.array.tobytes()
        return any(mark.encode() in data for mark in marks)


def pack(cells: Sequence[str]) -> PackedCells | None:
    """None if a cell is too wide, or holds what a packed one cannot."""
    if isinstance(cells, PackedCells):
        return cells
    data = "\n".join(cells).encode(errors="surrogatepass")
    encoded = data.split(b"\n")
    widest = max(map(len, encoded))
    if widest > WIDEST_CELL or len(encoded) != len(cells) or b"\0" in data:
        return None
    return PackedCells(np.array(encoded, f"S{widest or 1}"))


def decimals(numbers: Floats) -> PackedCells:
    """Numbers below `LARGE_NUMBER` to nine places, with no exponent and no zeros to spare."""
    billionths = np.rint(numbers * 1e9).astype(np.int64)
    # NumPy would format each number through Python, so the digits are looked up, four at a time.
    four_digits = np.strings.zfill(np.arange(10**4).astype("S4"), 4)
    groups = np.unravel_index(np.abs(billionths), (10**4,) * 4)
    digits = np.column_stack([four_digits[group] for group in groups]).view("S6, S1, S1, S8").ravel()
    leading, units, tenths, trailing = (digits[name] for name in digits.dtype.names or ())
    signs = np.where(billionths < 0, b"-", b"")
    leading = np.strings.lstrip(leading, b"0")
    trailing = np.strings.rstrip(trailing, b"0")
    return PackedCells(_side_by_side([signs, leading, units, b".", tenths, trailing]))


def rows_of(columns: Sequence[PackedCells], delimiter: str) -> str:
    parts = [part for column in columns for part in (column.array, delimiter.encode())]
    return _text(_side_by_side([*parts[:-1], b"\n"]).tobytes())


def _side_by_side(parts: Sequence[Array | bytes]) -> Array:
    """Each row's parts as one string, padding and all."""
    records = np.rec.fromarrays(np.broadcast_arrays(*parts))
    return np.asarray(records).view(f"S{records.itemsize}")


def _text(padded: bytes) -> str:
    return padded.translate(None, b"\0").decode(errors="surrogatepass")
