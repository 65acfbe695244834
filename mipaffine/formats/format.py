"""The row that every family of formats lists its members by. Nothing heavy is imported, since --help reads the rows."""

import importlib
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import Generic, TypeVar

from mipaffine._support.records import record

Reader_co = TypeVar("Reader_co", covariant=True)
Writer_co = TypeVar("Writer_co", covariant=True)
Row = TypeVar("Row", bound="Format[object, object]")


@record
class Format(Generic[Reader_co, Writer_co]):
    """A family states what its readers and writers answer as two protocols, and adds what a format can hold."""

    name: str
    endings: tuple[str, ...]
    """In lower case."""
    reader: Callable[[], Reader_co]
    """Gives the module that reads it, which is imported only then."""
    writer: Callable[[], Writer_co] | None = None


class OnFirstUse:
    """A package's modules as attributes. A table names its modules through this, and mypy through the package."""

    def __init__(self, package: str) -> None:
        self._package = package

    def __getattr__(self, module: str) -> ModuleType:
        if module.startswith("_"):  # doctest and inspect ask for such names
            raise AttributeError(module)
        return importlib.import_module(f"{self._package}.{module}")


def by_ending(formats: Iterable[Row], path: Path) -> Row | None:
    name = path.name.lower()
    return next((row for row in formats if name.endswith(row.endings)), None)
