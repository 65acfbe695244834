"""Resample one volume of any element type. What both engines share happens here, once."""

from dataclasses import dataclass

import numpy as np

from mipaffine._types import Array, DType, Floats
from mipaffine.errors import OptionError
from mipaffine.sampling import antialias
from mipaffine.sampling.engine import Engine
from mipaffine.sampling.kernels import LABEL, NEAREST, Kernel
from mipaffine.sampling.mapping import Lookup, Mapping, make_mapping
from mipaffine.sampling.values import UNLIMITED, as_bits, converted, type_limits, without_negative_zero


def channels(array: Array) -> list[Array]:
    """Views of an array's real-valued parts: colours, real and imaginary, or just itself."""
    if array.dtype.names:
        return [array[name] for name in array.dtype.names]
    return [array.real, array.imag] if array.dtype.kind == "c" else [array]


@dataclass(frozen=True)
class Sampler:
    engine: Engine
    kernel: Kernel
    border: str = "voxel"
    clip: bool = True
    antialias: bool = False

    def sample(self, source: Array, target: Array, lookup: Lookup, fill: Array) -> int:
        """Write all of `target`, and return how many of its voxels fell inside `source`."""
        mapping = make_mapping(lookup, source.shape, target.shape, self.kernel, self.border)
        if self.kernel is LABEL and source.dtype.kind in "Vc":
            return self._vote_on_colours(source, target, mapping, fill)
        smooth = self.antialias and not self.kernel.copies
        sigmas = antialias.smoothing_for(lookup.pull, source.shape) if smooth else np.zeros(3)
        clips_slices = lookup.slicewise and self.clip and self.kernel.taps > 2 and not sigmas[2]
        if clips_slices and (pairs := mapping.slice_by_slice(source.shape[2], target.shape[2])):
            return sum(
                self._channels(source[:, :, z : z + 1], target[:, :, k : k + 1], fill, part, sigmas)
                for k, (z, part) in enumerate(pairs)
            )
        return self._channels(source, target, fill, mapping, sigmas)

    def _channels(self, source: Array, target: Array, fill: Array, mapping: Mapping, sigmas: Floats) -> int:
        parts = zip(channels(source), channels(target), channels(fill), strict=True)
        return max(self._channel(*part, mapping, sigmas) for part in parts)

    def _channel(self, source: Array, target: Array, fill: Array, mapping: Mapping, sigmas: Floats) -> int:
        on_voxels = mapping.single_tap_axes(source.shape).all() and not antialias.radius_of(sigmas).any()
        if on_voxels or self.kernel is NEAREST:
            return self._copy(source, target, fill, mapping.with_ties_settled(), NEAREST)
        if self.kernel is LABEL:
            return self._copy(without_negative_zero(source), target, fill, mapping, LABEL)
        return self._interpolate(source, target, fill, mapping, sigmas)

    def _copy(self, source: Array, target: Array, fill: Array, mapping: Mapping, kernel: Kernel) -> int:
        source = converted(source, target.dtype)
        return self.engine.copy(as_bits(source), as_bits(target), mapping, kernel, as_bits(fill))

    def _interpolate(self, source: Array, target: Array, fill: Array, mapping: Mapping, sigmas: Floats) -> int:
        values = self.engine.value_range(source)
        if not values.finite:
            return self._around_nonfinite(source, target, fill, mapping, sigmas)
        if antialias.radius_of(sigmas).any():
            source = antialias.smoothed(source, sigmas, target.dtype)
        limits = type_limits(target.dtype, values if self.clip else UNLIMITED)
        return self.engine.interpolate(source, target, mapping, self.kernel, fill, values, limits)

    def _around_nonfinite(self, source: Array, target: Array, fill: Array, mapping: Mapping, sigmas: Floats) -> int:
        from mipaffine.sampling import nonfinite

        result = target if target.dtype.kind == "f" else np.empty_like(target, np.float64)
        patched = nonfinite.patched(source, self.kernel)
        inside = self._interpolate(patched, result, fill.astype(result.dtype), mapping, sigmas)
        nonfinite.restore(source, result, mapping, self.kernel, antialias.radius_of(sigmas), self.engine)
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
