"""Named errors and the one warning. Every error is a `MipaffineError` and the fitting built-in."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")

_WINDOWS_SHARING_VIOLATION = 32


class MipaffineError(Exception):
    """Bad input or a failure that the message explains."""


class MatrixError(MipaffineError, ValueError):
    """Numbers that do not make a usable affine matrix."""


class SingularMatrixError(MatrixError):
    """The matrix has no inverse."""


class NonFiniteMatrixError(MatrixError):
    """The matrix holds NaN or infinity."""


class ProjectiveMatrixError(MatrixError):
    """The last row is not that of an affine matrix."""


class OptionError(MipaffineError, ValueError):
    """An argument has a bad value, or contradicts another."""


class ArgumentError(OptionError, TypeError):
    """A call has an unknown keyword, too many or too few arguments, or one of the wrong kind."""


class MissingImageError(MipaffineError, ValueError):
    """A frame depends on an image that was not given."""


class FormatError(MipaffineError, ValueError):
    """A file's content is damaged or unsupported, or a format cannot hold the data."""


class NonlinearError(FormatError):
    """A matrix was asked for, and the transform holds a warp."""


class FileAccessError(MipaffineError, OSError):
    """The system refused to read or write a file."""


class MissingFileError(FileAccessError, FileNotFoundError):
    """A file or folder does not exist."""


class OutputExistsError(FileAccessError, FileExistsError):
    """The output exists, and replacing it was not asked for."""


class TooLargeError(MipaffineError, MemoryError):
    """The job does not fit in memory."""


class NotInstalledError(MipaffineError, ImportError):
    """An optional part of the install is missing."""


class ClusterError(MipaffineError, ConnectionError):
    """A Dask cluster cannot be reached, or cannot run a task."""


class MipaffineWarning(UserWarning):
    """The job went on, but its result may not be what was meant."""


_is_for_the_command: ContextVar[bool] = ContextVar("is_for_the_command", default=False)


@contextmanager
def naming_flags(names_flags: bool = True) -> Iterator[None]:
    """Inside, this thread's messages name the command's flags, and not Python's keywords."""
    token = _is_for_the_command.set(names_flags)
    try:
        yield
    finally:
        _is_for_the_command.reset(token)


def is_in_the_command() -> bool:
    return _is_for_the_command.get()


def in_callers_words(task: Callable[..., Result]) -> Callable[..., Result]:
    """`task` for another thread or a cluster's worker, where it words its messages as they are worded here."""
    return partial(_call_naming_flags, _is_for_the_command.get(), task)


def _call_naming_flags(names_flags: bool, task: Callable[..., Result], *arguments: object) -> Result:
    with naming_flags(names_flags):
        return task(*arguments)


def option(name: str, value: str | bool | None = None, *, keyword: str | None = None) -> str:
    """An option as its reader would type it: `--interp label` at the command, and `interp="label"` in Python.

    Call it when the message is made, never on import. `keyword` is Python's name, where that differs.
    """
    if not is_in_the_command():
        literal = f'"{value}"' if isinstance(value, str) else value
        return f"{keyword or name}={'' if value is None else literal}"
    dashes = "--no-" if value is False else "--"
    flag = "-t" if name == "transform" else dashes + name.replace("_", "-")
    return f"{flag} {value}" if isinstance(value, str) else flag


def chain_option(steps: Iterable[object]) -> str:
    """As `option`, for a chain of files."""
    names = [str(step) for step in steps]
    if not is_in_the_command():
        return f"transform={names if len(names) > 1 else names[0]!r}"
    return " ".join(f'-t "{name}"' if " " in name else f"-t {name}" for name in names)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings instead of issuing them. Unlike `catch_warnings`, it is safe among threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Issue a `MipaffineWarning` at the first caller outside this package."""
    messages = _collected.get()
    if messages is not None:
        if message not in messages:
            messages.append(message)
        return
    package = str(Path(__file__).parent) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, MipaffineWarning, stacklevel=level)


@contextmanager
def blaming(name: object) -> Iterator[None]:
    """Put a file's name before the message of any matrix error raised inside."""
    try:
        yield
    except MatrixError as error:
        if str(error).startswith(str(name)):
            raise
        raise type(error)(f"{name}: {error}") from None


@contextmanager
def accessing(path: object, verb: str = "read") -> Iterator[None]:
    """Turn the system's errors into ours, naming the file."""
    try:
        yield
    except MipaffineError:
        raise
    except FileNotFoundError:
        raise MissingFileError(f"{path}: no such file or folder. Check the path.") from None
    except OSError as error:
        if getattr(error, "winerror", None) == _WINDOWS_SHARING_VIOLATION:
            raise FileAccessError(f"{path}: cannot {verb} it while it is in use. Close it where it is open.") from None
        raise FileAccessError(
            f"{path}: cannot {verb} it: {error.strerror or error}. "
            f"Check the path, the permissions{' and the free space' if verb == 'write' else ''}."
        ) from None
