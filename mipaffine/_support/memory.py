"""Refuse a job that cannot fit, before the system kills the process for trying."""

import contextlib
import os
import re
from functools import cache
from pathlib import Path

from mipaffine.errors import OptionError, TooLargeError, option

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_SIZE = re.compile(
    r"\s*(?P<number>[0-9]{1,20}(?:\.[0-9]*)?(?:e\+?[0-9]{1,2})?)\s*"
    r"(?:(?P<prefix>[kmgt])(?P<binary>i?))?b?\s*"
)
_POWERS = {None: 0, "k": 1, "m": 2, "g": 3, "t": 4}
_SMALLEST_LIMIT = 2**16  # bytes; a smaller number has surely lost its unit


@cache
def memory_limit() -> int:
    """The bytes that this process could have at most: the machine's, or its container's."""
    limits = [2**48]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(name).read_text()))
    return min(limits)


def require_memory(size: int, what: str, way_out: str) -> None:
    if size > memory_limit():
        raise TooLargeError(
            f"{what} needs {in_words(size)} of memory, but there are only {in_words(memory_limit())}. {way_out}"
        )


def in_words(size: int) -> str:
    power = min((len(str(size)) - 1) // 3, 4)
    return f"{min(size, 10**300) / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"


def bytes_in(limit: int | str) -> int:
    """A number of bytes, or a size such as "500MB", "1.5 GB" or "2GiB"."""
    if match := _SIZE.fullmatch(str(limit).lower()):
        base = 1024 if match["binary"] else 1000
        size = float(match["number"]) * base ** _POWERS[match["prefix"]]
        if size >= _SMALLEST_LIMIT:
            return int(size)
    raise OptionError(f"{option('memory')} takes a size with its unit, such as 500MB or 2GB; got {limit!r}.")
