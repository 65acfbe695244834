"""Smooth what an output grid is too coarse to hold."""

import math

import numpy as np

from mipaffine._support.types import Array, DType, Floats

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_SIGMAS_KEPT = 3


def smoothing_for(pull: Floats, source_shape: tuple[int, ...]) -> Floats:
    """Gaussian sigmas along the source's axes that widen one source voxel to one target voxel."""
    size = np.array(source_shape)
    scale = np.minimum(np.hypot.reduce(pull[:3, :3], axis=1), size)
    return np.asarray(np.sqrt(np.maximum(scale**2 - 1, 0)) / _FWHM_PER_SIGMA)


def radius_of(sigmas: Floats) -> Array:
    return np.floor(_SIGMAS_KEPT * sigmas + 0.5).astype(int)


def bell(sigma: float) -> Floats:
    """The weights that `smoothed` uses along one axis."""
    if not (radius := int(radius_of(np.asarray(sigma)))):
        return np.ones(1)
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return np.asarray(weights / weights.sum())


def smoothed(source: Array, sigmas: Floats, target_type: DType) -> Array:
    from scipy import ndimage

    single = target_type == np.float32 and np.can_cast(source.dtype, np.float32)
    result = np.empty_like(source, np.float32 if single else np.float64)
    ndimage.gaussian_filter(source, sigmas.tolist(), output=result, mode="nearest", truncate=_SIGMAS_KEPT)
    return result
