"""The files that a job reads and writes. A job is checked against itself, and a batch's against each other."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

from mipaffine._support.records import record
from mipaffine.errors import MipaffineError, OptionError, OutputExistsError, option
from mipaffine.formats.file_identity import FileIndex, is_among
from mipaffine.formats.gradients import tables_of
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.input_files import input_files, series_files
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.jobs.files.outputs import output_at
from mipaffine.jobs.options import FLAGS, CompanionOptions, OutputOptions
from mipaffine.jobs.transforms.reading import listed_steps, named_files

_IN_TURN = "Choose another name, or run two manifests in turn."
_READ_OPTIONS = [
    name
    for name, flag in FLAGS.items()
    if flag.syntax in ("file", "files", "pair") and name not in OutputOptions.flags()
]


class Read(NamedTuple):
    path: Path
    option: str | None
    """The one that names it or its header. None for the input's own files, with its gradient tables."""

    @property
    def role(self) -> str:
        return f"for {option(self.option)}" if self.option else "as part of the input"


class Written(NamedTuple):
    """A file or a folder that is made, replaced or removed."""

    path: Path
    role: Literal["image", "earlier image", "gradient table", "moved VOI", "preview"]
    takes_contents: bool = True
    """False for a Zarr store, in which the earlier image's members alone are replaced."""


@record
class Account:
    reads: tuple[Read, ...] = ()
    writes: tuple[Written, ...] = ()
    in_place_of: frozenset[str | None] = frozenset()
    """The images that the output is named after, as in `Read.option`. Each may be replaced with all that is its own."""

    @classmethod
    def by_names(cls, source: Path | None, output: Path, transform: object, keywords: Mapping[str, object]) -> Account:
        """As far as a job's arguments tell, before any image is opened."""
        writes = writes_by_names(output, keywords)
        outputs = [each.path for each in writes if each.role == "image"]
        images = {None: source, "like": keywords.get("like")}
        in_place_of = frozenset(
            name
            for name, path in images.items()
            if isinstance(path, str | os.PathLike) and is_among(Path(path), outputs)
        )
        return cls(reads_by_names(source, transform, keywords), writes, in_place_of)

    @property
    def is_in_place(self) -> bool:
        return None in self.in_place_of

    def with_series(self, source: Image, images: ImagePair) -> Account:
        """With the slices of the DICOM series that were opened."""
        reads = [Read(path, None) for path in series_files(source)]
        if images.reference:
            reads += [Read(path, "like") for path in series_files(images.reference)]
        return replace(self, reads=(*self.reads, *reads))

    def with_tables(self, tables: Iterable[Path]) -> Account:
        return replace(self, writes=(*self.writes, *(Written(path, "gradient table") for path in tables)))

    def tables(self) -> list[Path]:
        return [each.path for each in self.writes if each.role == "gradient table"]

    def check(self) -> None:
        """Refuse a job that would write one file twice, or over what it reads. No `force` allows either."""
        writes = _Writes([self])
        for written in self.writes:
            for _, other in writes.at(written.path):
                if other is written or other.role == written.role in ("image", "earlier image", "gradient table"):
                    continue  # each of these replaces a link to the other
                if other.role == written.role:
                    raise OptionError(f"{written.path}: two {option('voi')} files share the name. Rename one.")
                raise OptionError(
                    f"{written.path}: the {written.role} and the {other.role} would be one file. Rename one."
                )
        own = FileIndex((read.path, True) for read in self.reads if read.option in self.in_place_of)
        for read in self.reads:
            for _, written in writes.over(read.path):
                if written.role in ("moved VOI", "preview") or not any(own.find(read.path)):
                    raise OutputExistsError(
                        f"{read.path}: it is read {read.role}, and the {written.role} would replace it. "
                        "Give the output another name."
                    )


def writes_by_names(output: Path, keywords: Mapping[str, object]) -> tuple[Written, ...]:
    writing = OutputOptions.from_keywords(keywords)
    target = output_at(output, writing)
    writes = [Written(path, "image", not target.format.is_chunked) for path in target.paths()]
    if target.format.is_chunked:
        writes += [Written(path, "earlier image") for path in input_files(output)[1:]]
    vois = CompanionOptions.from_keywords(keywords).voi
    writes += [Written(moved_voi_path(target.stem, voi), "moved VOI") for voi in vois]
    if writing.preview:
        writes.append(Written(writing.preview, "preview"))
    return tuple(writes)


def reads_by_names(source: Path | None, transform: object, keywords: Mapping[str, object]) -> tuple[Read, ...]:
    reads = [Read(path, None) for path in (*input_files(source), *tables_of(source))] if source else []
    named = [("transform", path) for step in listed_steps(transform) for path in _files_of_step(step)]
    for name in _READ_OPTIONS:
        value = keywords.get(name)
        for each in value if isinstance(value, list | tuple) else [value]:
            if isinstance(each, os.PathLike) or (isinstance(each, str) and each not in FLAGS[name].words):
                named.append((name, Path(each)))
    return (*reads, *(Read(file, name) for name, path in named for file in input_files(path)))


def clashes(accounts: Sequence[Account], lines: Sequence[int]) -> dict[int, str]:
    """Why a batch's job may not run, by its index. Jobs run in any order, so none may write what any other uses."""
    writes = _Writes(accounts)
    problems: dict[int, str] = {}
    for index, account in enumerate(accounts):
        for written in account.writes:
            if (other := next((job for job, _ in writes.at(written.path) if job != index), None)) is not None:
                first, second = sorted((lines[index], lines[other]))
                problem = f"{written.path} is a duplicate output, of lines {first} and {second}. Give each row its own."
                problems.setdefault(index, problem)
            for other, folder in writes.around(written.path):
                if other != index:
                    problem = f"{written.path} lies in {folder.path}, which line {lines[other]} writes. {_IN_TURN}"
                    problems.setdefault(index, problem)
    readers: dict[Path, int] = {}
    for account, line in zip(accounts, lines, strict=True):
        for read in account.reads:
            readers.setdefault(read.path, line)
    for path, line in readers.items():
        for index, _ in writes.over(path):
            problems.setdefault(index, f"{path} is also read by line {line}. {_IN_TURN}")
    return problems


class _Writes:
    """What some jobs write, each with its job's index."""

    def __init__(self, accounts: Sequence[Account]) -> None:
        self._index = FileIndex(
            (written.path, (job, written)) for job, account in enumerate(accounts) for written in account.writes
        )
        self._by_folder: dict[Path, list[tuple[int, Written]]] = {}

    def at(self, path: Path) -> Iterator[tuple[int, Written]]:
        return self._index.find(path)

    def around(self, path: Path) -> Iterator[tuple[int, Written]]:
        """The folders in which it lies."""
        for folder in Path(os.path.realpath(path)).parents:
            if folder not in self._by_folder:
                self._by_folder[folder] = list(self.at(folder))
            yield from self._by_folder[folder]

    def over(self, path: Path) -> Iterator[tuple[int, Written]]:
        """Those that would replace it."""
        yield from self.at(path)
        yield from ((job, folder) for job, folder in self.around(path) if folder.takes_contents)


def _files_of_step(step: object) -> list[Path]:
    """It is not opened, since another job may be about to write it."""
    if isinstance(step, str | os.PathLike):
        with suppress(MipaffineError):  # reading the step reports its faults
            return [path for each in named_files(step)[0] for path in (each.path, each.way_back) if path]
    return []


def moved_voi_path(stem: Path, voi: Path) -> Path:
    """`stem` is the output's path without its ending."""
    return stem.with_name(f"{stem.name}_{voi.name}")
