"""A tensor image against ANTs, and streamlines against MRtrix's tcktransform."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage

import mipaffine as ma
from benchmarks.harness import MIPAFFINE, OURS, measured, print_table, process, race, require_same, template, times

_PUSH = ma.TransMatrix.from_params(translate=(3, -2, 1), rotate=(8, -5, 12), zoom=(1.05, 0.95, 1))
_POINTS = 40  # in a streamline


def run(folder: Path) -> None:
    rows = list(_tensor_rows(folder))  # ANTs prints as it works
    print_table("A 2 mm tensor image, seconds", ["job", OURS, "ANTs", "ratio"], rows)
    header = ["streamlines", OURS, "peak MB", "tcktransform", "ratio"]
    print_table("Streamlines, .tck to .tck, seconds", header, _tract_rows(folder))


def _tensor_rows(folder: Path) -> Iterator[list[object]]:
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
        image = nibabel.Nifti1Image(
            np.stack([row * mask for row in rows], -1)[:, :, :, None].astype("f4"), brain.affine
        )
        image.header.set_intent("symmetric matrix", (3,))
        nibabel.save(image, source)
        seconds = race(
            {
                OURS: lambda: ma.resample_file(source, ours, matrix, data="tensor", convention="ants", force=True),
                "ANTs": lambda: get_lib_fn("antsApplyTransforms")(arguments),
            }
        )
        inside = ndimage.binary_erosion(ma.resample(brain, _PUSH).get_fdata() > 10, iterations=3)
        require_same("ANTs", *(nibabel.load(path).get_fdata() for path in (ours, theirs)), 1e-3, inside)
        yield [name, *seconds.values(), times(seconds["ANTs"] / seconds[OURS])]


def _tract_rows(folder: Path) -> Iterator[list[object]]:
    source, matrix, warp, ours, theirs = (folder / n for n in ("in.tck", "m.txt", "w.nii", "ours.tck", "mrtrix.tck"))
    np.savetxt(matrix, _PUSH)
    command = (*MIPAFFINE, "tracts", "transform", source, ours, "-t", f"ras:{matrix}", "--force")
    grid = nibabel.affines.from_matvec(4 * np.eye(3), (-120, -120, -120))  # tcktransform takes only a warp
    positions = nibabel.affines.apply_affine(np.asarray(_PUSH) @ grid, np.moveaxis(np.indices((61, 61, 61)), 0, -1))
    nibabel.save(nibabel.Nifti1Image(positions.astype("f4"), grid), warp)
    _write_tracts(source, 100)
    entrants = {OURS: process(*command)}
    if shutil.which("tcktransform"):
        entrants["MRtrix"] = process("tcktransform", "-force", source, warp, theirs)
    seconds = race(entrants, 5)
    peer = [seconds["MRtrix"], times(seconds["MRtrix"] / seconds[OURS])] if "MRtrix" in seconds else ["", ""]
    yield ["1,000,000", seconds[OURS], measured(*command)[1], *peer]
    for path in (ours, theirs):
        path.unlink(missing_ok=True)
    _write_tracts(source, 1000)
    yield ["10,000,000", *measured(*command), "", ""]


def _write_tracts(path: Path, repeats: int) -> None:
    """Ten thousand random walks, so many times."""
    rng = np.random.default_rng(0)
    walks = rng.uniform(-60, 60, (10_000, 1, 3)) + rng.normal(0, 0.6, (10_000, _POINTS + 1, 3)).cumsum(axis=1)
    walks[:, -1] = np.nan
    block = walks.astype("<f4").tobytes()
    with path.open("wb") as file:
        file.write(
            f"mrtrix tracks\ndatatype: Float32LE\ncount: {10_000 * repeats}\nfile: . 96\nEND\n".encode().ljust(96)
        )
        file.writelines([block] * repeats)
        file.write(np.full(3, np.inf, "<f4").tobytes())
