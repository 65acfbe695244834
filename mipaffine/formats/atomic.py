"""The one writer: an output appears whole or not at all, and replaces nothing unless forced."""

import os
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import NamedTuple

from mipaffine._support.memory import in_words
from mipaffine.errors import FileAccessError, MissingFileError, OutputExistsError, accessing, option


class _Group(NamedTuple):
    cleanup: ExitStack
    outputs: list[tuple[Callable[[], None], Callable[[], None]]]
    """For each, a last check and what moves it into place."""


_group: ContextVar[_Group | None] = ContextVar("outputs", default=None)


@contextmanager
def together() -> Iterator[_Group]:
    """The outputs that are written inside appear only once all of them are whole."""
    if (outer := _group.get()) is not None:
        yield outer
        return
    with ExitStack() as cleanup:
        group = _Group(cleanup, [])
        cleanup.callback(_group.reset, _group.set(group))
        yield group
        for check, _ in group.outputs:
            check()
        for _, publish in group.outputs:
            publish()


def check_writable(path: Path, *, force: bool, size: int = 0) -> None:
    """Refuse an output before any work is spent on it. `size` is the least that it will take, in bytes."""
    with accessing(path, "write"):
        if not path.parent.is_dir():
            raise MissingFileError(f"{path}: the folder {path.parent} does not exist. Create it first.")
        if path.exists() and not path.is_file():
            raise FileAccessError(f"{path}: this is a folder or a device. Give a file name for the output.")
        if os.path.lexists(path) and not force:
            raise _exists(path)
        check_permission(path, path.parent)
    check_room(path, size)


def check_permission(path: Path, folder: Path) -> None:
    if not os.access(folder, os.W_OK | os.X_OK):
        raise FileAccessError(f"{path}: cannot write it: the folder {folder} is read-only. Check the permissions.")


def check_room(path: Path, size: int) -> None:
    with accessing(path, "write"):
        free = shutil.disk_usage(path.parent).free if size else 0
    if size > free:
        raise FileAccessError(
            f"{path}: the output needs at least {in_words(size)} but the disk has {in_words(free)} "
            "free. Free some space, write elsewhere, or choose a coarser grid."
        )


@contextmanager
def atomic_output(path: Path, *, force: bool, companions: Sequence[Path] = ()) -> Iterator[Path]:
    """Yield a path of the same name in a hidden folder; what is written there moves into place on success.

    `companions` are the format's other files, such as the .img of a .hdr. They move first.
    """
    targets = [*companions, path]
    for target in targets:
        check_writable(target, force=force)

    def check() -> None:
        for target in targets:
            check_writable(target, force=force)

    def publish() -> None:
        for target in targets:
            with accessing(target, "write"):
                _publish(staging / target.name, target, force)

    with together() as group, accessing(path, "write"):
        staging = group.cleanup.enter_context(_staging_for(path))
        yield staging / path.name
        group.outputs.append((check, publish))


@contextmanager
def atomic_folder(path: Path, *, force: bool, is_replaceable: Callable[[Path], bool]) -> Iterator[Path]:
    """As `atomic_output`, for a folder. Even `force` replaces only a folder that is an output of the same kind."""
    check_folder(path, force=force, is_replaceable=is_replaceable)

    def publish() -> None:
        with accessing(path, "write"):
            try:
                if os.path.lexists(path):
                    path.rename(staging / "old")
                staged.rename(path)
            except BaseException:
                if os.path.lexists(staging / "old") and not os.path.lexists(path):
                    (staging / "old").rename(path)
                raise

    with together() as group, accessing(path, "write"):
        staging = group.cleanup.enter_context(_staging_for(path))
        staged = staging / "new" / path.name
        staged.mkdir(parents=True, exist_ok=True)
        yield staged
        group.outputs.append((partial(check_folder, path, force=force, is_replaceable=is_replaceable), publish))


def check_folder(path: Path, *, force: bool, is_replaceable: Callable[[Path], bool]) -> None:
    with accessing(path, "write"):
        if not path.is_dir():
            return check_writable(path, force=force)
        if not is_replaceable(path):
            raise OutputExistsError(
                f"{path}: this folder holds other files, so it is never replaced. Choose another name."
            )
    if not force:
        raise _exists(path)


def write_text(path: Path, text: str, *, force: bool) -> None:
    with atomic_output(path, force=force) as staged:
        staged.write_bytes(text.encode())


def remove_with_outputs(path: Path) -> None:
    """Remove a file that belongs to what is being replaced, once the new outputs are whole."""

    def remove() -> None:
        with accessing(path, "write"):
            path.unlink(missing_ok=True)

    with together() as group:
        group.outputs.append((partial(check_permission, path, path.parent), remove))


def remove_leftovers(paths: Iterable[Path]) -> None:
    """Remove what killed processes left behind when they wrote these outputs."""
    prefixes = {(path.parent, _staging_prefix(path)) for path in paths}
    for folder in {folder for folder, _ in prefixes}:
        for staging in folder.glob(".mipaffine-*.part"):
            if (folder, staging.name.rpartition("-")[0] + "-") in prefixes:
                shutil.rmtree(staging, ignore_errors=True)


def _staging_prefix(path: Path) -> str:
    return f".mipaffine-{zlib.crc32(os.fsencode(path.name)):08x}-"


@contextmanager
def _staging_for(path: Path) -> Iterator[Path]:
    with accessing(path, "write"):
        staging = Path(tempfile.mkdtemp(prefix=_staging_prefix(path), suffix=".part", dir=path.parent))
        try:
            yield staging
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def _publish(staged: Path, target: Path, force: bool) -> None:
    if not force:
        try:
            os.link(staged, target)  # unlike a rename, this fails if another writer got there first
        except FileExistsError:
            raise _exists(target) from None
        except OSError:  # a file system without hard links
            staged.replace(target)
        return
    if target.exists():
        # The old content goes only once the new one would survive a power cut.
        with staged.open("r+b") as file:
            os.fsync(file.fileno())
        if not target.is_symlink():
            shutil.copymode(target, staged)
    staged.replace(target)


def _exists(path: Path) -> OutputExistsError:
    return OutputExistsError(
        f"{path}: the output exists. Choose another name, or use {option('force', True)} to replace it."
    )
