"""Boxes of an uncompressed file, whose voxels run with the first axis fastest."""

import math
import mmap
import os
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from mipaffine._support.types import Array, Box, DType, Shape3
from mipaffine.errors import accessing
from mipaffine.formats.images.image import damaged
from mipaffine.geometry.boxes import boxes, shape_of

_MAPPED_BYTES = 2**23  # mapped pages count as the process's memory


@dataclass(frozen=True)
class RawRegions:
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
                start, end = first - first % mmap.ALLOCATIONGRANULARITY, last + self.dtype.itemsize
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

    def _position(self, volume: int, x: Any, y: Any, z: Any) -> Any:
        nx, ny, nz = self.shape
        return self.offset + (x + nx * (y + ny * (z + nz * volume))) * self.dtype.itemsize


def _write_at(file: IO[bytes], data: memoryview, position: int) -> None:
    while data:
        if hasattr(os, "pwrite"):
            done = os.pwrite(file.fileno(), data, position)
        else:
            file.seek(position)
            done = file.write(data)
        data, position = data[done:], position + done
