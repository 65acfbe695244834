"""A long series, file to file, against nitransforms and nilearn."""

import sys
from pathlib import Path

import nibabel
import numpy as np

import mipaffine as ma
from benchmarks.harness import MIPAFFINE, OURS, measured, print_table, process, race, require_same, template, times

SHAPE = (96, 96, 60)

_PEERS = {
    "nitransforms": """
import sys, nibabel, numpy as np, nitransforms.linear, nitransforms.resampling
image = nibabel.load(sys.argv[1])
pulls = [np.load(sys.argv[2] + ".npy")] * image.shape[3]
transform = nitransforms.linear.LinearTransformsMapping(pulls, reference=image)
nitransforms.resampling.apply(transform, sys.argv[1], order=1).to_filename(sys.argv[3])
""",
    "nilearn": """
import sys, nibabel, nilearn.image, numpy as np
image = nibabel.load(sys.argv[1])
result = nilearn.image.resample_img(image, np.load(sys.argv[2] + ".npy") @ image.affine, image.shape[:3], "linear")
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


def run(folder: Path) -> None:
    push, matrix = ma.TransMatrix.from_params((1, 2, 3), (3, 4, 5)), folder / "a.tfm"
    ma.save_transform(push, matrix)
    np.save(f"{matrix}.npy", np.asarray(push.inv()))

    def ours(count: int) -> list[object]:
        return [*MIPAFFINE, "resample", folder / f"{count}.nii.gz", folder / f"{OURS}.nii.gz", "-t", matrix, "--force"]

    rows = []
    for count in (1000, 300, 100):
        write_series(folder / f"{count}.nii.gz", count)
        seconds, peak = np.median([measured(*ours(count)) for _ in range(3)], axis=0).tolist()
        rows.append([count, seconds, 1e3 * seconds / count, peak])
    print_table(
        "A 96 x 96 x 60 int16 series, .nii.gz to .nii.gz", ["volumes", "seconds", "ms a volume", "peak MB"], rows[::-1]
    )

    entrants = {OURS: process(*ours(100))} | {
        name: process(sys.executable, "-c", script, folder / "100.nii.gz", matrix, folder / f"{name}.nii.gz")
        for name, script in _PEERS.items()
    }
    seconds = race(entrants, rounds=3)
    cores = {name: nibabel.load(folder / f"{name}.nii.gz").dataobj[15:-15, 15:-15, 12:-12, -1] for name in entrants}
    for name in _PEERS:
        require_same(name, cores[OURS], cores[name], 1e-3)
    rows = [[name, value, times(value / seconds[OURS])] for name, value in seconds.items()]
    print_table("The same with 100 volumes, linear", ["tool", "seconds", "time over ours"], rows)
