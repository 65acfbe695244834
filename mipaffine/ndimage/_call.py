"""A call of one of scipy.ndimage's interpolations, as the native engine answers it."""

import math
import operator
from collections.abc import Sequence
from dataclasses import field, replace

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.records import record
from mipaffine._support.types import Array, DType, Floats
from mipaffine.ndimage._options import Options
from mipaffine.sampling import native_engine
from mipaffine.sampling.engine import announce_slower_engine, thread_count
from mipaffine.sampling.kernels import NEAREST, SPLINES
from mipaffine.sampling.lattice import SampleLattice
from mipaffine.sampling.native_engine import NativeEngine, single_precision_suffices
from mipaffine.sampling.values import UNLIMITED, ValueRange, as_bits, converted, type_limits

NATIVE_MODES = ("constant", "grid-constant", "nearest", "mirror", "reflect", "grid-mirror")
_SCIPY_PADDING = 12  # voxels that SciPy adds before it prefilters in the modes nearest and grid-constant
_SHORTEST_REFLECTED = 16  # on a shorter axis, SciPy's prefilter is only approximate in this mode
FARTHEST = 1e12  # voxels; SciPy casts coordinates to integers, so what it makes of larger ones is left to it
_LARGEST_VALUE = 1e36  # sums of larger ones could overflow float32
_EXACT_INTEGERS = 2.0**52  # below this, an integer survives SciPy's rounding in float64
_UNBOUNDED = 1e300


def pull_matrix(matrix: ArrayLike, offset: ArrayLike, ndim: int) -> Floats | None:
    """SciPy's several spellings as one (ndim, ndim + 1) array; None for anything else."""
    try:
        linear = np.asarray(matrix, dtype=np.float64)
        shift = np.asarray(offset, dtype=np.float64)
    except (TypeError, ValueError):
        return None
    if linear.shape == (ndim + 1, ndim + 1) and (linear[ndim] == np.eye(ndim + 1)[ndim]).all():
        return linear[:ndim]
    if linear.shape == (ndim, ndim + 1):
        return linear
    if linear.shape not in ((ndim,), (ndim, ndim)) or shift.shape not in ((), (ndim,)):
        return None
    return np.column_stack([np.diag(linear) if linear.ndim == 1 else linear, np.broadcast_to(shift, ndim)])


@record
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
    coordinates: tuple[Floats, ...] | None = None
    """In place of `pull`: those along each axis, or for a `shape` of one axis those of each sample."""
    plane_axis: int | None = None
    """The axis across the planes, if each is resampled on its own."""

    def answer(self, output: Array | None) -> Array | None:
        return self.run(NativeEngine(thread_count()), output)

    def run(self, engine: NativeEngine, output: Array | None) -> Array | None:
        """None if the values need SciPy's own handling of NaN and overflow."""
        source = np.atleast_3d(self.source)
        only_copies = not self.order and source.dtype == self.dtype
        values = UNLIMITED if only_copies else engine.value_range(source)
        if not only_copies and not (values.finite and values.magnitude < _LARGEST_VALUE):
            return None
        # Row-major, whatever `output` is, so that coordinates are summed in SciPy's order.
        is_usable = output is not None and output.dtype == self.dtype and output.flags.c_contiguous
        in_place = output is not None and is_usable and not np.may_share_memory(output, source)
        result = output if in_place and output is not None else np.empty(self.shape, self.dtype)
        target = np.asarray(result).reshape((*self.shape, 1, 1)[:3])
        fill = converted(np.array([self.cval]), self.dtype)
        if self.order:
            self._interpolate(engine, source, target, fill, values)
        else:
            is_long_integer = source.itemsize == 8 and source.dtype.kind != "f"
            if is_long_integer and (not only_copies or engine.value_range(source).magnitude >= _EXACT_INTEGERS):
                # SciPy passes every value through float64.
                source = source.astype(np.float64)
            source = converted(source, self.dtype)
            engine.sample(as_bits(source), as_bits(target), self._lattice(), NEAREST, as_bits(fill))
        if output is not None and not in_place:
            output[...] = result
        return result if output is None else np.asarray(output)

    def _interpolate(self, engine: NativeEngine, source: Array, target: Array, fill: Array, values: ValueRange) -> None:
        kernel = SPLINES[self.order]
        lattice = self._lattice()
        if self.mode == "grid-constant":
            values = ValueRange(min(values.least, self.cval), max(values.most, self.cval))
        single = single_precision_suffices(source, target, kernel, values)
        real = np.dtype(np.float32 if single else np.float64)
        flat_axis = self._flat_axis

        if kernel.needs_prefilter and self.prefilter:
            if self.mode in ("nearest", "grid-constant"):
                source, lattice = self._padded(source, lattice, _SCIPY_PADDING)
            source = engine.prefilter(
                source, kernel, single, flat_axis, half_sample=self.mode in ("nearest", "reflect")
            )
        elif kernel.needs_prefilter or (self.mode == "grid-constant" and not _holds(source.dtype, self.cval)):
            source = source.astype(real, copy=False)
        if self.mode == "grid-constant":  # taps beyond the edge then repeat the constant
            source, lattice = self._padded(source, lattice, 1)
        engine.sample(source, target, lattice, kernel, fill, flat_axis, single, type_limits(self.dtype), values)

    @property
    def _flat_axis(self) -> int | None:
        return 2 if self.source.ndim == 2 else self.plane_axis

    def _padded(self, source: Array, lattice: SampleLattice, width: int) -> tuple[Array, SampleLattice]:
        widths = np.array([0 if axis == self._flat_axis else width for axis in range(3)])
        pairs = np.column_stack([widths, widths])
        if self.mode == "nearest":
            padded = np.pad(source, pairs, "edge")
        else:
            padded = np.pad(source, pairs, constant_values=self.cval)
        return padded, lattice.shifted(widths.astype(np.float64))

    def _lattice(self) -> SampleLattice:
        ndim = self.source.ndim
        pull = np.zeros((3, 4))
        pull[:ndim, :ndim] = self.pull[:, :-1]
        pull[:ndim, 3] = self.pull[:, -1]
        low, high = _bounds(np.atleast_3d(self.source).shape, self.mode, self.order, self.starts[0])
        edge = {"constant": "mirror", "grid-constant": "nearest"}.get(self.mode, self.mode)
        lattice = SampleLattice(pull, low, high, edge, np.zeros(3), self.starts[0], self.starts[1])
        if self.coordinates and len(self.shape) == 1:
            return replace(lattice, route=(np.eye(4),), coordinates=self.coordinates)
        return replace(lattice, coordinates=self.coordinates and (*self.coordinates, np.zeros(1))[:3])


