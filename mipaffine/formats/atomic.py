"""The one writer: an output appears whole or not at all, and replaces nothing unless forced."""

import os
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mipaffine.errors import FileAccessError, MissingFileError, OutputExistsError, accessing


def check_writable(path: Path, *, force: bool, size: int = 0) -> None:
    """Refuse an output before any work is spent on it. `size` is the least that it will take, in bytes."""
    with accessing(path, "write"):
        if not path.parent.is_dir():
            raise MissingFileError(f"{path}: the folder {path.parent} does not exist. Create it first.")
        if path.exists() and not path.is_file():
            raise FileAccessError(f"{path}: this is a folder or a device. Give a file name for the output.")
        if os.path.lexists(path) and not force:
            raise _exists(path)
    check_room(path, size)


def check_room(path: Path, size: int) -> None:
    with accessing(path, "write"):
        free = shutil.disk_usage(path.parent).free if size else 0
    if size > free:
        raise FileAccessError(
            f"{path}: the output needs at least {size / 1e9:.3g} GB but the disk has {free / 1e9:.3g} GB "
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
    with _staging_for(path) as staging:
        yield staging / path.name
        for target in targets:
            check_writable(target, force=force)
        for target in targets:
            _publish(staging / target.name, target, force)


@contextmanager
def atomic_folder(path: Path, *, force: bool, is_replaceable: Callable[[Path], bool]) -> Iterator[Path]:
    """As `atomic_output`, for a folder. Even `force` replaces only a folder that is an output of the same kind."""
    check_folder(path, force=force, is_replaceable=is_replaceable)
    with _staging_for(path) as staging:
        staged, old = staging / "new", staging / "old"
        staged.mkdir()
        yield staged
        check_folder(path, force=force, is_replaceable=is_replaceable)
        try:
            if os.path.lexists(path):
                path.rename(old)
            staged.rename(path)
        except BaseException:
            if os.path.lexists(old) and not os.path.lexists(path):
                old.rename(path)
            raise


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
    return OutputExistsError(f"{path}: the output exists. Choose another name, or use --force to replace it.")
