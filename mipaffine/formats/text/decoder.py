"""The one decoder for text files, so that a file as people save it reads like a clean one."""

from __future__ import annotations

import codecs
import locale
import math
import os
import re
from collections.abc import Container
from contextlib import suppress
from pathlib import Path

from mipaffine._support.records import record
from mipaffine.errors import FormatError, accessing, warn

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MINUS_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2013\u2011", "-") | {"d": "e", "D": "e"})
_NO_VALUE = re.compile(r"n/?a|null|none|[?]", re.I)
_DECIMAL = re.compile(r"[+-]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?|nan|inf(?:inity)?)", re.I)
_HEXADECIMAL = re.compile(r"[+-]?0x[0-9a-f]+(?:\.[0-9a-f]*)?(?:p[+-]?[0-9]{1,4})?", re.I)
_XML_ENCODING = re.compile(rb"\s{0,99}<\?xml[^>]{0,99}encoding=.([\w-]{1,30})")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_NOT_WESTERN = re.compile(r"[\xc0-\xff]{3,}|[\xa1-\xff]{0,9}[\xa4-\xa6\xa8\xac\xaf\xb8\u0192\ufffd]")
_PUNCTUATION = "\u2018\u2019\u201c\u201d\u201e\u2013\u2014\u2026"
_LONGEST_NUMBER_LINE = 2**16
_BLANK_ROW = re.compile(r'[\s,;"]*')


def read_bytes(path: Path, limit: int) -> bytes:
    """The whole file, refused if it is longer than `limit` bytes."""
    with accessing(path), path.open("rb") as file:
        size = path.stat().st_size
        data = file.read(size + 1) if size <= limit else b""
        while 0 < len(data) <= limit and (block := file.read(min(len(data), 2**24))):  # a pipe has no size
            data += block
    check_size(path, limit, max(size, len(data)))
    return data


def check_size(path: Path, limit: int, size: int | None = None) -> None:
    with accessing(path):
        if (path.stat().st_size if size is None else size) > limit:
            raise FormatError(
                f"{path}: larger than the limit of {limit // 2**20} MiB for such a file. "
                "Check that it is the right one."
            )


def check_count(path: Path, text: str, marks: str, limit: int, what: str) -> None:
    """Refuse a text with too many of `marks`, before a parser makes an object for each."""
    if len(text) > limit and sum(text.count(mark) for mark in marks if mark in text) > limit:
        raise FormatError(f"{path}: more than the limit of {limit:,} {what} for such a file. Check it, or split it.")


def decode(data: bytes, holds_names: Path | None = None) -> str:
    """Text with `\\n` line ends, from UTF-8, UTF-16 or UTF-32, or else from a Windows code page.

    For a file that `holds_names`, a code page that looks wrong is reported.
    """
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    try:
        text = data.decode(encoding or _unmarked_encoding(data), errors="replace" if encoding else "strict")
    except UnicodeDecodeError:
        text = _from_code_page(data, holds_names)
    # Joined files leave marks in the middle; DOS editors end with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _from_code_page(data: bytes, holds_names: Path | None) -> str:
    if declared := _XML_ENCODING.match(data):
        with suppress(LookupError, ValueError):
            return data.decode(declared[1].decode())
    mixed = data.decode(errors="surrogateescape")
    stray = len(data) - len(mixed.encode(errors="ignore"))
    in_sequences = len(data) - stray - len(mixed.encode("ascii", "ignore"))
    if in_sequences > 2 * stray:  # UTF-8, to which another program added a few bytes
        return _STRAY_BYTE.sub(lambda byte: bytes([ord(byte[0]) & 255]).decode("cp1252", "replace"), mixed)
    page = locale.getencoding() if os.name == "nt" else "cp1252"
    text = data.decode(page, errors="replace")
    if holds_names and page == "cp1252" and (odd := _garbled(text)):
        warn(
            f"{holds_names}: the file does not say its encoding, and read as Windows-1252 it holds {odd[:20]!r}, "
            "so names may be garbled. Save it as UTF-8."
        )
    return text


def _garbled(text: str) -> str | None:
    """Two-byte code pages give runs of odd characters. In Western words, accented letters stand beside plain ones."""
    if odd := _NOT_WESTERN.search(text):
        return odd[0]
    for run in re.finditer(r"([A-Za-z]?)([^\0-\x7f\xa0]{2,})([A-Za-z]?)", text):
        letters = run[2].strip(_PUNCTUATION)
        is_word = letters.isalpha() and (run[1] or run[3]) and (letters[1:].islower() or run[0].isupper())
        if len(letters) > 1 and not is_word:
            return run[2]
    return None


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
    if len(text) > _LONGEST_NUMBER_LINE:
        return [text]
    fields = [field for field in re.split(r'[\s;"]+', text) if field.strip(",")]
    at_commas = [token for field in fields for token in field.split(",") if token]
    fields_are_numbers = "." not in text and not re.search(r",[\s,;]|\s,|,[+-]", text.rstrip(", \t"))
    if not fields_are_numbers or any(field.strip(",").count(",") > 1 for field in fields):
        return at_commas
    decimal = [field.strip(",").replace(",", ".") for field in fields]
    if counts is not None and (len(decimal) in counts) != (len(at_commas) in counts):
        return decimal if len(decimal) in counts else at_commas
    return decimal if len(fields) > 1 else at_commas


@record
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

    def is_row(self) -> bool:
        """Whether it is data and no title. A row with a bad first cell must be refused, and not passed over."""
        cells = split_numbers(self.text)
        numeric = sum(parse_number(cell) is not None or bool(_NO_VALUE.fullmatch(cell)) for cell in cells)
        return self.starts_with_number() or (numeric > 1 and numeric > len(cells) / 2)

    def numbers(self, *counts: int) -> list[float]:
        """The line's numbers; with `counts`, there must be one of those many."""
        numbers = []
        for token in split_numbers(self.text, counts or None):
            number = parse_number(token)
            if number is None:
                raise self.error(f"{token[:40]!r} is not a number. Correct it, or export the file again.")
            numbers.append(number)
        if counts and len(numbers) not in counts:
            expected = "1 number" if counts == (1,) else f"{' or '.join(map(str, counts))} numbers"
            raise self.error(
                f"expected {expected} but found {len(numbers)}. Correct the line, or export the file again."
            )
        return numbers

    def many_numbers(self) -> list[float]:
        """As `numbers`, for a line of any length."""
        try:
            return list(map(float, self.text.replace(";", " ").replace('"', " ").split()))
        except ValueError:
            return self.numbers()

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
