"""The command from file to file, and peak memory."""

import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import nibabel
import niimath
import numpy as np

import mipaffine as ma
from benchmarks import inputs
from benchmarks.harness import (
    FILE_TO_FILE,
    IN_MEMORY,
    MIPAFFINE,
    OURS,
    Row,
    compared,
    conditions,
    measured,
    print_comparison,
    print_table,
    process,
    race,
    same_files,
    settings,
    template,
    writing,
)
from mipaffine.sampling.engine import thread_count

_NIIMATH = Path(niimath.__file__).parent / "bin" / "niimath"  # the program itself, without Python
_SIMPLEITK_SCRIPT = """
import sys, SimpleITK as sitk
sitk.WriteImage(sitk.Resample(sitk.ReadImage(sys.argv[1]), sitk.ReadImage(sys.argv[2])), sys.argv[3])
"""
_IN_MEMORY_SCRIPT = """
import sys, nibabel, numpy as np, mipaffine as ma
size = int(sys.argv[1])
data = np.random.default_rng(0).integers(0, 200, (size,) * 3, "uint8") if sys.argv[2] == "uint8" else np.random.default_rng(0).random((size,) * 3, "float32")
ma.resample(nibabel.Nifti1Image(data, np.eye(4)), rotate=(10, 15, 20), interp=sys.argv[3])
"""  # noqa: E501


def run(folder: Path) -> None:
    print_comparison("The command", _rows(folder))
    ma.save_transform(ma.TransMatrix.from_params(rotate=(10, 15, 20)), folder / "a.tfm")
    starts = {
        "python -c pass": process(sys.executable, "-c", "pass"),
        "mipaffine --help": process(*MIPAFFINE, "--help"),
        "mipaffine matrix show": process(*MIPAFFINE, "matrix", "show", "-t", folder / "a.tfm"),
    }
    rows = ([f"`{name}`", 1e3 * race({name: starts[name]})[name]] for name in filter(settings.wants, starts))
    print_table("Start-up", ["command", "ms"], rows)


def _rows(folder: Path) -> Iterator[Row]:
    """niimath takes no matrix, so every tool is given an oblique grid."""
    brain = template()
    turn = nibabel.affines.from_matvec(inputs.TURN, inputs.turn_about_centre(brain.shape))
    grid = folder / "grid.nii"
    _save(np.zeros(brain.shape, np.uint8), brain.affine @ turn, grid)
    threads = thread_count()
    for suffix in (".nii", ".nii.gz"):
        job = f"an oblique brain, linear, {suffix} to {suffix}"
        if not settings.wants(job):
            continue
        source, ours, by_niimath, by_itk, by_mrtrix = (
            folder / f"{name}{suffix}" for name in ("in", "ours", "niimath", "itk", "mrtrix")
        )
        _save(brain.dataobj, brain.affine, source)
        packed = int(suffix == ".nii.gz")
        entrants = {
            OURS: writing(ours, *MIPAFFINE, "resample", source, ours, "--like", grid),
            "niimath": writing(
                by_niimath, _NIIMATH, source, "-p", threads, "-gz", packed, "-reslice", grid, by_niimath
            ),
            "SimpleITK": writing(by_itk, sys.executable, "-c", _SIMPLEITK_SCRIPT, source, grid, by_itk),
        }
        if shutil.which("mrgrid"):
            flags = ["-template", grid, "-interp", "linear", "-oversample", 1, "-nthreads", threads]
            entrants["mrgrid"] = writing(by_mrtrix, "mrgrid", source, "regrid", by_mrtrix, *flags)
        seconds = race(entrants, rounds=9, seconds=4, check=same_files(1e-5, inputs.clear_of_border(brain.shape)))
        yield from compared(job, FILE_TO_FILE, seconds)


def _save(values: np.ndarray, affine: np.ndarray, path: Path) -> None:
    image = nibabel.Nifti1Image(values, affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm", "sec")
    nibabel.save(image, path)


def run_memory(folder: Path) -> None:
    size = 256

    def row(dtype: str, kernel: str) -> Row:
        idle, peak = (measured(sys.executable, "-c", _IN_MEMORY_SCRIPT, n, dtype, kernel)[1] for n in (4, size))
        coefficients = (4 if dtype == "float32" else 8) * (kernel == "bspline3")
        arrays = size**3 * (2 * np.dtype(dtype).itemsize + coefficients) / 1e6
        return [dtype, kernel, conditions(IN_MEMORY), arrays, peak - idle, f"{(peak - idle) / arrays:.2f}"]

    rows = (row(dtype, kernel) for dtype in ("float32", "uint8") for kernel in ("linear", "bspline3", "sinc", "label"))
    header = ["type", "kernel", "measured", "input + output (+ coefficients), MB", "peak above idle, MB", "ratio"]
    print_table(f"Peak memory at {size}^3", header, rows)
