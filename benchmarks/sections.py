"""The benchmark's sections, their budgets, and how one is run."""

import importlib
import multiprocessing
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks import harness


class Section(NamedTuple):
    module: str
    budget: int
    """Seconds, on two quiet cores."""
    about: str
    function: str = "run"
    by_default: bool = True


SECTIONS = {
    "specialists": Section("specialists", 25, "the commonest jobs in memory, against the fastest library for each"),
    "kernels": Section("kernels", 105, "every kernel and type in memory, against the general toolkits"),
    "portable": Section("kernels", 15, "the loops for processors without AVX2", "run_portable"),
    "drop-in": Section("drop_ins", 20, "mipaffine.ndimage against SciPy"),
    "sweep": Section("drop_ins", 35, "the same across sizes and orders, for the worst ratio", "run_sweep"),
    "command": Section("command", 35, "a brain from file to file, and start-up"),
    "memory": Section("command", 15, "peak memory", "run_memory"),
    "series": Section("series", 35, "100 volumes from file to file"),
    "dicom": Section("dicom", 20, "a CT series to .nii"),
    "vois": Section("vois", 30, "points and structure sets"),
    "warps": Section("warps", 60, "an affine and a field, on a volume and on a series"),
    "directions": Section("directions", 35, "tensors and streamlines"),
    "networks": Section("networks", 45, "to a network's grid and back"),
    "scaling": Section("scaling", 120, "jobs of ten times the size", by_default=False),
    "large": Section("large", 480, "an 8 GB volume; needs 20 GB of memory and 25 GB of disk", by_default=False),
}


def run_section(name: str, settings: harness.Settings) -> bool:
    """In a process of its own, so that no peer's threads or memory outlast it. Returns whether it succeeded."""
    section = SECTIONS[name]
    worker = multiprocessing.get_context("spawn").Process(target=_run, args=(section, settings))
    before = os.times()
    worker.start()
    worker.join()
    after = os.times()
    seconds = after.elapsed - before.elapsed
    busy = after.children_user + after.children_system - before.children_user - before.children_system
    print(f"{name}: {seconds:.0f} s of {section.budget} budgeted, {busy:.0f} s of CPU", file=sys.stderr)
    return worker.exitcode == 0


def _run(section: Section, settings: harness.Settings) -> None:
    if not settings.by_cpu:
        settings.deadline = time.monotonic() + section.budget * settings.patience
    harness.settings = settings  # before the section's module imports it
    run = getattr(importlib.import_module(f"benchmarks.{section.module}"), section.function)
    with tempfile.TemporaryDirectory() as folder:
        run(Path(folder))
