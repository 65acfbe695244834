"""Timing, peak memory and tables."""

import importlib.metadata
import math
import os
import platform
import re
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from mipaffine.sampling.engine import thread_count
from mipaffine.sampling.native_engine import instruction_sets

Entrants = dict[str, Callable[[], Any]]
Check = Callable[[str, Any, Any], None]
Row = list[object]

MIPAFFINE = [sys.executable, "-m", "mipaffine"]
OURS = "mipaffine"
IN_MEMORY = "in memory"
FILE_TO_FILE = "file to file"

_ON_ONE_THREAD = ("SciPy", "nilearn", "tinybrain", "dcm2niix")
_PACKAGES = (
    "mipaffine numpy scipy SimpleITK vtk nilearn opencv-python-headless ipp affine-rs volresample tinybrain niimath "
    "antspyx nitransforms dask-image nnunetv2"
).split()
# A fresh, small process starts the job, because a child inherits its parent's peak memory.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@dataclass
class Settings:
    """Those of the section that is running."""

    deadline: float = math.inf
    """By `time.monotonic`. After it, nothing is repeated."""
    patience: float = 1.0
    """Multiplies the time for repeats."""
    only: str = ""
    """Jobs whose names lack this text are left out."""
    by_cpu: bool = False
    """The least processor time, in place of the median time by the wall clock."""

    def wants(self, job: str) -> bool:
        return self.only.lower() in job.lower()

    def clock(self) -> float:
        if not self.by_cpu:
            return time.perf_counter()
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime


settings = Settings()


def race(entrants: Entrants, rounds: int = 15, seconds: float = 1.0, check: Check | None = None) -> dict[str, float]:
    """Each entrant's time, over interleaved runs: as many as fit in `seconds`, at least one and at most `rounds`.

    `check` gets each peer's name, the first entrant's result, and the peer's.
    """
    runs: dict[str, list[float]] = {name: [] for name in entrants}

    def timed(name: str) -> object:
        start = settings.clock()
        result = entrants[name]()
        runs[name].append(settings.clock() - start)
        return result

    def has_time(name: str) -> bool:
        return sum(runs[name]) + min(runs[name]) <= seconds * settings.patience and time.monotonic() < settings.deadline

    first, *peers = entrants
    ours = timed(first)
    for name in peers:
        theirs = timed(name)
        if check:
            check(name, ours, theirs)
        del theirs
    del ours
    for _ in range(round(rounds * settings.patience) - 1):
        for name in filter(has_time, entrants):
            timed(name)
    typical = min if settings.by_cpu else statistics.median_low
    return {name: typical(each) for name, each in runs.items()}


def process(*command: object) -> Callable[[], object]:
    def run() -> None:
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"{command[0]} failed:\n{done.stderr}")

    return run


def writing(output: Path, *command: object) -> Callable[[], Path]:
    """A command that writes `output`, which is first removed."""

    def run() -> Path:
        output.unlink(missing_ok=True)
        process(*command)()
        return output

    return run


def measured(*command: object) -> tuple[float, float]:
    """A command's seconds and peak resident megabytes."""
    output = subprocess.check_output([sys.executable, "-c", _MEASURE, *map(str, command)], text=True)
    seconds, peak = map(float, output.split())
    return seconds, peak * (1e-6 if sys.platform == "darwin" else 1024e-6)


def require_same(
    name: str, ours: np.ndarray, theirs: np.ndarray, share: float, where: np.ndarray | None = None
) -> None:
    """Stop unless the mean difference is within `share` of the range."""
    gaps = np.abs(ours.astype(np.float32) - theirs)
    gap = (gaps if where is None else gaps[where]).mean() / (float(ours.max()) - float(ours.min()))
    if not gap <= share:
        raise SystemExit(f"{name} made another image: it differs by {gap:.2g} of the range on average")


def same_arrays(share: float, part: Any = ...) -> Check:
    return lambda name, ours, theirs: require_same(name, ours[part], theirs.reshape(ours.shape)[part], share)


def same_files(share: float, part: Any = ...) -> Check:
    def check(name: str, *paths: Path) -> None:
        ours, theirs = (np.asarray(nibabel.load(path).dataobj)[part] for path in paths)
        require_same(name, ours, theirs, share)

    return check


def template() -> nibabel.Nifti1Image:
    """MNI152 at 1 mm, 197 x 233 x 189, as nilearn ships it."""
    folder = Path(str(importlib.metadata.distribution("nilearn").locate_file("nilearn/datasets/data")))
    image = nibabel.load(next(folder.glob("mni_icbm152_t1*")))
    return nibabel.Nifti1Image(np.asarray(image.dataobj, dtype=np.float32), image.affine)


def conditions(where: str) -> str:
    count = thread_count()
    return f"{where}, 1 thread" if count == 1 else f"{where}, {count} threads"


def peer_label(name: str) -> str:
    return f"{name} (1 thread)" if name in _ON_ONE_THREAD and thread_count() > 1 else name


def compared(job: str, where: str, seconds: dict[str, float]) -> Iterator[Row]:
    """A race's rows for `print_comparison`, the fastest peer first."""
    own = seconds[OURS]
    start = [job, conditions(where), 1e3 * own]
    peers = sorted(seconds.keys() - {OURS}, key=seconds.__getitem__)
    if not peers:
        yield [*start, "", "", ""]
    for name in peers:
        yield [*start, peer_label(name), 1e3 * seconds[name], times(seconds[name] / own)]


def print_comparison(title: str, rows: Iterable[Row]) -> None:
    print_table(title, ["job", "measured", f"{OURS}, ms", "peer", "peer, ms", "its time over ours"], rows)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (significant(cell) if isinstance(cell, float) else str(cell) for cell in row)
        print("|", " | ".join(cells), "|", flush=True)


def significant(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def times(ratio: float) -> str:
    if ratio < 1:
        return f"{ratio:.2f}x"
    return f"{ratio:.1f}x" if ratio < 20 else f"{ratio:.0f}x"


def print_machine() -> None:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = model[1] if model else platform.machine()
    print(f"{processor}, {thread_count()} of {os.cpu_count()} cores, {instruction_sets()[0]}", end=", ")
    print(f"load {os.getloadavg()[0]:.1f}, Python {platform.python_version()}")
    installed = (name for name in _PACKAGES if any(importlib.metadata.distributions(name=name)))
    print(", ".join(f"{name} {importlib.metadata.version(name)}" for name in installed), flush=True)
