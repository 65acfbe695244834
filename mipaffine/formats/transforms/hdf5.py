"""HDF5 files, through h5py. Only what h5py itself raises is taken as damage to the file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mipaffine._support.memory import require_memory
from mipaffine._support.records import record
from mipaffine._support.types import Array, Floats
from mipaffine.errors import FormatError
from mipaffine.formats.transforms.content import HDF5_SIGNATURE, FileContent

_LONGEST_LIST = 64  # of parameters; ITK's longest for an affine or a grid has 18
_MOST_SHRINKS = 1100  # deflate cannot do better than 1,032 to 1
_PLANES_AT_ONCE = 16


def is_hdf5(source: FileContent) -> bool:
    return source.data.startswith(HDF5_SIGNATURE)


@contextmanager
def opened(source: FileContent, expected: str) -> Iterator[Node]:
    """The root group. `expected` says what the file should be, for messages."""
    unopened = Node(None, source, expected)
    with unopened.calling_h5py():
        file = _open(source.path)
    with file:
        yield replace(unopened, handle=file)


def _open(path: Path) -> Any:
    """Without a lock, which many network disks lack. A file that this process has open must be locked as it was."""
    import h5py

    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
    return h5py.File(path, "r")


@record
class Node:
    """A group or a dataset."""

    handle: Any
    """h5py's, which has no annotations."""
    source: FileContent
    expected: str

    def __getitem__(self, name: str) -> Node:
        with self.calling_h5py():
            child = self.handle[name]
        return replace(self, handle=child)

    def names(self) -> list[str]:
        with self.calling_h5py():
            return [str(name) for name in self.handle.keys()]  # noqa: SIM118 (a dataset would yield its rows)

    def word(self, attribute: str) -> str:
        """Empty if it is missing."""
        with self.calling_h5py():
            value = self.handle.attrs.get(attribute, "")
        return value.decode("latin-1") if isinstance(value, bytes) else str(value)

    def integers(self, attribute: str) -> tuple[int, ...]:
        with self.calling_h5py():
            return tuple(map(int, self.handle.attrs[attribute]))

    @property
    def shape(self) -> tuple[int, ...]:
        with self.calling_h5py():
            return tuple(self.handle.shape)

    def text(self) -> str:
        """A dataset of one string."""
        values = self._short_list()
        if not len(values) or not isinstance(values[0], bytes):
            raise self.damaged(f"{self.handle.name} holds no text")
        return values[0].decode("latin-1").rstrip("\0")

    def few_numbers(self) -> Floats:
        """A short dataset, flattened."""
        values = self._short_list()
        if values.dtype.kind not in "iuf":
            raise self.damaged(f"{self.handle.name} holds no numbers")
        return values.astype(np.float64)

    def many_numbers(self) -> Array:
        """A field's values as float32, flattened."""
        self._require_stored()
        with self.calling_h5py():
            return np.ravel(self.handle.astype(np.float32)[()])

    def volumes(self) -> Array:
        """A field's values as float32, with the first axis fastest. They are never held twice."""
        self._require_stored()
        values = np.empty(self.shape, np.float32, order="F")
        for start in range(0, len(values), _PLANES_AT_ONCE):
            planes = slice(start, start + _PLANES_AT_ONCE)
            with self.calling_h5py():
                values[planes] = self.handle.astype(np.float32)[planes]
        return values

    def damaged(self, cause: object) -> FormatError:
        return self.source.error(f"this file is cut off, or is not {self.expected} ({cause!s:.200}). Export it again.")

    @contextmanager
    def calling_h5py(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # h5py raises half a dozen built-in types for a damaged file
            raise self.damaged(error) from error

    def _short_list(self) -> Array:
        with self.calling_h5py():
            if self.handle.size <= _LONGEST_LIST and not (self.handle.external or self.handle.is_virtual):
                return np.ravel(self.handle[()])
        raise self.damaged(f"{self.handle.name} is not a short list of values")

    def _require_stored(self) -> None:
        """Refuse a dataset that claims more than the file holds, or whose values are in other files."""
        dataset = self.handle
        with self.calling_h5py():
            count = int(dataset.size)
            is_elsewhere = dataset.external or dataset.is_virtual
            is_hollow = dataset.nbytes > _MOST_SHRINKS * dataset.id.get_storage_size()
        if is_elsewhere or is_hollow:
            raise self.damaged(f"{dataset.name} does not hold its {count:,} values")
        require_memory(4 * count, f"{self.source.path}: the field", "Check the file.")
