"""Voxels that follow each other in a file, plain or compressed, with the first axis fastest."""

import bz2
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from isal import igzip, igzip_threaded, isal_zlib

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array, DType
from mipaffine.errors import MipaffineError, accessing
from mipaffine.formats.images.image import damaged

MOST_GZIP_SHRINKS = 1032
GZIP_SUFFIXES = (".gz", ".mgz")

_STREAM_ERRORS: tuple[Any, ...] = (EOFError, igzip.BadGzipFile, isal_zlib.IsalError, zlib.error)
_GZIP_LEVEL = 1
_READ_BYTES = 2**22
_WRITE_BYTES = 2**20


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
    return igzip.IGzipFile(fileobj=file) if compression == "gzip" else bz2.BZ2File(file) if compression else file


def read_array(name: object, file: Any, shape: tuple[int, ...], stored: DType) -> Array:
    size = math.prod(shape) * stored.itemsize
    require_memory(size, f"{name}: one volume", "Check its header. As .nii it can go by blocks: see --memory.")
    buffer, done = np.empty(size, np.uint8), 0
    while done < size and (count := file.readinto(buffer[done : done + _READ_BYTES])):
        done += count
    if done < size:
        raise EOFError("the voxels end before all that the header claims")
    return buffer.view(stored).reshape(shape, order="F")


def verify_checksum(file: Any) -> None:
    """It is compared only at the end of the stream."""
    while isinstance(file, igzip.IGzipFile | bz2.BZ2File) and file.read(_READ_BYTES):
        pass


def check_length(name: object, path: Path, claimed: int, *, gzipped: bool) -> None:
    with accessing(path):
        held = path.stat().st_size
    if claimed > held * (MOST_GZIP_SHRINKS if gzipped else 1):
        raise damaged(name, f"the header claims {claimed:,} bytes, more than the file's {held:,} can hold")


@contextmanager
def writing(path: Path, threads: int, *, mode: str = "wb", gzipped: bool | None = None) -> Iterator[IO[bytes]]:
    gzipped = path.suffix.lower() in GZIP_SUFFIXES if gzipped is None else gzipped
    with igzip_threaded.open(path, mode, _GZIP_LEVEL, threads=threads) if gzipped else path.open(mode) as file:
        yield file


def write_array(file: IO[bytes], values: Array) -> None:
    data = values.ravel(order="F").view(np.uint8).data
    for start in range(0, len(data), _WRITE_BYTES):
        file.write(data[start : start + _WRITE_BYTES])
