"""Choose the output's element type, scaling and fill."""

import math

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Array, DType
from mipaffine.errors import OptionError, option
from mipaffine.formats.images.image import UNSCALED, Image, Scaling
from mipaffine.jobs.options.checks import Fill
from mipaffine.sampling.kernels import Kernel
from mipaffine.sampling.sampler import channels
from mipaffine.sampling.values import converted

# In stored steps. A float32 slope and intercept can leave a fill this far from the step that stands for it.
_SCALING_NOISE = 0.01
_FEW_VALUES = 32
_FIRST_LOOK = (slice(None, None, 7),) * 3  # a scan shows its many values in these voxels already


@record
class OutputType:
    """How the output's voxels are stored."""

    dtype: DType
    scaling: Scaling
    fill: Array
    """As it is stored."""


def choose_output_type(
    image: Image, kernel: Kernel, dtype: DType | None, fill: Fill, *, unscaled: bool = False
) -> OutputType:
    """The input's type and scaling, unless another type is asked for or the fill does not fit."""
    wanted = image.dtype if dtype is None else dtype
    _require_same_kind(image, wanted)
    scaling = image.scaling if wanted == image.dtype and not unscaled else UNSCALED
    values = _fill_values(image, fill)
    stored = _stored_fill(values, wanted, scaling)
    if stored is None and dtype is None and wanted.kind in "iu":
        keeps_values = not kernel.copies or image.scaling != UNSCALED or _holds_values(image, np.dtype("float32"))
        wanted = np.dtype("float32" if keeps_values else "float64")
        scaling = UNSCALED
        stored = _stored_fill(values, wanted, scaling)
    if stored is None:
        name = "".join(wanted.names or wanted.name)
        if scaling != UNSCALED:
            name += " with the image's scaling"
        raise OptionError(
            f"{image.name}: the fill {fill} does not fit in {name}. "
            f"Choose another {option('fill')} or {option('dtype')}."
        )
    if kernel.votes and wanted != image.dtype and not _holds_values(image, wanted):
        raise OptionError(
            f"{image.name}: {wanted} cannot hold these labels exactly. Keep {image.dtype}, with a fill that fits in it."
        )
    return OutputType(wanted, scaling, stored)


def needs_fractions(image: Image) -> bool:
    """Whether it holds a few different integers, as a mask or sparse counts do. Rounding would lose their means."""
    if image.dtype.kind not in "iu":
        return False
    found = np.empty(0, image.dtype)
    for piece in image.pieces():
        for part in (piece[_FIRST_LOOK], piece):
            found = np.union1d(found, part[np.isin(part, found, invert=True)])
            if len(found) > _FEW_VALUES:
                return False
    return True


def value_ranges(image: Image) -> list[tuple[float, float]]:
    """Each channel's least and greatest finite value over all volumes; (0, 0) where there is none."""
    extremes: list[list[np.generic | int]] = [[] for _ in channels(np.zeros((), image.dtype))]
    for volume in image.pieces():
        for found, channel in zip(extremes, channels(volume), strict=True):
            finite = channel[np.isfinite(channel)] if channel.dtype.kind == "f" else channel
            if finite.size:
                found += [finite.min(), finite.max()]
    scaled = (image.scaling.apply(np.array(found or [0])) for found in extremes)
    return [(values.min().item(), values.max().item()) for values in scaled]


def _require_same_kind(image: Image, wanted: DType) -> None:
    is_other_kind = image.dtype.names or wanted.names or (wanted.kind == "c") != (image.dtype.kind == "c")
    if wanted != image.dtype and is_other_kind:
        own = "".join(image.dtype.names or image.dtype.name)
        raise OptionError(f"{image.name}: {own} voxels cannot be stored as {wanted}. Leave out {option('dtype')}.")


def _fill_values(image: Image, fill: Fill) -> list[float]:
    """The fill for each channel."""
    if fill == "min":
        return [least for least, _ in value_ranges(image)]
    if image.dtype.kind == "c":
        return [fill.real, fill.imag]
    if not isinstance(fill, int | float):
        raise OptionError(f"{image.name}: its voxels are real, and the fill {fill} is not. Give a real number.")
    return [fill] * len(image.dtype.names or [None])


def _stored_fill(values: list[float], dtype: DType, scaling: Scaling) -> Array | None:
    fill = np.zeros((), dtype)
    for channel, value, intercept in zip(channels(fill), values, (scaling.intercept, 0, 0, 0), strict=False):
        if scaling != UNSCALED:
            value = (value - intercept) / scaling.slope
        if channel.dtype.kind == "f":
            if float(np.finfo(channel.dtype).max) < abs(value) < math.inf:
                return None
        else:
            limits = np.iinfo(channel.dtype)
            noise = 0 if scaling == UNSCALED else _SCALING_NOISE
            if not limits.min - noise <= value <= limits.max + noise or abs(value - round(value)) > noise:
                return None
            value = round(value)
        channel[...] = value
    return fill


def _holds_values(image: Image, dtype: DType) -> bool:
    for volume in image.pieces():
        values = np.unique(image.scaling.apply(volume))
        # Python compares integers with floats exactly; NumPy would go through float64.
        pairs = zip(values.tolist(), converted(values, dtype).tolist(), strict=True)
        if any(before != after and before == before for before, after in pairs):
            return False
    return True
