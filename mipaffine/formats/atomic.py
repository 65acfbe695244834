"""The one writer: outputs appear whole and together or not at all, and replace nothing unless forced.

Each is written in a hidden folder on the disk that it is meant for. Once all are whole, they are renamed into place
with signals held back. What they replace waits in the hidden folder, and goes back if any rename fails.
"""

import os
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from mipaffine._support.interrupts import holding_signals, stop_if_abandoned
from mipaffine._support.memory import in_words
from mipaffine.errors import FileAccessError, MissingFileError, OutputExistsError, accessing, option

_STAGING_START = ".mipaffine-"
_LEFT_BY_FILE_MANAGERS = (".ds_store", "desktop.ini", "thumbs.db")
_REMOVES_OPEN_FILES = os.name != "nt"  # on Windows, a second link to a file in use might be left behind


def contents(folder: Path) -> list[Path]:
    """What a folder really holds: not what Finder and Explorer hide in it, nor an output of ours in the making."""
    return sorted(
        path
        for path in folder.iterdir()
        if path.name.lower() not in _LEFT_BY_FILE_MANAGERS and not path.name.startswith(("._", _STAGING_START))
    )


@dataclass(frozen=True)
class _Change:
    target: Path
    new: Path | None
    """None to remove the target."""
    aside: Path | None
    """Where the old one waits. None if there may be none."""

    def make(self, undoing: list[Callable[[], object]]) -> None:
        if self.aside and os.path.lexists(self.target):
            bring_back = partial(self.aside.replace, self.target)
            # With a second link to the old file, its name never stands empty.
            if self.new and self.new.is_file() and _REMOVES_OPEN_FILES and _linked(self.target, self.aside):
                self.new.replace(self.target)
                undoing.append(bring_back)
                return
            self.target.rename(self.aside)
            undoing.append(bring_back)
            if self.new and self.new.is_file():
                self.new.replace(self.target)
                return
        if self.new is None:
            return
        # Unlike a rename, a link fails if another writer got there first.
        if _linked(self.new, self.target):
            undoing.append(self.target.unlink)
        elif os.path.lexists(self.target):
            raise _exists(self.target)
        else:
            self.new.rename(self.target)
            undoing.append(partial(self.target.rename, self.new))


@dataclass
class _Group:
    stagings: list[Path] = field(default_factory=list)
    staged: dict[Path, Path] = field(default_factory=dict)
    outputs: list[Callable[[], list[_Change]]] = field(default_factory=list)
    """Each makes a last check, and says what is to be renamed."""

    def stage(self, output: Path, folder: Path) -> Path:
        """A hidden folder with the subfolders "new" and "old"."""
        # On Windows, what is made in a folder of mkdtemp's stays closed to colleagues.
        staging = folder / f"{_staging_prefix(output)}{os.urandom(6).hex()}.part"
        self.stagings.append(staging)
        for each in (staging, staging / "new", staging / "old"):
            each.mkdir()
        return staging

    def publish(self) -> None:
        changes = [change for output in self.outputs for change in output()]
        stop_if_abandoned()
        undoing: list[Callable[[], object]] = []
        with holding_signals():
            try:
                for change in changes:
                    with accessing(change.target, "write"):
                        change.make(undoing)
            except BaseException:
                self._undo(undoing)
                raise

    def _undo(self, undoing: list[Callable[[], object]]) -> None:
        try:
            for undo in reversed(undoing):
                undo()
        except OSError as error:
            kept = ", ".join(str(staging / "old") for staging in self.stagings)
            self.stagings.clear()
            raise FileAccessError(
                f"{error.filename2 or error.filename}: the disk failed while outputs were being replaced: "
                f"{error.strerror}. Take the earlier ones back from {kept}."
            ) from None

    def clean_up(self) -> None:
        with holding_signals():
            for staging in self.stagings:
                shutil.rmtree(staging, ignore_errors=True)


_group: ContextVar[_Group | None] = ContextVar("outputs", default=None)


@contextmanager
def together() -> Iterator[_Group]:
    """The outputs that are written inside appear only once all of them are whole."""
    if (outer := _group.get()) is not None:
        yield outer
        return
    group = _Group()
    token = _group.set(group)
    try:
        yield group
        group.publish()
    finally:
        try:
            group.clean_up()
        finally:
            _group.reset(token)


def staged_as(output: Path) -> Path:
    """Where an output that was written inside `together` can be read, until it gets its name."""
    group = _group.get()
    assert group
    return group.staged[output]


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


def check_folder(path: Path, *, force: bool, is_replaceable: Callable[[Path], bool]) -> None:
    """An empty folder is there to be filled. Even `force` replaces only one that is an output of the same kind."""
    with accessing(path, "write"):
        if not path.is_dir():
            return check_writable(path, force=force)
        is_taken = bool(contents(path))
        if is_taken and not is_replaceable(path):
            raise _holds_other_files(path)
    if is_taken and not force:
        raise _exists(path)
    check_permission(path, path)


