"""Refuse a job that cannot fit, before the system kills the process for trying."""

import contextlib
import os
from functools import cache
from pathlib import Path

from mipaffine.errors import TooLargeError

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
            f"{what} needs {size / 1e9:.3g} GB of memory, but there are only {memory_limit() / 1e9:.3g} GB. {way_out}"
        )
