"""MRtrix's .tck: a text header, and points in RAS. NaN ends a streamline, and infinity the file.

nibabel would make Python objects for each streamline, and takes neither float64 nor repeated keys.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import DType
from mipaffine.errors import FormatError, accessing, warn
from mipaffine.formats.tracts import BATCH_BYTES, LONGEST_STREAMLINE, TCK, Batch, Tracts, damaged
from mipaffine.geometry.grid import Grid

_MAGIC = b"mrtrix tracks"
_TYPES = {"float32le": "<f4", "float32be": ">f4", "float64le": "<f8", "float64be": ">f8"}
_LONGEST_HEADER = 2**24
_MOST_DIGITS = 18  # of a count or an offset, which then fits in 64 bits
_ROOM_FOR_COUNTS = 80  # bytes, for the last lines, which are written once the streamlines are counted
_RENEWED = (b"count", b"file", b"datatype")


@record
class Header:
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
    datatype = fields.get(b"datatype", "")
    place, _, start = fields.get(b"file", "").partition(" ")
    offset = _whole_number(start.strip())
    if datatype.lower() not in _TYPES or place != "." or offset is None or offset < end - 1:
        raise FormatError(
            f"{path}: its datatype {datatype[:20]!r} or its 'file' is not supported. Save it with tckedit."
        )
    count = _whole_number(fields.get(b"count", ""))
    dtype = np.dtype(_TYPES[datatype.lower()])
    header = Header([line for line in lines if _key(line) not in _RENEWED], datatype)
    return Tracts(str(path), TCK.name, lambda: _batches(path, offset, dtype, count), None, header)


def _whole_number(text: str) -> int | None:
    digits = text[:_MOST_DIGITS]
    return int(digits) if digits.isdecimal() else None


def _key(line: bytes) -> bytes:
    return line.partition(b":")[0].strip().lower()


def _batches(path: Path, offset: int, dtype: DType, announced: int | None) -> Iterator[Batch]:
    row = 3 * dtype.itemsize
    size = BATCH_BYTES
    count = 0
    with accessing(path), path.open("rb") as file:
        while True:
            file.seek(offset)
            data = file.read(size)
            rows = np.frombuffer(data, dtype, len(data) // row * 3).reshape(-1, 3)
            ends = np.flatnonzero(~np.isfinite(rows[:, 0]))
            stops = ends[np.isinf(rows[ends, 0])]
            is_last = len(stops) > 0
            if is_last:
                was_closed = stops[0] == 0 or stops[0] - 1 in ends
                ends = ends[ends < stops[0]] if was_closed else ends[ends <= stops[0]]
            elif len(data) < size:
                raise damaged(path, "the mark that ends the points is missing")
            if len(ends):
                kept = np.ones(ends[-1] + 1, bool)
                kept[ends] = False
                yield Batch(np.compress(kept, rows[: len(kept)], axis=0), np.diff(ends, prepend=-1) - 1)
                offset += len(kept) * row
                count += len(ends)
                size = BATCH_BYTES
            else:
                size *= 2
            if size > LONGEST_STREAMLINE:
                raise damaged(path, "a streamline has no end")
            if is_last:
                break
    if announced not in (None, count):
        warn(f"{path}: its header counts {announced:,} streamlines, but it holds {count:,}.")


def write(tracts: Tracts, file: IO[bytes], path: Path) -> None:
    header = tracts.source_header if isinstance(tracts.source_header, Header) else Header([], "Float32LE")
    if tracts.data_names:
        warn(f"{path}: a .tck has no place for {', '.join(tracts.data_names)}; dropped. A .trk keeps them.")
    dtype = np.dtype(_TYPES[header.datatype.lower()])
    count = 0
    start = b"\n".join([_MAGIC, *header.lines, b"datatype: " + header.datatype.encode()])
    offset = (len(start) + _ROOM_FOR_COUNTS) // 8 * 8
    file.seek(offset)
    row = np.dtype(f"V{3 * dtype.itemsize}")
    for batch in tracts.batches():
        points = np.ascontiguousarray(batch.points, dtype).view(row)[:, 0]
        file.write(np.insert(points, np.cumsum(batch.lengths), np.full(3, np.nan, dtype).view(row)).data)
        count += len(batch.lengths)
    file.write(np.full(3, np.inf, dtype).data)
    file.seek(0)
    file.write(start + b"\nfile: . %d\ncount: %010d\nEND\n" % (offset, count))
