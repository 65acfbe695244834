"""Refuse a job that cannot fit, before the system kills the process for trying."""

import contextlib
import os
import re
from functools import cache
from pathlib import Path

from mipaffine.errors import OptionError, TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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
    match = re.fullmatch(
        r"\s*([0-9]{1,20}(?:\.[0-9]*)?(?:e\+?[0-9]{1,2})?)\s*(?:([kmgt])(i?))?b?\s*", str(limit).lower()
    )
    size = float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ") if match else 0
    if size < 2**16:
        raise OptionError(f"memory takes a size with its unit, such as 500MB or 2GB; got {limit!r}.")
    return int(size)
