"""The fast engine: lays arrays out for the C++ loops in cpp/ and picks their precision."""

import importlib
import sys
from dataclasses import dataclass, field
from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np

from mipaffine._support.types import Array, Floats
from mipaffine.sampling.kernels import LABEL, LINEAR, NEAREST, Kernel
from mipaffine.sampling.lattice import SampleLattice, folded, folded_coordinates, smoothing_radius, source_axes
from mipaffine.sampling.routes import Deformation, Inverse, Leg, Route, collapsed
from mipaffine.sampling.values import ValueRange, type_limits

_BYTES = ValueRange(0, 255)
_FEWEST_PLANES = 8  # slices are what the threads share
# float32 serves for values between these, which neither underflow nor overflow in it,
_LEAST_SINGLE = 1e-25
_MOST_SINGLE = 1e30
_MOST_SPREADS = 4  # and that lie at most this many times their spread from zero, so that differences survive


@cache
def _extension() -> ModuleType:
    return importlib.import_module("_mipaffine_native")


@cache
def instruction_sets() -> tuple[str, ...]:
    """The builds of the loops that this processor runs, fastest first; none without the extension."""
    try:
        return tuple(_extension().instruction_sets())
    except ImportError:
        return ()


class _AxisTable(NamedTuple):
    """For a target axis that runs along one of the source's: its taps and weights, with any smoothing folded in."""

    source_axis: int
    start: int
    """The first sample that is inside. The others follow it."""
    first: Array
    """For each of those, where its taps begin in `voxels`."""
    weights: Floats
    """A row for each tap."""
    voxels: Array
    """Source indices, folded at the edges."""


