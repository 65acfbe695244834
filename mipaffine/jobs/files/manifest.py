"""A batch's manifest: a table with `input`, `output` and any of `resample`'s flags as its columns."""

import difflib
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mipaffine._support.flags import Flag, Syntax
from mipaffine._support.records import record
from mipaffine.errors import FormatError, OptionError, option
from mipaffine.formats.text import decoder, tables
from mipaffine.jobs.options import FLAGS
from mipaffine.jobs.transforms.reading import PREFIXES

LARGEST_FILE = 64 * 2**20
MOST_ROWS = 200_000

_YES = ("true", "yes", "y", "1", "x", "on", "wahr", "vrai", "verdadero", "ja", "oui")
_NO = ("false", "no", "n", "0", "off", "falsch", "faux", "falso", "nein", "non")
_ALIASES = {"t": "transform", "in": "input", "out": "output", "reference": "like"}
_ONE_OR_TWO = re.compile(r"\s*[^,\s;.]+,[0-9]+\s*")
_REPEATABLE = re.compile(r"(t|transform|voi)_?[0-9]*")


@record
class Row:
    line: int
    values: dict[str, Any]
    """By keyword, with absolute paths; empty cells are left out."""
    problem: str | None


@record
class _Cell:
    text: str
    folder: Path
    delimiter: str
    has_decimal_commas: bool


def read_manifest(path: Path) -> list[Row]:
    """A fault in one row is kept with that row; only a fault of the whole file is raised."""
    content = decoder.decode(decoder.read_bytes(path, LARGEST_FILE), path)
    decoder.check_count(path, content, "\n", MOST_ROWS, "rows")
    table = tables.read_table(content, path, _is_header, "input and output", loose=True)
    keys = [_keyword(name, path) for name in table.names]
    for key in {*keys} - {"transform", "voi", None}:
        if keys.count(key) > 1:
            raise FormatError(f"{path}: the column {key!r} appears twice. Keep one.")

    rows = []
    folder = path.absolute().parent
    lone_numbers = (
        cell for key, cells in zip(keys, table.columns, strict=True) if key in ("rotate", "tr") for cell in cells
    )
    decimal_commas = table.delimiter == ";" or (
        table.delimiter != "," and any(map(_ONE_OR_TWO.fullmatch, lone_numbers))
    )
    for index, cells in enumerate(zip(*table.columns, strict=True)):
        if cells[0].startswith("#") and keys[0]:
            continue
        values: dict[str, Any] = {}
        problems = []
        if index in table.overlong:
            problems.append("the row has more cells than there are columns. Put quotes around cells with commas.")
        for name, key, cell in zip(table.names, keys, tables.from_text(cells), strict=True):
            try:
                if cell.strip() and not name:
                    raise OptionError(f"{cell[:40]!r} stands in a column with no name. Name it.")
                if cell.strip() and key:
                    _store(values, key, _COLUMNS[key](_Cell(cell.strip(), folder, table.delimiter, decimal_commas)))
            except OptionError as error:
                problems.append(f"{name}: {error}" if name else str(error))
        problems += [f"the row has no {key}. Fill it in." for key in ("input", "output") if key not in values]
        rows.append(Row(table.line_numbers[index], values, problems[0] if problems else None))
    if not rows:
        raise FormatError(f"{path}: the manifest has no rows under its header. Add one for each image.")
    return rows


def _is_header(keys: list[str]) -> bool:
    return {"input", "output"} <= {_ALIASES.get(key, key) for key in keys}


def _keyword(name: str, path: Path) -> str | None:
    """None for a column of notes. A misspelt flag must not pass for one."""
    key = tables.key_of(name)
    if repeated := _REPEATABLE.fullmatch(key):
        key = repeated[1]
    key = _ALIASES.get(key, key)
    if not name or (name.startswith("#") and key not in ("input", "output")):
        return None
    if key == "scheduler":
        raise FormatError(
            f"{path}: one cluster runs all the rows. Take the column out, and give {option('scheduler')}."
        )
    if key not in _COLUMNS:
        near = "".join(f"Did you mean {guess!r}? " for guess in difflib.get_close_matches(key, _COLUMNS, 1))
        raise FormatError(
            f"{path}: the column {name[:40]!r} is no flag of `resample`. {near}"
            "Start its name with # to keep it as a note."
        )
    return key


