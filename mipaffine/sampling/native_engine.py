"""The fast engine: lays arrays out for the C++ loops in cpp/ and picks their precision."""

import importlib
from dataclasses import dataclass, field
from functools import cache
from types import ModuleType

import numpy as np

from mipaffine._support.types import Array, Floats
from mipaffine.sampling.kernels import Kernel
from mipaffine.sampling.lattice import SampleLattice
from mipaffine.sampling.routes import Deformation, Inverse, Leg, Route, collapsed
from mipaffine.sampling.values import ValueRange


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
        flat_axis = flat_axis_of(source, lattice)
        if kernel.needs_prefilter:
            source = self.prefilter(source, kernel, single, flat_axis)
        return self.sample(source, target, lattice, kernel, fill, flat_axis, single, limits)

    def prefilter(
        self, source: Array, kernel: Kernel, single: bool, flat_axis: int | None, half_sample: bool = False
    ) -> Array:
        """B-spline coefficients, in the source's memory order; `flat_axis` is left unfiltered."""
        order = _memory_order(source, last=flat_axis)
        voxels = _with_contiguous_rows(source.transpose(order))
        coefficients = np.empty(voxels.shape, np.float32 if single else np.float64, order="F")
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
    ) -> int:
        """Run the loops on voxels or coefficients, with both arrays' axes put in memory order."""
        if not kernel.copies and source.dtype.kind in "iu" and source.dtype.itemsize == 8:
            source = source.astype(np.float64)
        rows, columns = _memory_order(source, last=flat_axis), _memory_order(target)
        view = target.transpose(columns)
        result = view if _has_contiguous_rows(view) else np.empty(view.shape, view.dtype, order="F")
        route = lattice.route and collapsed((np.eye(4)[:, [*columns, 3]], *lattice.route, np.eye(4)[[*rows, 3]]))
        inside: int = _extension().sample(
            instructions=self.instructions,
            source=_with_contiguous_rows(source.transpose(rows)),
            target=result,
            fill=fill.reshape(1, 1, 1).copy(),
            kernel=getattr(_extension().Kernel, kernel.name),
            pull=lattice.pull[rows][:, [*columns, 3]].tolist(),
            low=lattice.low[rows].tolist(),
            high=lattice.high[rows].tolist(),
            mirror=lattice.mirror,
            planar=flat_axis is not None,
            single=single,
            least=limits[0],
            most=limits[1],
            tie_margin=lattice.tie_margin,
            threads=self.threads,
            source_start=lattice.source_start[rows].tolist(),
            target_start=lattice.target_start[columns].tolist(),
            route=list(map(_native_leg, route)),
        )
        if result is not view:
            view[...] = result
        return inside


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
    spread, magnitude = values.most - values.least, max(-values.least, values.most)
    return (
        target.dtype == np.float32
        and np.can_cast(source.dtype, np.float32)
        and (kernel.spline_order or 0) <= 3
        and 1e-25 < magnitude <= min(4 * spread, 1e30)
    )


def flat_axis_of(source: Array, lattice: SampleLattice) -> int | None:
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
