"""What a TIFF file says of sizes, times and values: in its tags, or in ImageJ's or OME's description."""

import math
import re
from collections.abc import Mapping
from dataclasses import field, replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from tifffile import RESUNIT, TiffPage

from mipaffine._support.records import record
from mipaffine._support.types import Floats
from mipaffine.errors import warn
from mipaffine.formats.images.header_fields import LARGEST_TIME, MILLIMETRES, SECONDS, LengthUnit, known_factor
from mipaffine.formats.images.image import UNSCALED, Scaling, damaged

_RESOLUTION_UNITS = {RESUNIT.INCH: 25.4, RESUNIT.CENTIMETER: 10.0, RESUNIT.MILLIMETER: 1.0, RESUNIT.MICROMETER: 1e-3}
_LENGTHS = MILLIMETRES | {"\u00e5": 1e-7, "in": 25.4, "dm": 100.0}
_TIMES = SECONDS | {"\u00b5s": 1e-6, "hr": 3600.0, "d": 86400.0}
_NO_UNITS = ("", "pixel", "pixels", "reference frame")
_ESCAPE = re.compile(r"\\u([0-9A-Fa-f]{4})")
_STRAIGHT_LINE = 0  # among ImageJ's calibration functions


@record
class Calibration:
    sizes: Floats
    """Of a pixel along the stored columns, rows and slices, in mm. NaN where the file gives none."""
    unit: LengthUnit = LengthUnit.MILLIMETER
    zero_at: Floats = field(default_factory=lambda: np.zeros(3))
    """The indices of the world's origin."""
    time_step: float = 0.0
    """In seconds; 0 if the file gives none."""
    scaling: Scaling = UNSCALED


def from_tags(page: TiffPage) -> Calibration:
    """As in ITK, a resolution counts only with a ResolutionUnit."""
    unit = page.tags.valueof("ResolutionUnit")
    millimetres = _RESOLUTION_UNITS.get(RESUNIT(unit), math.nan) if isinstance(unit, RESUNIT) else math.nan
    return Calibration(np.array([*_pixel_size(page), math.nan]) * millimetres)


def from_imagej(page: TiffPage, keys: Mapping[str, object], path: Path) -> Calibration:
    """The resolution is in pixels for each `unit` of the description, unless the tags say centimetres."""

    def text(key: str, default: str = "") -> str:
        return _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), str(keys.get(key, default)))

    units = [text(key, text("unit")) for key in ("unit", "yunit", "zunit")]
    factors = _millimetres(units, path)
    stated = np.array([*_pixel_size(page), _positive(keys.get("spacing"))]) * factors
    if page.tags.valueof("ResolutionUnit") == RESUNIT.CENTIMETER:
        stated[:2] = math.nan
    seconds = known_factor(text("tunit"), _TIMES) or 0
    return replace(
        _over_the_tags(page, stated, factors[0], _positive(keys.get("finterval")) * seconds),
        zero_at=np.nan_to_num([_number(keys.get(f"{axis}origin")) for axis in "xyz"]),
        scaling=_imagej_scaling(keys, path),
    )


def ome_pixels(description: str, path: Path) -> list[ElementTree.Element]:
    """The `Pixels` element of each image."""
    try:
        return ElementTree.fromstring(description).findall("{*}Image/{*}Pixels")
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise damaged(path, f"its OME description is not XML ({error})") from None


def from_ome(page: TiffPage, element: ElementTree.Element, path: Path) -> Calibration:
    factors = _millimetres([element.get(f"PhysicalSize{axis}Unit", "um") for axis in "XYZ"], path)
    stated = np.array([_positive(element.get(f"PhysicalSize{axis}")) for axis in "XYZ"]) * factors
    seconds = known_factor(element.get("TimeIncrementUnit", "s"), _TIMES) or 0
    return _over_the_tags(page, stated, factors[0], _positive(element.get("TimeIncrement")) * seconds)


def _over_the_tags(page: TiffPage, stated: Floats, millimetres: float, time_step: float) -> Calibration:
    """`millimetres` is the description's unit."""
    sizes = np.where(np.isnan(stated), from_tags(page).sizes, stated)
    unit = LengthUnit.MILLIMETER if np.isnan(stated).all() else LengthUnit.suiting(millimetres)
    return Calibration(sizes, unit, time_step=time_step if time_step < LARGEST_TIME else 0.0)


def _pixel_size(page: TiffPage) -> list[float]:
    """In the resolution's unit."""
    sizes = []
    for name in ("XResolution", "YResolution"):
        match page.tags.valueof(name):
            case (pixel_count, length):
                sizes.append(_positive(length) / _positive(pixel_count))
            case resolution:
                sizes.append(1 / _positive(resolution))
    return sizes


def _millimetres(units: list[str], path: Path) -> list[float]:
    """For each unit; NaN for one that is no length."""
    factors = {unit: known_factor(unit, _LENGTHS) for unit in units if unit.strip().lower() not in _NO_UNITS}
    if unknown := [unit for unit, factor in factors.items() if factor is None]:
        warn(f"{path}: its pixel size is in the unknown unit {unknown[0][:40]!r}, and is not used. Save it in microns.")
    return [factors.get(unit) or math.nan for unit in units]


def _imagej_scaling(keys: Mapping[str, object], path: Path) -> Scaling:
    """ImageJ stores signed 16-bit values by such a line too."""
    if "cf" not in keys:
        return UNSCALED
    line = Scaling(slope=_number(keys.get("c1")), intercept=_number(keys.get("c0")))
    if keys["cf"] == _STRAIGHT_LINE and np.isfinite(line).all() and line.slope:
        return line
    warn(f"{path}: its calibration 'cf' is no straight line, so the values are read as stored. Save it with 32 bits.")
    return UNSCALED


def _number(value: object) -> float:
    """NaN for anything but a number that a header could hold."""
    try:
        number = float(str(value))
    except ValueError:
        return math.nan
    return number if abs(number) < float(np.finfo(np.float32).max) else math.nan


def _positive(value: object) -> float:
    number = _number(value)
    return number if number > float(np.finfo(np.float32).tiny) else math.nan
