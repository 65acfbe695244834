"""Answer a call of scipy.ndimage.affine_transform on the native engine, or else pass it on."""

import math
import operator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mipaffine._support.types import Array, DType, Floats
from mipaffine.sampling import native_engine
from mipaffine.sampling.engine import announce_slower_engine, thread_count
from mipaffine.sampling.kernels import NEAREST, SPLINES
from mipaffine.sampling.lattice import SampleLattice
from mipaffine.sampling.native_engine import NativeEngine, single_precision_suffices
from mipaffine.sampling.values import ValueRange, as_bits, converted, type_limits

NATIVE_MODES = ("constant", "grid-constant", "nearest", "mirror")
_SCIPY_PADDING = 12  # voxels that SciPy adds before it prefilters in the modes nearest and grid-constant
_FARTHEST = 1e12
_LARGEST_VALUE = 1e36


def affine_transform(
    input: Any,
    matrix: Any,
    offset: Any,
    output_shape: Any,
    output: Any,
    order: Any,
    mode: Any,
    cval: Any,
    prefilter: Any,
) -> Any:
    if not native_engine.instruction_sets():
        announce_slower_engine()
    elif call := native_call(input, matrix, offset, output_shape, output, order, mode, cval, prefilter):
        result = call.run(NativeEngine(thread_count()), output if isinstance(output, np.ndarray) else None)
        if result is not None:
            return result
    from scipy import ndimage

    return ndimage.affine_transform(input, matrix, offset, output_shape, output, order, mode, cval, prefilter)


def pull_matrix(matrix: Any, offset: Any, ndim: int) -> Floats | None:
    """SciPy's several spellings as one (ndim, ndim + 1) array; None for anything else."""
    try:
        linear, shift = np.asarray(matrix, dtype=np.float64), np.asarray(offset, dtype=np.float64)
    except (TypeError, ValueError):
        return None
    if linear.shape == (ndim + 1, ndim + 1) and (linear[ndim] == np.eye(ndim + 1)[ndim]).all():
        return linear[:ndim]
    if linear.shape == (ndim, ndim + 1):
        return linear
    if linear.shape not in ((ndim,), (ndim, ndim)) or shift.shape not in ((), (ndim,)):
        return None
    return np.column_stack([np.diag(linear) if linear.ndim == 1 else linear, np.broadcast_to(shift, ndim)])


@dataclass(frozen=True)
class Call:
    source: Array
    pull: Floats
    shape: tuple[int, ...]
    dtype: DType
    order: int
    mode: str
    cval: float
    prefilter: bool
    starts: Floats = field(default_factory=lambda: np.zeros((2, 3)))
    """Of the source and the target, if they are windows."""

    def run(self, engine: NativeEngine, output: Array | None) -> Array | None:
        """None if the values need SciPy's own handling of NaN and overflow."""
        source = np.atleast_3d(self.source)
        values = engine.value_range(source)
        only_copies = not self.order and source.dtype == self.dtype
        if not only_copies and not (values.finite and max(-values.least, values.most) < _LARGEST_VALUE):
            return None
        # Row-major, whatever `output` is, so that coordinates are summed in SciPy's order.
        is_usable = output is not None and output.dtype == self.dtype and output.flags.c_contiguous
        in_place = output is not None and is_usable and not np.may_share_memory(output, source)
        result = output if in_place and output is not None else np.empty(self.shape, self.dtype)
        target, fill = np.atleast_3d(np.asarray(result)), converted(np.array([self.cval]), self.dtype)
        if self.order:
            self._interpolate(engine, source, target, fill, values)
        else:
            source = converted(
                source.astype(np.float64) if source.itemsize == 8 and source.dtype.kind != "f" else source, self.dtype
            )
            engine.sample(as_bits(source), as_bits(target), self._lattice(), NEAREST, as_bits(fill))
        if output is not None and not in_place:
            output[...] = result
        return result if output is None else np.asarray(output)

    def _interpolate(self, engine: NativeEngine, source: Array, target: Array, fill: Array, values: ValueRange) -> None:
        kernel, lattice = SPLINES[self.order], self._lattice()
        if self.mode == "grid-constant":
            values = ValueRange(min(values.least, self.cval), max(values.most, self.cval))
        single = single_precision_suffices(source, target, kernel, values)
        real = np.dtype(np.float32 if single else np.float64)
        flat_axis = 2 if self.source.ndim == 2 else None

        if kernel.needs_prefilter and self.prefilter:
            if self.mode in ("nearest", "grid-constant"):
                source, lattice = self._padded(source, lattice, _SCIPY_PADDING)
            source = engine.prefilter(source, kernel, single, flat_axis, half_sample=self.mode == "nearest")
        elif kernel.needs_prefilter or (self.mode == "grid-constant" and not _holds(source.dtype, self.cval)):
            source = source.astype(real, copy=False)
        if self.mode == "grid-constant":  # taps beyond the edge then repeat the constant
            source, lattice = self._padded(source, lattice, 1)
        engine.sample(source, target, lattice, kernel, fill, flat_axis, single, type_limits(self.dtype))

    def _padded(self, source: Array, lattice: SampleLattice, width: int) -> tuple[Array, SampleLattice]:
        widths = np.array([width, width, width * (self.source.ndim == 3)])
        pairs = np.column_stack([widths, widths])
        padded = (
            np.pad(source, pairs, "edge")
            if self.mode == "nearest"
            else np.pad(source, pairs, constant_values=self.cval)
        )
        return padded, lattice.shifted(widths.astype(np.float64))

    def _lattice(self) -> SampleLattice:
        ndim, pull = self.source.ndim, np.zeros((3, 4))
        pull[:ndim, :ndim], pull[:ndim, 3] = self.pull[:, :-1], self.pull[:, -1]
        low, high = _bounds(np.atleast_3d(self.source).shape, self.mode, self.order, self.starts[0])
        return SampleLattice(pull, low, high, self.mode in ("constant", "mirror"), np.zeros(3), *self.starts)


