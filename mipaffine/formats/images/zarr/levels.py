"""Create an OME-Zarr image's group and its levels."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mipaffine._support.extras import import_extra
from mipaffine._support.types import DType
from mipaffine.formats.images.zarr.ome import CREATOR, GEOMETRY, TYPES, Axes, Description


def _level_name(number: int) -> str:
    return f"scale{number}/image"


def create(
    path: Path, axes: Axes, about: Description, shape: list[int], chunks: list[int], dtype: DType, is_labels: bool
) -> Any:
    """An empty store of one level. Returns its array."""
    names = [about.axis_names.get(dim, dim) for dim in axes.dims]
    names = names if len(set(names)) == len(names) else list(axes.dims)
    described = [
        {"name": name, "type": TYPES[dim]}
        | ({"unit": axes.units[dim]} if axes.units.get(dim) else {})
        | ({"orientation": {"type": "anatomical", "value": side}} if (side := axes.orientations.get(dim)) else {})
        for name, dim in zip(names, axes.dims, strict=True)
    ]
    level = {"path": _level_name(0), GEOMETRY: axes.transformations()}
    entry = {"name": about.name, "axes": described, "datasets": [level]}
    kept = _still_true(about.kept, dict(zip(axes.dims, shape, strict=True)), is_labels and dtype.kind in "iu")
    if about.version == "0.4":
        attributes = {"multiscales": [entry | {"version": "0.4"}], **kept}
    else:
        attributes = {"ome": {"version": "0.5", "multiscales": [entry], **kept}}
    zarr_format = 2 if about.version == "0.4" else 3
    zarr = import_extra("zarr", "dask")
    zarr.create_group(path, zarr_format=zarr_format, attributes=attributes | {"_creator": CREATOR})
    return _create_level(path / _level_name(0), zarr_format, names, shape, chunks, dtype)


def add_level(path: Path, factors: list[int], shape: list[int], chunks: list[int], dtype: DType, method: str) -> Any:
    """To a store that `create` made. Each voxel covers `factors` of the last level's. Returns its empty array."""
    group = import_extra("zarr", "dask").open_group(path, mode="r+")
    attributes = copy.deepcopy(dict(group.attrs))
    (entry,) = attributes.get("ome", attributes)["multiscales"]
    scale, translation = (np.array(step[step["type"]]) for step in entry["datasets"][-1][GEOMETRY])
    # The first voxel's centre lies midway between those that it covers.
    terms = {"scale": scale * factors, "translation": translation + scale * (np.array(factors) - 1) / 2}
    name = _level_name(len(entry["datasets"]))
    steps = [{"type": kind, kind: numbers.tolist()} for kind, numbers in terms.items()]
    entry["datasets"].append({"path": name, GEOMETRY: steps})
    entry["type"] = method
    group.attrs.put(attributes)
    names = [axis["name"] for axis in entry["axes"]]
    return _create_level(path / name, group.metadata.zarr_format, names, shape, chunks, dtype)


def _create_level(
    path: Path, zarr_format: int, names: list[str], shape: list[int], chunks: list[int], dtype: DType
) -> Any:
    zarr = import_extra("zarr", "dask")
    options: dict[str, Any] = {"dimension_names": names}
    if zarr_format == 2:
        options = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    zarr.create_group(path.parent, zarr_format=zarr_format)  # zarr makes an implicit parent with a hard link
    return zarr.create_array(
        path, shape=shape, chunks=chunks, dtype=dtype, fill_value=0, zarr_format=zarr_format, **options
    )


def _still_true(before: Mapping[str, Any], sizes: dict[str, int], is_labels: bool) -> dict[str, Any]:
    kept = copy.deepcopy(dict(before))
    if is_labels:
        kept.setdefault("image-label", {}).pop("source", None)  # the image that it lay on has not moved
    else:
        kept.pop("image-label", None)
    defaults = kept.get("omero", {}).get("rdefs")
    for key, dim in (("defaultZ", "z"), ("defaultT", "t")) if isinstance(defaults, dict) else ():
        if isinstance(defaults.get(key), int) and defaults[key] >= sizes.get(dim, 1):
            defaults[key] = sizes.get(dim, 1) // 2
    return kept
