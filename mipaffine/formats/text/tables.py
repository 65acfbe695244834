"""CSV and TSV as spreadsheets save them, and cells that a spreadsheet will not run as formulas."""

import csv
import io
import re
from array import array
from collections.abc import Callable, Collection, Container, Iterator, Mapping, Sequence
from dataclasses import field
from functools import partial
from itertools import compress

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Floats
from mipaffine.errors import FormatError
from mipaffine.formats.text import packed
from mipaffine.formats.text.decoder import Line, parse_number
from mipaffine.formats.text.packed import PackedCells

_DELIMITERS = ",;\t|"
_MOST_LINES_ABOVE_HEADER = 100
_MOST_COLUMNS = 1000
_ROWS_AT_ONCE = 2**14
_SAMPLED_BYTES = 2**14
_FORMULA_SIGNS = "=+-@\t\r"
_FORMULA = re.compile(f"'*[{re.escape(_FORMULA_SIGNS)}]")
_THOUSANDS_OR_DECIMALS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


@record
class Table:
    source: str
    above: list[Line]
    """Titles and comments above the header."""
    delimiter: str
    names: list[str]
    columns: list[Sequence[str]]
    line_numbers: Sequence[int]
    overlong: Container[int] = ()
    """The rows of a `loose` table that had more cells than names."""
    parsed: Mapping[int, Floats] = field(default_factory=dict)
    """Columns that were read straight as numbers. Their cells are left out of `columns`."""

    def error(self, row: int, problem: str) -> FormatError:
        return FormatError(f"{self.source}, line {self.line_numbers[row]}: {problem}")

    def numbers(self, column: int) -> Floats:
        """A column of finite numbers. Where the file uses no decimal points, a comma is one."""
        if column in self.parsed:
            return self.parsed[column]
        cells = self.columns[column]
        try:
            numbers = np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            mixes_marks = any("." in cell for cell in cells)
            numbers = np.array([self.number(row, column, mixes_marks) for row in range(len(cells))])
        for row in np.flatnonzero(~np.isfinite(numbers))[:1].tolist():
            raise self.error(row, f"{self.names[column]} is {cells[row]!r}, not a finite number. Correct the row.")
        return numbers

    def number(self, row: int, column: int, mixes_marks: bool = False) -> float:
        cell = self.columns[column][row]
        if "," in cell and (mixes_marks or self.delimiter == ",") and _THOUSANDS_OR_DECIMALS.fullmatch(cell.strip()):
            raise self.error(row, f"the comma in {cell!r} may mark decimals or thousands. Write plain numbers.")
        number = parse_number(cell.replace(",", "."))
        if number is None:
            raise self.error(row, f"{cell[:40]!r} is not a number. Write plain numbers, with no units or grouping.")
        return number


def key_of(name: str) -> str:
    """A column's name for comparing: lower case, with underscores between its words."""
    return "_".join(re.findall(r"[^\W_]+", name.lower()))


