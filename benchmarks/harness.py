"""Timing, peak memory and tables."""

import importlib.metadata
import os
import platform
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import nibabel
import numpy as np

from mipaffine.sampling.engine import thread_count
from mipaffine.sampling.native_engine import instruction_sets

MIPAFFINE = [sys.executable, "-m", "mipaffine"]
OURS = "mipaffine"

_SLOW_SECONDS = 3.0
# A fresh, small process starts the job, because a child inherits its parent's peak memory.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def race(entrants: dict[str, Callable[[], object]], rounds: int = 7) -> dict[str, float]:
    """Median seconds of interleaved runs. An entrant that takes seconds runs three times."""
    times: dict[str, list[float]] = {name: [] for name in entrants}
    for done in range(rounds):
        for name, run in entrants.items():
            if done < 3 or min(times[name]) < _SLOW_SECONDS:
                start = time.perf_counter()
                run()
                times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def process(*command: object) -> Callable[[], object]:
    return lambda: subprocess.run(list(map(str, command)), check=True, capture_output=True)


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
    gap = (gaps if where is None else gaps[where]).mean() / float(np.ptp(ours))
    if not gap <= share:
        raise SystemExit(f"{name} made another image: it differs by {gap:.2g} of the range on average")


def template() -> nibabel.Nifti1Image:
    """MNI152 at 1 mm, 197 x 233 x 189, as nilearn ships it."""
    folder = Path(str(importlib.metadata.distribution("nilearn").locate_file("nilearn/datasets/data")))
    image = nibabel.load(next(folder.glob("mni_icbm152_t1*")))
    return nibabel.Nifti1Image(np.asarray(image.dataobj, dtype=np.float32), image.affine)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(
            "|",
            " | ".join(significant(cell) if isinstance(cell, float) else str(cell) for cell in row),
            "|",
            flush=True,
        )


def significant(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def times(ratio: float) -> str:
    return f"{ratio:.1f}x" if ratio < 20 else f"{ratio:.0f}x"


def print_machine() -> None:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    packages = ("numpy", "scipy", "SimpleITK", "vtk", "nilearn", "opencv-python-headless", "nitransforms", "dask-image")
    processor = model[1] if model else platform.machine()
    print(f"{processor}, {thread_count()} of {os.cpu_count()} cores, {instruction_sets()[0]}")
    print(", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages))
