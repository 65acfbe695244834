"""What a NIfTI header says, and what is kept of it for a NIfTI output. nibabel is not imported, since it is slow."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.records import record
from mipaffine._support.types import Floats
from mipaffine.formats.format import by_ending
from mipaffine.formats.images import NIFTI, ImageFormat
from mipaffine.formats.images.header_fields import LengthUnit, SourceMetadata, TimeUnit, Timing, VoxelKind
from mipaffine.formats.images.image import Image
from mipaffine.geometry.mipav_frame import MipavReading, OpenedAs

if TYPE_CHECKING:
    from nibabel.nifti1 import Nifti1Header

TIME_BITS = 0x38
QUATERNION_ROUND_OFF = np.float64(
    3 * np.finfo(np.float32).eps
)  # as nibabel allows in NIfTI-1, where most such numbers come from
LENGTH_CODES = {LengthUnit.UNKNOWN: 0, LengthUnit.METER: 1, LengthUnit.MILLIMETER: 2, LengthUnit.MICROMETER: 3}
TIME_CODES: dict[TimeUnit, int] = {
    "unknown": 0,
    "second": 8,
    "millisecond": 16,
    "microsecond": 24,
    "hertz": 32,
    "ppm": 40,
    "radian/s": 48,
    "other": 56,
}
INTENT_CODES = {
    VoxelKind.VALUES: 0,
    VoxelKind.LABELS: 1002,
    VoxelKind.SYMMETRIC_MATRICES: 1005,
    VoxelKind.RAS_DISPLACEMENTS: 1006,
    VoxelKind.CHANNELS: 1007,
    VoxelKind.VECTORS: 1007,
    VoxelKind.AXES: 2003,
}

_SPACE_BITS = 0x07
_LENGTH_UNITS = {code: unit for unit, code in LENGTH_CODES.items()}
_TIME_UNITS = {code: unit for unit, code in TIME_CODES.items()}
_NEURONAMES = 1003
_KINDS = {code: kind for kind, code in INTENT_CODES.items() if kind is not VoxelKind.CHANNELS}
_KINDS[_NEURONAMES] = VoxelKind.LABELS
_SLICE_TIMING_FIELDS = ("dim_info", "slice_code", "slice_start", "slice_end", "slice_duration")
_SLICE_ORDERS = range(1, 7)  # each odd one is followed by its reverse


@record
class NiftiMetadata(SourceMetadata):
    """The fields that `Image` has too are written from there."""

    header: Nifti1Header | None = None
    """The source's own, which is never changed."""
    changes: Mapping[str, ArrayLike] = field(default_factory=dict)
    """The fields that an output gets anew."""

    @classmethod
    def of(cls, image: Image) -> NiftiMetadata:
        """Blank for an image of another format."""
        return image.source_metadata if isinstance(image.source_metadata, cls) else cls()

    def changed(self, **fields: ArrayLike) -> NiftiMetadata:
        return NiftiMetadata(self.header, {**self.changes, **fields})

    def lost_in(self, format: ImageFormat) -> str:
        has_extensions = self.header is not None and len(self.header.extensions) > 0
        return "the NIfTI extensions" if has_extensions and format not in NIFTI else ""

    def facts(self) -> dict[str, str]:
        if self.header is None:
            return {}
        forms = {form: self.header.get_value_label(f"{form}_code") for form in ("sform", "qform")}
        return forms | {"intent": self.header.get_intent()[0]}

    def second_space(self) -> int:
        return 0 if self.header is None else int(self.header["qform_code"])

    def resampled(self) -> NiftiMetadata:
        return self.changed(**dict.fromkeys(_SLICE_TIMING_FIELDS, 0))

    def reordered(self, pull: Floats, shape: tuple[int, ...]) -> NiftiMetadata:
        if self.header is None:
            return self
        fields: dict[str, ArrayLike] = {name: self.header[name] for name in _SLICE_TIMING_FIELDS}
        new_axes = np.abs(pull[:3, :3]).argmax(axis=1).tolist()
        old_axes = self.header.get_dim_info()
        # Two bits each for the frequency, phase and slice axes, counted from 1.
        fields["dim_info"] = sum(
            (new_axes[axis] + 1) << (2 * place) for place, axis in enumerate(old_axes) if axis is not None
        )
        slice_axis = old_axes[2]
        order = int(self.header["slice_code"])
        if slice_axis is not None and pull[slice_axis, new_axes[slice_axis]] < 0 and order in _SLICE_ORDERS:
            last = shape[slice_axis] - 1
            fields["slice_code"] = order + 1 if order % 2 else order - 1
            fields["slice_start"] = last - (self.header["slice_end"] or last)
            fields["slice_end"] = last - self.header["slice_start"]
        return self.changed(**fields)

    def retimed(self, scale: float) -> NiftiMetadata:
        if self.header is None:
            return self
        duration = np.asarray(self.changes.get("slice_duration", self.header["slice_duration"]))
        scaled = self.changed(slice_duration=duration * max(scale, 0))
        return scaled.changed(slice_code=0) if scale < 0 else scaled

    def for_a_mask(self) -> NiftiMetadata:
        if self.header is None:
            return NiftiMetadata()
        return NiftiMetadata(type(self.header)(), {"xyzt_units": self.header["xyzt_units"]})