@dataclass(frozen=True)
class NativeEngine:
    threads: int
    instructions: str = field(default_factory=lambda: instruction_sets()[0])

    def value_range(self, source: Array) -> ValueRange:
        laid_out = _with_contiguous_rows(source.transpose(_memory_order(source)))
        return ValueRange(*_extension().value_range(self.instructions, laid_out, self.threads))

    def follow(self, route: Route, points: Floats) -> Floats:
        moved = np.array(points, np.float64, order="C")
        _extension().follow(self.instructions, list(map(_native_leg, route)), moved, self.threads)
        return moved

    def copy(self, source: Array, target: Array, lattice: SampleLattice, kernel: Kernel, fill: Array) -> int:
        return self.sample(source, target, lattice, kernel, fill)

    def interpolate(
        self,
        source: Array,
        target: Array,
        lattice: SampleLattice,
        kernel: Kernel,
        fill: Array,
        source_range: ValueRange,
        limits: tuple[float, float],
    ) -> int:
        single = single_precision_suffices(source, target, kernel, source_range)
        flat_axis = _flat_axis_of(source, lattice)
        if lattice.smooths and (
            kernel.needs_prefilter
            or not _tabled_axes(lattice, kernel, *_memory_orders(source, target, lattice, flat_axis))
        ):
            source = self._smoothed(source, lattice.sigmas, single)
            lattice = lattice.unsmoothed()
        if kernel.needs_prefilter:
            if flat_axis is None and (inside := self._by_planes(source, target, lattice, kernel, fill, single, limits)):
                return inside
            source = self.prefilter(source, kernel, single, flat_axis)
        return self.sample(source, target, lattice, kernel, fill, flat_axis, single, limits, source_range)

    def blend_colours(self, source: Array, target: Array, lattice: SampleLattice, fill: Array) -> int | None:
        if sys.byteorder != "little" or (not lattice.route and source_axes(lattice.pull)):
            return None
        return self.sample(source, target, lattice, LINEAR, fill, _flat_axis_of(source, lattice), values=_BYTES)

    def _by_planes(
        self,
        source: Array,
        target: Array,
        lattice: SampleLattice,
        kernel: Kernel,
        fill: Array,
        single: bool,
        limits: tuple[float, float],
    ) -> int:
        """A B-spline whose resampled slices take less room than the coefficients would. Returns 0 for any other."""
        rows, columns = _memory_orders(source, target, lattice, None)
        voxels = source.transpose(rows)
        result = target.transpose(columns)
        if not _has_contiguous_rows(result):
            return 0
        tables = _tables(source, target, lattice, kernel, rows, columns)
        if not tables:
            return 0
        width, height, _ = (len(table.first) for table in tables)
        slices = voxels.shape[2]
        if slices < _FEWEST_PLANES or not 0 < width * height * slices <= voxels.size:
            return 0
        planes = np.empty((height, slices, width), np.float32 if single else np.float64).transpose(2, 0, 1)
        job = self._job(_with_contiguous_rows(voxels), result, fill, kernel, single, limits)
        return int(_extension().sample_aligned_spline(*job, tables, planes, kernel.spline_order))

    def _job(
        self, source: Array, target: Array, fill: Array, kernel: Kernel, single: bool, limits: tuple[float, float]
    ) -> tuple[object, ...]:
        """The arguments with which every sampling loop begins."""
        arrays = map(_without_colours, (source, target, fill.reshape(1, 1, 1).copy()))
        return self.instructions, *arrays, getattr(_extension().Kernel, kernel.name), single, limits, self.threads

    def _smoothed(self, source: Array, sigmas: Floats, single: bool) -> Array:
        result = np.empty_like(source, np.float32 if single else np.float64)
        on_voxels = SampleLattice(
            np.eye(4)[:3], np.zeros(3), np.array(source.shape, float), "nearest", np.zeros(3), sigmas=sigmas
        )
        self.sample(
            source, result, on_voxels, LINEAR, np.zeros((), result.dtype), None, single, type_limits(result.dtype)
        )
        return result

    def prefilter(
        self, source: Array, kernel: Kernel, single: bool, flat_axis: int | None, half_sample: bool = False
    ) -> Array:
        """B-spline coefficients, in the source's memory order; `flat_axis` is left unfiltered.

        Notes
        -----
        The filter undoes the B-spline's own blur, so that the spline passes through the voxels. It runs along each
        axis as a causal and an anticausal recursion for each pole [1]; cpp/prefilter.h has the details. The source is
        mirrored about its edge voxels, or with `half_sample` about their outer faces.

        References
        ----------
        [1] M. Unser, "Splines: a perfect fit for signal and image processing", IEEE Signal Processing Magazine
        16(6):22-38, 1999.
        """
        order = _memory_order(source, last=flat_axis)
        voxels = _with_contiguous_rows(source.transpose(order))
        x, y, z = voxels.shape
        spare_rows = 1 if y % 64 == 0 else 0  # keeps slices whose size is a power of two out of the same cache sets
        coefficients = np.empty((x, y + spare_rows, z), np.float32 if single else np.float64, order="F")[:, :y]
        planar = flat_axis is not None
        _extension().prefilter(
            self.instructions, voxels, coefficients, kernel.spline_order, planar, half_sample, self.threads
        )
        return coefficients.transpose(np.argsort(order))

    def sample(
        self,
        source: Array,
        target: Array,
        lattice: SampleLattice,
        kernel: Kernel,
        fill: Array,
        flat_axis: int | None = None,
        single: bool = False,
        limits: tuple[float, float] = (0.0, 0.0),
        values: ValueRange | None = None,
    ) -> int:
        """Run the loops on voxels or coefficients, with both arrays' axes put in memory order."""
        if not kernel.copies and source.dtype.kind in "iu" and source.dtype.itemsize == 8:
            source = source.astype(np.float64)
        rows, columns = _memory_orders(source, target, lattice, flat_axis)
        view = target.transpose(columns)
        result = view if _has_contiguous_rows(view) else np.empty(view.shape, view.dtype, order="F")
        native = _extension()
        job = self._job(_with_contiguous_rows(source.transpose(rows)), result, fill, kernel, single, limits)
        has_nan = values is not None and not values.finite
        if not has_nan and (tables := _tables(source, target, lattice, kernel, rows, columns, flat_axis)):
            inside = native.sample_aligned(*job, tables)
        else:
            route = lattice.route and collapsed((np.eye(4)[:, [*columns, 3]], *lattice.route, np.eye(4)[[*rows, 3]]))
            inside = native.sample(
                *job,
                pull=lattice.pull[rows][:, [*columns, 3]].tolist(),
                low=lattice.low[rows].tolist(),
                high=lattice.high[rows].tolist(),
                edge=getattr(native.Edge, lattice.edge),
                planar=flat_axis is not None,
                has_nan=has_nan,
                magnitude=values.magnitude if values else 0.0,
                tie_margin=lattice.tie_margin,
                source_start=lattice.source_start[rows].tolist(),
                target_start=lattice.target_start[columns].tolist(),
                route=list(map(_native_leg, route)),
                given=list(lattice.coordinates or ()) if route else [],
            )
        if result is not view:
            view[...] = result
        return int(inside)


def _memory_orders(
    source: Array, target: Array, lattice: SampleLattice, flat_axis: int | None
) -> tuple[list[int], list[int]]:
    """Of the source and the target. If each axis runs along its own, only the target's first must stay."""
    rows = _memory_order(source, last=flat_axis)
    columns = _memory_order(target)
    if lattice.route:
        return rows, [0, 1, 2] if lattice.coordinates else columns
    axes = source_axes(lattice.pull)
    if axes and (axes[columns[0]] == rows[0] or lattice.coordinates or lattice.smooths):
        return rows, [axes.index(axis) for axis in rows]
    return rows, columns


def _tabled_axes(lattice: SampleLattice, kernel: Kernel, rows: list[int], columns: list[int]) -> list[int] | None:
    """If tables can serve: the source axis for each of the target's, in its memory order."""
    if lattice.route or kernel is LABEL or not (axes := source_axes(lattice.pull)):
        return None
    axes = [axes[along] for along in columns]
    return axes if kernel is NEAREST or axes == rows else None


