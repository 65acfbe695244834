"""A large cube through a warp, within 1 GB of memory. `python -m benchmarks.large_warp SIDE` runs this alone."""

import argparse
import tempfile
import time
from pathlib import Path

import dask.array
import ngff_zarr
import nibabel
import numpy as np
from ngff_zarr.v06.zarr_metadata import Displacements

import mipaffine as ma
from benchmarks.harness import (
    IN_MEMORY,
    MIPAFFINE,
    OURS,
    compared,
    measured,
    print_comparison,
    print_table,
    race,
    require_same,
    same_arrays,
    times,
)

PEER_SIDE = 512  # enough to go by blocks; ngff-zarr would take many minutes for 8 GB
PEER_CHUNK = 256
FIELD_SIDE = 64
LIMIT = ("--memory", "1GB", "--force")


def through_a_warp(folder: Path, side: int) -> None:
    """From .nii to .nii against the affine job; and from store to store against ngff-zarr, on a smaller cube."""

    def row(job: str, side: int, *arguments: object) -> list[object]:
        seconds, peak = measured(*MIPAFFINE, "resample", *arguments, *LIMIT)
        return [job, f"{side}^3", seconds, 1e9 * seconds / side**3, peak]

    source = cube(folder / "in.nii", side)
    field_for(side, folder / "warp.nii")
    warp = ["-t", f"ras:{folder / 'warp.nii'}", "--like"]
    rows = []
    for job, flags in {"affine, .nii": ["--rotate", "10,15,20"], "warp, .nii": [*warp, source]}.items():
        rows.append(row(job, side, source, folder / "out.nii", *flags))
        (folder / "out.nii").unlink()
    source.unlink()

    small = min(side, PEER_SIDE)
    store = cube(folder / "in.ome.zarr", small)
    field = field_for(small, folder / "warp.nii")
    rows.append(row("warp, Zarr", small, store, folder / "ours.ome.zarr", *warp, store))
    by_ngff_zarr(cube(folder / "tiny.ome.zarr", 8), field, folder / "warm.ome.zarr")  # it compiles on first use
    seconds = by_ngff_zarr(store, field, folder / "theirs.ome.zarr")
    rows.append(["ngff-zarr, Zarr, without starting Python", f"{small}^3", seconds, 1e9 * seconds / small**3, ""])
    ours, theirs = (ngff_zarr.from_ngff_zarr(str(folder / f"{name}.ome.zarr")).images[0] for name in ("ours", "theirs"))
    require_same("ngff-zarr", ours.data.compute(), theirs.data.compute(), 1e-5)

    header = ["job", "float32 voxels", "seconds", "ns a voxel", "peak MB"]
    print_table(f"Through a field of {FIELD_SIDE}^3, linear, with --memory 1GB", header, rows)
    affine, warped, ours, theirs = (float(str(each[3])) for each in rows)
    print(
        f"\nA voxel takes {times(warped / affine)} the affine job's time; ngff-zarr takes {times(theirs / ours)} ours."
    )
    in_memory(store, field, folder / "warp.nii")


def in_memory(store: Path, field: ngff_zarr.NgffImage, warp: Path) -> None:
    """The resampling alone. From store to store, both sides spend the same seconds on zstd."""
    moving = ngff_zarr.from_ngff_zarr(str(store)).images[0]
    values = moving.data.compute()
    moving.data = dask.array.from_array(values, chunks=PEER_CHUNK, name=False)

    def by_peer() -> np.ndarray:
        return ngff_zarr.resample(Displacements(path="field"), moving, moving, fields={"field": field}).data.compute()

    entrants = {
        OURS: lambda: ma.resample(values.T, f"ras:{warp}", like=(values.shape, np.eye(4))).T,
        "ngff-zarr": by_peer,
    }
    seconds = race(entrants, rounds=3, seconds=30, check=same_arrays(1e-5))
    print_comparison("The same warp without files", compared(f"{len(values)}^3, linear", IN_MEMORY, seconds))


def by_ngff_zarr(store: Path, field: ngff_zarr.NgffImage, output: Path) -> float:
    """Its seconds, from store to store."""
    start = time.perf_counter()
    moving = ngff_zarr.from_ngff_zarr(str(store)).images[0]
    moved = ngff_zarr.resample(Displacements(path="field"), moving, moving, fields={"field": field})
    ngff_zarr.to_ngff_zarr(str(output), ngff_zarr.to_multiscales(moved, [], cache=False))
    return time.perf_counter() - start


def cube(path: Path, side: int) -> Path:
    """Coarse noise, stretched to fill so many voxels of 1 mm. It is made by blocks too."""
    noise = np.random.default_rng(0).random((100, 100, 100), np.float32)
    affine = np.diag([*(side / np.array(noise.shape)), 1])
    seed = path.with_name("noise.nii")
    nibabel.save(nibabel.Nifti1Image(noise, affine), seed)
    ma.resample_file(seed, path, like=((side,) * 3, np.eye(4)), memory="1GB", force=True)
    return path


def field_for(side: int, path: Path) -> ngff_zarr.NgffImage:
    """Waves of 2 % of the cube's side, saved for us and returned for ngff-zarr."""
    spacing = (side - 1) / (FIELD_SIDE - 1)
    x, y, z = np.indices((FIELD_SIDE,) * 3) * (4 * np.pi / FIELD_SIDE)
    waves = np.stack([np.sin(y) * np.cos(z), np.sin(z) * np.cos(x), np.sin(x) * np.cos(y)], axis=-1)
    vectors = (0.02 * side * waves).astype(np.float32)
    nibabel.save(nibabel.Nifti1Image(vectors, np.diag([spacing, spacing, spacing, 1])), path)
    scale = dict.fromkeys("zyx", spacing) | {"c": 1.0}
    field = ngff_zarr.to_ngff_image(vectors.T[::-1].copy(), tuple("czyx"), scale, dict.fromkeys("czyx", 0.0))
    field.axes_types = {"c": "displacement"}
    return field


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        "python -m benchmarks.large_warp", description="A cube through a warp, within 1 GB."
    )
    parser.add_argument("side", type=int, help="in voxels; 1280 makes 8 GB")
    with tempfile.TemporaryDirectory() as temporary:
        through_a_warp(Path(temporary), parser.parse_args().side)
