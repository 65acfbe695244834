"""Resample one volume of any element type. What both engines share happens here, once."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mipaffine._support.types import Array, Box, DType, Floats
from mipaffine.errors import OptionError
from mipaffine.geometry.boxes import start_of
from mipaffine.sampling import antialias
from mipaffine.sampling.axis_tables import source_axes
from mipaffine.sampling.engine import Engine
from mipaffine.sampling.kernels import LABEL, LINEAR, NEAREST, Kernel
from mipaffine.sampling.lattice import SampleLattice, VoxelMap, make_lattice
from mipaffine.sampling.values import UNLIMITED, ValueRange, as_bits, converted, type_limits, without_negative_zero


def channels(array: Array) -> list[Array]:
    """Views of an array's real-valued parts: colours, real and imaginary, or just itself."""
    if array.dtype.names:
        return [array[name] for name in array.dtype.names]
    return [array.real, array.imag] if array.dtype.kind == "c" else [array]


def slice_ranges(source: Array) -> Floats:
    """Each channel's and slice's least and greatest finite value, of shape (channels, slices, 2)."""
    ranges = []
    for channel in channels(source):
        least, most = channel.min(axis=(0, 1)), channel.max(axis=(0, 1))
        if not np.isfinite([least, most]).all():
            finite = np.isfinite(channel)
            least, most = (
                channel.min((0, 1), initial=np.inf, where=finite),
                channel.max((0, 1), initial=-np.inf, where=finite),
            )
        ranges.append(np.column_stack([least, most]))
    return np.array(ranges, np.float64)


@dataclass(frozen=True)
class VolumeSettings:
    """What is settled for a whole volume, so that any block of it comes out the same."""

    lattice: SampleLattice
    sigmas: Floats
    clips_slices: bool
    ranges: Floats | None = None
    """The whole source's `slice_ranges`, where the sampler sees only a window of it."""

    @property
    def blur(self) -> Array:
        return antialias.radius_of(self.sigmas)

    def between(self, window: Box, block: Box) -> VolumeSettings:
        """For a window of the source and a block of the target."""
        source, target = np.array([start_of(window), start_of(block)], np.float64)
        return replace(self, lattice=replace(self.lattice, source_start=source, target_start=target))

    def range_of(self, channel: int, z: int | None) -> ValueRange | None:
        if self.ranges is None:
            return None
        rows = self.ranges[channel] if z is None else self.ranges[channel, z : z + 1]
        least, most = float(rows[:, 0].min()), float(rows[:, 1].max())
        return ValueRange(least, most) if least <= most else None