def unit_of(header: Nifti1Header) -> LengthUnit:
    return _LENGTH_UNITS.get(int(header["xyzt_units"]) & _SPACE_BITS, LengthUnit.UNKNOWN)


def kind_of(intent_code: int) -> VoxelKind:
    return _KINDS.get(intent_code, VoxelKind.VALUES)


def with_header(image: Image, header: Nifti1Header) -> Image:
    """With all that `header` says, apart from the grid and the voxels."""
    pixdim = header["pixdim"]
    unit = unit_of(header)
    time_unit = _TIME_UNITS[int(header["xyzt_units"]) & TIME_BITS]
    return replace(
        image,
        time=Timing(float(pixdim[4]), float(header["toffset"]), time_unit, pixdim.dtype.type),
        unit=unit,
        kind=kind_of(int(header["intent_code"])),
        space=int(header["sform_code"]) or int(header["qform_code"]),
        description=header["descrip"].item(),
        voxel_size=np.abs(pixdim[1:4], dtype=np.float64),
        mipav=MipavReading(opened_as(image.path) or "nifti", unit.millimetres, _qform(header)),
        source_metadata=NiftiMetadata(header),
    )


def opened_as(path: Path | None) -> OpenedAs | None:
    """What MIPAV takes a file for, if its name is one of NIfTI's."""
    row = by_ending(NIFTI, path) if path else None
    return row.mipav_opens_as if row else None


def qform_of(header: Nifti1Header) -> Floats:
    """A half turn's quaternion may be rounded to just over 1. In NIfTI-2, nibabel allows for too little of that."""
    lenient = copy.copy(header)
    lenient.quaternion_threshold = QUATERNION_ROUND_OFF
    return np.asarray(lenient.get_qform())


def _qform(header: Nifti1Header) -> Floats | None:
    from nibabel.spatialimages import HeaderDataError

    try:
        return qform_of(header) if header["qform_code"] else None
    except (ValueError, HeaderDataError):  # a quaternion that is none
        return None


def intent_of(image: Image) -> tuple[int, str]:
    """The code and the name in its file. Another format has the code of its kind, and no name."""
    header = NiftiMetadata.of(image).header
    if header is None:
        return INTENT_CODES[image.kind], ""
    return int(header["intent_code"]), header["intent_name"].item().decode("latin-1").strip()


def with_intent(image: Image, code: int, name: str) -> Image:
    metadata = NiftiMetadata.of(image).changed(intent_code=code, intent_name=name)
    return replace(image, kind=kind_of(code), source_metadata=metadata)
