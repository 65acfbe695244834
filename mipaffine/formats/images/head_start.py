"""Inflate the command's input on a thread, while Python still imports the rest of the package.

This judges nothing. If the file is large, or anything is amiss, the reader gets no bytes and goes its usual way.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from isal import igzip

from mipaffine._support.interrupts import holding_signals
from mipaffine._support.types import Array

_LARGEST_BYTES = 2**26  # inflated: a brain at 1 mm. A longer series streams, in the memory of a few volumes
_LENGTH_BYTES = 4  # gzip ends with the inflated length, modulo 2^32

_begun: dict[Path, "_Inflation"] = {}


@contextmanager
def on(path: Path) -> Iterator[None]:
    """For the one job inside, whose input `path` is."""
    with suppress(OSError, RuntimeError), holding_signals():  # there may be no thread to spare
        if path.name.lower().endswith(".nii.gz") and path.is_file():
            inflation = _Inflation(path)
            inflation.start()
            _begun[path.absolute()] = inflation
    try:
        yield
    finally:
        if _begun:
            taken(path)


def taken(path: Path) -> Array | None:
    """All of the file's inflated bytes, with their checksum verified. Only the first to ask gets them."""
    inflation = _begun.pop(path.absolute(), None)
    if inflation is None:
        return None
    inflation.join()
    return inflation.content


class _Inflation(threading.Thread):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path
        self.content: Array | None = None

    def run(self) -> None:
        with suppress(Exception), self._path.open("rb") as file:
            file.seek(-_LENGTH_BYTES, os.SEEK_END)
            length = int.from_bytes(file.read(), "little")
            if length > _LARGEST_BYTES:
                return
            file.seek(0)
            content = np.empty(length, np.uint8)
            with igzip.IGzipFile(fileobj=file) as stream:
                if stream.readinto(content.data) == length and not stream.read(1):
                    self.content = content
