"""Where a MetaImage's voxels lie, and whether all are there. If not, ITK crashes or makes voxels up."""

import math
import os
import re
from pathlib import Path

from isal import isal_zlib

from mipaffine.errors import FormatError, accessing
from mipaffine.formats.images import raw_stream
from mipaffine.formats.images.image import damaged
from mipaffine.formats.text import decoder

DATA_FILE = re.compile(rb"ElementDataFile[ \t]*[=:]?([^\n]*)\n?")

_LONGEST_HEADER = 2**20
_LIST = re.compile(r"LIST(?: +([0-5])[Dd]?)?")
_NUMBERED_FILES = re.compile(r"([^%]*%0?[0-9]?[diu][^%]*?)((?: [0-9]{1,6}){0,3})")
_ZLIB_OR_GZIP = 32 + 15  # zlib's `wbits`
_BLOCK_BYTES = 2**14  # it inflates to 16 MiB at most


def start_of(path: Path) -> bytes:
    with accessing(path), path.open("rb") as file:
        return file.read(_LONGEST_HEADER)


def data_files(path: Path) -> list[tuple[Path, int]]:
    """The files that hold the voxels, and where those start in each."""
    text = start_of(path)
    field = DATA_FILE.search(text)
    if field is None:
        return []
    value = os.fsdecode(field[1].strip())
    if value.upper() == "LOCAL":
        return [(path, field.end())]
    names = [value]
    if value.startswith("LIST"):
        names = _listed_names(path, value, text[field.end() :], _sizes(path, text))
    elif "%" in value:
        names = _numbered_names(path, value, _sizes(path, text)[-1])
    if not all(names) or any("\0" in name for name in names):
        raise damaged(path, "its ElementDataFile names no file")
    # ITK also looks for a file that was compressed afterwards.
    spellings = ([path.parent / (name + ending) for ending in ("", ".gz", ".Z")] for name in names)
    return [(next(filter(os.path.isfile, each), each[0]), 0) for each in spellings]


def check_voxels(path: Path, fields: dict[str, str], needed: int) -> None:
    """For a damaged stream, ITK prints a line and returns whatever was in its memory."""
    parts = data_files(path)
    if missing := [part for part, _ in parts if not os.path.isfile(part)]:  # noqa: PTH113
        raise damaged(path, f"its companion file {missing[0].name} is missing")
    if not _is_true(fields.get("BinaryData", "True")):
        return
    share = needed // len(parts)
    for part, start in parts:
        with raw_stream.reading(path, part):
            if _is_true(fields.get("CompressedData", "False")) or part.suffix in (".gz", ".Z"):
                held = _inflated_length(part, start, fields, share)
            else:
                held = part.stat().st_size - start
        if held < share:
            holder = "it" if len(parts) == 1 else part.name
            raise damaged(path, f"{holder} holds {held:,} bytes of voxels, and the header claims {share:,}")


def _sizes(path: Path, text: bytes) -> list[int]:
    ndim = re.search(rb"(?m)^[ \t]*NDims[ \t]*[=:][ \t]*([1-5])", text)
    line = re.search(rb"(?m)^[ \t]*DimSize[ \t]*[=:](.*)", text)
    words = os.fsdecode(line[1]).split()[: int(ndim[1])] if ndim and line else []
    sizes = [decoder.parse_number(word) or 0 for word in words]
    if not sizes or not all(1 <= size < 2**31 for size in sizes):
        raise damaged(path, "its NDims or DimSize is not usable")
    return [int(size) for size in sizes]


def _listed_names(path: Path, value: str, lines: bytes, sizes: list[int]) -> list[str]:
    """After `LIST 2D`, each file holds two axes; after `LIST`, all but the last."""
    match = _LIST.fullmatch(value)
    stated = int(match[1] or 0) if match else 0
    axes = stated or len(sizes) - 1
    if match is None or not 0 < axes < len(sizes):
        raise FormatError(
            f"{path}: its ElementDataFile, {value[:60]!r}, does not divide {len(sizes)} axes among files. "
            "Write LIST and a file for each slice, or name the one file that holds them all."
        )
    count = math.prod(sizes[axes:])
    names = [os.fsdecode(line.strip()) for line in lines.split(b"\n")[:-1]]  # ITK skips a line that has no end
    if len(names) < count or not all(names[:count]):
        raise FormatError(
            f"{path}: its LIST does not name {count:,} files. Give each a line of its own, and end the last line too."
        )
    return names[:count]


def _numbered_names(path: Path, value: str, count: int) -> list[str]:
    """One for each slice. What the header leaves out of first, last and step is as ITK has it."""
    match = None if "  " in value or "\t" in value else _NUMBERED_FILES.fullmatch(value)  # ITK crashes on two spaces
    given = [int(word) for word in match[2].split()] if match else []
    first = given[0] if given else 1
    last = given[1] if len(given) > 1 else first + count - 1
    step = 1
    if len(given) > 1:
        step = given[2] if len(given) > 2 else (last - first) // count
    is_split_name = match is not None and " " in match[1] and len(given) < 3  # ITK takes its second word for a number
    if match is None or is_split_name or step < 1 or len(range(first, last + 1, step)) < count:
        raise FormatError(
            f"{path}: its ElementDataFile, {value[:60]!r}, does not number a file for each of {count} slices. "
            f"Give a pattern, the first number, the last and the step, one space apart, as in s%03d.raw 1 {count} 1."
        )
    return [match[1] % number for number in range(first, last + 1, step)[:count]]


def _is_true(text: str) -> bool:
    return text.startswith(("T", "t", "1"))


def _inflated_length(path: Path, start: int, fields: dict[str, str], enough: int) -> int:
    """Of as much of the stream as ITK would read: with no CompressedDataSize, that is the file from its start."""
    stated = decoder.parse_number(fields.get("CompressedDataSize", "0"))
    skipped = decoder.parse_number(fields.get("HeaderSize", "0")) or 0
    left = stated or math.inf
    inflater = isal_zlib.decompressobj(_ZLIB_OR_GZIP)
    length = 0
    with path.open("rb") as file:
        if stated:
            file.seek(int(skipped) if 0 < skipped < 2**31 else start)
        while left > 0 and length <= enough and not inflater.eof:
            block = file.read(int(min(left, _BLOCK_BYTES)))
            if not block:
                break
            left -= len(block)
            length += len(inflater.decompress(block))
    return length