def checked_call(source: Array, output_shape: Sequence[int] | None, options: Options) -> Call | None:
    """With the identity as its pull. None for whatever is unusual or wrong, so that SciPy answers or raises."""
    if not native_engine.instruction_sets():
        announce_slower_engine()
        return None
    try:
        if output_shape is None:
            output_shape = source.shape if options.array is None else options.array.shape
        shape = tuple(map(operator.index, output_shape))
        order = operator.index(options.order)
        cval = float(options.cval)
        dtype = _result_type(options.output, source, output_shape)
        mode = options.mode
        if dtype is None:
            return None
        fits = (
            source.ndim in (2, 3)
            and min(*shape, *source.shape) > 0
            and order in range(6)
            and mode in NATIVE_MODES
            and all(kind.char in "bBhHiIlLqQfd" for kind in (source.dtype, dtype))
            and (abs(cval) < _LARGEST_VALUE or (not math.isfinite(cval) and dtype.kind == "f" and mode == "constant"))
        )
    except (TypeError, ValueError, OverflowError):
        return None
    if not fits:
        return None
    mode = "reflect" if mode == "grid-mirror" else mode
    if mode == "reflect" and order > 1 and options.prefilter and any(1 < n < _SHORTEST_REFLECTED for n in source.shape):
        return None
    source = source.astype(source.dtype.newbyteorder("="), copy=False)
    identity = np.eye(source.ndim, source.ndim + 1)
    return Call(source, identity, shape, np.dtype(dtype.char), order, mode, cval, bool(options.prefilter))


def affine_call(
    source: Array, matrix: ArrayLike, offset: ArrayLike, output_shape: Sequence[int] | None, options: Options
) -> Call | None:
    call = checked_call(source, output_shape, options)
    if not call or len(call.shape) != call.source.ndim:
        return None
    pull = pull_matrix(matrix, offset, len(call.shape))
    if pull is None or not np.abs(pull).max() * max(call.shape) < FARTHEST:
        return None
    if np.ndim(matrix) == 1 and not zoom_rounds_alike(pull, call.source.shape, call.shape, call.mode, call.order):
        return None
    return replace(call, pull=pull)


def _result_type(output: object, source: Array, shape: Sequence[int]) -> DType | None:
    """None for an `output` that only SciPy can serve or refuse."""
    if output is None:
        return source.dtype
    if isinstance(output, np.ndarray):
        return output.dtype if output.shape == shape and output.flags.writeable else None
    if isinstance(output, type | np.dtype | str) and np.dtype(output).isnative:
        return np.dtype(output)
    return None


def _bounds(shape: tuple[int, ...], mode: str, order: int, start: Floats | float = 0.0) -> tuple[Floats, Floats]:
    first = np.zeros(len(shape)) + start
    last = first + shape - 1
    if mode == "constant":
        return first, last
    if mode == "grid-constant" and not order:
        return first - 0.5, np.nextafter(last + 1, 0) - 0.5  # SciPy adds a half, which may round up
    return np.full(len(shape), -_UNBOUNDED), np.full(len(shape), _UNBOUNDED)


def zoom_rounds_alike(pull: Floats, source: tuple[int, ...], target: tuple[int, ...], mode: str, order: int) -> bool:
    """For a diagonal given as a vector SciPy uses another formula, which can fall on the other side of a tie."""
    for axis, (low, high) in enumerate(zip(*_bounds(source, mode, order), strict=True)):
        zoom = pull[axis, axis]
        shift = pull[axis, -1]
        indices = np.arange(target[axis])
        if not zoom:
            return False
        both = np.array([shift + indices * zoom, (indices + shift / zoom) * zoom])
        sides = [both < low, both > high]
        if not order:
            sides += [np.floor(both + 0.5), np.ceil(both - 0.5)]
        if any((side[0] != side[1]).any() for side in sides):
            return False
    return True


def _holds(dtype: DType, value: float) -> bool:
    return bool(converted(np.array([value]), dtype)[0] == np.float64(value))