@dataclass(frozen=True)
class Sampler:
    engine: Engine
    kernel: Kernel
    border: str = "voxel"
    clip: bool = True
    antialias: bool = False

    def sample(self, source: Array, target: Array, voxel_map: VoxelMap, fill: Array) -> int:
        """Write all of `target`, and return how many of its voxels fell inside `source`."""
        return self.follow(self.settings_for(voxel_map, source.shape, target.shape), source, target, fill)

    def settings_for(
        self, voxel_map: VoxelMap, source_shape: tuple[int, ...], target_shape: tuple[int, ...]
    ) -> VolumeSettings:
        lattice = make_lattice(voxel_map, source_shape, target_shape, self.kernel, self.border)
        smooth = self.antialias and not self.kernel.copies
        sigmas = antialias.smoothing_for(voxel_map.pull, source_shape) if smooth else np.zeros(3)
        return VolumeSettings(lattice, sigmas, voxel_map.slicewise and self.clips_overshoot and not sigmas[2])

    @property
    def clips_overshoot(self) -> bool:
        """Whether the result depends on the source's range."""
        return self.clip and self.kernel.taps > 2

    def follow(self, settings: VolumeSettings, source: Array, target: Array, fill: Array) -> int:
        """As `sample`. The arrays may be the windows that the lattice names."""
        if self.kernel is LABEL and source.dtype.kind in "Vc":
            return self._vote_on_colours(source, target, settings.lattice, fill)
        if settings.clips_slices and (pairs := settings.lattice.slice_by_slice(source.shape[2], target.shape[2])):
            first = int(settings.lattice.source_start[2])
            return sum(
                self._channels(
                    source[:, :, z : z + 1], target[:, :, k : k + 1], fill, replace(settings, lattice=part), first + z
                )
                for k, (z, part) in enumerate(pairs)
            )
        return self._channels(source, target, fill, settings, None)

    def _channels(self, source: Array, target: Array, fill: Array, settings: VolumeSettings, z: int | None) -> int:
        keeps_colours = source.dtype.names and source.dtype == target.dtype
        blends_colours = keeps_colours and self.kernel is LINEAR and not settings.blur.any()
        if blends_colours and (inside := self.engine.blend_colours(source, target, settings.lattice, fill)) is not None:
            return inside
        parts = zip(channels(source), channels(target), channels(fill), strict=True)
        return max(self._channel(*part, settings, settings.range_of(number, z)) for number, part in enumerate(parts))

    def _channel(
        self, source: Array, target: Array, fill: Array, settings: VolumeSettings, whole: ValueRange | None
    ) -> int:
        lattice = settings.lattice
        on_voxels = lattice.single_tap_axes(source.shape).all() and not settings.blur.any()
        if on_voxels or self.kernel is NEAREST:
            return self._copy(source, target, fill, lattice.with_ties_settled(), NEAREST)
        if self.kernel is LABEL:
            return self._copy(without_negative_zero(source), target, fill, lattice, LABEL)
        return self._interpolate(source, target, fill, settings, whole)

    def _copy(self, source: Array, target: Array, fill: Array, lattice: SampleLattice, kernel: Kernel) -> int:
        source = converted(source, target.dtype)
        return self.engine.copy(as_bits(source), as_bits(target), lattice, kernel, as_bits(fill))

    def _interpolate(
        self, source: Array, target: Array, fill: Array, settings: VolumeSettings, whole: ValueRange | None
    ) -> int:
        is_linear, lattice = self.kernel is LINEAR, settings.lattice
        if (
            is_linear
            and source.dtype == target.dtype
            and source.dtype.kind in "iu"
            and (source.itemsize == 1 or source_axes(lattice.pull))
        ):
            values = ValueRange(*type_limits(source.dtype))  # nothing overshoots, and the range would decide nothing
        else:
            values = self.engine.value_range(source)
        spreads_nan = (
            is_linear and target.dtype.kind == "f" and not settings.blur.any() and np.isfinite(values[:2]).all()
        )
        if not values.finite and not spreads_nan:
            return self._around_nonfinite(source, target, fill, settings, whole)
        if settings.blur.any():
            lattice = replace(lattice, sigmas=settings.sigmas)
        limits = type_limits(target.dtype, (whole or values) if self.clip else UNLIMITED)
        return self.engine.interpolate(source, target, lattice, self.kernel, fill, values, limits)

    def _around_nonfinite(
        self, source: Array, target: Array, fill: Array, settings: VolumeSettings, whole: ValueRange | None
    ) -> int:
        from mipaffine.sampling import nonfinite

        result = target if target.dtype.kind == "f" else np.empty_like(target, np.float64)
        patched = nonfinite.patched(source, self.kernel)
        inside = self._interpolate(patched, result, fill.astype(result.dtype), settings, whole)
        nonfinite.restore(source, result, settings.lattice, self.kernel, settings.blur, self.engine)
        if result is not target:
            target[...] = converted(result, target.dtype)
        return inside

    def _vote_on_colours(self, source: Array, target: Array, lattice: SampleLattice, fill: Array) -> int:
        """A colour is one label: a vote per channel would mix new ones."""
        if source.dtype.kind == "c":
            raise OptionError("complex values are not labels. Choose another kernel, such as nearest.")
        votes = np.empty_like(target, np.uint32)
        inside = self.engine.copy(_packed(source), votes, lattice, LABEL, _packed(fill))
        for position, channel in enumerate(channels(target)):
            channel[...] = votes >> 8 * position & 255
        return inside


def _packed(colours: Array) -> Array:
    return np.asarray(sum(channel.astype(np.uint32) << 8 * i for i, channel in enumerate(channels(colours))))


def empty_target(source: Array, shape: tuple[int, ...], dtype: DType) -> Array:
    """A target in the source's memory order, so that its rows run along the source's."""
    row_major = source.flags.c_contiguous and not source.flags.f_contiguous
    return np.empty(shape, dtype, order="C" if row_major else "F")
