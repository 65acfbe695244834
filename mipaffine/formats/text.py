"""The one decoder for text files, so that a file as people save it reads like a clean one."""

from __future__ import annotations

import codecs
import math
import re
from collections.abc import Container
from dataclasses import dataclass
from pathlib import Path

from mipaffine.errors import FormatError, accessing

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MINUS_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2013\u2011", "-") | {"d": "e", "D": "e"})
_DECIMAL = re.compile(r"[+-]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?|nan|inf(?:inity)?)", re.I)
_HEXADECIMAL = re.compile(r"[+-]?0x[0-9a-f]+(?:\.[0-9a-f]*)?(?:p[+-]?[0-9]{1,4})?", re.I)
_BLANK_ROW = re.compile(r'[\s,;"]*')


def read_bytes(path: Path, limit: int) -> bytes:
    """The whole file, refused if it is longer than `limit` bytes."""
    with accessing(path), path.open("rb") as file:
        data = file.read(min(path.stat().st_size, limit) + 1)
        while len(data) <= limit and (block := file.read(len(data))):  # a pipe has no size
            data += block
    if len(data) > limit:
        raise FormatError(
            f"{path}: larger than the limit of {limit // 2**20} MiB for such a file. Check that it is the right one."
        )
    return data


def decode(data: bytes) -> str:
    """Text with `\\n` line ends, from UTF-8, UTF-16 or UTF-32, or else Windows-1252."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    try:
        text = data.decode(encoding or _unmarked_encoding(data), errors="replace" if encoding else "strict")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    # Joined files leave marks in the middle; DOS editors end with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _unmarked_encoding(data: bytes) -> str:
    start = data[:512]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return "utf-8"


def parse_number(token: str) -> float | None:
    """A decimal, Fortran (`1D-3`) or hexadecimal float, or None. NaN and infinity count as numbers."""
    token = token.strip().strip('"')
    plain = token.translate(_MINUS_SIGNS)
    if _DECIMAL.fullmatch(plain):
        return float(plain)
    if _HEXADECIMAL.fullmatch(token):
        try:
            return float.fromhex(token)
        except OverflowError:
            return math.inf
    return None


def split_numbers(text: str, counts: Container[int] | None = None) -> list[str]:
    """Split at spaces, semicolons and commas. A comma inside fields that others separate is decimal.

    `counts` are the numbers of values that may stand there; they settle a lone `1,5`.
    """
    fields = [field for field in re.split(r'[\s;"]+', text) if field.strip(",")]
    at_commas = [token for field in fields for token in field.split(",") if token]
    fields_are_numbers = "." not in text and not re.search(r",[\s,;]|\s,|,[+-]", text.rstrip(", \t"))
    if not fields_are_numbers or any(field.strip(",").count(",") > 1 for field in fields):
        return at_commas
    decimal = [field.strip(",").replace(",", ".") for field in fields]
    if counts is not None and (len(decimal) in counts) != (len(at_commas) in counts):
        return decimal if len(decimal) in counts else at_commas
    return decimal if len(fields) > 1 else at_commas


@dataclass(frozen=True)
class Line:
    """A line that is not blank, trimmed, with its place for messages."""

    source: str
    number: int
    text: str

    @property
    def place(self) -> str:
        return f"{self.source}, line {self.number}"

    @property
    def words(self) -> str:
        """The text for comparing with a keyword: lower case, single spaces, no empty spreadsheet cells."""
        return " ".join(re.sub(r'[,;"]', " ", self.text).lower().split())

    def error(self, problem: str) -> FormatError:
        return FormatError(f"{self.place}: {problem}")

    def is_numeric(self) -> bool:
        return all(parse_number(token) is not None for token in split_numbers(self.text))

    def starts_with_number(self) -> bool:
        return any(parse_number(token) is not None for token in split_numbers(self.text)[:1])

    def numbers(self, *counts: int) -> list[float]:
        """The line's numbers; with `counts`, there must be one of those many."""
        numbers = []
        for token in split_numbers(self.text, counts or None):
            number = parse_number(token)
            if number is None:
                raise self.error(f"{token[:40]!r} is not a number. Correct it, or export the file again.")
            numbers.append(number)
        if counts and len(numbers) not in counts:
            raise self.error(
                f"expected {' or '.join(map(str, counts))} number{'s' * (counts != (1,))} but found "
                f"{len(numbers)}. Correct the line, or export the file again."
            )
        return numbers

    def finite_numbers(self, *counts: int) -> list[float]:
        numbers = self.numbers(*counts)
        if not all(map(math.isfinite, numbers)):
            raise self.error(f"{self.text.strip()[:60]!r} is not finite. Correct or remove the point.")
        return numbers

    def integer(self) -> int:
        (number,) = self.numbers(1)
        if not number.is_integer():
            raise self.error(f"expected a whole number but found {self.text[:40]!r}. Correct the line.")
        return int(number)


def split_lines(text: str, source: object, comment: str | None = None) -> list[Line]:
    """The lines that hold anything, less what follows the `comment` mark."""
    lines = []
    for number, line in enumerate(text.split("\n"), start=1):
        content = line.partition(comment)[0] if comment else line
        if not _BLANK_ROW.fullmatch(content):
            lines.append(Line(str(source), number, content.strip()))
    return lines
