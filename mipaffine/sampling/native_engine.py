"""The fast engine: lays arrays out for the C++ loops in cpp/ and picks their precision."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import field, replace
from functools import cache
from types import ModuleType

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Array, Floats
from mipaffine.sampling import area
from mipaffine.sampling.kernels import LABEL, LINEAR, MAJORITY, NEAREST, Kernel
from mipaffine.sampling.lattice import SampleLattice, source_axes
from mipaffine.sampling.routes import Deformation, Inverse, Leg, Route, collapsed
from mipaffine.sampling.tables import AxisTable, table_for, table_of_overlaps
from mipaffine.sampling.values import ValueRange, type_limits

_BYTES = ValueRange(0, 255)
_FEWEST_PLANES = 8  # slices are what the threads share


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


@record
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
        if kernel is MAJORITY:
            return self._over_boxes(source, target, lattice, LABEL, fill)
        return self.sample(source, target, lattice, kernel, fill)

    def average(self, source: Array, target: Array, lattice: SampleLattice, fill: Array) -> int:
        return self._over_boxes(source, target, lattice, LINEAR, fill)

    def argmax(self, scores: Array, target: Array, lattice: SampleLattice, kernel: Kernel, fill: Array) -> int:
        rows = _memory_order(scores)
        axes = area.parallel_axes(lattice)
        columns = [axes[axis] for axis in rows] if axes else _memory_order(target)
        laid_out = scores.transpose(*rows, 3)
        is_half = scores.dtype == np.float16
        with _written_by_rows(target.transpose(columns)) as result:
            stored = laid_out.view(np.uint16) if is_half else laid_out
            job = self.instructions, stored, is_half, result, fill.reshape(1, 1, 1), self.threads
            if axes:
                tables = []
                for place, (axis, along) in enumerate(zip(rows, columns, strict=True)):
                    table = table_for(lattice, axis, along, target.shape[along], scores.shape[axis], kernel.axes[axis])
                    tables.append(table._replace(source_axis=place))
                return int(_extension().argmax_aligned(*job, tables))
            route = _reordered(lattice.route or (np.vstack([lattice.pull, (0, 0, 0, 1)]),), rows, columns)
            winners = self._winners(laid_out, target) if kernel is LINEAR else None
            bounds = lattice.low[rows].tolist(), lattice.high[rows].tolist()
            return int(_extension().argmax_along_route(*job, _native_kernel(kernel), *bounds, route, winners))

    def _winners(self, scores: Array, target: Array) -> Array | None:
        """The class at each voxel of the scores, unless that takes more room than twice the target."""
        if scores[..., 0].size > 2 * target.size:
            return None
        winners = np.empty(scores.shape[:3], target.dtype, order="F")
        self.argmax(scores, winners, _on_voxels(winners.shape), NEAREST, np.zeros((), target.dtype))
        return winners

    def _over_boxes(self, source: Array, target: Array, lattice: SampleLattice, kernel: Kernel, fill: Array) -> int:
        """The majority if `kernel` is label, and otherwise the mean."""
        rows = _memory_order(source)
        axes = area.parallel_axes(lattice)
        columns = [axes[axis] for axis in rows] if axes else _memory_order(target)
        voxels = _with_contiguous_rows(source.transpose(rows))
        margin = area.tie_margin(lattice)
        with _written_by_rows(target.transpose(columns)) as result:
            job = self._job(voxels, result, fill, kernel, False, type_limits(target.dtype))
            if axes:
                found = [area.overlaps(lattice, n, axes[n], target.shape[axes[n]], source.shape[n]) for n in rows]
                tables = [table_of_overlaps(each, place) for place, each in enumerate(found)]
                covers = [each.cover for each in found]
                return int(_extension().area_aligned(*job, tables, covers, [each.centre for each in found], margin))
            boxes = area.boxes_of(lattice)
            inside = _extension().area_subsampled(
                *job,
                pull=boxes.pull[rows][:, [*columns, 3]].tolist(),
                sides=boxes.sides[columns].tolist(),
                most_samples=boxes.most_samples[columns].tolist(),
                samples_per_voxel=area.SAMPLES_PER_VOXEL,
                negligible=area.NEGLIGIBLE,
                tie_margin=margin,
                source_start=lattice.source_start[rows].tolist(),
                target_start=lattice.target_start[columns].tolist(),
                route=_reordered(lattice.route, rows, columns),
            )
            return int(inside)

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

    def resize_slices(self, source: Array, target: Array, kernel: Kernel, slices: Array, margin: int) -> bool:
        """Give each slice of `target` the field of view of the source's that `slices` names, and keep to its range.

        `kernel` is a B-spline, and the edge is repeated `margin` times. Returns False if a value is not finite.
        """
        values = self.value_range(source)
        if not values.finite:
            return False
        rows = _memory_order(source, last=2)
        steps = np.divide(source.shape, target.shape)
        padded = np.array(source.shape) + 2 * margin
        pull = np.column_stack([np.diag(steps), steps / 2 - 0.5 + margin])
        lattice = replace(_on_voxels(tuple(padded)), pull=pull, low=np.full(3, -1.0), edge="mirror")
        tables = [
            table_for(lattice, axis, axis, target.shape[axis], padded[axis], kernel)._replace(source_axis=place)
            for place, axis in enumerate(rows[:2])
        ]
        tables.append(AxisTable(2, 0, slices, np.ones((1, len(slices))), np.arange(source.shape[2])))
        single = single_precision_suffices(source, target, kernel, values)
        with _written_by_rows(target.transpose(rows)) as result:
            voxels = _with_contiguous_rows(source.transpose(rows))
            job = self._job(voxels, result, np.zeros((), target.dtype), kernel, single, values[:2])
            _extension().resize_slices(*job, tables, kernel.spline_order, margin)
        return True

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
        return self.instructions, *arrays, _native_kernel(kernel), single, limits, self.threads

    def _smoothed(self, source: Array, sigmas: Floats, single: bool) -> Array:
        result = np.empty_like(source, np.float32 if single else np.float64)
        on_voxels = replace(_on_voxels(source.shape), sigmas=sigmas)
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
        native = _extension()
        has_nan = values is not None and not values.finite
        with _written_by_rows(target.transpose(columns)) as result:
            job = self._job(_with_contiguous_rows(source.transpose(rows)), result, fill, kernel, single, limits)
            if not has_nan and (tables := _tables(source, target, lattice, kernel, rows, columns, flat_axis)):
                return int(native.sample_aligned(*job, tables))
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
                route=_reordered(lattice.route, rows, columns),
                given=list(lattice.coordinates or ()) if lattice.route else [],
            )
            return int(inside)


def _on_voxels(shape: tuple[int, ...]) -> SampleLattice:
    return SampleLattice(np.eye(4)[:3], np.zeros(3), np.array(shape, float), "nearest", np.zeros(3))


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
) -> list[AxisTable] | None:
    """In the target's memory order; None if tables cannot serve."""
    axes = _tabled_axes(lattice, kernel, rows, columns)
    if not axes:
        return None
    tables = []
    for along, axis in zip(columns, axes, strict=True):
        own = NEAREST if axis == flat_axis else kernel
        table = table_for(lattice, axis, along, target.shape[along], source.shape[axis], own)
        tables.append(table._replace(source_axis=rows.index(axis)))
    return tables


