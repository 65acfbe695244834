"""Which files in a Zarr folder are its image. Others keep their own there: labels, tables, notes."""

import json
import re
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

from mipaffine.formats.atomic import contents

_METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")
_CHUNKS = re.compile(r"(c|[0-9]+)(\.[0-9]+)*")
_MALFORMED = (OSError, ValueError, AttributeError, TypeError, LookupError)


def holds_one_image(folder: Path) -> bool:
    """An array or an OME-Zarr image; not a group of other things."""
    metadata = _metadata(folder)
    return "shape" in metadata or "multiscales" in metadata


def image_members(folder: Path) -> list[Path]:
    """The metadata, with an array's chunks or an OME-Zarr image's levels."""
    metadata = _metadata(folder)
    names = set(_METADATA)
    with suppress(*_MALFORMED):
        for image in metadata["multiscales"]:
            names.update(PurePosixPath(level["path"]).parts[0] for level in image["datasets"])
    is_array = "shape" in metadata
    return [path for path in contents(folder) if path.name in names or (is_array and _CHUNKS.fullmatch(path.name))]


def _metadata(folder: Path) -> dict[str, Any]:
    """An array's, or else a group's OME attributes. This needs no zarr, and takes a damaged store for none."""
    for name in ("zarr.json", ".zarray", ".zattrs"):
        with suppress(*_MALFORMED):
            metadata = json.loads((folder / name).read_bytes())
            attributes = metadata.get("attributes", metadata)
            return dict(metadata if "shape" in metadata else attributes.get("ome", attributes))
    return {}
