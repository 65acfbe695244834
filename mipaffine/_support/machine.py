"""The memory and the cores that this process may use.

SLURM, Docker, Kubernetes and systemd confine a process with Linux's control groups. The groups form a tree of folders,
and a limit on any group binds all those below it. Version 2 has one tree; version 1 has one for each controller, and
a machine may have both. Inside a container, only the container's own branch is mounted.
"""

import math
import os
import re
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_ROOT = Path("/")
_ADDRESS_SPACE = 2**48  # the limit where the system tells of none
_VERSION_2 = ""  # its one tree is listed without a controller's name
_MOUNT_LINE = re.compile(r"(?:\S+ ){3}(?P<branch>\S+) /(?P<folder>\S*) .* - (?P<kind>cgroup2?) \S* (?P<options>\S+)")


class _Mount(NamedTuple):
    """A branch of a tree of control groups, and the folder that shows it."""

    branch: PurePosixPath
    folder: Path


@cache
def memory_limit() -> int:
    """The bytes that this process could have at most: the machine's, or fewer in a job or a container."""
    limits = [_installed_memory()]
    for group in _groups(_VERSION_2):
        limits += _numbers(group / "memory.max")
    for group in _groups("memory"):
        limits += _numbers(group / "memory.limit_in_bytes")
    return min(limits)


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if its quota of processor time cannot keep them busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *_quotas_in_cores()])


@cache
def _quotas_in_cores() -> list[int]:
    """A quota is a time to run in each period. It is rounded up, so that none of it is left unused."""
    settings = [_numbers(group / "cpu.max") for group in _groups(_VERSION_2)]
    for group in _groups("cpu"):
        settings.append(_numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us"))
    quotas = [setting for setting in settings if len(setting) == 2]
    return [math.ceil(time / period) for time, period in quotas]


def _installed_memory() -> int:
    if sys.platform == "win32":
        import ctypes

        # MEMORYSTATUSEX, in 64-bit words. It opens with its own size, and the physical memory comes next.
        status = (ctypes.c_uint64 * 8)()
        status[0] = ctypes.sizeof(status)
        return int(status[1]) if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else _ADDRESS_SPACE
    try:
        pages = os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ADDRESS_SPACE
    return pages * os.sysconf("SC_PAGE_SIZE") if pages > 0 else _ADDRESS_SPACE


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, in one controller's tree."""
    own = _own_group(controller)
    for branch, folder in _mounts(controller):
        yield folder
        if own.is_relative_to(branch):
            for name in own.relative_to(branch).parts:
                folder /= name
                yield folder


def _own_group(controller: str) -> PurePosixPath:
    for line in _text(_ROOT / "proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if controller in controllers.split(","):
            return PurePosixPath(path)
    return PurePosixPath("/")


def _mounts(controller: str) -> list[_Mount]:
    """Where a controller's tree is mounted; its usual place, if the kernel does not say."""
    mounts = []
    for line in _text(_ROOT / "proc/self/mountinfo").splitlines():
        found = _MOUNT_LINE.fullmatch(line)
        if found is None:
            continue
        controllers = [_VERSION_2] if found["kind"] == "cgroup2" else found["options"].split(",")
        if controller in controllers:
            mounts.append(_Mount(PurePosixPath(_unescaped(found["branch"])), _ROOT / _unescaped(found["folder"])))
    return mounts or [_Mount(PurePosixPath("/"), _ROOT / "sys/fs/cgroup" / controller)]


def _unescaped(path: str) -> str:
    """The table of mounts gives spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), path)


def _numbers(path: Path) -> list[int]:
    """A file's positive numbers. That leaves out "max" and -1, which mean no limit."""
    return [int(word) for word in _text(path).split() if word.isdecimal() and int(word) > 0]


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
