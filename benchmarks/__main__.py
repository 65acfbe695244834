"""The benchmark's command."""

import argparse
import compileall
import os
import sys
from pathlib import Path

import mipaffine
from benchmarks.harness import Settings, print_machine
from benchmarks.sections import SECTIONS, run_section

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "RAYON_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", "MRTRIX_NTHREADS")


def main() -> None:
    arguments = _parsed_arguments()
    if arguments.threads:
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(arguments.threads)))
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: arguments.threads])
    compileall.compile_dir(Path(mipaffine.__file__).parent, quiet=1)  # as an install does
    print_machine()
    if arguments.cpu:
        print("Times are the least processor time of all threads together.", flush=True)
    settings = Settings(patience=arguments.patience, only=arguments.only, by_cpu=arguments.cpu)
    names = arguments.sections or [name for name, section in SECTIONS.items() if section.by_default]
    failed = [name for name in names if not run_section(name, settings)]
    if failed:
        sys.exit(f"These sections failed: {', '.join(failed)}")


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
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - SECTIONS.keys():
        parser.error(f"unknown section {unknown.pop()}")
    return arguments


if __name__ == "__main__":
    main()
