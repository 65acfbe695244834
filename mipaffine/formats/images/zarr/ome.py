"""OME-Zarr's metadata. ngff-zarr would rename, reorder or drop too much of it, so it reads only other versions."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mipaffine._support.extras import import_extra
from mipaffine._support.types import DType
from mipaffine.errors import FormatError, warn
from mipaffine.formats.images.zarr.axes import Axes

_CREATOR = {"name": "mipaffine"}
_LEVEL = "scale0/image"
_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_KEPT = ("omero", "image-label")
_KNOWN = ("multiscales", "version", "ome", "_creator", *_KEPT)


@dataclass(frozen=True)
class Description:
    """What a resampled store inherits."""

    name: str = "image"
    version: str = "0.5"
    axis_names: Mapping[str, str] = field(default_factory=dict)
    """The store's own for t, c, z, y and x."""
    kept: Mapping[str, Any] = field(default_factory=dict)
    """Channel settings, and labels' colours and properties."""
    others: Sequence[str] = ()
    """The names of attributes that we do not know."""


def read(path: Path, attributes: Mapping[str, Any]) -> tuple[Path, Axes, Description, bool]:
    """The finest level's array, its axes, and whether we wrote the store."""
    ome = attributes.get("ome", attributes)
    entry = ome["multiscales"][0]
    if len(ome["multiscales"]) > 1:
        warn(f"{path}: it has {len(ome['multiscales'])} multiscales, and only the first is read.")
    is_typed = "coordinateSystems" not in entry and all(isinstance(axis, Mapping) for axis in entry.get("axes", [0]))
    level, axes, names = _typed(path, entry) if is_typed else _through_ngff_zarr(path, entry)
    if ".." in Path(level).parts or Path(level).is_absolute():
        raise FormatError(f"{path}: the path of its first dataset, {level[:80]!r}, leads out of the store. Correct it.")
    kept = {key: ome[key] for key in _KEPT if isinstance(ome.get(key), Mapping)}
    others = [key for key in {*attributes, *ome} if key not in _KNOWN]
    version = "0.4" if (path / ".zgroup").exists() else "0.5"
    description = Description(str(entry.get("name") or "image"), version, names, kept, sorted(others))
    return path / level, axes, description, attributes.get("_creator") == _CREATOR


def _typed(path: Path, entry: Mapping[str, Any]) -> tuple[str, Axes, dict[str, str]]:
    dims, dataset = _dims(path, entry["axes"]), entry["datasets"][0]
    scale, translation = dict.fromkeys(dims, 1.0), dict.fromkeys(dims, 0.0)
    for step in (*dataset["coordinateTransformations"], *(entry.get("coordinateTransformations") or ())):
        kind = step["type"]
        if kind != "identity" and (kind not in ("scale", "translation") or kind not in step):
            what = (
                f"a {kind} that is given by its 'path'" if "path" in step else f"a transformation of type {kind!r:.40}"
            )
            raise FormatError(
                f"{path}: the image has {what}, and only scale and translation are read. "
                "Remove it, and give it with -t."
            )
        for dim, number in zip(dims, map(float, step[kind]), strict=True) if kind != "identity" else ():
            if kind == "scale":
                scale[dim], translation[dim] = scale[dim] * number, translation[dim] * number
            else:
                translation[dim] += number
    by_dim = dict(zip(dims, entry["axes"], strict=True))
    units = {dim: str(axis["unit"]) for dim, axis in by_dim.items() if axis.get("unit")}
    sides = {dim: str(axis["orientation"]["value"]) for dim, axis in by_dim.items() if axis.get("orientation")}
    names = {dim: str(axis["name"]) for dim, axis in by_dim.items()}
    return str(dataset["path"]), Axes(dims, scale, translation, units, sides), names


def _dims(path: Path, axes: Sequence[Mapping[str, Any]]) -> list[str]:
    """An axis's type says what it is. Those in space keep x, y and z if they have them, or else end in x."""
    names = [str(axis["name"]).lower() for axis in axes]
    types = [axis.get("type") or _TYPES.get(name, "channel") for axis, name in zip(axes, names, strict=True)]
    spatial = [name for name, kind in zip(names, types, strict=True) if kind == "space"]
    letters = list("zyx"[3 - len(spatial) :])
    in_space = iter(spatial if sorted(spatial) == sorted(letters) else letters)
    dims = [next(in_space, "") if kind == "space" else "t" if kind == "time" else "c" for kind in types]
    if len(spatial) not in (2, 3) or len(set(dims)) < len(dims):
        raise FormatError(
            f"{path}: its axes are of the types {', '.join(map(str, types))[:200]}. Two or three in space, one of time "
            "and one other are supported."
        )
    if len(spatial) == 2 and "z" in spatial:
        warn(f"{path}: its plane of {' and '.join(spatial)} is taken as y and x.")
    return dims


def _through_ngff_zarr(path: Path, entry: Mapping[str, Any]) -> tuple[str, Axes, dict[str, str]]:
    multiscales = import_extra("ngff_zarr", "dask").from_ngff_zarr(str(path))
    image = multiscales.images[0]
    if entry.get("coordinateTransformations"):
        warn(f"{path}: reading the image in its own coordinate system. To move it to another, give that with -t.")

    def by_axis(values: Any) -> dict[str, Any]:
        return {dim.lower(): value for dim, value in (values or {}).items()}

    sides = {dim: str(side.value) for dim, side in by_axis(image.axes_orientations).items() if side}
    dims = [dim.lower() for dim in image.dims]
    axes = Axes(dims, by_axis(image.scale), by_axis(image.translation), by_axis(image.axes_units), sides)
    return str(multiscales.metadata.datasets[0].path), axes, {}


def report_labels(path: Path) -> None:
    if (path / "labels").is_dir():
        warn(f"{path}: its labels are not moved with it. Resample each folder in {path / 'labels'} too.")


def create(
    path: Path, axes: Axes, about: Description, shape: list[int], chunks: list[int], dtype: DType, is_labels: bool
) -> Any:
    """An empty store of one level. Returns its array."""
    names = [about.axis_names.get(dim, dim) for dim in axes.dims]
    names = names if len(set(names)) == len(names) else list(axes.dims)
    described = [
        {"name": name, "type": _TYPES[dim]}
        | ({"unit": axes.units[dim]} if axes.units.get(dim) else {})
        | ({"orientation": {"type": "anatomical", "value": side}} if (side := axes.orientations.get(dim)) else {})
        for name, dim in zip(names, axes.dims, strict=True)
    ]
    level = {"path": _LEVEL, "coordinateTransformations": axes.transformations()}
    entry = {"name": about.name, "axes": described, "datasets": [level]}
    kept = _still_true(about.kept, dict(zip(axes.dims, shape, strict=True)), is_labels and dtype.kind in "iu")
    zarr = import_extra("zarr", "dask")
    if about.version == "0.4":
        attributes = {"multiscales": [entry | {"version": "0.4"}], **kept}
        options: dict[str, Any] = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    else:
        attributes = {"ome": {"version": "0.5", "multiscales": [entry], **kept}}
        options = {"dimension_names": names}
    group = zarr.open_group(path, mode="a", zarr_format=2 if about.version == "0.4" else 3)
    group.attrs.update(attributes | {"_creator": _CREATOR})
    return group.create_array(_LEVEL, shape=shape, chunks=chunks, dtype=dtype, fill_value=0, **options)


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