def check_permission(path: Path, folder: Path) -> None:
    if not os.access(folder, os.W_OK | os.X_OK):
        raise FileAccessError(f"{path}: cannot write it: the folder {folder} is read-only. Check the permissions.")


def check_room(path: Path, size: int) -> None:
    with accessing(path, "write"):
        free = shutil.disk_usage(path if path.is_dir() else path.parent).free if size else 0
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

    def change_of(target: Path) -> _Change:
        check_writable(target, force=force)
        new = staging / "new" / target.name
        with accessing(target, "write"):
            if target.exists():
                _flush(new)
                if not target.is_symlink():
                    with suppress(OSError):  # a disk may have no modes
                        shutil.copymode(target, new)
        return _Change(target, new, staging / "old" / target.name if force else None)

    with together() as group, accessing(path, "write"):
        staging = group.stage(path, path.parent)
        group.staged[path] = staging / "new" / path.name
        yield group.staged[path]
        group.outputs.append(lambda: [change_of(target) for target in targets])


@contextmanager
def atomic_folder(
    path: Path, *, force: bool, is_replaceable: Callable[[Path], bool], members: Callable[[Path], list[Path]] = contents
) -> Iterator[Path]:
    """As `atomic_output`, for a folder. `members` gives what an earlier output in it consists of; all else stays.

    A folder that exists is itself never replaced, which would lose its mode, its links and its mount.
    """
    check_folder(path, force=force, is_replaceable=is_replaceable)

    def as_a_whole() -> list[_Change]:
        if path.is_dir():  # it was made meanwhile
            return member_by_member()
        check_writable(path, force=force)
        return [_Change(path, staged, staging / "old" / path.name if force else None)]

    def member_by_member() -> list[_Change]:
        with accessing(path, "write"):
            if contents(path) != found:
                check_folder(path, force=force, is_replaceable=is_replaceable)
            old = members(path)
            new = sorted(contents(staged), key=Path.is_file)  # a store's metadata comes after its chunks
        if {each.name for each in new} & {each.name for each in {*contents(path)} - {*old}}:
            raise _holds_other_files(path)
        removals = [_Change(each, None, staging / "old" / each.name) for each in old]
        return removals + [_Change(path / each.name, each, None) for each in new]

    with together() as group, accessing(path, "write"):
        exists = path.is_dir()
        found = contents(path) if exists else []
        staging = group.stage(path, path if exists else path.parent)
        staged = staging / "new" / (path.name if path.name.strip(".") else "output")
        staged.mkdir()
        group.staged[path] = staged
        yield staged
        group.outputs.append(member_by_member if exists else as_a_whole)


def write_text(path: Path, text: str, *, force: bool) -> None:
    with atomic_output(path, force=force) as staged:
        staged.write_bytes(text.encode())


def remove_with_outputs(path: Path) -> None:
    """Remove a file that belongs to what is being replaced, once the new outputs are whole."""
    check_permission(path, path.parent)
    with together() as group, accessing(path, "write"):
        staging = group.stage(path, path.parent)
        group.outputs.append(lambda: [_Change(path, None, staging / "old" / path.name)])


def remove_leftovers(paths: Iterable[Path]) -> None:
    """Remove what killed processes left behind when they wrote these outputs."""
    prefixes = {(folder, _staging_prefix(path)) for path in paths for folder in (path.parent, path) if folder.is_dir()}
    for folder in {folder for folder, _ in prefixes}:
        for staging in folder.glob(f"{_STAGING_START}*.part"):
            if (folder, staging.name.rpartition("-")[0] + "-") in prefixes:
                shutil.rmtree(staging, ignore_errors=True)


def _staging_prefix(path: Path) -> str:
    return f"{_STAGING_START}{zlib.crc32(os.fsencode(path.name)):08x}-"


def _linked(file: Path, name: Path) -> bool:
    """Give a plain file a second name, if that is free and the disk has hard links."""
    if file.is_symlink() or not file.is_file():
        return False
    try:
        os.link(file, name)
    except OSError:
        return False
    return True


def _flush(file: Path) -> None:
    """The old content goes only once the new one would survive a power cut."""
    with file.open("r+b") as opened:
        os.fsync(opened.fileno())


def _exists(path: Path) -> OutputExistsError:
    return OutputExistsError(
        f"{path}: the output exists. Choose another name, or use {option('force', True)} to replace it."
    )


def _holds_other_files(folder: Path) -> OutputExistsError:
    return OutputExistsError(f"{folder}: this folder holds other files, so it is never replaced. Choose another name.")
