"""`ma.resample` in memory against every peer."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import cv2
import nibabel
import numpy as np
import SimpleITK as sitk
from scipy import spatial

import mipaffine as ma
from benchmarks.harness import (
    IN_MEMORY,
    OURS,
    Row,
    compared,
    conditions,
    peer_label,
    print_comparison,
    print_table,
    race,
    require_same,
    settings,
    template,
    times,
)
from benchmarks.peers import PEERS
from mipaffine.sampling import native_engine

OBLIQUE = {"rotate": (10, 15, 20)}
# Kernels that differ by design, and integers that some peers truncate.
_AGREEMENT = {"lagrange3": 2e-3, "sinc": 2e-3, "int16": 2e-4, "uint8": 3e-3}
_FAST_PEERS = [name for name in PEERS if name not in ("SciPy", "nilearn")]
_AGAINST_ALL_PEERS = ("nearest", "linear", "bspline3")
_SECONDS_EACH = 0.6
_VOXELS_FOR_THAT = 2e7  # a larger job gets longer, lest its one run be the first, into memory that has lain idle
_MOST_COMPARED = 1e7  # voxels; in a larger result, every third along each axis is compared


class Job(NamedTuple):
    data: np.ndarray
    kernel: str
    motion: dict[str, object]
    spacing: tuple[float, float, float] | None = None
    """Of the input, which then goes to 1 mm."""
    as_array: bool = False
    """Without a NIfTI header on the way in and out, as the peers run."""


def jobs() -> dict[str, Callable[[], Job]]:
    head = np.asarray(template().dataobj)

    def ct(data: np.ndarray, kernel: str) -> Job:
        voxels = np.asfortranarray(
            ma.resample(nibabel.Nifti1Image(data, np.eye(4)), shape=(512, 512, 100), interp="nearest").dataobj
        )
        return Job(voxels, kernel, {}, (0.7, 0.7, 2.5))

    def plane(dtype: type) -> Job:
        return Job(resized(head[:, :, 90], (4096, 4096)).astype(dtype), "linear", {"rotate": 20})

    return {
        **{name: partial(Job, head, name, OBLIQUE) for name in ("nearest", "linear", "bspline3", "lagrange3", "sinc")},
        "label, 100 labels": lambda: Job(parcellation(head), "label", OBLIQUE),
        "linear, int16": lambda: Job((head * 16).astype(np.int16), "linear", OBLIQUE),
        "linear, uint8": lambda: Job(head.astype(np.uint8), "linear", OBLIQUE),
        "bspline3, int16": lambda: Job((head * 16).astype(np.int16), "bspline3", OBLIQUE),
        "linear, NaN outside": lambda: Job(np.where(head > 0, head, np.nan), "linear", OBLIQUE),
        "linear, 90 degrees": partial(Job, head, "linear", {"rotate": (0, 90, 0), "translate": (0.3, 0.3, 0.3)}),
        "nearest, 90 degrees": partial(Job, head, "nearest", {"rotate": (0, 90, 0)}),
        "nearest, flip": partial(Job, head, "nearest", {"zoom": (-1, 1, 1)}),
        **{
            f"{name}, zoom": partial(Job, head, name, {"zoom": (1.21, 1.33, 0.93)})
            for name in ("linear", "bspline3", "sinc")
        },
        "nearest, CT labels to 1 mm": lambda: ct((head // 8).astype(np.uint8), "nearest"),
        "linear, CT to 1 mm": lambda: ct((head * 16).astype(np.int16), "linear"),
        "bspline3, CT to 1 mm": lambda: ct((head * 16).astype(np.int16), "bspline3"),
        "linear, 64^3": lambda: Job(resized(head, (64, 64, 64)), "linear", OBLIQUE),
        "linear, 64^3, as an array": lambda: Job(resized(head, (64, 64, 64)), "linear", OBLIQUE, as_array=True),
        "linear, 512^3": lambda: Job(resized(head, (512, 512, 512)), "linear", OBLIQUE),
        "linear, 2D 4096^2": partial(plane, np.float32),
        "linear, 2D 4096^2, uint8": partial(plane, np.uint8),
    }


def resized(data: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.asfortranarray(ma.resample(nibabel.Nifti1Image(data, np.eye(4)), shape=shape).dataobj)


def parcellation(head: np.ndarray) -> np.ndarray:
    inside = np.argwhere(head > 0)
    seeds = np.random.default_rng(0).choice(inside, 100)
    labels = np.zeros_like(head, np.int16)
    labels[tuple(inside.T)] = spatial.KDTree(seeds).query(inside)[1] + 1
    return labels


def push_for(data: np.ndarray, motion: dict[str, object]) -> ma.TransMatrix:
    return ma.TransMatrix.from_params(**motion, center=(np.array(data.shape) - 1) / 2).to_3d()


def timed(job: Job, peers: Collection[str] = PEERS) -> dict[str, float]:
    data, kernel = job.data, job.kernel
    affine, push = np.diag([*(job.spacing or (1, 1, 1)), 1]), push_for(data, job.motion) if job.motion else None

    def resampled(image: nibabel.Nifti1Image, kernel: str) -> nibabel.Nifti1Image:
        return ma.resample(image, push, interp=kernel, spacing=job.spacing and 1)

    image = nibabel.Nifti1Image(data, affine)
    entrants = {OURS: lambda: np.asarray(resampled(image, kernel).dataobj)}
    if job.as_array:
        entrants = {OURS: lambda: ma.resample(data, push, interp=kernel)}
    # Peers treat the border in their own ways.
    core = np.zeros(data.shape, np.uint8, order="F")
    core[(slice(5, -5),) * data.ndim] = 1
    interior = resampled(nibabel.Nifti1Image(core, affine), "nearest")
    pull = np.linalg.inv(np.asarray(push or np.eye(4)) @ affine) @ interior.affine
    for name in peers:
        if run := PEERS[name](data, pull, kernel, interior.shape):
            entrants[name] = run
    part = (slice(None, None, 3 if interior.dataobj.size > _MOST_COMPARED else 1),) * data.ndim
    share = _AGREEMENT.get(kernel) or _AGREEMENT.get(data.dtype.name) or 2e-4

    def check(name: str, ours: np.ndarray, theirs: np.ndarray) -> None:
        require_same(name, np.nan_to_num(ours[part]), np.fmax(theirs[part], 0), share, interior.dataobj[part] > 0)

    return race(entrants, 41 if data.size < 1e6 else 9, _SECONDS_EACH * max(1, data.size / _VOXELS_FOR_THAT), check)


def run(folder: Path) -> None:
    def rows() -> Iterator[Row]:
        known = jobs()
        for name in filter(settings.wants, known):
            seconds = timed(known[name](), PEERS if name in _AGAINST_ALL_PEERS else _FAST_PEERS)
            fastest = min(seconds.keys() - {OURS}, key=seconds.__getitem__)
            ratio = seconds[fastest] / seconds[OURS]
            milliseconds = [1e3 * seconds[who] if who in seconds else "" for who in (OURS, *PEERS)]
            yield [name, conditions(IN_MEMORY), *milliseconds, times(ratio)]

    header = ["job", "measured", OURS, *map(peer_label, PEERS), "over the fastest"]
    print_table("Against the general toolkits, ms", header, rows())
    print_comparison("Antialiasing and colour", other_rows())


def run_portable(folder: Path) -> None:
    """The loops that processors without AVX2 run, ARM among them."""

    def row(name: str) -> Row:
        job = jobs()[name]()
        own = timed(job, ())[OURS]
        with mock.patch.object(native_engine, "instruction_sets", return_value=("baseline",)):
            seconds = timed(job, ["VTK"])
        return [
            name,
            conditions(IN_MEMORY),
            1e3 * seconds[OURS],
            times(seconds[OURS] / own),
            times(seconds["VTK"] / seconds[OURS]),
        ]

    names = "nearest", "linear", "bspline3", "linear, int16", "linear, CT to 1 mm", "nearest, CT labels to 1 mm"
    header = ["job", "measured", "ms", "time over AVX2's", "speed over VTK's"]
    print_table("The portable loops", header, map(row, filter(settings.wants, names)))


def other_rows() -> Iterator[Row]:
    head = np.asarray(template().dataobj)
    image, itk_image = nibabel.Nifti1Image(head, np.eye(4)), sitk.GetImageFromArray(head.T)
    coarse = ma.resample(image, spacing=3, antialias=True)
    grid = coarse.shape, sitk.Transform(), sitk.sitkLinear, coarse.affine[:3, 3].tolist(), (3, 3, 3)
    colours = np.stack([resized(head[:, :, k], (4096, 4096)).T for k in (80, 90, 100)], axis=-1).astype(
        np.uint8, order="C"
    )
    picture = nibabel.Nifti1Image(colours.view([(name, "u1") for name in "RGB"])[..., 0].T, np.eye(4))
    push = push_for(colours[..., 0], {"rotate": 20})
    contests = {
        ("to 3 mm with antialias", "SimpleITK"): (
            lambda: ma.resample(image, spacing=3, antialias=True),
            lambda: sitk.Resample(sitk.SmoothingRecursiveGaussian(itk_image, 8**0.5 / 2.355), *grid),
        ),
        ("linear, 2D 4096^2, RGB", "OpenCV"): (
            lambda: ma.resample(picture, push),
            lambda: cv2.warpAffine(colours, np.asarray(push)[:2, [0, 1, 3]], (4096, 4096)),
        ),
    }
    for (name, peer), (ours, theirs) in contests.items():
        if not settings.wants(name):
            continue
        is_itk = peer == "SimpleITK"
        result = np.asarray(ours().dataobj)
        require_same(
            peer, *((result, sitk.GetArrayFromImage(theirs()).T) if is_itk else (result["G"], theirs()[..., 1].T)), 2e-3
        )
        yield from compared(name, IN_MEMORY, race({OURS: ours, peer: theirs}))
