"""What `mipaffine info` says about a file."""

from pathlib import Path
from typing import Any

import numpy as np

from mipaffine.formats.images import looks_like_image, open_image
from mipaffine.formats.transforms import mtx, open_transform

_OBLIQUE_DEGREES = 0.01


def describe(path: Path) -> dict[str, Any]:
    if not looks_like_image(path) and path.suffix.lower() == ".mtx":
        return _describe_transform(path)
    return _describe_image(path)


def _describe_image(path: Path) -> dict[str, Any]:
    """Reads every voxel, so a damaged file is reported."""
    from mipaffine.formats.images.nifti_header import seconds_per_unit
    from mipaffine.storage import value_ranges

    image = open_image(path)
    grid, header = image.grid, image.header
    affine = np.asarray(grid.affine)
    tilt = np.degrees(np.arccos(np.minimum(np.abs(affine[:3, :3] / grid.spacing).max(axis=0), 1))).max()
    ranges = value_ranges(image)
    facts = {
        "format": image.format,
        "shape": list(image.shape),
        "dtype": "".join(image.dtype.names or image.dtype.name),
        "scaling": list(image.scaling),
        "range": [min(least for least, _ in ranges), max(most for _, most in ranges)],
        "spacing_mm": grid.spacing[: grid.ndim].tolist(),
        "orientation": grid.axis_codes,
        "oblique_degrees": float(tilt) if tilt > _OBLIQUE_DEGREES else 0.0,
        "center_ras_mm": grid.center.tolist(),
        "affine_ras_mm": affine.tolist(),
    }
    if image.frames and (seconds := seconds_per_unit(header)):
        facts["tr_seconds"] = float(header["pixdim"][4]) * seconds
    if image.format.startswith("NIfTI"):
        facts |= {form: header.get_value_label(f"{form}_code") for form in ("sform", "qform")}
        facts["intent"] = header.get_intent()[0]
    if description := header["descrip"].item().decode(errors="replace"):
        facts["description"] = description
    return facts


def _describe_transform(path: Path) -> dict[str, Any]:
    file = open_transform(path, None)
    entries = mtx.parse(file.source)
    facts = {
        "format": file.format,
        "matrices": len(entries),
        "first_in_mipav_frame": np.asarray(entries[0].matrix).tolist(),
    }
    return facts | (vars(entries[0].settings) if entries[0].settings else {})
