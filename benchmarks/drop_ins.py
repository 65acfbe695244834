"""`mipaffine.ndimage` against SciPy: large calls, small ones, and a sweep that looks for the worst ratio."""

import itertools
import math
import os
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.ndimage

from benchmarks import inputs
from benchmarks.harness import (
    IN_MEMORY,
    OURS,
    Row,
    compared,
    conditions,
    print_comparison,
    print_table,
    race,
    same_arrays,
    settings,
    template,
    times,
)
from mipaffine import ndimage
from mipaffine.sampling.engine import thread_count

_SIDES = (8, 16, 32, 64, 128, 256, 512)
_POINT_COUNTS = tuple(10**power for power in range(8))
_MOST_TAPS = 1e6  # in a call of the sweep, which SciPy then answers in about 10 ms; multiplied by the patience, cubed
_PREFILTER_TAPS = 4  # what a voxel of SciPy's prefilter costs
_SUSPECTS = 3  # the least of many noisy ratios is too low, so the worst few are timed again
_AGREEMENT = 1e-5


class Case(NamedTuple):
    function: str
    shape: tuple[int, ...]
    order: int
    points: int = 0

    def __str__(self) -> str:
        size = f"{self.shape[0]}^{len(self.shape)}"
        what = f"{size}, points: {self.points:,}" if self.points else size
        return f"{what}, order {self.order}"

    @property
    def taps(self) -> int:
        voxels = math.prod(self.shape)
        sampling = (self.points or voxels) * (self.order + 1) ** len(self.shape)
        return sampling + (_PREFILTER_TAPS * voxels if self.order > 1 else 0)

    def argument(self) -> object:
        ndim = len(self.shape)
        if self.points:
            return np.random.default_rng(1).uniform(0, self.shape[0] - 1, (ndim, self.points))
        turn = inputs.TURN[:ndim, :ndim]
        centre = (np.array(self.shape) - 1) / 2
        pull = np.column_stack([turn, centre - turn @ centre])
        return {"affine_transform": pull, "rotate": 17, "shift": (1.3, -2.6, 0.4)[:ndim], "zoom": 1.3}[self.function]


# Beyond the sweep's limit, our lead is least where SciPy weighs the fewest voxels.
_LARGE_CASES = (
    Case("map_coordinates", (512, 512), 0, 10**7),
    Case("map_coordinates", (512, 512, 512), 0, 10**6),
    Case("map_coordinates", (512, 512, 512), 1, 10**6),
    Case("shift", (256, 256, 256), 0),
)


def run(folder: Path) -> None:
    print_comparison("In place of SciPy's functions, float32", _rows())


def run_sweep(folder: Path) -> None:
    header = ["function", "measured", "calls", "worst ratio", "at", "median ratio", "best ratio"]
    print_table("SciPy's time over ours, across sizes and orders", header, _sweep_rows())


def _rows() -> Iterator[Row]:
    head = np.ascontiguousarray(template().dataobj.T)
    pull = np.column_stack([inputs.TURN, inputs.turn_about_centre(head.shape)])
    cube = inputs.smooth((128,) * 3, (20,) * 3, 0)
    grid = np.indices(cube.shape, float)
    scattered = np.random.default_rng(0).uniform(0, min(head.shape) - 1, (3, 100))
    linear = {"order": 1}
    calls = {
        "linear `affine_transform` of a 1 mm brain": ("affine_transform", head, pull, linear),
        "cubic `affine_transform` of a 1 mm brain": ("affine_transform", head, pull, {}),
        "linear `zoom` of 128^3": ("zoom", cube, 1.3, linear),
        "cubic `zoom` of 128^3": ("zoom", cube, 1.3, {}),
        "the same, as scikit-image calls it": ("zoom", cube, 1.3, {"mode": "nearest", "grid_mode": True}),
        "cubic `shift` of 128^3": ("shift", cube, (1.3, -2.6, 0.4), {}),
        "cubic `rotate` of 128^3": ("rotate", cube, 17, {}),
        "cubic `map_coordinates` of 128^3": ("map_coordinates", cube, grid + 3 * np.sin(grid[[1, 2, 0]] / 17), {}),
        "linear `map_coordinates`, 100 points in a 1 mm brain": ("map_coordinates", head, scattered, linear),
        "linear `shift` of 32 x 32": ("shift", _noise((32, 32)), (1.3, -2.6), linear),
    }
    for job in filter(settings.wants, calls):
        function, data, argument, options = calls[job]
        entrants = _entrants(function, data, argument, **options)
        yield from compared(job, IN_MEMORY, race(entrants, rounds=1000, seconds=0.5, check=same_arrays(_AGREEMENT)))


def _sweep_rows() -> Iterator[Row]:
    for threads in sorted({1, thread_count()}):
        with mock.patch.dict(os.environ, OMP_NUM_THREADS=str(threads)):
            for function in filter(settings.wants, ndimage.__all__):
                ratios = {case: _ratio(case, 0.01) for case in _cases(function)}
                confirmed = set()
                while suspects := set(sorted(ratios, key=ratios.__getitem__)[:_SUSPECTS]) - confirmed:
                    ratios |= {case: _ratio(case, 0.03) for case in suspects}
                    confirmed |= suspects
                worst = min(ratios, key=ratios.__getitem__)
                others = map(times, np.percentile(list(ratios.values()), (50, 100)))
                yield [f"`{function}`", conditions(IN_MEMORY), len(ratios), times(ratios[worst]), worst, *others]


def _cases(function: str) -> Iterator[Case]:
    counts = _POINT_COUNTS if function == "map_coordinates" else (0,)
    for ndim, side, order, points in itertools.product((2, 3), _SIDES, range(6), counts):
        case = Case(function, (side,) * ndim, order, points)
        if case.taps <= _MOST_TAPS * settings.patience**3 or case in _LARGE_CASES:
            yield case


def _ratio(case: Case, seconds: float) -> float:
    def check(name: str, ours: np.ndarray, theirs: np.ndarray) -> None:
        if not np.allclose(ours, theirs, rtol=0, atol=_AGREEMENT):
            raise SystemExit(f"{name}'s {case.function} gave other values for {case}")

    entrants = _entrants(case.function, _noise(case.shape), case.argument(), order=case.order)
    own, peer = race(entrants, rounds=round(seconds * 2000), seconds=seconds, check=check).values()
    return peer / own


def _entrants(function: str, data: np.ndarray, argument: object, **options: object) -> dict[str, partial]:
    modules = {OURS: ndimage, "SciPy": scipy.ndimage}
    return {name: partial(getattr(module, function), data, argument, **options) for name, module in modules.items()}


@cache
def _noise(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(0).random(shape, np.float32)
