"""MRtrix's header of `key: value` lines, and its voxels in the order in which they are stored."""

import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from mipaffine._support.memory import require_memory
from mipaffine._support.records import record
from mipaffine._support.types import Array, DType
from mipaffine.errors import FormatError
from mipaffine.formats.images import raw_stream
from mipaffine.formats.images.image import damaged
from mipaffine.formats.text import decoder

FIRST_LINE = "mrtrix image"
LONGEST_HEADER = 2**24
MOST_AXES = 16
TYPES = {
    "Int8": "i1",
    "UInt8": "u1",
    "Int16": "i2",
    "UInt16": "u2",
    "Int32": "i4",
    "UInt32": "u4",
    "Int64": "i8",
    "UInt64": "u8",
    "Float32": "f4",
    "Float64": "f8",
    "CFloat32": "c8",
    "CFloat64": "c16",
}

_FIELDS = ("dim", "vox", "layout", "datatype", "file", "transform", "scaling")
_CODES = {name.lower(): code for name, code in TYPES.items()} | {"float16": "f2", "bit": "?"}
_BYTE_ORDERS = {"le": "<", "be": ">"}
_END = re.compile(rb"^[ \t]*END[ \t\r]*\n", re.MULTILINE)
_FILE_AND_OFFSET = re.compile(r"([^\0]+?)(?:[ \t]([0-9]{1,18}))?")


