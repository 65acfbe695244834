"""Resample one volume of any element type. What both engines share happens here, once."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mipaffine._types import Array, Box, DType, Floats
from mipaffine.errors import OptionError
from mipaffine.geometry.boxes import start_of
from mipaffine.sampling import antialias
from mipaffine.sampling.engine import Engine
from mipaffine.sampling.kernels import LABEL, NEAREST, Kernel
from mipaffine.sampling.mapping import Lookup, Mapping, make_mapping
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
class Recipe:
    """What is settled for a whole volume, so that any block of it comes out the same."""

    mapping: Mapping
    sigmas: Floats
    clips_slices: bool
    ranges: Floats | None = None
    """The whole source's `slice_ranges`, where the sampler sees only a window of it."""

    @property
    def blur(self) -> Array:
        return antialias.radius_of(self.sigmas)

    def between(self, window: Box, block: Box) -> Recipe:
        """For a window of the source and a block of the target."""
        source, target = np.array([start_of(window), start_of(block)], np.float64)
        return replace(self, mapping=replace(self.mapping, source_start=source, target_start=target))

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

    def sample(self, source: Array, target: Array, lookup: Lookup, fill: Array) -> int:
        """Write all of `target`, and return how many of its voxels fell inside `source`."""
        return self.follow(self.recipe(lookup, source.shape, target.shape), source, target, fill)

    def recipe(self, lookup: Lookup, source_shape: tuple[int, ...], target_shape: tuple[int, ...]) -> Recipe:
        mapping = make_mapping(lookup, source_shape, target_shape, self.kernel, self.border)
        smooth = self.antialias and not self.kernel.copies
        sigmas = antialias.smoothing_for(lookup.pull, source_shape) if smooth else np.zeros(3)
        return Recipe(mapping, sigmas, lookup.slicewise and self.clips_overshoot and not sigmas[2])

    @property
    def clips_overshoot(self) -> bool:
        """Whether the result depends on the source's range."""
        return self.clip and self.kernel.taps > 2

    def follow(self, recipe: Recipe, source: Array, target: Array, fill: Array) -> int:
        """As `sample`. The arrays may be the windows that the recipe's mapping names."""
        if self.kernel is LABEL and source.dtype.kind in "Vc":
            return self._vote_on_colours(source, target, recipe.mapping, fill)
        if recipe.clips_slices and (pairs := recipe.mapping.slice_by_slice(source.shape[2], target.shape[2])):
            first = int(recipe.mapping.source_start[2])
            return sum(
                self._channels(
                    source[:, :, z : z + 1], target[:, :, k : k + 1], fill, replace(recipe, mapping=part), first + z
                )
                for k, (z, part) in enumerate(pairs)
            )
        return self._channels(source, target, fill, recipe, None)

    def _channels(self, source: Array, target: Array, fill: Array, recipe: Recipe, z: int | None) -> int:
        parts = zip(channels(source), channels(target), channels(fill), strict=True)
        return max(self._channel(*part, recipe, recipe.range_of(number, z)) for number, part in enumerate(parts))

    def _channel(self, source: Array, target: Array, fill: Array, recipe: Recipe, whole: ValueRange | None) -> int:
        mapping = recipe.mapping
        on_voxels = mapping.single_tap_axes(source.shape).all() and not recipe.blur.any()
        if on_voxels or self.kernel is NEAREST:
            return self._copy(source, target, fill, mapping.with_ties_settled(), NEAREST)
        if self.kernel is LABEL:
            return self._copy(without_negative_zero(source), target, fill, mapping, LABEL)
        return self._interpolate(source, target, fill, recipe, whole)

    def _copy(self, source: Array, target: Array, fill: Array, mapping: Mapping, kernel: Kernel) -> int:
        source = converted(source, target.dtype)
        return self.engine.copy(as_bits(source), as_bits(target), mapping, kernel, as_bits(fill))

    def _interpolate(self, source: Array, target: Array, fill: Array, recipe: Recipe, whole: ValueRange | None) -> int:
        values = self.engine.value_range(source)
        if not values.finite:
            return self._around_nonfinite(source, target, fill, recipe, whole)
        if recipe.blur.any():
            source = antialias.smoothed(source, recipe.sigmas, target.dtype)
        limits = type_limits(target.dtype, (whole or values) if self.clip else UNLIMITED)
        return self.engine.interpolate(source, target, recipe.mapping, self.kernel, fill, values, limits)

    def _around_nonfinite(
        self, source: Array, target: Array, fill: Array, recipe: Recipe, whole: ValueRange | None
    ) -> int:
        from mipaffine.sampling import nonfinite

        result = target if target.dtype.kind == "f" else np.empty_like(target, np.float64)
        patched = nonfinite.patched(source, self.kernel)
        inside = self._interpolate(patched, result, fill.astype(result.dtype), recipe, whole)
        nonfinite.restore(source, result, recipe.mapping, self.kernel, recipe.blur, self.engine)
        if result is not target:
            target[...] = converted(result, target.dtype)
        return inside

    def _vote_on_colours(self, source: Array, target: Array, mapping: Mapping, fill: Array) -> int:
        """A colour is one label: a vote per channel would mix new ones."""
        if source.dtype.kind == "c":
            raise OptionError("complex values are not labels. Choose another kernel, such as nearest.")
        votes = np.empty_like(target, np.uint32)
        inside = self.engine.copy(_packed(source), votes, mapping, LABEL, _packed(fill))
        for position, channel in enumerate(channels(target)):
            channel[...] = votes >> 8 * position & 255
        return inside


def _packed(colours: Array) -> Array:
    return np.asarray(sum(channel.astype(np.uint32) << 8 * i for i, channel in enumerate(channels(colours))))


def empty_target(source: Array, shape: tuple[int, ...], dtype: DType) -> Array:
    """A target in the source's memory order, so that its rows run along the source's."""
    row_major = source.flags.c_contiguous and not source.flags.f_contiguous
    return np.empty(shape, dtype, order="C" if row_major else "F")
