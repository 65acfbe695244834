"""The keys of 3D Slicer's .seg.nrrd."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mipaffine._support.types import Array

_SEGMENT_KEY = re.compile(r"Segment([0-9]{1,6})_(?:ID|Name|LabelValue|Extent)")
_EMPTY_EXTENT = "0 -1 0 -1 0 -1"


def segment_numbers(pairs: Mapping[str, str]) -> list[str]:
    return list({match[1]: None for key in pairs if (match := _SEGMENT_KEY.fullmatch(key))})


def is_segmentation(pairs: Mapping[str, str], path: Path) -> bool:
    is_fractional = any(
        "Fractional" in pairs.get(f"Segmentation_{key}Representation", "") for key in ("Source", "Master")
    )
    return not is_fractional and (
        bool(segment_numbers(pairs)) or path.name.lower().endswith((".seg.nrrd", ".seg.nhdr"))
    )


def brought_up_to_date(pairs: dict[str, str], labels: Array) -> dict[str, str]:
    """Slicer crops each segment to its extent. `labels` has its layers, if any, on the fourth axis."""
    if not (numbers := segment_numbers(pairs)):
        return pairs
    pairs, layers = dict(pairs), labels.reshape(*labels.shape[:3], -1)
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