@record
class MrtrixFile:
    path: Path
    fields: dict[str, list[str]]
    """The lines of the keys that the format defines."""
    keys: dict[str, list[str]]
    """The lines of all others."""
    sizes: tuple[int, ...]
    storage_order: tuple[int, ...]
    """The header's axes, from the one that changes fastest."""
    is_backwards: tuple[bool, ...]
    """For each of the header's axes, whether its last voxel is stored first."""
    stored: DType
    """`bool` for single bits."""
    parts: list[tuple[Path, int]]
    """The files that hold the voxels, and where to start in each."""

    @property
    def is_plain(self) -> bool:
        """Whether the voxels are whole bytes in one file."""
        return len(self.parts) == 1 and self.stored.kind != "b"

    def numbers(self, field: str) -> list[float]:
        """Of all its lines."""
        return [number for line in self.fields.get(field, []) for number in numbers_in(line, self.path, field)]

    def check_length(self) -> None:
        for path, start in self.parts:
            raw_stream.check_length(self.path, path, start + self._bytes_in_a_part(), gzipped=is_gzipped(path))

    def arrays(self, shape: tuple[int, ...]) -> Iterator[Array]:
        """All the voxels in the file's order, `shape` at a time."""
        total = math.prod(self.sizes)
        if self.is_plain:
            yield from self._from(*self.parts[0], shape, self.stored, total // math.prod(shape))
            return
        require_memory(2 * total * self.stored.itemsize, f"{self.path}: the image", "Check its header.")
        pieces = [self._whole_part(path, start) for path, start in self.parts]
        for values in np.concatenate(pieces).reshape(-1, math.prod(shape)):
            yield values.reshape(shape, order="F")

    def _voxels_in_a_part(self) -> int:
        return math.prod(self.sizes) // len(self.parts)

    def _bytes_in_a_part(self) -> int:
        count = self._voxels_in_a_part()
        return (count + 7) // 8 if self.stored.kind == "b" else count * self.stored.itemsize

    def _whole_part(self, path: Path, start: int) -> Array:
        (data,) = self._from(path, start, (self._bytes_in_a_part(),), np.dtype(np.uint8), 1)
        if self.stored.kind == "b":
            return np.unpackbits(data, count=self._voxels_in_a_part(), bitorder="big")
        return data.view(self.stored)

    def _from(self, path: Path, start: int, shape: tuple[int, ...], dtype: DType, count: int) -> Iterator[Array]:
        with _opened(self.path, path) as stream:
            stream.seek(start)
            for index in range(count):
                values = raw_stream.read_array(self.path, stream, shape, dtype)
                if index == count - 1:
                    raw_stream.verify_checksum(stream)
                yield values


def data_files(path: Path) -> list[Path]:
    return [part for part, _ in open_mrtrix(path).parts]


def open_mrtrix(path: Path) -> MrtrixFile:
    text, header_length = _header_text(path)
    fields: dict[str, list[str]] = {}
    keys: dict[str, list[str]] = {}
    for line in io.StringIO(text):
        key, _, value = map(str.strip, line.partition("#")[0].partition(":"))
        if not (key and value):  # MRtrix passes over such a line too
            continue
        if key.lower() in _FIELDS:
            fields.setdefault(key.lower(), []).append(value)
        else:
            keys.setdefault(key, []).append(value)
    if missing := [field for field in ("dim", "vox", "layout", "datatype", "file") if field not in fields]:
        raise damaged(path, f"its header has no {missing[0]!r}")
    for field in fields.keys() - {"file", "transform"}:
        fields[field] = fields[field][-1:]  # the last one counts
    sizes = _sizes(path, fields["dim"][0])
    order, is_backwards = _layout(path, fields["layout"][0], len(sizes))
    parts = [_part(path, line, header_length) for line in fields["file"]]
    if math.prod(sizes) % len(parts):
        raise damaged(path, f"its voxels do not divide among its {len(parts)} data files")
    return MrtrixFile(path, fields, keys, sizes, order, is_backwards, _stored_type(path, fields["datatype"][0]), parts)


def numbers_in(line: str, name: object, key: str) -> list[float]:
    try:
        return [float(word) for word in line.replace(",", " ").split()]
    except ValueError:
        raise damaged(name, f"its {key!r} holds {line[:60]!r}, which is not a list of numbers") from None


def is_gzipped(path: Path) -> bool:
    return path.name.lower().endswith(".mif.gz")


@contextmanager
def _opened(name: Path, path: Path) -> Iterator[IO[bytes]]:
    with raw_stream.reading(name, path), path.open("rb") as file:
        yield raw_stream.decompressing(file, "gzip" if is_gzipped(path) else None)


def _header_text(path: Path) -> tuple[str, int]:
    """After the first line; and the header's length in bytes. A .mih needs no END."""
    with _opened(path, path) as stream:
        data = b""
        while not (end := _END.search(data)) and len(data) < LONGEST_HEADER:
            block = stream.read(max(len(data), 2**12))
            if not block:
                break
            data += block
    first, _, text = decoder.decode(data[: end.start()] if end else data).partition("\n")
    if first.strip() != FIRST_LINE:
        raise damaged(path, f"its first line is not {FIRST_LINE!r}")
    if not end and len(data) >= LONGEST_HEADER:
        raise FormatError(f"{path}: its header is longer than the limit of {LONGEST_HEADER // 2**20} MiB. Check it.")
    return text, end.end() if end else len(data)


def _sizes(path: Path, text: str) -> tuple[int, ...]:
    words = text.replace(",", " ").split()
    if not 0 < len(words) <= MOST_AXES or not all(re.fullmatch(r"0*[1-9][0-9]{0,17}", word[:40]) for word in words):
        raise damaged(path, f"its 'dim' holds {text[:60]!r}, not 1 to {MOST_AXES} counts")
    return tuple(int(word[:40]) for word in words)


def _layout(path: Path, text: str, axis_count: int) -> tuple[tuple[int, ...], tuple[bool, ...]]:
    """Each entry is an axis's rank in storage, after the sign of its stride."""
    words = text.replace(",", " ").split()
    ranks = [word.removeprefix("+").removeprefix("-") for word in words]
    expected = [str(rank) for rank in range(axis_count)]
    if sorted(ranks) != sorted(expected):
        raise damaged(path, f"its 'layout' holds {text[:60]!r}, which does not rank its {axis_count} axes")
    return tuple(map(ranks.index, expected)), tuple(word.startswith("-") for word in words)


def _stored_type(path: Path, text: str) -> DType:
    name = text.lower()
    order = _BYTE_ORDERS.get(name[-2:])
    code = _CODES.get(name[:-2] if order else name)
    if code is None:
        raise FormatError(f"{path}: the datatype {text[:20]!r} is not supported. Use `mrconvert -datatype float32`.")
    return np.dtype((order or "=") + code)


def _part(path: Path, line: str, header_length: int) -> tuple[Path, int]:
    match = _FILE_AND_OFFSET.fullmatch(line)
    if match is None:
        raise damaged(path, f"its 'file' holds {line[:60]!r}, not a name and an offset")
    name = match[1].strip()
    start = int(match[2] or 0)
    if name != ".":
        return path.parent / name, start
    if start < header_length:
        raise damaged(path, "by its 'file' the voxels start within the header")
    return path, start
