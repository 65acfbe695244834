"""Whether the native engine would answer a call sooner than SciPy.

SciPy starts at once and reads only the voxels that it needs. The engine samples about ten times as fast, but it takes
a fraction of a millisecond to set up, and may first pass over the whole input. So it gets a call only if

    SciPy's sampling + SciPy's prefilter > the engine's set-up + the engine's passes over the input.

Costs are counted in taps. A tap is the time in which SciPy weighs one voxel for one sample, about 5 ns. They were
measured on one thread, and lean towards SciPy; the benchmark's section `sweep` checks them. The rule looks at no value
and no thread count, so that a call goes the same way on every machine.
"""

from typing import NamedTuple

import numpy as np

from mipaffine._support.types import Array
from mipaffine.ndimage._options import Options


class Placement(NamedTuple):
    """The costs that depend on how a call places its samples."""

    scipy_per_sample: int
    engine_setup: int


AT_POINTS = Placement(scipy_per_sample=4, engine_setup=50_000)
BY_MATRIX = Placement(scipy_per_sample=4, engine_setup=70_000)
ALONG_AXES = Placement(scipy_per_sample=1, engine_setup=130_000)  # both work from tables, which we build in NumPy

_ALONG_LONGEST_AXIS = 32  # for each step: tables, buffers and the starts of rows, which tell on a thin array

# For each voxel of the input:
_SCIPY_PREFILTER = 4
_SCAN_PER_BYTE = 0.02
_COPY = 1
_CONVERSION = 8  # with rounding and saturation


def engine_pays(source: Array, samples: float, axes: int, placement: Placement, options: Options) -> bool:
    """`axes` is how many are interpolated. False for arguments that only SciPy can explain or refuse."""
    try:
        order = float(options.order)
        work = samples * (placement.scipy_per_sample + (order + 1) ** axes)
        prefilters = order > 1 and options.prefilter
        if prefilters:
            work += _SCIPY_PREFILTER * source.size
        if work <= placement.engine_setup:  # most hand-overs are settled here, and every microsecond counts
            return False
        setup: int = placement.engine_setup + _ALONG_LONGEST_AXIS * max(source.shape)
        # Beside SciPy's prefilter, all of the engine's passes are negligible.
        passes = 0 if prefilters else source.size * _passes_per_voxel(source, options)
        return work > setup + passes
    except (TypeError, ValueError, OverflowError):
        return False


def _passes_per_voxel(source: Array, options: Options) -> float:
    """What `Call.run` spends on a voxel before it samples, without a prefilter."""
    scan = _SCAN_PER_BYTE * source.itemsize
    has_rows = source.itemsize in source.strides
    is_long_integer = source.itemsize == 8 and source.dtype.kind != "f"
    if options.order:
        is_widened = is_long_integer or (options.order > 1 and source.dtype != np.float64)
        is_padded = options.mode == "grid-constant"
        return scan + _COPY if is_widened or is_padded or not has_rows else scan
    output = options.output if options.array is None else options.array.dtype
    if output is not None and source.dtype != output:
        return _CONVERSION
    if not has_rows:
        return _COPY
    return scan if is_long_integer else 0
