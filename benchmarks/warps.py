"""An affine and a 1 mm field, against SimpleITK, ANTs and nitransforms."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import SimpleITK as sitk

import mipaffine as ma
from benchmarks.harness import (
    FILE_TO_FILE,
    IN_MEMORY,
    MIPAFFINE,
    OURS,
    Row,
    compared,
    measured,
    print_comparison,
    print_table,
    race,
    require_same,
    same_files,
    settings,
    template,
    writing,
)
from benchmarks.series import write_series
from mipaffine.sampling.engine import thread_count

_PUSH = ma.TransMatrix.from_params(translate=(3, -2, 1), rotate=(8, -5, 12), zoom=(1.05, 0.95, 1))
_VOLUMES = 100
_SIMPLEITK_SCRIPT = """
import sys, SimpleITK as sitk
field = sitk.DisplacementFieldTransform(sitk.ReadImage(sys.argv[3], sitk.sitkVectorFloat64))
chain = sitk.CompositeTransform([sitk.ReadTransform(sys.argv[2]), field])
sitk.WriteImage(sitk.Resample(sitk.ReadImage(sys.argv[1]), chain), sys.argv[4])
"""
# nitransforms maps the steps that all volumes share once, and SciPy then samples the volumes on several threads.
_NITRANSFORMS_SCRIPT = """
import sys, nibabel, numpy as np, nitransforms as nt
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from scipy import ndimage
folder = Path(sys.argv[1])
series, reference = nibabel.load(folder / "bold.nii.gz"), nibabel.load(folder / "grid.nii")
shared = [nt.nonlinear.load(folder / "warp.nii", fmt="itk"), nt.linear.load(folder / "a.tfm", fmt="itk")]
points = np.ascontiguousarray(nt.TransformChain(shared).map(nt.base.ImageGrid(reference).ndcoords).T, "f4")
data, pulls = np.asarray(series.dataobj), (np.linalg.inv(series.affine) @ np.load(folder / "motion.npy")).astype("f4")
result = np.empty((*reference.shape, len(pulls)), data.dtype, order="F")
def sample(t):
    indices = pulls[t, :3, :3] @ points + pulls[t, :3, 3:]
    result[..., t] = ndimage.map_coordinates(data[..., t], indices, order=1).reshape(reference.shape)
