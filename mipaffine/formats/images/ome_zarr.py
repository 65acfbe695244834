"""OME-Zarr's metadata, through ngff-zarr."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mipaffine._support.extras import import_extra
from mipaffine._support.types import DType
from mipaffine.errors import FormatError, warn
from mipaffine.formats.images.zarr_axes import Axes

_CREATOR = {"name": "mipaffine"}


@dataclass(frozen=True)
class Description:
    """What a resampled store inherits."""

    name: str = "image"
    version: str = "0.5"
    omero: Any = None


def read(path: Path, attributes: Mapping[str, Any]) -> tuple[Path, Axes, Description, bool]:
    """The finest level's array, its axes, and whether we wrote the store."""
    entry = attributes.get("ome", attributes)["multiscales"][0]
    multiscales = import_extra("ngff_zarr", "dask").from_ngff_zarr(str(path))
    image, metadata = multiscales.images[0], multiscales.metadata

    def by_axis(values: Any) -> dict[str, Any]:
        return {dim.lower(): value for dim, value in (values or {}).items()}

    dims = [dim.lower() for dim in image.dims]
    scale, translation = by_axis(image.scale), by_axis(image.translation)
    steps = entry.get("coordinateTransformations") or []  # of all levels; ngff-zarr leaves them out
    if steps and "coordinateSystems" in entry:
        warn(f"{path}: reading the image in its own coordinate system. To move it to another, give that with -t.")
        steps = []
    for step in steps:
        if step["type"] == "scale":
            for dim, factor in zip(dims, step["scale"], strict=True):
                scale[dim], translation[dim] = scale[dim] * factor, translation[dim] * factor
        elif step["type"] == "translation":
            translation = {dim: translation[dim] + shift for dim, shift in zip(dims, step["translation"], strict=True)}
        elif step["type"] != "identity":
            raise FormatError(
                f"{path}: the image has a transformation of type {step['type']!r}, and only scale and translation are "
                "read. Remove it, and give it with -t."
            )
    orientations = {dim: str(side.value) for dim, side in by_axis(image.axes_orientations).items() if side}
    version = "0.4" if (path / ".zgroup").exists() else "0.5"
    ours = attributes.get("_creator") == _CREATOR
    axes = Axes(dims, scale, translation, by_axis(image.axes_units), orientations)
    return path / metadata.datasets[0].path, axes, Description(image.name, version, metadata.omero), ours


def report_labels(path: Path) -> None:
    if (path / "labels").is_dir():
        warn(
            f"{path}: its labels are not moved with it. Resample each folder in {path / 'labels'} with --interp label."
        )


def create(path: Path, axes: Axes, about: Description, shape: list[int], chunks: list[int], dtype: DType) -> Path:
    """An empty store of one level. Returns the array's path."""
    ngff, lazy = import_extra("ngff_zarr", "dask"), import_extra("dask.array", "dask")
    sides = {
        dim: ngff.AnatomicalOrientation(ngff.AnatomicalOrientationValues(side))
        for dim, side in axes.orientations.items()
    }
    data = lazy.empty(shape, dtype=dtype, chunks=chunks)
    image = ngff.NgffImage(data, axes.dims, axes.scale, axes.translation, about.name, axes.units or None, sides or None)
    levels = ngff.to_multiscales(image, [], chunks=tuple(chunks), cache=False, axis_order="preserve")
    levels.metadata, levels.method = replace(levels.metadata, omero=about.omero), None
    levels.root_attributes = {"_creator": _CREATOR}
    ngff.to_ngff_zarr(str(path), levels, version=about.version, metadata_only=True)
    return path / str(levels.metadata.datasets[0].path)
