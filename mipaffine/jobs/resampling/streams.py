"""Streams of volumes in constant memory."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import numpy as np

from mipaffine._support.types import Array
from mipaffine.errors import accessing, in_callers_words
from mipaffine.jobs.options import Progress


def read_ahead(volumes: Iterator[Array]) -> Iterator[Array]:
    """Fetch the next volume on another thread while the caller works on this one."""
    fetch = in_callers_words(next)
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(fetch, volumes, None)
        while (volume := coming.result()) is not None:
            coming = pool.submit(fetch, volumes, None)
            yield volume


def backwards(volumes: Iterator[Array], count: int) -> Iterator[Array]:
    """The next `count` volumes, last first. They wait in a temporary file, since gzip cannot be read backwards."""
    with accessing(f"{tempfile.gettempdir()} (TMPDIR)", "write"), tempfile.TemporaryFile() as spool:
        for volume in islice(volumes, count):
            spool.write(volume.ravel(order="F").view(np.uint8).data)
        for index in reversed(range(count)):
            restored = np.empty_like(volume, order="F")
            spool.seek(index * restored.nbytes)
            spool.readinto(restored.ravel(order="F").view(np.uint8).data)
            yield restored


def reporting(volumes: Iterator[Array], total: int, progress: Progress) -> Iterator[Array]:
    for done, volume in enumerate(volumes, start=1):
        yield volume
        progress(done, total)