def _store(values: dict[str, Any], key: str, value: Any) -> None:
    if isinstance(value, list):
        value = values.get(key, []) + value
    elif key.startswith("no_"):
        if not value:
            return
        key = key.removeprefix("no_")
        value = False
    if isinstance(value, bool) and values.get(key, value) != value:
        raise OptionError(f"{key} is set both ways. Keep one.")
    values[key] = value


def _path(cell: _Cell, name: str | None = None) -> Path:
    name = name or cell.text
    if not name.isprintable() and re.search(r"[\x00-\x1f]", name):
        raise OptionError(f"{name[:40]!r} holds a control character. Type the path again.")
    if not os.path.lexists(cell.folder / name):
        name = name.replace("\\", "/")
    return cell.folder / os.path.expanduser(name)  # noqa: PTH111 (pathlib's raises for an unknown user)


def _several(cell: _Cell) -> list[str]:
    if os.path.lexists(cell.folder / cell.text):
        return [cell.text]
    return [name.strip() for name in re.split(r"[|;\n]", cell.text) if name.strip()]


def _transforms(cell: _Cell) -> list[str]:
    pattern = re.compile(rf"((?:(?:inv|{'|'.join(PREFIXES)}):)*)(.+)", re.I | re.S)
    return [match[1] + str(_path(cell, match[2])) for name in _several(cell) if (match := pattern.fullmatch(name))]


def _numbers(counts: tuple[int, ...], cell: _Cell) -> tuple[float, ...]:
    inner = cell.text.strip("()[]")
    tokens = decoder.split_numbers(inner, counts)
    if _ONE_OR_TWO.fullmatch(inner) and cell.delimiter != ",":
        if cell.has_decimal_commas and 1 in counts:
            tokens = [inner.replace(",", ".")]
        elif 2 in counts and cell.delimiter != ";" and (1 in counts or cell.has_decimal_commas):
            raise OptionError(f"{inner[:40]!r} may be one number or two. Use a decimal point, or a space between two.")
    numbers = tuple(number for number in map(decoder.parse_number, tokens) if number is not None)
    if len(numbers) < len(tokens) or len(numbers) not in counts:
        noun = "number" if counts == (1,) else "numbers"
        raise OptionError(f"expected {' or '.join(map(str, counts))} {noun}; got {cell.text[:40]!r}.")
    return numbers


def _number(cell: _Cell) -> float:
    (number,) = _numbers((1,), cell)
    return int(number) if number.is_integer() else number


def _word(cell: _Cell) -> str:
    return cell.text.lower()


def _amount(cell: _Cell) -> str:
    """A number or a word, left as text, which keeps 64-bit integers exact."""
    if not cell.has_decimal_commas and re.search(r"[1-9],[0-9]{3}\b", cell.text):
        raise OptionError(f"the comma in {cell.text[:40]!r} may mark decimals or thousands. Write a plain number.")
    return cell.text.replace(",", ".")


def _switch(cell: _Cell) -> bool:
    if _word(cell) not in _YES + _NO:
        raise OptionError(f"expected yes or no; got {cell.text[:40]!r}.")
    return _word(cell) in _YES


def _value(flag: Flag, cell: _Cell) -> object:
    if _word(cell) in flag.words:
        return _word(cell)
    if flag.syntax != "numbers":
        return _PARSERS[flag.syntax](cell)
    return _word(cell) if flag.words and cell.text.isalpha() else _numbers(flag.counts, cell)


_PARSERS: dict[Syntax, Callable[[_Cell], object]] = {
    "number": _number,
    "count": _number,
    "amount": _amount,
    "word": _word,
    "text": lambda cell: cell.text,
    "file": _path,
    "files": lambda cell: [_path(cell, name) for name in _several(cell)],
    "pair": lambda cell: tuple(_path(cell, name) for name in _several(cell)),
    "switch": _switch,
}
_COLUMNS: dict[str, Callable[[_Cell], object]] = {
    "input": _path,
    "output": _path,
    "transform": _transforms,
    **{
        name: partial(_value, flag)
        for name, flag in FLAGS.items()
        if name != "scheduler"  # it serves the whole batch
    },
    **{f"no_{name}": _switch for name, flag in FLAGS.items() if flag.syntax == "switch" and flag.default is not False},
}
