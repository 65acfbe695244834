"""The further keys of an MRtrix header, and which of them stay true of a result."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Floats
from mipaffine.errors import FormatError
from mipaffine.formats.images import MRTRIX, ImageFormat
from mipaffine.formats.images.header_fields import NoMetadata, SourceMetadata, Timing, keys_in_words
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.mrtrix.file import numbers_in

COMMENTS = "comments"
HISTORY = "command_history"
GRADIENTS = "dw_scheme"

_PHASE_TABLE = "pe_scheme"
_SLICE_AXIS = "SliceEncodingDirection"
_SLICE_TIMES = "SliceTiming"
_NAME_AN_AXIS = ("PhaseEncodingDirection", _SLICE_AXIS)
_OF_THE_VOXEL_AXES = (*_NAME_AN_AXIS, _PHASE_TABLE, _SLICE_TIMES, "TotalReadoutTime")
_OF_THE_WORLD = ("linear1", "linear2", "directions")
_OF_THE_TIME_AXIS = (_PHASE_TABLE, _SLICE_TIMES, "RepetitionTime")
_AXIS_NAME = re.compile(r"([ijk])(-?)")
_SAME_PLACE = 1e-6  # mm; a reordering leaves only rounding


@record
class MrtrixMetadata(SourceMetadata):
    keys: Mapping[str, list[str]]
    """Each with its lines. Those that name a voxel axis mean the axes of `affine`."""
    affine: Floats
    """Of the grid that the keys describe."""
    time: Timing
    volume_count: int
    is_resampled: bool = False
    is_retimed: bool = False

    def lost_in(self, format: ImageFormat) -> str:
        if format in MRTRIX:
            return ""
        return keys_in_words([key for key in self.keys if key not in (COMMENTS, HISTORY)])

    def resampled(self) -> MrtrixMetadata:
        return replace(self, is_resampled=True)

    def reordered(self, pull: Floats, shape: tuple[int, ...]) -> MrtrixMetadata:
        return replace(self, keys=along_new_axes(self.keys, pull), affine=self.affine @ pull, is_resampled=False)

    def retimed(self, scale: float) -> MrtrixMetadata:
        return replace(self, is_retimed=scale != 1)

    def for_a_mask(self) -> SourceMetadata:
        return NoMetadata()

    def outdated_in(self, result: Image) -> list[str]:
        """The keys that are not true of it."""
        outdated: set[str] = set()
        if self.is_resampled:
            outdated.update(_OF_THE_VOXEL_AXES, _OF_THE_WORLD)
        if not np.allclose(result.grid.affine, self.affine, rtol=0, atol=_SAME_PLACE):
            outdated.update(_OF_THE_WORLD)
        if self.is_retimed or result.time != self.time or result.volume_count != self.volume_count:
            outdated.update(_OF_THE_TIME_AXIS)
        return [key for key in self.keys if key in outdated]


def keys_of(image: Image) -> Mapping[str, list[str]]:
    """The lines of each further key of an MRtrix image, such as `linear1`. Empty for another format."""
    metadata = image.source_metadata
    return metadata.keys if isinstance(metadata, MrtrixMetadata) else {}


def along_new_axes(keys: Mapping[str, list[str]], pull: Floats) -> dict[str, list[str]]:
    """For the same voxels in another order. `pull` takes new indices to old ones."""
    keys = dict(keys)
    old_to_new = np.rint(np.asarray(pull)[:3, :3]).T
    if _SLICE_TIMES in keys:
        keys.setdefault(_SLICE_AXIS, ["k"])  # BIDS's default. A minus sign there reverses the list of times.
    for key in _NAME_AN_AXIS:
        if key in keys:
            keys[key] = [_new_axis_name(line, old_to_new) for line in keys[key]]
    if _PHASE_TABLE in keys:
        keys[_PHASE_TABLE] = [_new_phase_row(line, old_to_new) for line in keys[_PHASE_TABLE]]
    return keys


def _new_axis_name(name: str, old_to_new: Floats) -> str:
    match = _AXIS_NAME.fullmatch(name)
    if match is None:  # such as `variable`, which mrcat writes
        return name
    direction = old_to_new[:, "ijk".index(match[1])] * (-1 if match[2] else 1)
    axis = int(np.abs(direction).argmax())
    return "ijk"[axis] + ("-" if direction[axis] < 0 else "")


def _new_phase_row(line: str, old_to_new: Floats) -> str:
    """A direction along the voxel axes, and then the readout time."""
    try:
        row = np.array(numbers_in(line, "", _PHASE_TABLE))
    except FormatError:
        return line
    if len(row) < 3 or not np.isfinite(row[:3]).all():
        return line
    row[:3] = old_to_new @ row[:3] + 0.0
    return ",".join(f"{number:.15g}" for number in row)
