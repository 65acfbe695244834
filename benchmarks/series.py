"""A long series, file to file, against nitransforms and nilearn."""

import sys
from pathlib import Path

import nibabel
import numpy as np

import mipaffine as ma
from benchmarks.harness import (
    FILE_TO_FILE,
    MIPAFFINE,
    OURS,
    compared,
    print_comparison,
    race,
    same_files,
    template,
    writing,
)
from mipaffine.sampling.engine import thread_count

SHAPE = (96, 96, 60)
_VOLUMES = 100
_PUSH = ma.TransMatrix.from_params((1, 2, 3), (3, 4, 5))

# Each gets the series, the pull, the output and a number of threads.
_PEERS = {
    # Its `apply` maps the grid anew for each volume of a series. Here it maps once, and SciPy samples on threads.
    "nitransforms": """
import sys, nibabel, numpy as np, nitransforms as nt
from concurrent.futures import ThreadPoolExecutor
from scipy import ndimage
image = nibabel.load(sys.argv[1])
pull = nt.Affine(np.linalg.inv(image.affine) @ np.load(sys.argv[2]))
indices = np.ascontiguousarray(pull.map(nt.base.ImageGrid(image).ndcoords).T)
data = np.asarray(image.dataobj)
result = np.empty_like(data)
def sample(t):
    result[..., t] = ndimage.map_coordinates(data[..., t], indices, order=1).reshape(data.shape[:3])
list(ThreadPoolExecutor(int(sys.argv[4])).map(sample, range(data.shape[3])))
nibabel.Nifti1Image(result, image.affine, image.header).to_filename(sys.argv[3])
""",
    "nilearn": """
import sys, nibabel, nilearn.image, numpy as np
image = nibabel.load(sys.argv[1])
result = nilearn.image.resample_img(image, np.load(sys.argv[2]) @ image.affine, image.shape[:3], "linear")
nibabel.Nifti1Image(result.dataobj, image.affine, image.header).to_filename(sys.argv[3])
""",
}


def write_series(path: Path, count: int) -> None:
    head = ma.resample(template(), shape=SHAPE)
    rng, base = np.random.default_rng(0), (np.asarray(head.dataobj) * 8).astype(np.int16)
    data = np.empty((*SHAPE, count), np.int16, order="F")
    for t in range(count):
        data[..., t] = base + rng.integers(0, 40, SHAPE, np.int16)
    ma.resample_file(nibabel.Nifti1Image(data, head.affine), path, header_only=True)


def our_command(folder: Path, count: int) -> list[object]:
    """Writes its inputs too."""
    write_series(folder / "in.nii.gz", count)
    ma.save_transform(_PUSH, folder / "a.tfm")
    return [*MIPAFFINE, "resample", folder / "in.nii.gz", folder / "ours.nii.gz", "-t", folder / "a.tfm"]


def run(folder: Path) -> None:
    entrants = {OURS: writing(folder / "ours.nii.gz", *our_command(folder, _VOLUMES))}
    np.save(folder / "pull.npy", np.asarray(_PUSH.inv()))
    for name, script in _PEERS.items():
        output = folder / f"{name}.nii.gz"
        arguments = folder / "in.nii.gz", folder / "pull.npy", output, thread_count()
        entrants[name] = writing(output, sys.executable, "-c", script, *arguments)
    seconds = race(entrants, rounds=3, seconds=5, check=same_files(1e-3, np.s_[15:-15, 15:-15, 12:-12, ::9]))
    job = f"{_VOLUMES} int16 volumes of 96 x 96 x 60, linear, .nii.gz"
    print_comparison("A long series", compared(job, FILE_TO_FILE, seconds))
