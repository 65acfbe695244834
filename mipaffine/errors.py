"""Named errors and the one warning. Every error is a `MipaffineError` and the fitting built-in."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")


class MipaffineError(Exception):
    """Bad input or a failure that the message explains."""

    def __str__(self) -> str:
        return _worded(super().__str__())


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


class MissingImageError(MipaffineError, ValueError):
    """A frame depends on an image that was not given."""


class FormatError(MipaffineError, ValueError):
    """A file's content is damaged or unsupported, or a format cannot hold the data."""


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


# Messages are written with the command's flags, and reworded for Python. Commands in backticks stay as they are.
_VALUES = "dicom|label|linear|mipav|proj|scalar|scipy|voi"
_FLAG = rf"`[^`]*`|(?<![^\s(])(?:--([a-z]+(?:-[a-z]+)*)(?: ({_VALUES})\b)?|-t)(?![\w/-]|\.\w)"
_SWITCHES = ("allow_mirror", "deoblique", "fit", "force", "header_only", "pad", "reslice")
_is_for_the_command: ContextVar[bool] = ContextVar("is_for_the_command", default=False)


@contextmanager
def naming_flags(names_flags: bool = True) -> Iterator[None]:
    """Inside, this thread's messages name the command's flags, and not Python's keywords."""
    token = _is_for_the_command.set(names_flags)
    try:
        yield
    finally:
        _is_for_the_command.reset(token)


def in_callers_words(task: Callable[..., Result]) -> Callable[..., Result]:
    """`task` for another thread or a cluster's worker, where it words its messages as they are worded here."""
    return partial(_call_naming_flags, _is_for_the_command.get(), task)


def _call_naming_flags(names_flags: bool, task: Callable[..., Result], *arguments: object) -> Result:
    with naming_flags(names_flags):
        return task(*arguments)


def _worded(message: str) -> str:
    def keyword(match: re.Match[str]) -> str:
        if match[1] is None:
            return "transform=" if match[0] == "-t" else match[0]
        name, word = match[1].replace("-", "_"), match[2]
        if name.startswith("no_"):
            return f"{name.removeprefix('no_')}=False"
        name = "format" if name == "to" and word != "dicom" else name
        return f'{name}="{word}"' if word else f"{name}={'True' * (name in _SWITCHES)}"

    return message if _is_for_the_command.get() else re.sub(_FLAG, keyword, message)


def option(name: str, value: str | bool | None = None, *, keyword: str | None = None) -> str:
    """An option as its reader would type it: `--interp label` at the command, and `interp="label"` in Python.

    Call it when the message is made, never on import. `keyword` is Python's name, where that differs.
    """
    if not _is_for_the_command.get():
        literal = "" if value is None else str(value) if isinstance(value, bool) else f'"{value}"'
        return f"{keyword or name}={literal}"
    dashes = "--no-" if value is False else "--"
    flag = "-t" if name == "transform" else dashes + name.replace("_", "-")
    return f"{flag} {value}" if isinstance(value, str) else flag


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
    message = _worded(message)
    if (messages := _collected.get()) is not None:
        messages += [message] * (message not in messages)
        return
    package = str(Path(__file__).parent) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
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
        raise FileAccessError(
            f"{path}: cannot {verb} it: {error.strerror or error}. "
            f"Check the path, the permissions{' and the free space' if verb == 'write' else ''}."
        ) from None
