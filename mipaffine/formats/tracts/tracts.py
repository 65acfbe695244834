"""A tractogram as every format presents it."""

import importlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from mipaffine._support.types import Array
from mipaffine.errors import FormatError
from mipaffine.formats.tracts import FORMATS
from mipaffine.geometry.grid import Grid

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


@dataclass(frozen=True)
class Tracts:
    name: str
    format: str
    batches: Callable[[], Iterator[Batch]]
    grid: Grid | None
    header: Any
    """The format's own."""
    data_names: tuple[str, ...] = ()
    """Of its scalars and properties."""


def module_for(path: Path) -> Any:
    if (name := FORMATS.get(path.suffix.lower())) is None:
        raise FormatError(f"{path}: the name gives no format of tracts. End it in {' or '.join(FORMATS)}.")
    return importlib.import_module(f"{__package__}.{name}")


def damaged(name: object, cause: object) -> FormatError:
    return FormatError(f"{name}: the tracts are damaged or cut off: {cause!s:.200}. Copy or export them again.")
