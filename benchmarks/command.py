"""The command from file to file, and peak memory."""

import shutil
import sys
from pathlib import Path

import nibabel
import numpy as np

import mipaffine as ma
from benchmarks.harness import MIPAFFINE, OURS, measured, print_table, process, race, require_same, template, times

_SIMPLEITK_SCRIPT = """
import sys, SimpleITK as sitk
sitk.WriteImage(sitk.Resample(sitk.ReadImage(sys.argv[1]), sitk.ReadTransform(sys.argv[2])), sys.argv[3])
"""
_IN_MEMORY_SCRIPT = """
import sys, nibabel, numpy as np, mipaffine as ma
size = int(sys.argv[1])
data = np.random.default_rng(0).integers(0, 200, (size,) * 3, "uint8") if sys.argv[2] == "uint8" else np.random.default_rng(0).random((size,) * 3, "float32")
ma.resample(nibabel.Nifti1Image(data, np.eye(4)), rotate=(10, 15, 20), interp=sys.argv[3])
"""  # noqa: E501


def run(folder: Path) -> None:
    source, push = folder / "in.nii.gz", ma.TransMatrix.from_params(rotate=(10, 15, 20))
    nibabel.save(template(), source)
    ma.save_transform(push, folder / "a.tfm")
    ma.save_transform(push, folder / "a.txt", "mrtrix")
    out = {name: folder / f"{name}.nii.gz" for name in (OURS, "SimpleITK", "mrtransform")}
    entrants = {
        OURS: process(*MIPAFFINE, "resample", source, out[OURS], "-t", folder / "a.tfm", "--force"),
        "SimpleITK": process(sys.executable, "-c", _SIMPLEITK_SCRIPT, source, folder / "a.tfm", out["SimpleITK"]),
    }
    if shutil.which("mrtransform"):
        flags = ["-linear", folder / "a.txt", "-template", source, "-interp", "linear", "-oversample", 1, "-force"]
        entrants["mrtransform"] = process("mrtransform", source, out["mrtransform"], *flags)
    seconds = race(entrants)
    for name in entrants:
        require_same(name, nibabel.load(out[OURS]).get_fdata(), nibabel.load(out[name]).get_fdata(), 1e-4)
    rows = (
        [name, value, out[name].stat().st_size / 1e6, times(value / seconds[OURS])] for name, value in seconds.items()
    )
    print_table("The command, .nii.gz to .nii.gz, linear", ["tool", "seconds", "output MB", "time over ours"], rows)

    starts = {
        "python -c pass": process(sys.executable, "-c", "pass"),
        "mipaffine --help": process(*MIPAFFINE, "--help"),
        "mipaffine matrix show": process(*MIPAFFINE, "matrix", "show", "-t", folder / "a.tfm"),
    }
    print_table("Start-up", ["command", "seconds"], race(starts).items())


def run_memory() -> None:
    size = 400

    def row(dtype: str, kernel: str) -> list[object]:
        idle, peak = (measured(sys.executable, "-c", _IN_MEMORY_SCRIPT, n, dtype, kernel)[1] for n in (4, size))
        coefficients = (4 if dtype == "float32" else 8) * (kernel == "bspline3")
        arrays = size**3 * (2 * np.dtype(dtype).itemsize + coefficients) / 1e6
        return [dtype, kernel, arrays, peak - idle, f"{(peak - idle) / arrays:.2f}"]

    rows = (row(dtype, kernel) for dtype in ("float32", "uint8") for kernel in ("linear", "bspline3", "sinc", "label"))
    header = ["type", "kernel", "input + output (+ coefficients), MB", "peak above idle, MB", "ratio"]
    print_table(f"Peak memory at {size}^3", header, rows)
