"""A field's vectors that stay in their file, because they are too many to hold."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import field, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from mipaffine._support.memory import in_words
from mipaffine._support.records import record
from mipaffine._support.types import Array, Box, Shape3
from mipaffine.errors import TooLargeError, option
from mipaffine.geometry.boxes import boxes, slab_shape, whole

_SLAB_VECTORS = 2**19


@record
class StoredVectors:
    """A job by blocks reads parts. To anything else this is an array, which is read whole when it is first used."""

    name: str
    shape: tuple[int, ...]
    """(x, y, z, components)."""
    read: Callable[[Box], Array]
    """Gives a new float32 array, with NaN in its gaps. It can be sent to a cluster's workers."""
    chunk: Shape3
    """The least that the file gives."""
    most_bytes: int
    """That may be read whole."""
    _picked: dict[bytes, Array] = field(default_factory=dict, init=False)

    @property
    def nbytes(self) -> int:
        return 4 * math.prod(self.shape)

    def __array__(self, dtype: object = None, copy: bool | None = None) -> Array:
        return self._whole.copy(order="K") if copy else self._whole

    def __getitem__(self, key: Any) -> Array:
        return np.asarray(self._whole[key])

    def changed(self, change: Callable[[Array, Box], Array]) -> StoredVectors:
        """With `change` made to each part as it is read."""
        return replace(self, read=partial(_read_and_change, self.read, change))

    def at(self, indices: Array) -> Array:
        """The vectors at a few indices, of shape (n, 3). Each chunk is read once, and the answer is remembered."""
        key = indices.tobytes()
        if key not in self._picked:
            vectors = np.empty((len(indices), self.shape[3]), np.float32)
            row_or_chunk = self.chunk if max(self.chunk) > 1 else (self.shape[0], 1, 1)
            _, groups = np.unique(indices // row_or_chunk, axis=0, return_inverse=True)
            for group in np.unique(groups):
                chosen = groups.ravel() == group
                first = indices[chosen].min(axis=0)
                part = self.read(tuple(map(slice, first.tolist(), (indices[chosen].max(axis=0) + 1).tolist())))
                vectors[chosen] = part[*(indices[chosen] - first).T]
            self._picked[key] = vectors
        return self._picked[key]

    @cached_property
    def _whole(self) -> Array:
        if self.nbytes > self.most_bytes:
            raise TooLargeError(
                f"{self.name}: the field takes {in_words(self.nbytes)}, more than {option('memory')} leaves, and only "
                "an image's voxels can be moved by its parts. Move any VOIs in a step of their own, or raise the limit."
            )
        return self.read(whole(self.shape[:3]))


Vectors: TypeAlias = Array | StoredVectors


def slabs_of(vectors: Vectors) -> Iterator[tuple[Box, Array]]:
    """All of them, a few at a time."""
    shape = vectors.shape[:3]
    chunk = vectors.chunk if isinstance(vectors, StoredVectors) else (1, 1, 1)
    for box in boxes(shape, slab_shape(shape, _SLAB_VECTORS, chunk)):
        yield box, vectors.read(box) if isinstance(vectors, StoredVectors) else vectors[box]


def _read_and_change(read: Callable[[Box], Array], change: Callable[[Array, Box], Array], box: Box) -> Array:
    return change(read(box), box)
