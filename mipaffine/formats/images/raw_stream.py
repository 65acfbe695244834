"""Voxels that follow each other in a file, plain or compressed, with the first axis fastest: whole, or by boxes."""

import bz2
import io
import math
import mmap
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeVar

import numpy as np
from isal import igzip, igzip_threaded, isal_zlib

from mipaffine._support.interrupts import holding_signals, stop_if_abandoned
from mipaffine._support.memory import require_memory
from mipaffine._support.records import record
from mipaffine._support.types import Array, Box, DType, Shape3
from mipaffine.errors import MipaffineError, accessing, option
from mipaffine.formats.images.image import damaged
from mipaffine.geometry.boxes import boxes, shape_of

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

MOST_GZIP_SHRINKS = 1032
GZIP_SUFFIXES = (".gz", ".mgz")

_STREAM_ERRORS: tuple[Any, ...] = (EOFError, igzip.BadGzipFile, isal_zlib.IsalError, zlib.error)
_Index = TypeVar("_Index", int, Array)
_GZIP_LEVEL = 1
_READ_BYTES = 2**22
_WRITE_BYTES = 2**20
_MAPPED_BYTES = 2**23  # mapped pages count as the process's memory


@contextmanager
def reading(name: object, path: Path) -> Iterator[None]:
    """A compressed stream's faults are damage; the system's are its own."""
    with accessing(path):
        try:
            yield
        except _STREAM_ERRORS as error:
            raise damaged(name, error) from None
        except OSError as error:
            if error.errno or isinstance(error, MipaffineError):
                raise
            raise damaged(name, error) from None


def decompressing(file: IO[bytes], compression: str | None) -> Any:
    """From where `file` stands."""
    if compression == "gzip":
        return igzip.IGzipFile(fileobj=file)
    return bz2.BZ2File(file) if compression else file


def read_array(name: object, file: Any, shape: tuple[int, ...], stored: DType) -> Array:
    size = math.prod(shape) * stored.itemsize
    way_out = f"Check its header. As .nii it can go by blocks: see {option('memory')}."
    require_memory(size, f"{name}: one volume", way_out)
    buffer = np.empty(size, np.uint8)
    done = 0
    while done < size and (count := file.readinto(buffer[done : done + _READ_BYTES])):
        done += count
    if done < size:
        raise EOFError("the voxels end before all that the header claims")
    return buffer.view(stored).reshape(shape, order="F")


def verify_checksum(file: object) -> None:
    """It is compared only at the end of the stream."""
    while isinstance(file, igzip.IGzipFile | bz2.BZ2File) and file.read(_READ_BYTES):
        pass


def check_length(name: object, path: Path, claimed: int, *, gzipped: bool) -> None:
    with accessing(path):
        held = path.stat().st_size
    if claimed > held * (MOST_GZIP_SHRINKS if gzipped else 1):
        raise damaged(name, f"the header claims {claimed:,} bytes, more than the file's {held:,} can hold")


class _Uninterrupted(io.RawIOBase):
    """A signal inside the threaded gzip writer would lose a block, for which closing would then wait for ever."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def writable(self) -> bool:
        return True

    def write(self, data: "ReadableBuffer") -> int:
        stop_if_abandoned()
        with holding_signals():
            return self._file.write(memoryview(data)[:_WRITE_BYTES])


@contextmanager
def writing(path: Path, threads: int, *, mode: str = "wb", gzipped: bool | None = None) -> Iterator[IO[bytes]]:
    gzipped = path.suffix.lower() in GZIP_SUFFIXES if gzipped is None else gzipped
    file = None
    try:
        with holding_signals():
            file = igzip_threaded.open(path, mode, _GZIP_LEVEL, threads=threads) if gzipped else path.open(mode)
        with io.BufferedWriter(_Uninterrupted(file)) as buffered:
            yield buffered
    finally:
        with holding_signals():
            if file:
                file.close()


def write_array(file: IO[bytes], values: Array) -> None:
    file.write(values.ravel(order="F").view(np.uint8).data)


@record
class RawRegions:
    """Boxes of an uncompressed file."""

    path: Path
    offset: int
    shape: Shape3
    dtype: DType
    chunk: Shape3 = (1, 1, 1)

    def read(self, volume: int, box: Box, into: Array) -> None:
        row = self.shape[0] * self.dtype.itemsize
        strides = self.dtype.itemsize, row, row * self.shape[1]
        rows = max(_MAPPED_BYTES // row, 1)
        with accessing(self.path), self.path.open("rb") as file:
            for part in boxes(into.shape, (into.shape[0], rows, max(rows // self.shape[1], 1))):
                first = self._position(volume, *(a.start + b.start for a, b in zip(box, part, strict=True)))
                last = self._position(volume, *(a.start + b.stop - 1 for a, b in zip(box, part, strict=True)))
                start = first - first % mmap.ALLOCATIONGRANULARITY
                end = last + self.dtype.itemsize
                if end > os.fstat(file.fileno()).st_size:
                    raise damaged(self.path, "the voxels end early")
                pages = mmap.mmap(file.fileno(), end - start, access=mmap.ACCESS_READ, offset=start)
                into[part] = np.ndarray(shape_of(part), self.dtype, pages, first - start, strides)

    def write(self, volume: int, box: Box, values: Array) -> None:
        """With plain writes: through a map, a full disk would kill the process."""
        lengths = shape_of(box)
        joined = next((axis for axis in range(2) if lengths[axis] < self.shape[axis]), 2)
        runs = values.ravel(order="F").view(np.uint8).reshape(math.prod(lengths[joined + 1 :]), -1)
        x, y, z = (np.arange(axis.start, axis.stop if n > joined else axis.start + 1) for n, axis in enumerate(box))
        positions = self._position(volume, x, y, z[:, None]).ravel().tolist()
        with self.path.open("r+b", buffering=0) as file:
            for position, run in zip(positions, runs, strict=True):
                _write_at(file, run.data, position)

    def _position(self, volume: int, x: _Index, y: _Index, z: _Index) -> _Index:
        nx, ny, nz = self.shape
        position: _Index = self.offset + (x + nx * (y + ny * (z + nz * volume))) * self.dtype.itemsize
        return position


def _write_at(file: IO[bytes], data: memoryview, position: int) -> None:
    while data:
        if hasattr(os, "pwrite"):
            done = os.pwrite(file.fileno(), data, position)
        else:
            file.seek(position)
            done = file.write(data)
        data = data[done:]
        position += done
