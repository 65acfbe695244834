"""An 8 GB volume: the command within 1 GB of memory, and Dask arrays against dask-image."""

import time
from collections.abc import Callable
from pathlib import Path

import dask.array as da
import dask_image.ndinterp
import nibabel
import numpy as np

import mipaffine as ma
from benchmarks.harness import MIPAFFINE, OURS, measured, print_table, race, require_same, template, times
from benchmarks.kernels import OBLIQUE, push_for
from benchmarks.large_warp import through_a_warp
from mipaffine.ndimage import affine_transform

SIDE, CHUNK = 1280, 256


def run(folder: Path) -> None:
    image = ma.resample(template(), shape=(SIDE,) * 3)
    ma.resample_file(nibabel.Nifti1Image(image.dataobj, np.eye(4)), folder / "in.nii", header_only=True)
    data = np.asarray(image.dataobj).T
    pull = np.asarray(push_for(data, OBLIQUE).inv())
    in_memory(data, pull)
    del image, data
    from_file(folder)
    graph_growth()
    through_a_warp(folder, SIDE)


def in_memory(data: np.ndarray, pull: np.ndarray) -> None:
    """Without files, so that input and output do not count: a chunk is computed and dropped."""
    chunked = da.from_array(Uncopied(data), CHUNK, name=False, meta=np.empty((0, 0, 0), data.dtype))

    def lazy(function: Callable[..., da.Array]) -> Callable[[], np.ndarray]:
        options = {} if function is affine_transform else {"output_chunks": (CHUNK,) * 3}
        return lambda: function(chunked, pull, order=1, **options).map_blocks(sparse, chunks=(8, 8, 8)).compute()

    entrants = {"mipaffine, whole": lambda: sparse(affine_transform(data, pull, order=1)), OURS: lazy(affine_transform)}
    seconds, start = race(entrants, rounds=3), time.perf_counter()
    theirs = lazy(dask_image.ndinterp.affine_transform)()
    seconds["dask-image"] = time.perf_counter() - start
    require_same("dask-image", entrants[OURS](), theirs, 1e-6)
    require_same("the whole", entrants["mipaffine, whole"](), theirs, 1e-6)
    rows = ([name, value, 1e9 * value / data.size, times(value / seconds[OURS])] for name, value in seconds.items())
    print_table(
        f"{SIDE}^3 float32 in memory, linear, chunks of {CHUNK}^3",
        ["tool", "seconds", "ns a voxel", "time over ours"],
        rows,
    )


def sparse(values: np.ndarray) -> np.ndarray:
    return values[::32, ::32, ::32].copy()


class Uncopied:
    """Dask would copy a NumPy array."""

    def __init__(self, data: np.ndarray) -> None:
        self.data, self.shape, self.dtype, self.ndim = data, data.shape, data.dtype, data.ndim

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        return self.data[box]


def from_file(folder: Path) -> None:
    def row(source: str, output: str, kernel: str) -> list[object]:
        flags = ["--rotate", "10,15,20", "--interp", kernel, "--memory", "1GB", "--force"]
        return [
            f"{source} to {output}",
            kernel,
            *measured(*MIPAFFINE, "resample", folder / source, folder / output, *flags),
        ]

    jobs = [("in.nii", "out.nii", "linear"), ("in.nii", "a.zarr", "linear"), ("a.zarr", "b.zarr", "bspline3")]
    print_table(
        "The command on it, with --memory 1GB", ["files", "kernel", "seconds", "peak MB"], (row(*job) for job in jobs)
    )


def graph_growth() -> None:
    def row(side: int) -> list[object]:
        source, start = da.zeros((side * CHUNK,) * 3, chunks=CHUNK, dtype="f4"), time.perf_counter()
        lazy = affine_transform(source, np.asarray(push_for(source, OBLIQUE).inv()), order=1)
        seconds, tasks = time.perf_counter() - start, lazy.dask.layers[lazy.name].values()
        edges = sum(len(task.dependencies) for task in tasks)
        return [source.npartitions, len(tasks), edges / len(tasks), 1e3 * seconds / len(tasks)]

    print_table("The task graph", ["chunks", "tasks", "inputs a task", "ms a task to build"], map(row, (5, 10, 20, 40)))