def native_call(
    input: Any,
    matrix: Any,
    offset: Any,
    output_shape: Any,
    output: Any,
    order: Any,
    mode: Any,
    cval: Any,
    prefilter: Any,
) -> Call | None:
    """None for whatever is unusual or wrong, so that SciPy answers or raises."""
    try:
        source, is_array = np.asarray(input), isinstance(output, np.ndarray)
        if output_shape is None:
            output_shape = output.shape if is_array else source.shape
        shape, order, cval = tuple(map(operator.index, output_shape)), operator.index(order), float(cval)
        dtype = source.dtype if output is None else output.dtype if is_array else np.dtype(output)
        is_plain_output = output is None or isinstance(output, type | np.dtype | str)
        fits = (
            source.ndim == len(shape) in (2, 3)
            and min(*shape, *source.shape) > 0
            and order in range(6)
            and mode in NATIVE_MODES
            and all(kind.char in "bBhHiIlLqQfd" for kind in (source.dtype, dtype))
            and (output.shape == output_shape and output.flags.writeable if is_array else is_plain_output)
            and (dtype.isnative or output is None or is_array)
            and (abs(cval) < _LARGEST_VALUE or (not math.isfinite(cval) and dtype.kind == "f" and mode == "constant"))
        )
    except (TypeError, ValueError, OverflowError):
        return None
    if not fits or (pull := pull_matrix(matrix, offset, source.ndim)) is None:
        return None
    if not np.abs(pull).max() * max(shape) < _FARTHEST:
        return None
    if np.ndim(matrix) == 1 and not zoom_rounds_alike(pull, source.shape, shape, mode, order):
        return None
    source = source.astype(source.dtype.newbyteorder("="), copy=False)
    return Call(source, pull, shape, dtype.newbyteorder("="), order, mode, cval, bool(prefilter))


def _bounds(shape: tuple[int, ...], mode: str, order: int, start: Floats | float = 0.0) -> tuple[Floats, Floats]:
    first = np.zeros(len(shape)) + start
    last = first + shape - 1
    if mode == "constant":
        return first, last
    if mode == "grid-constant" and not order:
        return first - 0.5, np.nextafter(last + 0.5, 0)
    return np.full(len(shape), -1e300), np.full(len(shape), 1e300)


def zoom_rounds_alike(pull: Floats, source: tuple[int, ...], target: tuple[int, ...], mode: str, order: int) -> bool:
    """For a diagonal given as a vector SciPy uses another formula, which can fall on the other side of a tie."""
    for axis, (low, high) in enumerate(zip(*_bounds(source, mode, order), strict=True)):
        zoom, shift, indices = pull[axis, axis], pull[axis, -1], np.arange(target[axis])
        if not zoom:
            return False
        both = np.array([shift + indices * zoom, (indices + shift / zoom) * zoom])
        sides = [both < low, both > high, *([] if order else [np.floor(both + 0.5), np.ceil(both - 0.5)])]
        if any((side[0] != side[1]).any() for side in sides):
            return False
    return True


def _holds(dtype: DType, value: float) -> bool:
    return bool(converted(np.array([value]), dtype)[0] == np.float64(value))
