"""The gradient table of a diffusion series."""

import math

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import FormatError, option, warn
from mipaffine.formats.dicom.acquisition import NO_DIRECTION
from mipaffine.formats.dicom.folders import listed
from mipaffine.formats.dicom.frames import Frame

_MAPS = frozenset("ADC ADC_MAP EADC EXP FA COLFA TRACEW TENSOR TENSOR_B0 CALC_BVALUE".split())
_NEGLIGIBLE_B = 50  # s/mm2: what imaging gradients alone give, and what tools take for no weighting
_UNIT_WITHIN = 0.03  # a shorter vector stands for a lower b-value, by a rule of its maker's


def without_mean_images(frames: list[Frame]) -> list[Frame]:
    """A mean that the scanner appended to the measurements is not one of them."""
    if not any(frame.acquisition.gradient.is_directed for frame in frames):
        return frames
    return [frame for frame in frames if not frame.acquisition.gradient.is_mean or _is_map(frame)]


def has_gradients(volumes: list[list[Frame]]) -> bool:
    """Whether a table belongs to these volumes, even if it cannot be read."""
    first = volumes[0][0]
    if _is_map(first):
        return False
    gradients = [frame.acquisition.gradient for volume in volumes for frame in volume]
    if len(volumes) == 1:
        return any(gradient.is_directed for gradient in gradients)
    if any(gradient.b_value or gradient.doubt for gradient in gradients):
        return True
    return "DIFFUSION" in first.image_type and not any(gradient.is_stated for gradient in gradients)


def gradients_of(volumes: list[list[Frame]], name: str) -> tuple[Floats, Floats]:
    """A direction in LPS and a b-value for each volume."""
    if problem := _problem(volumes):
        raise FormatError(
            f"{name}: {problem}. Give a table in world axes with {option('grad')}, or convert the series with "
            f"dcm2niix first, or give {option('gradients', False)}."
        )
    gradients = [volume[0].acquisition.gradient for volume in volumes]
    if lacking := [n for n, each in enumerate(gradients, 1) if each.b_value > _NEGLIGIBLE_B and not each.direction]:
        warn(f"{name}: volumes that have a b-value but no direction are taken as b = 0: {listed(lacking)}. Check them.")
    directions = [each.direction if each.is_directed else NO_DIRECTION for each in gradients]
    return np.array(directions), np.array([each.b_value if each.direction else 0.0 for each in gradients])


def _problem(volumes: list[list[Frame]]) -> str | None:
    if not any(frame.acquisition.gradient.is_directed for volume in volumes for frame in volume):
        return "it is a diffusion series, but states no direction of a gradient"
    for number, volume in enumerate(volumes, start=1):
        gradient = volume[0].acquisition.gradient
        for frame in volume:
            if doubt := frame.acquisition.gradient.doubt:
                return doubt
            if not gradient.agrees_with(frame.acquisition.gradient):
                return f"the slices of volume {number} have different gradients"
        if gradient.b_value < 0:
            return f"the b-value of volume {number} is {gradient.b_value:g}"
        length = math.hypot(*gradient.direction) if gradient.direction else 1
        if gradient.b_value > _NEGLIGIBLE_B and abs(length - 1) > _UNIT_WITHIN:
            return f"the direction of volume {number} has a length of {length:.3g}, so its b-value is in doubt"
    return None


def _is_map(frame: Frame) -> bool:
    """Computed from a diffusion series, whose attributes it may still have."""
    return not _MAPS.isdisjoint(frame.image_type)
