"""Whether two paths are one file, as the file system sees it, even if that file is yet to be written."""

import os
import tempfile
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Generic, TypeVar

Value = TypeVar("Value")


class FileIndex(Generic[Value]):
    """Values by file. A file is found through links and hard links, and by any spelling that its disk takes for it."""

    def __init__(self, entries: Iterable[tuple[Path, Value]]) -> None:
        self._values: dict[str, list[Value]] = defaultdict(list)
        for path, value in entries:
            self._values[os.path.realpath(path)].append(value)
        self._by_spelling: dict[str, list[str]] = defaultdict(list)
        self._by_inode: dict[tuple[int, int], list[str]] = defaultdict(list)
        for real in self._values:
            self._by_spelling[_folded(real)].append(real)
            if inode := _inode(real):
                self._by_inode[inode].append(real)

    def find(self, path: Path) -> Iterator[Value]:
        real = os.path.realpath(path)
        inode = _inode(real)
        linked = self._by_inode.get(inode, []) if inode else []
        spelt_alike = [other for other in self._by_spelling.get(_folded(real), []) if _spellings_agree(real, other)]
        for other in dict.fromkeys([*spelt_alike, *linked]):
            yield from self._values[other]


def is_among(path: Path, others: Iterable[Path]) -> bool:
    return any(FileIndex((other, True) for other in others).find(path))


def _inode(path: str) -> tuple[int, int] | None:
    try:
        status = Path(path).stat()
    except OSError:
        return None
    return (status.st_dev, status.st_ino) if status.st_ino else None  # some network drives number no files


def _folded(name: str) -> str:
    """The same for all spellings that any disk takes for one name."""
    return unicodedata.normalize("NFD", unicodedata.normalize("NFD", name).upper().casefold())


def _spellings_agree(first: str, second: str) -> bool:
    parts = Path(first).parts
    return all(
        name == other or _is_one_name(Path(*parts[:depth]), name, other)
        for depth, (name, other) in enumerate(zip(parts, Path(second).parts, strict=True))
    )


def _is_one_name(folder: Path, name: str, other: str) -> bool:
    """Letter case and the form of accents count on some disks, or in some folders, and only trying tells."""
    nearest = next((each for each in (folder, *folder.parents) if os.path.isdir(each)), folder)  # noqa: PTH112
    try:
        if os.path.lexists(folder / name) or os.path.lexists(folder / other):
            are_both_found = os.path.lexists(folder / name) and os.path.lexists(folder / other)
            return are_both_found and not {name, other} <= {each.name for each in folder.iterdir()}
        with tempfile.TemporaryDirectory(prefix=".mipaffine-", suffix=".part", dir=nearest) as trial:
            Path(trial, name).touch()
            return Path(trial, other).exists()
    except OSError:  # nothing can be written there under either name
        return False
