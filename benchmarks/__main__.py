import argparse
import compileall
import tempfile
from pathlib import Path

import mipaffine
from benchmarks import command, dicom, directions, kernels, large, networks, series, vois, warps
from benchmarks.harness import print_machine


def main() -> None:
    suites = {
        "kernels": lambda folder: kernels.run(arguments.chart),
        "drop-in": lambda folder: kernels.run_drop_in(),
        "portable": lambda folder: kernels.run_portable(),
        "command": command.run,
        "memory": lambda folder: command.run_memory(),
        "series": series.run,
        "dicom": dicom.run,
        "vois": vois.run,
        "warps": warps.run,
        "directions": directions.run,
        "large": large.run,
        "networks": networks.run,
    }
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description="Race mipaffine against its peers; print Markdown."
    )
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(suites)}; all by default")
    parser.add_argument("--chart", type=Path, metavar="PNG", help="draw the kernels' ratios")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - suites.keys():
        parser.error(f"unknown suite {unknown.pop()}")
    compileall.compile_dir(Path(mipaffine.__file__).parent, quiet=1)  # as an install does
    print_machine()
    for name in arguments.suites or suites:
        with tempfile.TemporaryDirectory() as folder:
            suites[name](Path(folder))


if __name__ == "__main__":
    main()
