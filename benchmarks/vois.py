"""Points and structure sets, file to file, against plastimatch."""

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import nibabel
import numpy as np
import SimpleITK as sitk

import mipaffine as ma
from benchmarks.harness import (
    FILE_TO_FILE,
    MIPAFFINE,
    OURS,
    Entrants,
    Row,
    compared,
    print_comparison,
    process,
    race,
    require_same,
    settings,
)


def points_job(folder: Path, count: int) -> tuple[Entrants, Callable[[], None]]:
    source, matrix = folder / "in.fcsv", folder / "a.tfm"
    points = np.random.default_rng(0).uniform(-100, 100, (count, 3)).round(4)
    ma.save_voi(ma.Voi([ma.Curve(points, "point")]), source, to_space="ras")
    push = ma.TransMatrix.from_params(translate=(1, 2, 3))
    ma.save_transform(push.inv(), matrix)  # plastimatch moves points by the file's own direction
    # It takes no affine for points, only a vector field read at the nearest voxel, so the job is a shift.
    field = sitk.TransformToDisplacementField(
        sitk.ReadTransform(matrix), sitk.sitkVectorFloat32, (4,) * 3, (-150,) * 3, (100,) * 3
    )
    sitk.WriteImage(field, folder / "a.mha")

    def check() -> None:
        ours = np.asarray(ma.load_voi(folder / "ours.fcsv").curves[0])
        require_same("plastimatch", ours, np.loadtxt(folder / "theirs.fcsv", delimiter=",", usecols=(1, 2, 3)), 1e-5)

    return {
        OURS: process(*MIPAFFINE, "voi", "transform", source, folder / "ours.fcsv", "-t", f"inv:{matrix}", "--force"),
        "plastimatch": process(
            "plastimatch",
            "warp",
            "--input",
            source,
            "--xf",
            folder / "a.mha",
            "--output-pointset",
            folder / "theirs.fcsv",
        ),
    }, check


def our_filling(folder: Path, slices: int) -> list[object]:
    """Writes its inputs too: a body outline and 19 organs inside it, on 512 x 512 slices."""
    shape, ct, structures = (512, 512, slices), folder / "ct", folder / "rs.dcm"
    grid = nibabel.Nifti1Image(np.zeros(shape, np.int16), np.diag([-1.0, -1, 2, 1]))
    nibabel.save(grid, folder / "ct.nii")
    process("plastimatch", "convert", "--input", folder / "ct.nii", "--output-dicom", ct)()
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    organs = [(256, 256, 245), *((105.3 + 75 * (n % 5), 143.6 + 75 * (n // 5), 33) for n in range(19))]
    vois = []
    for number, (x, y, radius) in enumerate(organs):
        radii = radius * (0.95 + 0.05 * np.sin(np.arange(slices)[:, None] / 9 + 3 * angles))
        rings = [
            np.column_stack([x + r * np.cos(angles), y + r * np.sin(angles), 0 * r + k]) for k, r in enumerate(radii)
        ]
        vois.append(ma.Voi(rings, f"roi{number}").transform(grid.affine))
    ma.save_voi(vois, structures, ct)
    return [*MIPAFFINE, "voi", "mask", structures, folder / "ours.nii", "--image", ct, "--force"]


def structures_job(folder: Path, slices: int) -> tuple[Entrants, Callable[[], None]]:
    def check() -> None:
        ours, theirs = (np.asarray(nibabel.load(folder / name).dataobj) for name in ("ours.nii", "theirs.nii"))
        require_same("plastimatch", ours, theirs, 1e-4)

    flags = ["--input", folder / "rs.dcm", "--referenced-ct", folder / "ct", "--output-labelmap", folder / "theirs.nii"]
    return {
        OURS: process(*our_filling(folder, slices)),
        "plastimatch": process("plastimatch", "convert", *flags),
    }, check


def run(folder: Path) -> None:
    if not shutil.which("plastimatch"):
        print("\nThe VOI benchmark needs plastimatch.")
        return
    print_comparison("VOIs", _rows(folder))


def _rows(folder: Path) -> Iterator[Row]:
    jobs = {
        "shift 250,000 points, .fcsv": (points_job, 250_000),
        "fill 20 ROIs on 512 x 512 x 200": (structures_job, 200),
    }
    for name in filter(settings.wants, jobs):
        prepare, size = jobs[name]
        entrants, check = prepare(folder, size)
        seconds = race(entrants, rounds=5, seconds=5)
        check()
        yield from compared(name, FILE_TO_FILE, seconds)
