"""Keep NaN and infinity within the kernel's footprint: patch them, interpolate, then put them back."""

import numpy as np
from scipy import ndimage

from mipaffine._support.types import Array
from mipaffine.sampling.engine import Engine
from mipaffine.sampling.kernels import LINEAR, NEAREST, Kernel
from mipaffine.sampling.lattice import SampleLattice
from mipaffine.sampling.values import ValueRange

_NEGLIGIBLE_WEIGHT = 1e-12


def patched(source: Array, kernel: Kernel) -> Array:
    """A copy whose non-finite voxels hold values from the finite ones, so that the range is theirs."""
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


def restore(source: Array, target: Array, lattice: SampleLattice, kernel: Kernel, blur: Array, engine: Engine) -> None:
    """Add each kind of non-finite value to the samples that reach it, `blur` voxels of smoothing included."""
    radius = blur + np.where(lattice.single_tap_axes(source.shape), 0, (kernel.taps - 1) // 2)
    for value in (np.nan, np.inf, -np.inf):
        mask = (np.isnan(source) if np.isnan(value) else source == value).view(np.uint8)
        if not mask.any():
            continue
        # A kernel's footprint is that of nearest or linear, grown by its other taps.
        grown = ndimage.maximum_filter(mask, tuple(2 * radius + 1), output=np.empty_like(mask), mode="nearest")
        if kernel.taps % 2:
            reached = np.empty_like(target, np.uint8)
            engine.copy(grown, reached, lattice.with_ties_settled(), NEAREST, np.zeros((), np.uint8))
        else:
            reached = np.empty_like(target, np.float64)
            engine.interpolate(grown, reached, lattice, LINEAR, np.zeros(()), ValueRange(0, 1), (0.0, 1.0))
        with np.errstate(invalid="ignore"):
            np.add(target, value, out=target, where=reached > _NEGLIGIBLE_WEIGHT)
