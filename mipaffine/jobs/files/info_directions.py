"""What `mipaffine info` says of gradient tables, surfaces and tracts."""

from pathlib import Path
from typing import Any

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.formats.gradients.table import ENDINGS, read_mrtrix, read_numbers
from mipaffine.formats.images.registry import open_header
from mipaffine.formats.surfaces.registry import read_surface
from mipaffine.formats.tracts.tracts import module_for

_SHELL_WIDTH = 80  # s/mm²


def describe_table(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".b":
        return {"format": "MRtrix gradients, in world RAS", **shells_of(read_mrtrix(path).b_values)}
    rows = read_numbers(path)
    if path.suffix.lower() in ENDINGS[".bval"]:
        return {"format": "FSL b-values", **shells_of(rows.ravel())}
    vectors = rows.T if len(rows) == 3 else rows
    return {
        "format": "FSL gradients, along the voxel axes",
        "volumes": len(vectors),
        "zero": int(np.sum(~vectors.any(axis=1))),
    }


def shells_of(b_values: Floats) -> dict[str, Any]:
    ordered = np.sort(b_values)
    shells = np.split(ordered, np.flatnonzero(np.diff(ordered) > _SHELL_WIDTH) + 1)
    return {
        "volumes": len(b_values),
        "shells_b": [round(each.mean()) for each in shells],
        "shell_sizes": list(map(len, shells)),
    }


def describe_surface(path: Path) -> dict[str, Any]:
    surface = read_surface(path, None, places=False)
    facts = {"format": surface.format, "vertices": len(surface.points), "triangles": len(surface.triangles)}
    if surface.format == "FreeSurfer":
        facts["volume_geometry"] = surface.grid is not None
    return facts | _bounds(surface.points)


def describe_tracts(path: Path, image: Path | None) -> dict[str, Any]:
    header = open_header(image)
    tracts = module_for(path).read(path, header.grid if header else None)
    count = 0
    points = 0
    ends = np.empty((0, 3))
    for batch in tracts.batches():
        count += len(batch.lengths)
        points += len(batch.points)
        both = np.concatenate([ends, batch.points])
        if len(both):
            ends = np.array([both.min(axis=0), both.max(axis=0)])
    facts = {"format": tracts.format, "streamlines": count, "points": points, "data": list(tracts.data_names)}
    if tracts.grid:
        facts |= {"shape": list(tracts.grid.shape), "orientation": tracts.grid.axis_codes}
    return facts | _bounds(ends)


def _bounds(points: Floats) -> dict[str, Any]:
    return {"bounds_ras_mm": [points.min(axis=0).tolist(), points.max(axis=0).tolist()]} if len(points) else {}
