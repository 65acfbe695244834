"""Which window of the source a block of the target needs, and how large blocks should be."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Array, Box, DType, Floats
from mipaffine.sampling.kernels import Kernel

# By order: the share of a voxel's influence that a B-spline's prefilter carries on to the next voxel.
_SPLINE_DECAY = {2: 0.1716, 3: 0.2680, 4: 0.3614, 5: 0.4306}
_NEGLIGIBLE_IN_FLOATS = 1e-7
_NEGLIGIBLE_IN_INTEGERS = 1e-13  # where the least error can flip a rounding
_FOLDING_MODES = ("mirror", "reflect", "grid-mirror")
_WRAPPING_MODES = ("wrap", "grid-wrap")
_LEAST_GAIN = 0.85  # halving a small block must bring its cost down to this share
_WORST_CONDITION = 1e6  # of a pull whose inverse is still accurate to a voxel
_SMALL_BLOCK = 2**16  # voxels


def reach_of(kernel: Kernel, dtype: DType, prefilter: bool = True) -> int:
    """How many voxels to each side can affect a sample. `dtype` is the result's."""
    reach = (kernel.taps + 1) // 2
    if kernel.needs_prefilter and prefilter:
        negligible = _NEGLIGIBLE_IN_FLOATS if dtype.kind in "fc" else _NEGLIGIBLE_IN_INTEGERS
        reach += math.ceil(math.log(negligible, _SPLINE_DECAY[kernel.taps - 1]))
    return reach


def margins_for(kernel: Kernel, pull: Floats, dtype: DType, prefilter: bool = True, mode: str = "constant") -> Array:
    """How many voxels around a sample affect it, along each source axis. `dtype` is the result's."""
    if kernel.per_axis:
        return np.array([margins_for(each, pull, dtype)[axis] for axis, each in enumerate(kernel.axes)])
    # On a voxel's centre, an interpolating kernel gives that voxel whatever lies around it.
    # SciPy's prefilter is that exact at the edges in two modes only.
    interpolates = not kernel.needs_prefilter or (prefilter and mode in ("constant", "mirror"))
    return np.where((pull == np.round(pull)).all(axis=1) & interpolates, 0, reach_of(kernel, dtype, prefilter))


@record
class Footprints:
    pull: Floats
    """(n, n + 1), from target voxels to source voxels."""
    source_shape: tuple[int, ...]
    margins: Array
    mode: str = "constant"
    """SciPy's name for what lies beyond the source."""

    def window(self, block: Box) -> Box | None:
        """None if the block lies wholly in the constant outside. An edge of the window is the source's or unreached."""
        return self.window_around(*_reach(self.pull, *np.transpose([(axis.start, axis.stop - 1) for axis in block])))

    def window_around(self, low: Floats, high: Floats) -> Box | None:
        """As `window`, for samples that lie between these corners in the source."""
        last = np.array(self.source_shape) - 1
        if self.mode.endswith("constant") and ((high + self.margins < 0) | (low - self.margins > last)).any():
            return None
        if self.mode in _FOLDING_MODES:
            low, high = np.minimum(low, 2 * last - high), np.maximum(high, -low)
        elif self.mode in _WRAPPING_MODES:
            crosses = (low - self.margins < 0) | (high + self.margins > last)
            low, high = np.where(crosses, 0, low), np.where(crosses, last, high)
        starts = np.maximum(np.floor(np.clip(low, 0, last)) - self.margins, 0)
        stops = np.minimum(np.ceil(np.clip(high, 0, last)) + self.margins, last) + 1
        return tuple(slice(int(start), int(stop)) for start, stop in zip(starts, stops, strict=True))

    def needs(self, block: Box, part: Box) -> bool:
        """Whether a part of the block's window can affect it. The corners of a turned block's window do not."""
        if self._push is None:
            return True
        first, last = np.transpose([(axis.start, axis.stop - 1) for axis in part])
        low, high = _reach(self._push, first - self.margins - 1, last + self.margins + 1)
        return all(axis.start <= b and a <= axis.stop - 1 for axis, a, b in zip(block, low, high, strict=True))

    def largest_window(self, block_shape: Sequence[int]) -> int:
        """In voxels."""
        extent = np.abs(self.pull[:, :-1]) @ block_shape + 2 * self.margins + 3 * (self.margins > 0)
        return math.prod(np.ceil(np.clip(extent, 1, self.source_shape)).astype(int).tolist())

    @cached_property
    def _push(self) -> Floats | None:
        if not self.mode.endswith("constant") or not np.linalg.cond(self.pull[:, :-1]) < _WORST_CONDITION:
            return None
        linear = np.linalg.inv(self.pull[:, :-1])
        return np.column_stack([linear, -linear @ self.pull[:, -1]])


def shrunk(block: Sequence[int], cost: Callable[[Sequence[int]], float], budget: float) -> tuple[int, ...]:
    """Halve the axis that saves most, until the cost is within budget or the margins are most of it."""
    block = tuple(block)
    while cost(block) > budget:
        halves = [(*block[:axis], (n + 1) // 2, *block[axis + 1 :]) for axis, n in enumerate(block) if n > 1]
        # A window that the source's edges cut off stays as large at first; then the longest axis goes.
        best = min(reversed(halves), key=lambda half: (cost(half), max(half)), default=None)
        if best is None or (cost(best) > _LEAST_GAIN * cost(block) and math.prod(block) <= _SMALL_BLOCK):
            break
        block = best
    return block


def _reach(affine: Floats, first: Array, last: Array) -> tuple[Floats, Floats]:
    """The bounds of a box's image."""
    ends = affine[:, :-1] * first, affine[:, :-1] * last
    return affine[:, -1] + np.minimum(*ends).sum(axis=1), affine[:, -1] + np.maximum(*ends).sum(axis=1)
