"""Streamlines, a batch at a time. A format is one module and one row of `FORMATS`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple, Protocol

from mipaffine._support.records import record
from mipaffine._support.types import Array
from mipaffine.errors import FormatError
from mipaffine.formats.format import Format, OnFirstUse, by_ending
from mipaffine.geometry.grid import Grid

if TYPE_CHECKING:
    from mipaffine.formats import tracts as modules
    from mipaffine.formats.tracts import tck, trk
else:
    modules = OnFirstUse(__name__)

BATCH_BYTES = 2**19  # a batch's arrays stay in the processor's cache
LONGEST_STREAMLINE = 2**27  # bytes


class Batch(NamedTuple):
    """Whole streamlines."""

    points: Array
    """Of shape (n, 3), in world RAS mm."""
    lengths: Array
    scalars: Array | None = None
    """A row for each point."""
    properties: Array | None = None
    """A row for each streamline."""


@record
class Tracts:
    name: str
    format: str
    batches: Callable[[], Iterator[Batch]]
    grid: Grid | None
    source_header: tck.Header | trk.Header
    """The file's own, which a writer of the same format keeps."""
    data_names: tuple[str, ...] = ()
    """Of its scalars and properties."""


class Reader(Protocol):
    def read(self, path: Path, image: Grid | None) -> Tracts:
        """`image` serves a file that does not record its place in the world."""


class Writer(Protocol):
    def write(self, tracts: Tracts, file: IO[bytes], path: Path) -> None:
        """`path` is the name that `file` will have, for messages."""


TCK: Format[Reader, Writer] = Format("MRtrix tracks", (".tck",), lambda: modules.tck, lambda: modules.tck)
TRK: Format[Reader, Writer] = Format("TrackVis", (".trk",), lambda: modules.trk, lambda: modules.trk)
FORMATS = (TCK, TRK)


def is_tracts(path: Path) -> bool:
    return by_ending(FORMATS, path) is not None


def read_tracts(path: Path, image: Grid | None) -> Tracts:
    row = by_ending(FORMATS, path)
    if row is None:
        raise _unknown_ending(path)
    return row.reader().read(path, image)


def tracts_writer(path: Path) -> Writer:
    row = by_ending(FORMATS, path)
    if row is None or row.writer is None:
        raise _unknown_ending(path)
    return row.writer()


def _unknown_ending(path: Path) -> FormatError:
    endings = " or ".join(ending for row in FORMATS for ending in row.endings)
    return FormatError(f"{path}: the name gives no format of tracts. End it in {endings}.")


def damaged(name: object, cause: object) -> FormatError:
    return FormatError(f"{name}: the tracts are damaged or cut off: {cause!s:.200}. Copy or export them again.")
