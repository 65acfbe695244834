"""The commonest jobs in memory, each against the fastest libraries that we know for it."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import affiners
import cv2
import numpy as np
import tinybrain
import volresample

import mipaffine as ma
from benchmarks import inputs, kernels
from benchmarks.harness import IN_MEMORY, OURS, Row, compared, print_comparison, race, same_arrays, settings, template
from mipaffine import ndimage
from mipaffine.sampling.engine import thread_count

_CT = (100, 512, 512)  # 2.5 x 0.7 x 0.7 mm
_CT_AT_1_MM = (250, 358, 358)
_CT_HALVED = (50, 256, 256)


def run(folder: Path) -> None:
    cv2.setNumThreads(thread_count())
    volresample.set_num_threads(thread_count())
    print_comparison("Against the specialists", _rows())


def _rows() -> Iterator[Row]:
    general = kernels.jobs()
    jobs: dict[str, Callable[[], dict[str, float]]] = {
        "a CT halved": _ct_halved,
        "a CT to 1 mm, linear, float32": _float_ct,
        "a CT to 1 mm, linear, int16": _integer_ct,
        "its labels, nearest": _labels,
        "an oblique brain, linear, `affine_transform`": _brain,
        "an oblique brain, linear": lambda: kernels.timed(general["linear"](), ["IPP"]),
        "an oblique brain, Lagrange 3": lambda: kernels.timed(general["lagrange3"](), ["IPP"]),
        "64^3, oblique, as an array": lambda: kernels.timed(
            general["linear, 64^3, as an array"](), ["SimpleITK", "VTK", "IPP"]
        ),
    }
    for name in filter(settings.wants, jobs):
        yield from compared(name, IN_MEMORY, jobs[name]())


@cache
def _ct() -> np.ndarray:
    return inputs.ct(_CT)


def _ct_halved() -> dict[str, float]:
    """Here linear interpolation is the mean of eight voxels."""
    scan = _ct()
    entrants = {
        OURS: partial(_resized, scan, _CT_HALVED, "linear"),
        "tinybrain": lambda: tinybrain.downsample_with_averaging(scan.T, (2, 2, 2))[0].T,
        "volresample": partial(volresample.resample, scan, _CT_HALVED, mode="area"),
    }
    return race(entrants, check=same_arrays(1e-6))


def _float_ct() -> dict[str, float]:
    entrants = {
        OURS: partial(_resized, _ct(), _CT_AT_1_MM, "linear"),
        "OpenCV": partial(_in_two_passes, _ct(), cv2.INTER_LINEAR),
        "volresample": partial(volresample.resample, _ct(), _CT_AT_1_MM, mode="linear"),
    }
    return race(entrants, check=same_arrays(1e-5))


def _integer_ct() -> dict[str, float]:
    scan = _ct().astype(np.int16)
    entrants = {
        OURS: partial(_resized, scan, _CT_AT_1_MM, "linear"),
        "OpenCV": partial(_in_two_passes, scan, cv2.INTER_LINEAR),
    }
    return race(entrants, check=same_arrays(3e-4))  # OpenCV rounds twice


def _labels() -> dict[str, float]:
    atlas = inputs.organs(_CT, 99)
    entrants = {
        OURS: partial(_resized, atlas, _CT_AT_1_MM, "nearest"),
        "volresample": partial(volresample.resample, atlas, _CT_AT_1_MM, mode="nearest"),
        "OpenCV": partial(_in_two_passes, atlas, cv2.INTER_NEAREST_EXACT),
    }
    # Every fifth new slice lies exactly between two old ones, and there a peer may take either.
    return race(entrants, check=same_arrays(5e-4, np.arange(_CT_AT_1_MM[0]) % 5 != 2))


def _brain() -> dict[str, float]:
    head = np.ascontiguousarray(template().dataobj.T)
    offset = inputs.turn_about_centre(head.shape)
    entrants = {
        OURS: partial(ndimage.affine_transform, head, inputs.TURN, offset, order=1),
        "affine-rs": partial(affiners.affine_transform, head, inputs.TURN, offset=offset),
    }
    return race(entrants, check=same_arrays(1e-5, inputs.clear_of_border(head.shape)))


def _resized(array: np.ndarray, shape: tuple[int, ...], kernel: str) -> np.ndarray:
    return ma.resample(array.T, shape=shape[::-1], interp=kernel).T


def _in_two_passes(array: np.ndarray, interpolation: int) -> np.ndarray:
    """OpenCV is 2D: each slice is resized, and then the stack, as one picture with a row for each slice."""
    depth, height, width = _CT_AT_1_MM
    slices = np.empty((len(array), height, width), array.dtype)
    for old, new in zip(array, slices, strict=True):
        cv2.resize(old, (width, height), new, interpolation=interpolation)
    return cv2.resize(slices.reshape(len(array), -1), (height * width, depth), interpolation=interpolation)