def _tables(
    source: Array,
    target: Array,
    lattice: SampleLattice,
    kernel: Kernel,
    rows: list[int],
    columns: list[int],
    flat_axis: int | None = None,
) -> list[_AxisTable] | None:
    """In the target's memory order; None if tables cannot serve."""
    axes = _tabled_axes(lattice, kernel, rows, columns)
    if not axes:
        return None
    tables = []
    for along, axis in zip(columns, axes, strict=True):
        own = NEAREST if axis == flat_axis else kernel
        table = _table_for(lattice, axis, along, target.shape[along], source.shape[axis], own)
        tables.append(table._replace(source_axis=rows.index(axis)))
    return tables


def _table_for(lattice: SampleLattice, axis: int, along: int, count: int, length: int, kernel: Kernel) -> _AxisTable:
    """For the `count` samples on target axis `along`, in a source `axis` of `length` voxels."""
    if lattice.coordinates is None:
        x = lattice.pull[axis, 3] + (lattice.target_start[along] + np.arange(count)) * lattice.pull[axis, along]
    else:
        x = lattice.coordinates[axis]
    inside = np.flatnonzero((x >= lattice.low[axis]) & (x <= lattice.high[axis]))
    x = folded_coordinates(x[inside] - lattice.source_start[axis], length, lattice.edge, kernel.taps)
    x += kernel.taps % 2 / 2  # an odd number of taps lies around the nearest voxel
    cells = np.floor(x)
    first = cells.astype(np.int64) - (kernel.taps - 1) // 2
    weights = kernel.weights_at(x - cells)
    if smoothing_radius(lattice.sigmas[axis]):
        first, weights = _with_smoothing(first, weights, lattice.sigmas[axis], length)
    least, most = (first.min(), first.max()) if len(first) else (0, 0)
    voxels = folded(np.arange(least, most + len(weights)), length, lattice.edge)
    return _AxisTable(axis, int(inside[0]) if len(inside) else 0, first - least, weights, voxels)


def _with_smoothing(first: Array, weights: Floats, sigma: float, length: int) -> tuple[Array, Floats]:
    """The taps, widened by SciPy's Gaussian. One beyond the edge takes the smoothed edge voxel."""
    radius = int(smoothing_radius(np.asarray(sigma)))
    bell = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    bell /= bell.sum()
    places = folded(first + np.arange(len(weights))[:, None], length, "nearest")
    wide = np.zeros((len(weights) + 2 * radius, len(first)))
    for place, weight in zip(places - places[0], weights, strict=True):
        wide[place + np.arange(len(bell))[:, None], np.arange(len(first))] += bell[:, None] * weight
    return places[0] - radius, wide


def _without_colours(array: Array) -> Array:
    """Contiguous rows of colours, as rows of bytes."""
    return array.T.view(np.uint8).T if array.dtype.names else array


def _native_leg(leg: Leg) -> object:
    native = _extension()
    if isinstance(leg, Inverse):
        guesses = leg.start[:3].tolist(), leg.unmoved[:3].tolist()
        return native.inverse_leg(_native_leg(leg.forward), _native_leg(leg.guide), *guesses)
    if not isinstance(leg, Deformation):
        return native.matrix_leg(leg[:3].tolist())
    numbers = (array[:3].tolist() for array in (leg.to_index, leg.gain, leg.slope, leg.low, leg.high))
    beyond = getattr(native.Beyond, leg.beyond)
    return native.deformation_leg(leg.matrix[:3].tolist(), leg.values, leg.order, *numbers, beyond)


def single_precision_suffices(source: Array, target: Array, kernel: Kernel, values: ValueRange) -> bool:
    """Whether float32 arithmetic stays within 1e-5 of the range. Integer results are always computed in
    float64, so that they round as SciPy's do; so are splines whose prefilter amplifies errors."""
    spread = values.most - values.least
    return (
        target.dtype == np.float32
        and np.can_cast(source.dtype, np.float32)
        and (kernel.spline_order or 0) <= 3
        and _LEAST_SINGLE < values.magnitude <= min(_MOST_SPREADS * spread, _MOST_SINGLE)
    )


def _flat_axis_of(source: Array, lattice: SampleLattice) -> int | None:
    """An axis with nothing to interpolate, other than the contiguous one."""
    single_tap = lattice.single_tap_axes(source.shape)
    return next((axis for axis in _memory_order(source)[:0:-1] if single_tap[axis]), None)


def _memory_order(array: Array, last: int | None = None) -> list[int]:
    return sorted(range(3), key=lambda axis: (axis == last, array.shape[axis] == 1, abs(array.strides[axis])))


def _has_contiguous_rows(array: Array) -> bool:
    whole_elements = array.flags.aligned and not any(stride % array.itemsize for stride in array.strides)
    return whole_elements and (array.shape[0] == 1 or array.strides[0] == array.itemsize)


def _with_contiguous_rows(array: Array) -> Array:
    return array if _has_contiguous_rows(array) else array.copy(order="F")
