"""NRRD's header, and its voxels in every encoding.

pynrrd parses each field's value, but not the header as a whole: it drops every letter beyond ASCII, cannot tell a key
from a field of the same name, and knows no list of data files. Nor can it read one volume at a time.
"""

import io
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nrrd
import numpy as np

from mipaffine._support.memory import require_memory
from mipaffine._support.records import record
from mipaffine._support.types import Array, DType
from mipaffine.errors import FormatError, accessing
from mipaffine.formats.images import raw_stream
from mipaffine.formats.images.image import damaged
from mipaffine.formats.text import decoder

LONGEST_HEADER = 2**24
TYPES = {
    "i1": ("int8", "signed char", "int8_t"),
    "u1": ("uint8", "uchar", "unsigned char", "uint8_t"),
    "i2": ("int16", "short", "short int", "signed short", "signed short int", "int16_t"),
    "u2": ("uint16", "ushort", "unsigned short", "unsigned short int", "uint16_t"),
    "i4": ("int32", "int", "signed int", "int32_t"),
    "u4": ("uint32", "uint", "unsigned int", "uint32_t"),
    "i8": ("int64", "longlong", "long long", "long long int", "signed long long", "signed long long int", "int64_t"),
    "u8": ("uint64", "ulonglong", "unsigned long long", "unsigned long long int", "uint64_t"),
    "f4": ("float",),
    "f8": ("double",),
}

_ENCODINGS = {"raw": "raw", "gz": "gzip", "gzip": "gzip", "bz2": "bzip2", "bzip2": "bzip2", "hex": "hex"}
_ENCODINGS |= dict.fromkeys(("ascii", "text", "txt"), "ascii")
_PER_AXIS = ("sizes", "kinds", "spacings", "axis mins", "axis maxs", "centerings", "units", "space directions")
_SPELLINGS = {name.replace(" ", ""): name for name in ("data file", "byte skip", "line skip", "axis mins", "axis maxs")}
_SPELLINGS |= {"centers": "centerings", "oldmin": "old min", "oldmax": "old max"}
_NUMBERED_FILES = re.compile(r"(.*%0?[0-9]?d[^%]*?)\s+(-?[0-9]{1,9})\s+(-?[0-9]{1,9})\s+(-?[0-9]{1,9})(\s+[0-9]+)?")
_MOST_FILES = 100_000


