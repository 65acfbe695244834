"""Intel IPP's 3D warp through ctypes, with the output's slices shared among threads."""

import ctypes
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

import numpy as np

from mipaffine.sampling.engine import thread_count

# The wheel lacks the links by which IPP finds its builds, so we pick that for AVX-512 or for AVX2.
_BUILD = "k0" if sys.platform == "linux" and "avx512bw" in Path("/proc/cpuinfo").read_text() else "l9"
_LIBRARIES = [Path(sys.prefix) / "lib" / f"libipp{name}.so.12" for name in ("core", f"s{_BUILD}", f"i{_BUILD}")]
_KERNELS = {"nearest": 1, "linear": 2, "lagrange3": 4}


class _Volume(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int) for name in ("width", "height", "depth")]


class _Cuboid(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int) for name in ("x", "y", "z", "width", "height", "depth")]


def warp_affine(
    data: np.ndarray, pull: np.ndarray, kernel: str, shape: tuple[int, ...]
) -> Callable[[], np.ndarray] | None:
    if data.dtype != np.float32 or data.ndim != 3 or kernel not in _KERNELS or not _LIBRARIES[-1].exists():
        return None
    *_, library = (ctypes.CDLL(str(path), ctypes.RTLD_GLOBAL) for path in _LIBRARIES)
    push, volume, whole = np.linalg.inv(pull)[:3].copy(), _Volume(*data.shape), _Cuboid(0, 0, 0, *data.shape)
    ends, pool = np.linspace(0, shape[2], thread_count() + 1).astype(int).tolist(), ThreadPoolExecutor(thread_count())

    def part(result: np.ndarray, first: int, last: int) -> int:
        where, size = _Cuboid(0, 0, first, *shape[:2], last - first), ctypes.c_int()
        library.ipprWarpAffineGetBufSize(volume, whole, where, push.ctypes, 1, _KERNELS[kernel], ctypes.byref(size))
        arrays = data.ctypes, volume, *data.strides[1:], whole, result.ctypes, *result.strides[1:], where
        return library.ipprWarpAffine_32f_C1V(
            *arrays, push.ctypes, _KERNELS[kernel], np.empty(size.value + 64, "u1").ctypes
        )

    def run() -> np.ndarray:
        result = np.zeros(shape, np.float32, order="F")
        list(pool.map(lambda pair: part(result, *pair), pairwise(ends)))
        return result

    return run
