"""Refuse a job that cannot fit, before the system kills the process for trying."""

import re

from mipaffine._support.machine import memory_limit as memory_limit
from mipaffine.errors import OptionError, TooLargeError, option

_SIZE = re.compile(
    r"\s*(?P<number>[0-9]{1,20}(?:\.[0-9]*)?(?:e\+?[0-9]{1,2})?)\s*"
    r"(?:(?P<prefix>[kmgt])(?P<binary>i?))?b?\s*"
)
_POWERS = {None: 0, "k": 1, "m": 2, "g": 3, "t": 4}
_SMALLEST_LIMIT = 2**16  # bytes; a smaller number has surely lost its unit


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