@record
class NrrdFile:
    path: Path
    fields: dict[str, Any]
    pairs: dict[str, str]
    """The `key:=value` lines, as they are written."""
    stored: DType
    encoding: str
    parts: list[tuple[Path, int]]
    """The files that hold the voxels, and where to start in each."""

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(self.fields["sizes"].tolist())

    def check_length(self) -> None:
        share = math.prod(self.sizes) // len(self.parts)
        if self.encoding == "bzip2":  # it has no useful bound
            return
        for path, start in self.parts:
            claimed = share if self.encoding == "ascii" else share * self.stored.itemsize
            raw_stream.check_length(self.path, path, start + claimed, gzipped=self.encoding == "gzip")

    def arrays(self, shape: tuple[int, ...]) -> Iterator[Array]:
        """All the voxels in the file's order, `shape` at a time."""
        total = math.prod(self.sizes)
        if len(self.parts) == 1:
            yield from self._from(*self.parts[0], shape, total // math.prod(shape))
            return
        require_memory(2 * total * self.stored.itemsize, f"{self.path}: the image", "Check its header.")
        pieces = [piece for part in self.parts for piece in self._from(*part, (total // len(self.parts),), 1)]
        for values in np.concatenate(pieces).reshape(-1, math.prod(shape)):
            yield values.reshape(shape, order="F")

    def _from(self, path: Path, start: int, shape: tuple[int, ...], count: int) -> Iterator[Array]:
        size = count * math.prod(shape) * self.stored.itemsize
        skip = self.fields.get("byte skip", 0)
        with raw_stream.reading(self.path, path), path.open("rb") as file:
            file.seek(start)
            for _ in range(self.fields.get("line skip", 0)):
                if not file.readline():
                    break
            stream = raw_stream.decompressing(file, self.encoding if self.encoding in ("gzip", "bzip2") else None)
            if skip < 0:  # the voxels are the file's last bytes
                stream = io.BytesIO(stream.read()[-size:])
            while skip > 0 and (passed := len(stream.read(min(skip, 2**20)))):
                skip -= passed
            if self.encoding in ("ascii", "hex"):
                stream = io.BytesIO(self._from_text(stream.read()))
            for index in range(count):
                values = raw_stream.read_array(self.path, stream, shape, self.stored)
                if index == count - 1:
                    raw_stream.verify_checksum(stream)
                yield values

    def _from_text(self, text: bytes) -> bytes:
        try:
            if self.encoding == "hex":
                return bytes.fromhex("".join(text.decode().split()))
            words = text.replace(b",", b" ").split()
            with np.errstate(over="ignore"):
                return np.array(list(map(float if self.stored.kind == "f" else int, words)), self.stored).tobytes()
        except (ValueError, OverflowError) as error:
            raise damaged(self.path, error) from None


def data_files(path: Path) -> list[Path]:
    return [part for part, _ in open_nrrd(path).parts]


def open_nrrd(path: Path) -> NrrdFile:
    lines, start = _header_lines(path)
    if not re.fullmatch(r"NRRD000[1-5]", lines[0].strip()):
        raise damaged(path, "it does not start with NRRD0001 to NRRD0005")
    texts = {}
    pairs = {}
    listed: list[str] | None = None
    for line in lines[1:]:
        field, is_field, value = line.partition(": ")
        if listed is not None:
            listed.append(line.strip())
        elif line.startswith("#"):
            continue
        elif ":=" in field:
            pairs[line.partition(":=")[0]] = line.partition(":=")[2]
        elif not is_field and not line.endswith(":"):
            raise damaged(path, f"the header's line {line[:40]!r} is neither a field nor a key")
        else:
            field = " ".join(field.lower().rstrip(":").split())
            field = _SPELLINGS.get(field, field)
            texts[field] = value.strip()
            listed = [] if field == "data file" and value.split()[:1] == ["LIST"] else None
    fields = _parsed(path, texts)
    parts = [(name, 0) for name in _data_files(path, fields["data file"], listed)] if "data file" in fields else []
    if parts and math.prod(fields["sizes"].tolist()) % len(parts):
        raise damaged(path, f"its voxels do not divide among its {len(parts)} data files")
    encoding = _ENCODINGS.get(fields["encoding"].lower())
    if encoding is None:
        raise FormatError(f"{path}: the encoding {fields['encoding'][:20]!r} is not supported. Save it as raw or gzip.")
    return NrrdFile(path, fields, pairs, _stored_type(path, fields, encoding), encoding, parts or [(path, start)])


def _header_lines(path: Path) -> tuple[list[str], int]:
    """And where the voxels start."""
    with accessing(path), path.open("rb") as file:
        data = b""
        while not (end := re.search(rb"\n\r?\n", data)) and len(data) < LONGEST_HEADER:
            block = file.read(max(len(data), 2**12))
            if not block:
                break
            data += block
    if not end and len(data) >= LONGEST_HEADER:
        raise FormatError(f"{path}: its header is longer than the limit of {LONGEST_HEADER // 2**20} MiB. Check it.")
    text = decoder.decode(data[: end.start()] if end else data, path)
    return [line for line in text.split("\n") if line.strip()] or [""], end.end() if end else len(data)


def _parsed(path: Path, texts: dict[str, str]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for field, text in texts.items():
        tidy = re.sub(r"\([^)]*\)", lambda vector: "".join(vector[0].split()), text) if text[:1] in "(n" else text
        try:
            fields |= nrrd.read_header(["NRRD0005", f"{field}: {tidy}"])
        except Exception as error:  # pynrrd lets NumPy's and shlex's errors through
            raise damaged(path, f"its field {field[:40]!r} is malformed ({error})") from error
    if missing := [field for field in ("type", "dimension", "sizes", "encoding") if field not in fields]:
        raise damaged(path, f"its header has no {missing[0]!r}")
    for field in _PER_AXIS:
        if field in fields and len(fields[field]) != fields["dimension"]:
            raise damaged(path, f"its {field!r} has {len(fields[field])} entries for {fields['dimension']} axes")
    if not 0 < fields["dimension"] <= 16 or min(fields["sizes"]) < 1 or fields.get("byte skip", 0) < -1:
        raise damaged(path, "its dimension, sizes or byte skip are out of range")
    return fields


def _stored_type(path: Path, fields: dict[str, Any], encoding: str) -> DType:
    code = next((code for code, names in TYPES.items() if fields["type"].lower() in names), None)
    if code is None:
        raise FormatError(f"{path}: the type {fields['type'][:20]!r} is not supported. Save it with a numeric type.")
    order = {"little": "<", "big": ">"}.get(fields.get("endian", "").lower())
    if order is None and code[1] != "1" and encoding != "ascii":
        raise damaged(path, "its header has no usable 'endian'")
    return np.dtype((order or "=") + code)


def _data_files(path: Path, value: str, listed: list[str] | None) -> list[Path]:
    names = [value] if listed is None else listed
    if (match := _NUMBERED_FILES.fullmatch(value)) and match[1].count("%") == 1 and (step := int(match[4])):
        numbers = range(int(match[2]), int(match[3]) + (1 if step > 0 else -1), step)
        names = [match[1] % number for number in numbers[: _MOST_FILES + 1]]
    if not 0 < len(names) <= _MOST_FILES or any("\0" in name for name in names):
        raise damaged(path, f"its 'data file' does not name 1 to {_MOST_FILES:,} files")
    return [path.parent / name for name in names]
