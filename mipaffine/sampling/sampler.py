"""Resample one volume of any element type. What both engines share happens here, once."""

from dataclasses import replace

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Array, DType, Floats
from mipaffine.errors import OptionError
from mipaffine.sampling.engine import Engine
from mipaffine.sampling.kernels import AREA, LABEL, LINEAR, MAJORITY, NEAREST, Kernel
from mipaffine.sampling.lattice import SampleLattice, VoxelMap, make_lattice, source_axes
from mipaffine.sampling.per_axis import passes_for
from mipaffine.sampling.values import UNLIMITED, ValueRange, as_bits, converted, ranks, restore_from_ranks, type_limits

_NEGLIGIBLE_WEIGHT = 1e-12  # round-off leaves no more on the neighbour of a sample that lies on a voxel
_GLIMPSE = (slice(None, None, 16),) * 3  # enough voxels to show that a scan's values suit float32


def channels(array: Array) -> list[Array]:
    """Views of an array's real-valued parts: colours, real and imaginary, or just itself."""
    if array.dtype.names:
        return [array[name] for name in array.dtype.names]
    return [array.real, array.imag] if array.dtype.kind == "c" else [array]


def slice_ranges(source: Array) -> Floats:
    """Each channel's and slice's least and greatest finite value, of shape (channels, slices, 2)."""
    ranges = []
    for channel in channels(source):
        least = channel.min(axis=(0, 1))
        most = channel.max(axis=(0, 1))
        if not np.isfinite([least, most]).all():
            finite = np.isfinite(channel)
            least = channel.min((0, 1), initial=np.inf, where=finite)
            most = channel.max((0, 1), initial=-np.inf, where=finite)
        ranges.append(np.column_stack([least, most]))
    return np.array(ranges, np.float64)


