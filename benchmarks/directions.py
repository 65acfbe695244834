"""A tensor image against ANTs, and streamlines against MRtrix's tcktransform."""

import itertools
import shutil
from collections.abc import Iterator
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage

import mipaffine as ma
from benchmarks.harness import (
    FILE_TO_FILE,
    MIPAFFINE,
    OURS,
    Row,
    compared,
    print_comparison,
    race,
    require_same,
    settings,
    template,
    writing,
)
from mipaffine.sampling.engine import thread_count

_PUSH = ma.TransMatrix.from_params(translate=(3, -2, 1), rotate=(8, -5, 12), zoom=(1.05, 0.95, 1))
_POINTS = 40  # in a streamline
_WALKS = 10_000  # different streamlines, which a file repeats
_STREAMLINES = 1_000_000


def run(folder: Path) -> None:
    rows = [*_tensor_rows(folder), *_tract_rows(folder)]  # before the table begins, since ANTs prints as it works
    print_comparison("Tensors and tracts", rows)


def _tensor_rows(folder: Path) -> Iterator[Row]:
    from ants.internal import get_lib_fn

    brain = ma.resample(template(), spacing=2)
    slope = np.array(np.gradient(ndimage.gaussian_filter(brain.get_fdata(), 2)))
    axis = slope / (np.linalg.norm(slope, axis=0) + 1)
    rows = [1.2e-3 * axis[i] * axis[j] + 4e-4 * (i == j) for i, j in zip(*np.tril_indices(3), strict=True)]
    source, scalar, matrix, ours, theirs = (folder / n for n in ("in.nii", "t1.nii", "m.mat", "ours.nii", "ants.nii"))
    nibabel.save(brain, scalar)
    ma.save_transform(_PUSH, matrix, format="itk")
    arguments = list(map(str, ("-d", 3, "-e", 2, "-i", source, "-r", scalar, "-t", matrix, "-o", theirs)))
    for name, mask in (("zero around the brain", brain.get_fdata() > 10), ("a tensor in every voxel", 1)):
        job = f"a 2 mm tensor image, {name}, without start-up"
        if not settings.wants(job):
            continue
        image = nibabel.Nifti1Image(
            np.stack([row * mask for row in rows], -1)[:, :, :, None].astype("f4"), brain.affine
        )
        image.header.set_intent("symmetric matrix", (3,))
        nibabel.save(image, source)
        seconds = race(
            {
                OURS: lambda: ma.resample_file(source, ours, matrix, data="tensor", convention="ants", force=True),
                "ANTs": lambda: get_lib_fn("antsApplyTransforms")(arguments),
            },
            rounds=3,
            seconds=4,
        )
        inside = ndimage.binary_erosion(ma.resample(brain, _PUSH).get_fdata() > 10, iterations=3)
        require_same("ANTs", *(nibabel.load(path).get_fdata() for path in (ours, theirs)), 1e-3, inside)
        yield from compared(job, FILE_TO_FILE, seconds)


def _tract_rows(folder: Path) -> Iterator[Row]:
    job = f"{_STREAMLINES:,} streamlines through a warp, .tck"
    if not settings.wants(job):
        return
    entrants = {OURS: writing(folder / "ours.tck", *our_command(folder, _STREAMLINES))}
    if shutil.which("tcktransform"):
        theirs = folder / "mrtrix.tck"
        arguments = folder / "in.tck", folder / "warp.nii", theirs, "-nthreads", thread_count()
        entrants["tcktransform"] = writing(theirs, "tcktransform", *arguments)
    yield from compared(job, FILE_TO_FILE, race(entrants, rounds=3, seconds=9, check=_require_same_tracts))


def our_command(folder: Path, count: int) -> list[object]:
    """Writes its inputs too. The warp says where each point goes, as tcktransform needs it; hence `inv:`."""
    grid = nibabel.affines.from_matvec(4 * np.eye(3), (-120, -120, -120))
    positions = nibabel.affines.apply_affine(np.asarray(_PUSH) @ grid, np.moveaxis(np.indices((61, 61, 61)), 0, -1))
    positions += 3 * np.sin(positions[..., [1, 2, 0]] / 23)
    warp = folder / "warp.nii"
    nibabel.save(nibabel.Nifti1Image(positions.astype("f4"), grid), warp)
    _write_tracts(folder / "in.tck", count // _WALKS)
    return [*MIPAFFINE, "tracts", "transform", folder / "in.tck", folder / "ours.tck", "-t", f"inv:mrtrix:{warp}"]


def _require_same_tracts(name: str, *paths: Path) -> None:
    files = (nibabel.streamlines.load(path, lazy_load=True) for path in paths)
    ours, theirs = (np.array(list(itertools.islice(file.streamlines, _WALKS))) for file in files)
    require_same(name, ours, theirs, 1e-6)


def _write_tracts(path: Path, repeats: int) -> None:
    """Random walks, so many times."""
    rng = np.random.default_rng(0)
    walks = rng.uniform(-60, 60, (_WALKS, 1, 3)) + rng.normal(0, 0.6, (_WALKS, _POINTS + 1, 3)).cumsum(axis=1)
    walks[:, -1] = np.nan
    block = walks.astype("<f4").tobytes()
    with path.open("wb") as file:
        file.write(
            f"mrtrix tracks\ndatatype: Float32LE\ncount: {_WALKS * repeats}\nfile: . 96\nEND\n".encode().ljust(96)
        )
        file.writelines([block] * repeats)
        file.write(np.full(3, np.inf, "<f4").tobytes())
