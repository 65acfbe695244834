"""The benchmark's sections, their budgets, and the command that runs them."""

import argparse
import compileall
import importlib
import multiprocessing
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import mipaffine
from benchmarks import harness

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "RAYON_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", "MRTRIX_NTHREADS")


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


def main() -> None:
    arguments = _parsed_arguments()
    if arguments.threads:
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(arguments.threads)))
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: arguments.threads])
    compileall.compile_dir(Path(mipaffine.__file__).parent, quiet=1)  # as an install does
    harness.print_machine()
    if arguments.cpu:
        print("Times are the least processor time of all threads together.", flush=True)
    failed = []
    for name in arguments.sections or [name for name, section in SECTIONS.items() if section.by_default]:
        start = time.monotonic()
        # A process of its own, so that no peer's threads or memory outlast its section.
        worker = multiprocessing.get_context("spawn").Process(target=_run, args=(name, arguments))
        worker.start()
        worker.join()
        print(f"{name}: {time.monotonic() - start:.0f} s, of a budget of {SECTIONS[name].budget}", file=sys.stderr)
        if worker.exitcode:
            failed.append(name)
    if failed:
        sys.exit(f"These sections failed: {', '.join(failed)}")


def _run(name: str, arguments: argparse.Namespace) -> None:
    section = SECTIONS[name]
    harness.pace.patience = arguments.patience
    harness.pace.only = arguments.only
    harness.pace.by_cpu = arguments.cpu
    if not arguments.cpu:
        harness.pace.deadline = time.monotonic() + section.budget * arguments.patience
    run = getattr(importlib.import_module(f"benchmarks.{section.module}"), section.function)
    with tempfile.TemporaryDirectory() as folder:
        if name == "kernels":
            run(arguments.chart)
        else:
            run(Path(folder))


def _parsed_arguments() -> argparse.Namespace:
    listing = ["sections, with their budgets (* only when named):"]
    for name, section in SECTIONS.items():
        listing.append(f"  {name if section.by_default else name + ' *':<12}{section.budget:>4} s  {section.about}")
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description="Race mipaffine against its peers, and print Markdown tables.",
        epilog="\n".join(listing),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION")
    parser.add_argument("--only", default="", metavar="TEXT", help="run only the jobs with this in their name")
    parser.add_argument("--threads", type=int, metavar="N", help="for us and for the peers; all cores by default")
    parser.add_argument("--patience", type=float, default=1.0, metavar="X", help="spend X times as long on repeats")
    parser.add_argument("--cpu", action="store_true", help="take the least processor time, as on a busy machine")
    parser.add_argument("--chart", type=Path, metavar="PNG", help="draw the kernels' ratios")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - SECTIONS.keys():
        parser.error(f"unknown section {unknown.pop()}")
    return arguments


if __name__ == "__main__":
    main()
