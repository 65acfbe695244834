"""MRtrix's .tck: a text header, and points in RAS. NaN ends a streamline, and infinity the file.

nibabel would make Python objects for each streamline, and takes neither float64 nor repeated keys.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from mipaffine._support.types import DType
from mipaffine.errors import FormatError, accessing, warn
from mipaffine.formats.tracts.tracts import BATCH_BYTES, LONGEST_STREAMLINE, Batch, Tracts, damaged
from mipaffine.geometry.grid import Grid

_MAGIC = b"mrtrix tracks"
_TYPES = {"float32le": "<f4", "float32be": ">f4", "float64le": "<f8", "float64be": ">f8"}
_LONGEST_HEADER = 2**24
_RENEWED = (b"count", b"file", b"datatype")


@dataclass(frozen=True)
class _Header:
    lines: list[bytes]
    datatype: str


def read(path: Path, image: Grid | None) -> Tracts:
    with accessing(path), path.open("rb") as file:
        if file.readline(100).strip() != _MAGIC:
            raise FormatError(f"{path}: a .tck starts with 'mrtrix tracks', and this does not. Check the path.")
        lines = []
        while (line := file.readline(_LONGEST_HEADER)).strip() != b"END":
            if not line or file.tell() > _LONGEST_HEADER:
                raise damaged(path, "the header has no END")
            lines.append(line.rstrip(b"\r\n"))
        end = file.tell()
    fields = {_key(line): line.partition(b":")[2].strip().decode("latin-1") for line in lines}
    datatype, (place, _, offset) = fields.get(b"datatype", ""), fields.get(b"file", "").partition(" ")
    if (
        datatype.lower() not in _TYPES
        or place != "."
        or not offset.strip().isdecimal()
        or not end - 1 <= int(offset[:18])
    ):
        raise FormatError(
            f"{path}: its datatype {datatype[:20]!r} or its 'file' is not supported. Save it with tckedit."
        )
    count = int(text) if (text := fields.get(b"count", "")[:18]).isdecimal() else None
    dtype, header = np.dtype(_TYPES[datatype.lower()]), _Header([e for e in lines if _key(e) not in _RENEWED], datatype)
    return Tracts(str(path), "MRtrix tracks", lambda: _batches(path, int(offset[:18]), dtype, count), None, header)


def _key(line: bytes) -> bytes:
    return line.partition(b":")[0].strip().lower()


def _batches(path: Path, offset: int, dtype: DType, announced: int | None) -> Iterator[Batch]:
    row, size, count = 3 * dtype.itemsize, BATCH_BYTES, 0
    with accessing(path), path.open("rb") as file:
        while True:
            file.seek(offset)
            data = file.read(size)
            rows = np.frombuffer(data, dtype, len(data) // row * 3).reshape(-1, 3)
            ends = np.flatnonzero(~np.isfinite(rows[:, 0]))
            if is_last := bool(len(stops := ends[np.isinf(rows[ends, 0])])):
                was_closed = stops[0] == 0 or stops[0] - 1 in ends
                ends = ends[ends < stops[0] + (not was_closed)]
            elif len(data) < size:
                raise damaged(path, "the mark that ends the points is missing")
            if len(ends):
                kept = np.ones(ends[-1] + 1, bool)
                kept[ends] = False
                yield Batch(np.compress(kept, rows[: len(kept)], axis=0), np.diff(ends, prepend=-1) - 1)
                offset, size, count = offset + len(kept) * row, BATCH_BYTES, count + len(ends)
            elif (size := 2 * size) > LONGEST_STREAMLINE:
                raise damaged(path, "a streamline has no end")
            if is_last:
                break
    if announced not in (None, count):
        warn(f"{path}: its header counts {announced:,} streamlines, but it holds {count:,}.")


def write(tracts: Tracts, file: IO[bytes], path: Path) -> None:
    header = tracts.header if isinstance(tracts.header, _Header) else _Header([], "Float32LE")
    if tracts.data_names:
        warn(f"{path}: a .tck has no place for {', '.join(tracts.data_names)}; dropped. A .trk keeps them.")
    dtype, count = np.dtype(_TYPES[header.datatype.lower()]), 0
    start = b"\n".join([_MAGIC, *header.lines, b"datatype: " + header.datatype.encode()])
    offset = (len(start) + 80) // 8 * 8
    file.seek(offset)
    row = np.dtype(f"V{3 * dtype.itemsize}")
    for batch in tracts.batches():
        points = np.ascontiguousarray(batch.points, dtype).view(row)[:, 0]
        file.write(np.insert(points, np.cumsum(batch.lengths), np.full(3, np.nan, dtype).view(row)).data)
        count += len(batch.lengths)
    file.write(np.full(3, np.inf, dtype).data)
    file.seek(0)
    file.write(start + b"\nfile: . %d\ncount: %010d\nEND\n" % (offset, count))