def _without_colours(array: Array) -> Array:
    """Contiguous rows of colours, as rows of bytes."""
    return array.T.view(np.uint8).T if array.dtype.names else array


def _native_kernel(kernel: Kernel) -> object:
    return getattr(_extension().Kernel, kernel.name)


def _reordered(route: Route, rows: list[int], columns: list[int]) -> list[object]:
    """Native legs, between the two arrays with their axes in memory order."""
    legs = route and collapsed((np.eye(4)[:, [*columns, 3]], *route, np.eye(4)[[*rows, 3]]))
    return list(map(_native_leg, legs))


def _native_leg(leg: Leg) -> object:
    native = _extension()
    if isinstance(leg, Inverse):
        guesses = leg.start[:3].tolist(), leg.unmoved[:3].tolist()
        return native.inverse_leg(_native_leg(leg.forward), _native_leg(leg.guide), *guesses)
    if not isinstance(leg, Deformation):
        return native.matrix_leg(leg[:3].tolist())
    numbers = (array[:3].tolist() for array in (leg.to_index, leg.gain, leg.slope, leg.low, leg.high))
    beyond = getattr(native.Beyond, leg.beyond)
    return native.deformation_leg(leg.matrix[:3].tolist(), np.asarray(leg.values), leg.order, *numbers, beyond)


def single_precision_suffices(source: Array, target: Array, kernel: Kernel, values: ValueRange) -> bool:
    """Whether float32 arithmetic stays within 1e-5 of the range. Integer results are always computed in
    float64, so that they round as SciPy's do; so are splines whose prefilter amplifies errors."""
    return (
        target.dtype == np.float32
        and np.can_cast(source.dtype, np.float32)
        and (kernel.spline_order or 0) <= 3
        and values.suits_single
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


@contextmanager
def _written_by_rows(target: Array) -> Iterator[Array]:
    """The target, or a stand-in with contiguous rows that is then copied to it."""
    result = target if _has_contiguous_rows(target) else np.empty(target.shape, target.dtype, order="F")
    yield result
    if result is not target:
        target[...] = result