@record
class Sampler:
    engine: Engine
    kernel: Kernel
    border: str = "voxel"
    clip: bool = True
    antialias: bool = False

    @property
    def clips_overshoot(self) -> bool:
        """Whether the result depends on the source's range."""
        return self.clip and self.kernel.taps > 2

    @property
    def may_smooth(self) -> bool:
        return self.antialias and self.kernel.can_antialias

    def lattice_for(
        self, voxel_map: VoxelMap, source_shape: tuple[int, ...], target_shape: tuple[int, ...]
    ) -> SampleLattice:
        return make_lattice(voxel_map, source_shape, target_shape, self.kernel, self.border, self.may_smooth)

    def blends(self, lattice: SampleLattice, source_shape: tuple[int, ...], within: float = 0.0) -> bool:
        """Whether any result mixes several voxels. A pull `within` that of whole numbers is taken to be whole."""
        if self.kernel.copies:
            return False
        if self.kernel.has_area:
            return not lattice.boxes_are_voxels
        is_copied = np.array([each.copies for each in self.kernel.axes])
        return lattice.smooths or not (is_copied | lattice.single_tap_axes(source_shape, within)).all()

    def sample(self, source: Array, target: Array, voxel_map: VoxelMap, fill: Array) -> int:
        """Write all of `target`, and return how many of its voxels fell inside `source`."""
        return self.sample_at(self.lattice_for(voxel_map, source.shape, target.shape), source, target, fill)

    def sample_at(
        self, lattice: SampleLattice, source: Array, target: Array, fill: Array, ranges: Floats | None = None
    ) -> int:
        """As `sample`. If `source` is the window that the lattice names, `ranges` are the whole's `slice_ranges`."""
        if self.kernel.votes and source.dtype.kind in "Vc":
            return self._vote_on_colours(source, target, lattice, fill)
        clips_slices = lattice.slicewise and self.clips_overshoot
        slices = lattice.slice_by_slice(source.shape[2], target.shape[2]) if clips_slices else None
        if not slices:
            return self._channels(source, target, fill, lattice, ranges)
        inside = 0
        for k, (z, part) in enumerate(slices):
            own_ranges = None if ranges is None else ranges[:, [int(lattice.source_start[2]) + z]]
            inside += self._channels(source[:, :, z : z + 1], target[:, :, k : k + 1], fill, part, own_ranges)
        return inside

    def argmax(self, scores: Array, target: Array, voxel_map: VoxelMap, fill: Array) -> int:
        """As `Engine.argmax`."""
        lattice = self.lattice_for(voxel_map, scores.shape[:3], target.shape)
        is_nearest = np.array([each is NEAREST for each in self.kernel.axes])
        return self.engine.argmax(scores, target, lattice.shifted(lattice.nudge * is_nearest), self.kernel, fill)

    def _channels(
        self, source: Array, target: Array, fill: Array, lattice: SampleLattice, ranges: Floats | None
    ) -> int:
        keeps_colours = source.dtype.names and source.dtype == target.dtype
        if keeps_colours and self.kernel is LINEAR and not lattice.smooths:
            inside = self.engine.blend_colours(source, target, lattice, fill)
            if inside is not None:
                return inside
        parts = zip(channels(source), channels(target), channels(fill), strict=True)
        return max(self._channel(*part, lattice, _range_of(ranges, number)) for number, part in enumerate(parts))

    def _channel(
        self, source: Array, target: Array, fill: Array, lattice: SampleLattice, whole: ValueRange | None
    ) -> int:
        if self.blends(lattice, source.shape):
            blend = self._in_passes if self.kernel.per_axis else self._interpolate
            return blend(source, target, fill, lattice, whole)
        if self.kernel.per_axis and self.kernel.copies:
            return self._in_passes(source, target, fill, lattice, whole)
        if self.kernel is LABEL and not lattice.single_tap_axes(source.shape).all():
            return self._vote(source, target, fill, lattice)
        if self.kernel is MAJORITY and not lattice.boxes_are_voxels:
            return self._vote(source, target, fill, lattice)
        return self._copy(source, target, fill, lattice.with_ties_settled(), NEAREST)

    def _vote(self, source: Array, target: Array, fill: Array, lattice: SampleLattice) -> int:
        """The engines compare bits, whose order is that of the labels unless one has a sign."""
        source = converted(source, target.dtype)
        signed = f"i{source.itemsize}"
        if (
            source.dtype.kind == "u"
            or min(float(fill.view(signed)), self.engine.value_range(source.view(signed)).least) >= 0
        ):
            return self._copy(source, target, fill, lattice, self.kernel)
        inside = self.engine.copy(ranks(source), as_bits(target), lattice, self.kernel, ranks(fill))
        restore_from_ranks(target)
        return inside

    def _in_passes(
        self, source: Array, target: Array, fill: Array, lattice: SampleLattice, whole: ValueRange | None
    ) -> int:
        """With a kernel for each axis. Values wait as floats between passes, and are clipped and rounded once."""
        passes = passes_for(self.kernel.axes, lattice, source.shape, target.shape)
        result = target.transpose(passes.axes)[passes.inside]
        if result.size < target.size:
            target[...] = fill
        if not result.size:
            return 0
        if whole is None and self.clips_overshoot:
            whole = self.engine.value_range(source)
            whole = whole if whole.finite else _range_of(slice_ranges(source), 0)
        working = target.dtype if target.dtype.kind == "f" else np.dtype(np.float64)
        for number, step in enumerate(passes.steps):
            later = [each.kernel for each in passes.steps[number + 1 :]]
            dtype = target.dtype
            if not all(each.copies for each in later):
                dtype = source.dtype if step.kernel.copies else working
            values = np.empty_like(source, dtype, shape=step.shape) if later else result
            ends_overshoot = step.kernel is not AREA and all(each.copies or each is AREA for each in later)
            sampler = replace(self, kernel=step.kernel, clip=self.clips_overshoot and ends_overshoot)
            own_fill = converted(fill, dtype) if step.kernel.is_area else np.zeros((), dtype)
            sampler._channel(source, values, own_fill, step.lattice, whole)
            source = values
        return result.size

    def _copy(self, source: Array, target: Array, fill: Array, lattice: SampleLattice, kernel: Kernel) -> int:
        source = converted(source, target.dtype)
        return self.engine.copy(as_bits(source), as_bits(target), lattice, kernel, as_bits(fill))

    def _interpolate(
        self, source: Array, target: Array, fill: Array, lattice: SampleLattice, whole: ValueRange | None
    ) -> int:
        if self.kernel is AREA:
            return self._average(source, target, fill, lattice)
        is_linear = self.kernel is LINEAR
        if is_linear and _halves(source, target, lattice):
            inside = self._halve(source, target, fill, lattice)
            if inside is not None:
                return inside
        keeps_integers = source.dtype == target.dtype and source.dtype.kind in "iu"
        if is_linear and keeps_integers and (source.itemsize == 1 or source_axes(lattice.pull)):
            values = ValueRange(*type_limits(source.dtype))  # nothing overshoots, and the range would decide nothing
        else:
            values = self.engine.value_range(source)
        spreads_nan = is_linear and target.dtype.kind == "f" and not lattice.smooths and np.isfinite(values[:2]).all()
        if not values.finite and not spreads_nan:
            return self._around_nonfinite(source, target, fill, lattice, whole)
        limits = type_limits(target.dtype, (whole or values) if self.clip else UNLIMITED)
        return self.engine.interpolate(source, target, lattice, self.kernel, fill, values, limits)

    def _halve(self, source: Array, target: Array, fill: Array, lattice: SampleLattice) -> int | None:
        """Linear, searching the small result in place of the source. None if the source's range is needed after all."""
        glimpse = self.engine.value_range(source[_GLIMPSE])
        if not (glimpse.finite and glimpse.suits_single and np.isfinite(fill)):
            return None
        inside = self.engine.interpolate(source, target, lattice, LINEAR, fill, glimpse, type_limits(target.dtype))
        return inside if self.engine.value_range(target).fits_single else None

    def _average(self, source: Array, target: Array, fill: Array, lattice: SampleLattice) -> int:
        """A float result shows any value that is not finite, and is usually far quicker to search than the source."""
        inside = None
        if source.dtype.kind != "f" or target.dtype.kind == "f":
            inside = self.engine.average(source, target, lattice, fill)
            if source.dtype.kind != "f" or _is_unsaturated(self.engine.value_range(target), target.dtype):
                return inside
        if not self.engine.value_range(source).finite:
            return self._around_nonfinite(source, target, fill, lattice, None)
        return self.engine.average(source, target, lattice, fill) if inside is None else inside

    def _around_nonfinite(
        self, source: Array, target: Array, fill: Array, lattice: SampleLattice, whole: ValueRange | None
    ) -> int:
        """Keep NaN and infinity within the kernel's footprint: patch them, interpolate, then put them back."""
        result = target if target.dtype.kind == "f" else np.empty_like(target, np.float64)
        inside = self._interpolate(_patched(source, self.kernel), result, fill.astype(result.dtype), lattice, whole)
        for value in (np.nan, np.inf, -np.inf):
            mask = np.isnan(source) if np.isnan(value) else source == value
            if mask.any():
                with np.errstate(invalid="ignore"):
                    np.add(result, value, out=result, where=self._reaching(mask, result, lattice))
        if result is not target:
            target[...] = converted(result, target.dtype)
        return inside

    def _reaching(self, mask: Array, target: Array, lattice: SampleLattice) -> Array:
        """Which of the target's samples give weight to a voxel of the mask, smoothing included."""
        from scipy import ndimage

        if self.kernel is AREA:
            shares = np.empty_like(target, np.float64)
            self.engine.average(mask.view(np.uint8), shares, lattice, np.zeros(()))
            return shares > _NEGLIGIBLE_WEIGHT
        # A kernel's footprint is that of nearest or linear, grown by its other taps.
        radius = lattice.blur + np.where(lattice.single_tap_axes(mask.shape), 0, (self.kernel.taps - 1) // 2)
        grown = np.empty_like(mask, np.uint8)
        ndimage.maximum_filter(mask.view(np.uint8), tuple(2 * radius + 1), output=grown, mode="nearest")
        lattice = lattice.unsmoothed()
        if self.kernel.taps % 2:
            reached = np.empty_like(target, np.uint8)
            self.engine.copy(grown, reached, lattice.with_ties_settled(), NEAREST, np.zeros((), np.uint8))
        else:
            reached = np.empty_like(target, np.float64)
            self.engine.interpolate(grown, reached, lattice, LINEAR, np.zeros(()), ValueRange(0, 1), (0.0, 1.0))
        return reached > _NEGLIGIBLE_WEIGHT

    def _vote_on_colours(self, source: Array, target: Array, lattice: SampleLattice, fill: Array) -> int:
        """A colour is one label: a vote per channel would mix new ones."""
        if source.dtype.kind == "c":
            raise OptionError("complex values are not labels. Choose another kernel, such as nearest.")
        votes = np.empty_like(target, np.uint32)
        inside = self._channel(_packed(source), votes, _packed(fill), lattice, None)
        for position, channel in enumerate(channels(target)):
            channel[...] = votes >> 8 * position & 255
        return inside


def _halves(source: Array, target: Array, lattice: SampleLattice) -> bool:
    """Whether each result is the mean of four or eight float32 voxels of its own, and none is left over.

    Every voxel then shows in the result, and no round-off takes a blend out of the source's range.
    """
    if source.size not in (4 * target.size, 8 * target.size) or not source.dtype == target.dtype == np.float32:
        return False
    if lattice.route or lattice.coordinates or lattice.smooths or not source_axes(lattice.pull):
        return False
    steps = lattice.pull[:, :3]
    middle = lattice.target_start + (np.array(target.shape) - 1) / 2
    source_middle = lattice.source_start + (np.array(source.shape) - 1) / 2
    is_centred = np.array_equal(steps @ middle + lattice.pull[:, 3], source_middle)
    is_as_wide = np.array_equal(np.maximum(np.abs(steps) @ target.shape, 1), source.shape)
    return is_centred and is_as_wide and set(np.abs(steps).flat) <= {0, 1, 2}


def _is_unsaturated(values: ValueRange, dtype: DType) -> bool:
    return values.finite and values.magnitude < type_limits(dtype)[1]


def _range_of(ranges: Floats | None, channel: int) -> ValueRange | None:
    if ranges is None:
        return None
    least = float(ranges[channel, :, 0].min())
    most = float(ranges[channel, :, 1].max())
    return ValueRange(least, most) if least <= most else None


def _patched(source: Array, kernel: Kernel) -> Array:
    """A copy whose non-finite voxels hold values from the finite ones, so that the range is theirs."""
    from scipy import ndimage

    bad = ~np.isfinite(source)
    if bad.all():
        return np.zeros_like(source)
    result = source.copy(order="K")
    if kernel.needs_prefilter:
        # The prefilter carries every voxel beyond the footprint, so the stand-ins must not make a step.
        (box,) = ndimage.find_objects(bad.view(np.uint8))
        box = tuple(slice(max(axis.start - 1, 0), axis.stop + 1) for axis in box)
        nearest = ndimage.distance_transform_edt(bad[box], return_distances=False, return_indices=True)
        result[box] = source[box][tuple(nearest)]
    else:
        np.copyto(result, source[np.unravel_index(bad.argmin(), bad.shape)], where=bad)
    return result


def _packed(colours: Array) -> Array:
    return np.asarray(sum(channel.astype(np.uint32) << 8 * i for i, channel in enumerate(channels(colours))))


def empty_target(source: Array, shape: tuple[int, ...], dtype: DType) -> Array:
    """A target in the source's memory order, so that its rows run along the source's."""
    row_major = source.flags.c_contiguous and not source.flags.f_contiguous
    return np.empty(shape, dtype, order="C" if row_major else "F")