def read_table(
    text: str,
    source: object,
    is_header: Callable[[list[str]], object],
    expected: str,
    loose: bool = False,
    numeric: Callable[[list[str]], Collection[str] | None] | None = None,
) -> Table:
    """`is_header` gets a row's keys and says whether it names the columns; `expected` describes such a row.

    A `loose` table may repeat names, and its rows may have any length. `numeric` picks, from the header's keys, the
    columns that are wanted as numbers only.
    """
    above: list[Line] = []
    for number, line, end in first_lines(text):
        for delimiter in _DELIMITERS:
            names = [name.strip() for name in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
            keys = list(map(key_of, names))
            if is_header(keys):
                wanted = numeric(keys) if numeric else None
                return read_rows(text[end:], str(source), number, delimiter, names, above, loose=loose, numeric=wanted)
        if line.strip(' \t,;"'):
            above.append(Line(str(source), number, line.strip()))
    is_long = text.count("\n") >= _MOST_LINES_ABOVE_HEADER
    where = f" in the first {_MOST_LINES_ABOVE_HEADER - 1} lines" if is_long else ""
    raise FormatError(f"{source}: no header row{where} names {expected}. Add one, with commas, semicolons or tabs.")


def first_lines(text: str) -> Iterator[tuple[int, str, int]]:
    """The lines among which a header may stand: each one's number, its start, and where the next begins."""
    for number, match in zip(range(1, _MOST_LINES_ABOVE_HEADER), re.finditer(r"(.*)\n?", text), strict=False):
        yield number, match[1][: 2**16], match.end()


def read_rows(
    body: str,
    source: str,
    lines_read: int,
    delimiter: str,
    names: list[str],
    above: list[Line],
    extra_cells: int = 0,
    loose: bool = False,
    numeric: Collection[str] | None = None,
) -> Table:
    """Rows may end in `extra_cells` that have no name, which are dropped."""
    names = names[: max((index + 1 for index, name in enumerate(names) if name), default=0)]
    if len(names) > _MOST_COLUMNS:
        raise FormatError(f"{source}, line {lines_read}: a table has at most {_MOST_COLUMNS} columns. Remove some.")
    keys = [name.lower() for name in names if name]
    if len(set(keys)) < len(keys) and not loose:
        repeated = next(key for key in keys if keys.count(key) > 1)
        raise FormatError(f"{source}, line {lines_read}: the column {repeated!r} appears twice. Keep one.")

    are_numbers = [key_of(name) in (numeric or ()) for name in names]
    is_each_named_once = numeric and sum(are_numbers) == len(numeric)
    if is_each_named_once and (plain := _plain_columns(body, delimiter, are_numbers)):
        parsed = {index: column for index, column in enumerate(plain) if isinstance(column, np.ndarray)}
        columns = [() if isinstance(column, np.ndarray) else column for column in plain]
        line_numbers = range(lines_read + 1, lines_read + 1 + len(plain[0]))
        return Table(source, above, delimiter, names, columns, line_numbers, parsed=parsed)

    # StringIO would take four bytes for each character.
    lines = io.TextIOWrapper(io.BytesIO(body.encode(errors="surrogatepass")), "utf-8", "surrogatepass", newline="\n")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    cells: list[str] = []
    width = len(names)
    overlong = set()
    numbers = array("q")
    try:
        for row in reader:
            starts_as_data = row and row[0] >= "$"  # after the blanks and "#"; it spares most rows the full test
            if not starts_as_data and _is_filler(row, width):
                continue
            if len(row) != width:
                has_surplus = "".join(row[width + extra_cells :]).strip()
                if not loose and (len(row) < width or has_surplus):
                    raise csv.Error(f"{len(row)} cells stand under {width} column names; the file may be cut off")
                if has_surplus:
                    overlong.add(len(numbers))
                row = (row + [""] * width)[:width]
            cells += row
            numbers.append(lines_read + reader.line_num)
    except csv.Error as error:
        raise FormatError(f"{source}, line {lines_read + reader.line_num}: {error}. Correct the row.") from None
    return Table(source, above, delimiter, names, [cells[index::width] for index in range(width)], numbers, overlong)


def _plain_columns(body: str, delimiter: str, are_numbers: list[bool]) -> list[Floats | Sequence[str]] | None:
    """Of many full rows with no quotes or padding, as programs write them, by NumPy's fast reader.

    None for anything else, which the csv module reads, or refuses by its line.
    """
    count = body.count("\n") + (not body.endswith("\n"))
    is_padded = " " in body and (body.startswith(" ") or "\n " in body or f"{delimiter} " in body)
    if count < packed.FEWEST_ROWS or is_padded or '"' in body or "\0" in body:
        return None
    data = body.encode(errors="surrogatepass")
    load = partial(np.loadtxt, comments=None, delimiter=delimiter, ndmin=1)
    try:
        widths = _likely_widths(data, delimiter)
        types = ",".join("f8" if number else f"S{width}" for number, width in zip(are_numbers, widths, strict=True))
        arrays = load(io.BytesIO(data), types, encoding="latin-1", unpack=True)  # which hands each byte on as it is
    except ValueError:
        return None
    has_blank_lines = len(arrays[0]) < count
    if has_blank_lines or not all(np.isfinite(cells).all() for cells in compress(arrays, are_numbers)):
        return None

    columns: list[Floats | Sequence[str]] = []
    for index, cells in enumerate(arrays):
        if are_numbers[index]:
            columns.append(cells)
        elif (widest := np.strings.str_len(cells).max()) < cells.itemsize:
            columns.append(PackedCells(cells.astype(f"S{widest or 1}")))
        else:  # a cell may have been cut to fit
            columns.append(load(body.split("\n"), object, usecols=index).tolist())
    return columns


def _likely_widths(data: bytes, delimiter: str) -> list[int]:
    """For each column, half as much room again as the first and the last rows need."""
    lines = data[:_SAMPLED_BYTES].splitlines()[:-1] + data[-_SAMPLED_BYTES:].splitlines()[1:]
    rows = [line.split(delimiter.encode()) for line in lines]
    widest = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return [min(width + width // 2 + 1, packed.WIDEST_CELL) for width in widest]


def _is_filler(row: list[str], width: int) -> bool:
    """Blank, or a comment. A full row that starts with `#` is data."""
    return not "".join(row).strip() or (row[0].startswith("#") and len(row) != width)


def holds_any(cells: Sequence[str], marks: str) -> bool:
    if isinstance(cells, PackedCells):
        return cells.holds_any(marks)
    text = "".join(cells)
    return any(mark in text for mark in marks)


def as_text(cells: Sequence[str]) -> Sequence[str]:
    """With an apostrophe before each cell that a spreadsheet would take for a formula."""
    if not holds_any(_initials(cells), "'" + _FORMULA_SIGNS):
        return cells
    return [f"'{cell}" if _is_formula(cell) else cell for cell in cells]


def _initials(cells: Sequence[str]) -> Sequence[str]:
    return PackedCells(cells.array.astype("S1")) if isinstance(cells, PackedCells) else [cell[:1] for cell in cells]


def _is_formula(cell: str) -> bool:
    return bool(_FORMULA.match(cell)) and parse_number(cell.replace(",", ".")) is None


def from_text(cells: Sequence[str]) -> Sequence[str]:
    """The reverse of `as_text`."""
    if not holds_any(cells, "'"):
        return cells
    return [cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell for cell in cells]


def number_cells(numbers: Floats) -> Sequence[str]:
    """To nine decimals, which hides round-off and keeps the file short."""
    if len(numbers) >= packed.FEWEST_ROWS and np.abs(numbers).max() < packed.LARGE_NUMBER:
        return packed.decimals(numbers)
    return list(map(repr, (np.round(numbers, 9) + 0.0).tolist()))


def render_rows(columns: Sequence[Sequence[str]], delimiter: str) -> str:
    quoted = [_quoted(column, delimiter) for column in columns]
    starts = range(0, len(quoted[0]), _ROWS_AT_ONCE)
    return "".join(_rows([cells[start : start + _ROWS_AT_ONCE] for cells in quoted], delimiter) for start in starts)


def _rows(columns: Sequence[Sequence[str]], delimiter: str) -> str:
    if any(isinstance(cells, PackedCells) for cells in columns):
        as_bytes = list(filter(None, map(packed.pack, columns)))
        if len(as_bytes) == len(columns):
            return packed.rows_of(as_bytes, delimiter)
    return "\n".join(map(delimiter.join, zip(*columns, strict=True))) + "\n"


def _quoted(cells: Sequence[str], delimiter: str) -> Sequence[str]:
    special = delimiter + '"\n\r'
    if not holds_any(cells, special):
        return cells
    return ['"' + cell.replace('"', '""') + '"' if holds_any([cell], special) else cell for cell in cells]


def rows_as_text(rows: Floats) -> str:
    return "".join(" ".join(f"{number:.10g}" for number in row) + "\n" for row in (rows.round(10) + 0.0).tolist())
