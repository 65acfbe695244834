"""Columns of long tables as arrays of bytes. A string object for every cell takes four times as long."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mipaffine._support.types import Array, Floats

FEWEST_ROWS = 10_000

_WIDEST_CELL = 64
_LARGEST_NUMBER = 1e6
_PIECE = 2**18  # bytes that stay in the processor's cache
_NEWLINE = ord("\n")


class PackedCells(Sequence[str]):
    """Cells that hold no line end. `chars` has a row of UTF-8 for each, in which zero bytes do not count."""

    def __init__(self, chars: Array) -> None:
        self.chars = chars

    @cached_property
    def _cells(self) -> list[str]:
        return render([self], ",").split("\n")[:-1]

    def __len__(self) -> int:
        return len(self.chars)

    def __getitem__(self, index: Any) -> Any:
        return PackedCells(self.chars[index]) if isinstance(index, slice) else self._cells[index]

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def __repr__(self) -> str:
        return repr(self._cells)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and self._cells == list(other)


def holds_any(cells: Sequence[str], marks: str) -> bool:
    if isinstance(cells, PackedCells):
        return any(map(cells.chars.tobytes("A").__contains__, marks.encode()))
    return any(map("".join(cells).__contains__, marks))


def starts_with_any(cells: Sequence[str], marks: str) -> bool:
    """Whether some cell does."""
    if isinstance(cells, PackedCells):
        return holds_any(PackedCells(cells.chars[:, :1]), marks)
    return holds_any([cell[:1] for cell in cells], marks)


def floats(cells: Sequence[str]) -> Floats:
    """Raises ValueError as `float` does."""
    if isinstance(cells, PackedCells) and (numbers := _short_decimals(cells.chars)) is not None:
        return numbers
    return np.fromiter(map(float, cells), np.float64, len(cells))


def _short_decimals(chars: Array) -> Floats | None:
    """Up to 15 digits and a power of ten are both exact in float64, so their quotient is what `float` gives."""
    total, (digits, points, decimals) = np.zeros(len(chars)), np.zeros((3, len(chars)), np.uint8)
    negative = (chars[:, :1] == ord("-")).any(axis=1)
    for place, char in enumerate(np.ascontiguousarray(chars.T)):
        value = char - np.uint8(ord("0"))
        is_digit, is_point = value < 10, char == ord(".")
        if not (is_digit | is_point | (char == 0) | (negative & (place == 0))).all():
            return None
        total *= 1 + np.uint8(9) * is_digit
        total += value * is_digit
        digits += is_digit
        decimals += is_digit & (points > 0)
        points += is_point
    if digits.min() < 1 or digits.max() > 15 or points.max() > 1:
        return None
    return np.asarray(np.where(negative, -total, total) / (10.0 ** np.arange(16))[decimals])


def split(body: str, delimiter: str, widths: range) -> list[Sequence[str]] | None:
    """The columns of many full rows with no quotes or padding, as programs write them; otherwise None."""
    padded = " " in body and (f"{delimiter} " in body or "\n " in body or body[0] == " ")
    rows = body.count("\n")
    if rows < FEWEST_ROWS or body[-1] != "\n" or padded or '"' in body or "\0" in body:
        return None
    width = body.count(delimiter, 0, body.index("\n")) + 1
    data = np.frombuffer(body.encode(errors="replace") + bytes(_WIDEST_CELL), np.uint8)
    pieces = ((start, data[start : start + _PIECE]) for start in range(0, len(data), _PIECE))
    ends = np.concatenate(
        [
            np.flatnonzero((piece == ord(delimiter)) | (piece == _NEWLINE)).astype(np.int32) + start
            for start, piece in pieces
        ]
    )
    if width not in widths or len(ends) != width * rows or (data[ends[width - 1 :: width]] != _NEWLINE).any():
        return None
    columns: list[Sequence[str]] = []
    starts = np.insert(ends[width - 1 : -1 : width] + 1, 0, 0)
    if (data[starts] <= ord(" ")).any() or (data[starts] == ord(delimiter)).any():  # perhaps a blank row
        return None
    for stops in map(np.ascontiguousarray, ends.reshape(-1, width).T):
        lengths = stops - starts
        if (longest := lengths.max()) > _WIDEST_CELL:
            return None
        cells = np.ndarray(len(data) - _WIDEST_CELL, f"V{longest or 1}", data, strides=(1,))[starts]
        chars = cells.view(np.uint8).reshape(rows, -1)[:, :longest]
        for place in range(lengths.min(), longest):
            chars[:, place] *= lengths > place
        columns.append(PackedCells(chars))
        starts = stops + 1
    return columns


def decimals(numbers: Floats) -> PackedCells | None:
    """To nine places, without trailing zeros; None if they are few or large."""
    if len(numbers) < FEWEST_ROWS or not np.abs(numbers).max() < _LARGEST_NUMBER:
        return None
    units = np.rint(numbers * 1e9)
    whole, fraction = (part.astype(np.uint32) for part in np.divmod(np.abs(units).astype(np.uint64), 10**9))
    places = [(units < 0).view(np.uint8) * np.uint8(ord("-"))]
    for power in (10**n for n in reversed(range(len(str(whole.max()))))):
        places.append(_digit(whole // power % 10, (whole >= power) | (power == 1)))
    places.append(np.full(len(numbers), ord("."), np.uint8))
    for power in (10**n for n in reversed(range(9))):
        digit = fraction // power
        places.append(_digit(digit, (fraction > 0) | (power == 10**8)))
        fraction -= digit * power
    return PackedCells(np.array(places).T)


def _digit(values: Array, shown: Array) -> Array:
    return np.asarray((values.astype(np.uint8) + ord("0")) * shown)


def render(columns: Sequence[PackedCells], delimiter: str) -> str:
    ends = np.cumsum([column.chars.shape[1] + 1 for column in columns])
    pieces, step = [], _PIECE // ends[-1] + 1
    for start in range(0, len(columns[0]), step):
        rows = np.full((min(step, len(columns[0]) - start), ends[-1]), ord(delimiter), np.uint8)
        rows[:, -1] = _NEWLINE
        for column, end in zip(columns, ends, strict=True):
            rows[:, end - 1 - column.chars.shape[1] : end - 1] = column.chars[start : start + step]
        pieces.append(rows.tobytes().translate(None, b"\0").decode())
    return "".join(pieces)
