"""What the formats' headers have in common: units, timing, the kind of voxel, and the metadata that is handed on."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import FormatError
from mipaffine.formats.images import ImageFormat

TimeUnit: TypeAlias = Literal["unknown", "second", "millisecond", "microsecond", "hertz", "ppm", "radian/s", "other"]

NO_SPACE = 0
SCANNER_SPACE = 1
DESCRIPTION_KEY = "ITK_FileNotes"
LARGEST_TIME = 1e30
"""Well within a float32."""

_PREFIXES = {
    "": 1.0,
    "kilo": 1e3,
    "deci": 0.1,
    "centi": 0.01,
    "milli": 1e-3,
    "micro": 1e-6,
    "nano": 1e-9,
    "pico": 1e-12,
}
MILLIMETRES = {f"{prefix}{word}": 1e3 * factor for prefix, factor in _PREFIXES.items() for word in ("meter", "metre")}
MILLIMETRES |= {"m": 1e3, "km": 1e6, "cm": 10.0, "mm": 1.0, "nm": 1e-6, "pm": 1e-9, "angstrom": 1e-7}
MILLIMETRES |= dict.fromkeys(("um", "\u00b5m", "\u03bcm", "micron"), 1e-3)
MILLIMETRES |= {"inch": 25.4, "inches": 25.4, "mil": 0.0254, "foot": 304.8, "yard": 914.4, "mile": 1609344.0}
SECONDS = {f"{prefix}second": factor for prefix, factor in _PREFIXES.items()}
SECONDS |= {"minute": 60.0, "min": 60.0, "hour": 3600.0, "h": 3600.0, "day": 86400.0}
SECONDS |= {"s": 1.0, "sec": 1.0, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "usec": 1e-6, "ns": 1e-9}

# ITK copies the header of the NIfTI or DICOM file that it converted. Those fields describe the old grid.
_COPIED_BY_ITK = re.compile(
    r"ITK_.*|NRRD_.*|(pix)?dim\[[0-7]\]|[qs]form_code(_name)?|quatern_[bcd]|qoffset_[xyz]|srow_[xyz]|qto_xyz|qfac"
    r"|slice_(code|start|end|duration)|scl_(slope|inter)|intent_\w+|cal_m(in|ax)|dim_info|datatype|bitpix|vox_offset"
    r"|xyzt_units|toffset|nifti_type|descrip|aux_file|(0020\|(0032|0037|1041)|0028\|\w{4}|0018\|00(50|88))"
)
_LONGEST_DESCRIPTION = 79  # bytes, as in NIfTI
_MICROSCOPIC_BELOW = 0.005  # mm
_KEYS_NAMED = 4


class LengthUnit(Enum):
    """The unit that an image is written in. Its grid is always in mm."""

    UNKNOWN = ""
    METER = "meter"
    MILLIMETER = "millimeter"
    MICROMETER = "micrometer"

    @property
    def millimetres(self) -> float:
        return MILLIMETRES.get(self.value, 1.0)

    @classmethod
    def suiting(cls, millimetres: float) -> LengthUnit:
        """For an image whose own unit is so many millimetres."""
        return cls.MICROMETER if millimetres < _MICROSCOPIC_BELOW else cls.MILLIMETER


@dataclass(frozen=True)
class Timing:
    """The fourth axis. Its numbers are kept as the header states them, so that they are written back unchanged."""

    stated_step: float = 1.0
    stated_start: float = 0.0
    unit: TimeUnit = "second"
    precision: type[np.floating] = np.float32

    @property
    def is_time(self) -> bool:
        """It is not in a spectrum. An unknown unit counts as seconds."""
        return self.unit == "unknown" or self.unit in SECONDS

    @property
    def seconds_per_unit(self) -> float:
        return SECONDS.get(self.unit, 1.0)

    @property
    def step(self) -> float:
        """In seconds, if it is time."""
        return self.stated_step * self.seconds_per_unit

    @property
    def start(self) -> float:
        return self.stated_start * self.seconds_per_unit

    def at(self, step: float, start: float = 0.0) -> Timing:
        """With these seconds, as nearly as its header can state them."""
        return replace(self, stated_step=self._stated(step), stated_start=self._stated(start))

    def _stated(self, seconds: float) -> float:
        with np.errstate(over="ignore"):
            return float(self.precision(seconds / self.seconds_per_unit))


class VoxelKind(Enum):
    """What a file says that its voxels hold. Components are on the fifth axis."""

    VALUES = auto()
    LABELS = auto()
    CHANNELS = auto()
    """Colours of more than 8 bits, or components whose meaning only the format's own metadata gives."""
    VECTORS = auto()
    RAS_DISPLACEMENTS = auto()
    AXES = auto()
    SYMMETRIC_MATRICES = auto()


class GradientTable(NamedTuple):
    directions: Floats
    """A row in RAS for each volume, at its stored length."""
    b_values: Floats


class SourceMetadata(Protocol):
    """What a format's reader leaves for its own writer. By default, all of it stays true whatever is done."""

    def lost_in(self, format: ImageFormat) -> str:
        """What an output of this format has no place for, in words."""
        return ""

    def facts(self) -> dict[str, str]:
        """For `mipaffine info`."""
        return {}

    def second_space(self) -> int:
        """That of another affine in the same header."""
        return NO_SPACE

    def resampled(self) -> SourceMetadata:
        return self

    def reordered(self, pull: Floats, shape: tuple[int, ...]) -> SourceMetadata:
        """For the source's own voxels in another order. `pull` takes new indices to those of the old `shape`."""
        return self

    def retimed(self, scale: float) -> SourceMetadata:
        return self

    def for_a_mask(self) -> SourceMetadata:
        return self


class NoMetadata(SourceMetadata):
    """For a format that hands nothing on."""


def known_factor(unit: str, table: dict[str, float]) -> float | None:
    word = unit.strip().lower()
    if not word:
        return 1.0
    return table.get(word) or table.get(word.removesuffix("s"))


def factor_of(unit: str | None, table: dict[str, float], field: str) -> float:
    """1 for no unit. `field` names the file and the place in it."""
    factor = known_factor(unit or "", table)
    if factor is None:
        usual = "millimeter or micrometer" if table is MILLIMETRES else "second or millisecond"
        raise FormatError(f"{field} is in the unknown unit {(unit or '')[:40]!r}. Use one such as {usual}.")
    return factor


def in_units(affine: Floats, factor: float) -> Floats:
    return np.diag([factor, factor, factor, 1.0]) @ np.asarray(affine, dtype=np.float64)


def as_description(text: str) -> bytes:
    return text.encode(errors="replace")[:_LONGEST_DESCRIPTION].rstrip(b"\0")


def on_one_line(description: bytes) -> str:
    return " ".join(description.decode(errors="replace").split())


def kept_keys(keys: Mapping[str, str]) -> dict[str, str]:
    """Of the `key = value` notes in an NRRD or MetaImage header."""
    return {key: value for key, value in keys.items() if not _COPIED_BY_ITK.fullmatch(key)}


def keys_in_words(keys: Collection[str]) -> str:
    """Empty if there are none."""
    if not keys:
        return ""
    named = ", ".join(list(keys)[:_KEYS_NAMED])
    return f"the keys {named} and others" if len(keys) > _KEYS_NAMED else f"the keys {named}"
