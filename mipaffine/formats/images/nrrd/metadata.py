"""What an NRRD file hands on to the next, and the keys in which 3D Slicer keeps its segments."""

import re
from collections.abc import Mapping
from dataclasses import field
from pathlib import Path
from typing import Self

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Array, Floats
from mipaffine.formats.images import NRRD, ImageFormat
from mipaffine.formats.images.header_fields import SourceMetadata, keys_in_words
from mipaffine.formats.images.image import Image

LPS = "left-posterior-superior"
RAS = "right-anterior-superior"
SIGNS = {RAS: (1, 1, 1), "left-anterior-superior": (-1, 1, 1), LPS: (-1, -1, 1)}
"""From each space to RAS."""

_SEGMENT_KEY = re.compile(r"Segment([0-9]{1,6})_(?:ID|Name|LabelValue|Extent)")
_EMPTY_EXTENT = "0 -1 0 -1 0 -1"


@record
class NrrdMetadata(SourceMetadata):
    space: str = LPS
    unit: str | None = None
    millimetres: float = 1.0
    """For that unit."""
    kind: str | None = None
    """Of the axis that holds components, or of one that holds a list."""
    list_comes_first: bool = False
    measurement_frame: Floats | None = None
    """Its columns are the axes of the components, in `space`."""
    pairs: dict[str, str] = field(default_factory=dict)
    sample_units: str | None = None
    is_oriented: bool = True
    """Whether the file named its space."""
    displaced: SourceMetadata | None = None
    """Another format's, for an image that did not come from NRRD."""

    @classmethod
    def of(cls, image: Image) -> Self:
        """For an image of another format, that of a plain LPS file."""
        kept = image.source_metadata
        return kept if isinstance(kept, cls) else cls(displaced=kept)

    @property
    def is_from_a_file(self) -> bool:
        return self.displaced is None

    def lost_in(self, format: ImageFormat) -> str:
        if self.displaced:
            return self.displaced.lost_in(format)
        return "" if format is NRRD else keys_in_words(self.pairs)

    def components_to_ras(self) -> Floats:
        frame = np.eye(3) if self.measurement_frame is None else self.measurement_frame
        return np.asarray(np.diag(SIGNS[self.space]) @ frame)


def segment_numbers(pairs: Mapping[str, str]) -> list[str]:
    return list({match[1]: None for key in pairs if (match := _SEGMENT_KEY.fullmatch(key))})


def is_segmentation(pairs: Mapping[str, str], path: Path) -> bool:
    is_fractional = any(
        "Fractional" in pairs.get(f"Segmentation_{key}Representation", "") for key in ("Source", "Master")
    )
    return not is_fractional and (
        bool(segment_numbers(pairs)) or path.name.lower().endswith((".seg.nrrd", ".seg.nhdr"))
    )


def with_segment_extents(pairs: dict[str, str], labels: Array) -> dict[str, str]:
    """Slicer crops each segment to its extent. `labels` has its layers, if any, on the fourth axis."""
    numbers = segment_numbers(pairs)
    if not numbers:
        return pairs
    pairs = dict(pairs)
    layers = labels.reshape(*labels.shape[:3], -1)
    for number in numbers:
        value = pairs.get(f"Segment{number}_LabelValue", "").strip()
        layer = pairs.get(f"Segment{number}_Layer", number).strip()  # older files have a layer for each segment
        voxels = layers[..., min(int(layer) if layer.isdecimal() else 0, layers.shape[3] - 1)]
        is_number = re.fullmatch(r"-?[0-9]{1,18}", value) and not labels.dtype.names
        pairs[f"Segment{number}_Extent"] = _extent(
            voxels == int(value) if is_number else voxels != np.zeros((), voxels.dtype)
        )
    if "Segmentation_ReferenceImageExtentOffset" in pairs:
        pairs["Segmentation_ReferenceImageExtentOffset"] = "0 0 0"
    if parameters := pairs.get("Segmentation_ConversionParameters"):  # without a geometry, Slicer takes the file's
        pairs["Segmentation_ConversionParameters"] = re.sub(r"(Reference image geometry\|)[^|&]*", r"\1", parameters)
    return pairs


def _extent(inside: Array) -> str:
    slices = np.flatnonzero(inside.any(axis=(0, 1)))
    if not len(slices):
        return _EMPTY_EXTENT
    plane = np.asarray(inside[:, :, slices[0] : slices[-1] + 1].any(axis=2))
    hits = np.flatnonzero(plane.any(axis=1)), np.flatnonzero(plane.any(axis=0)), slices
    return " ".join(f"{indices[0]} {indices[-1]}" for indices in hits)