list(ThreadPoolExecutor(int(sys.argv[2])).map(sample, range(len(pulls))))
nibabel.Nifti1Image(result, reference.affine).to_filename(folder / "theirs.nii.gz")
"""
_VOLUME_JOB = "a 1 mm brain, linear, .nii"
_SERIES_JOB = f"{_VOLUMES} volumes with motion, onto a 2 mm grid, .nii.gz"


def run(folder: Path) -> None:
    write_inputs(folder)
    peaks: list[Row] = []

    def rows() -> Iterator[Row]:
        yield from _in_memory(folder)
        for job, prepare in ((_VOLUME_JOB, _volume_race), (_SERIES_JOB, _series_race)):
            if settings.wants(job):
                seconds, ours = prepare(folder)
                yield from compared(job, FILE_TO_FILE, seconds)
                peaks.append([job, measured(*ours, "--force")[1]])

    print_comparison("An affine and a 1 mm field", rows())
    print_table("The command's memory with that field", ["job", "peak MB"], peaks)


def write_inputs(folder: Path) -> None:
    brain = template()
    i, j, k = np.ogrid[tuple(map(slice, brain.shape))]
    waves = [
        3 * np.sin(a / 23 + n) * np.cos(b / 17) * np.sin(c / 29 + 1)
        for n, (a, b, c) in enumerate([(i, j, k), (j, k, i), (k, i, j)])
    ]
    field = nibabel.Nifti1Image(np.stack(waves, -1)[:, :, :, None].astype("f4"), brain.affine)
    field.header.set_intent("vector")
    nibabel.save(field, folder / "warp.nii")
    nibabel.save(brain, folder / "in.nii")
    ma.save_transform(_PUSH, folder / "a.tfm")


def _in_memory(folder: Path) -> Iterator[Row]:
    import ants

    source, matrix, field = (str(folder / name) for name in ("in.nii", "a.tfm", "warp.nii"))
    image, chain = nibabel.load(source, mmap=False), [_PUSH, ma.load_warp(field)]
    image = nibabel.Nifti1Image(np.asarray(image.dataobj), image.affine)
    itk_image, ants_image = sitk.ReadImage(source), ants.image_read(source)
    itk_field = sitk.DisplacementFieldTransform(sitk.ReadImage(field, sitk.sitkVectorFloat64))
    itk_chain = sitk.CompositeTransform([sitk.ReadTransform(matrix), itk_field])
    ants_field = ants.transform_from_displacement_field(ants.image_read(field))
    ants_chain = ants.compose_ants_transforms([ants_field, ants.read_transform(matrix)])
    for kernel, itk_kernel, ants_kernel in (
        ("linear", sitk.sitkLinear, "linear"),
        ("bspline3", sitk.sitkBSpline, "bspline"),
    ):
        job = f"a 1 mm brain, {kernel}"
        if not settings.wants(job):
            continue
        entrants = {
            OURS: lambda kernel=kernel: np.asarray(ma.resample(image, chain, interp=kernel).dataobj),
            "SimpleITK": lambda kernel=itk_kernel: sitk.Resample(itk_image, itk_chain, kernel),
            "ANTs": lambda kernel=ants_kernel: ants_chain.apply_to_image(ants_image, ants_image, kernel),
        }
        yield from compared(job, IN_MEMORY, race(entrants, rounds=7, seconds=1.5, check=_require_same_image))


def _require_same_image(name: str, ours: np.ndarray, theirs: Any) -> None:
    require_same(name, ours, theirs.numpy() if name == "ANTs" else sitk.GetArrayFromImage(theirs).T, 1e-3)


def _volume_race(folder: Path) -> tuple[dict[str, float], list[object]]:
    source, matrix, field, ours, theirs = (folder / n for n in ("in.nii", "a.tfm", "warp.nii", "ours.nii", "itk.nii"))
    command = [*MIPAFFINE, "resample", source, ours, "-t", matrix, "-t", field]
    entrants = {
        OURS: writing(ours, *command),
        "SimpleITK": writing(theirs, sys.executable, "-c", _SIMPLEITK_SCRIPT, source, matrix, field, theirs),
    }
    return race(entrants, rounds=5, seconds=4, check=same_files(1e-4)), command


def _series_race(folder: Path) -> tuple[dict[str, float], list[object]]:
    command = series_command(folder, _VOLUMES)
    entrants = {
        OURS: writing(folder / "ours.nii.gz", *command),
        "nitransforms": writing(
            folder / "theirs.nii.gz", sys.executable, "-c", _NITRANSFORMS_SCRIPT, folder, thread_count()
        ),
    }
    return race(entrants, rounds=3, seconds=9, check=same_files(1e-3, np.s_[20:-20, 20:-20, 20:-20, ::9])), command


def series_command(folder: Path, count: int) -> list[object]:
    """Writes the series, its motion and the grid too."""
    write_series(folder / "bold.nii.gz", count)
    nibabel.save(ma.resample(template(), spacing=2), folder / "grid.nii")
    rng = np.random.default_rng(0)
    motion = ma.TransformSeries(ma.TransMatrix.from_params(*rng.normal(0, 0.5, (2, 3))) for _ in range(count))
    ma.save_transform(motion, folder / "motion.tfm")
    np.save(folder / "motion.npy", np.array(motion.inv()))
    chain = [word for name in ("motion.tfm", "a.tfm", "warp.nii") for word in ("-t", folder / name)]
    return [
        *MIPAFFINE,
        "resample",
        folder / "bold.nii.gz",
        folder / "ours.nii.gz",
        *chain,
        "--like",
        folder / "grid.nii",
    ]
