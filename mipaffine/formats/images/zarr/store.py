"""Zarr arrays and OME-Zarr images, a box at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mipaffine._support.extras import import_extra
from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array, Box, DType, Shape3
from mipaffine.errors import FormatError, MipaffineError, MipaffineWarning, warn
from mipaffine.formats.images.image import UNSCALED, Image, Scaling, damaged, read_region, usable_type
from mipaffine.formats.images.zarr import ome as ome_zarr
from mipaffine.formats.images.zarr.axes import ORDER, Axes, axes_of
from mipaffine.geometry.boxes import tiles_under, whole, within
from mipaffine.geometry.grid import LONGEST_AXIS

_CHUNK_VOXELS = 2**21
_LEAST_READ = 128  # along each axis; every call to zarr has a price
_GEOMETRY = "coordinateTransformations"


@dataclass(frozen=True)
class Origin:
    """What an image that came from a store hands on to the next."""

    axes: Axes
    description: ome_zarr.Description | None
    """None for a plain array."""

    @property
    def lost(self) -> str:
        return " and ".join(f"its {key!r}" for key in self.description.kept) if self.description else ""


@dataclass(frozen=True)
class ZarrRegions:
    name: str
    array: Any
    dims: list[str]
    times: int
    scaling: Scaling = UNSCALED
    """Applied on writing, since a store has none."""

    @property
    def chunk(self) -> Shape3:
        sizes = dict(zip(self.dims, self.array.chunks, strict=True))
        return sizes["x"], sizes["y"], sizes.get("z", 1)

    def read(self, volume: int, box: Box, into: Array) -> None:
        with _reading(self.name):
            # zarr would hold many decoded chunks at once.
            for part in tiles_under(box, [-(-_LEAST_READ // size) * size for size in self.chunk]):
                self._in_store_order(into[within(part, box)])[...] = self.array[self._selection(volume, part)]

    def write(self, volume: int, box: Box, values: Array) -> None:
        if not Path(self.name).is_dir():  # the job was given up; zarr would make the folder again
            raise FileNotFoundError(self.name)
        for part in tiles_under(box, self.chunk):
            piece = self.scaling.apply(values[within(part, box)])
            self.array[self._selection(volume, part)] = self._in_store_order(piece)

    def _selection(self, volume: int, box: Box) -> tuple[Any, ...]:
        indices = dict(zip("xyzct", (*box, *divmod(volume, self.times)), strict=True))
        return tuple(indices[dim] for dim in self.dims)

    def _in_store_order(self, values: Array) -> Array:
        spatial = values if "z" in self.dims else values[:, :, 0]
        return spatial.transpose(["xyz".index(dim) for dim in self.dims if dim in "xyz"])


def read(path: Path, header_only: bool) -> Image:
    zarr, name = import_extra("zarr", "dask"), str(path)
    with _reading(name):
        node = zarr.open(path.absolute(), mode="r")
        if isinstance(node, zarr.Array):
            array, axes, description, ours = node, _plain_axes(node), None, True
        elif "multiscales" in node.attrs.get("ome", node.attrs):
            level, axes, description, ours = ome_zarr.read(path, node.attrs)
            array = zarr.open_array(level.absolute(), mode="r")
        else:
            members = ", ".join(sorted(node.keys())[:5]) or "nothing"
            raise FormatError(
                f"{path}: this Zarr group is no image. Give the path of one inside it; it holds {members}."
            )
        if not all(0 < length <= LONGEST_AXIS for length in array.chunks):
            raise damaged(name, f"its chunks are {array.chunks}")
        grid, frames, header = axes.layout(name, array.shape, ours)
    if description and "image-label" in description.kept:
        header.set_intent("label")
    if not header_only:
        ome_zarr.report_labels(path)
    dtype, regions = usable_type(name, np.dtype(array.dtype)), ZarrRegions(name, array, [*axes.dims], (*frames, 1)[0])

    def volumes() -> Iterator[Array]:
        require_memory(
            image.volume_bytes, f"{name}: one volume", "Resample it to a .zarr or .nii, which goes by blocks."
        )
        for index in range(image.volume_count):
            yield read_region(regions, index, whole(grid.shape), dtype)

    kind, origin = "OME-Zarr" if description else "Zarr", Origin(axes, description)
    image = Image(name, kind, grid, frames, dtype, header, volumes, regions=regions, origin=origin)
    return image


def check(image: Image, path: Path) -> Axes:
    import_extra("zarr", "dask")
    return axes_of(image, str(path), image.origin.axes if isinstance(image.origin, Origin) else None)


def create(image: Image, staged: Path, path: Path, block: tuple[int, ...]) -> ZarrRegions:
    """An empty store for `path`, in which each `block` covers whole chunks."""
    zarr, axes = import_extra("zarr", "dask"), check(image, path)
    chunk = list(block)
    while np.prod(np.minimum(chunk, image.grid.shape)) > _CHUNK_VOXELS and max(chunk) % 2 == 0:
        chunk[int(np.argmax(chunk))] //= 2
    sizes = dict(zip("xyztc", (*image.grid.shape, *image.extra_shape, 1, 1), strict=False))
    steps = dict(zip("xyz", chunk, strict=True))
    shape, chunks = [sizes[dim] for dim in axes.dims], [min(steps.get(dim, 1), sizes[dim]) for dim in axes.dims]
    dtype: DType = image.dtype if image.scaling == UNSCALED else np.result_type(image.dtype, np.float32)

    description = image.origin.description if isinstance(image.origin, Origin) else ome_zarr.Description()
    if description or axes.orientations or path.name.lower().endswith(".ome.zarr"):
        about = description or ome_zarr.Description()
        if about.others:
            warn(f"{path}: dropped the attributes {', '.join(about.others)[:200]}, which may describe the old grid.")
        array = ome_zarr.create(staged, axes, about, shape, chunks, dtype, image.is_labels)
    else:
        options = {"dimension_names": axes.dims, "attributes": {_GEOMETRY: axes.transformations()}}
        array = zarr.create_array(staged, shape=shape, chunks=chunks, dtype=dtype, **options)
    return ZarrRegions(str(staged), array, [*axes.dims], sizes["t"], image.scaling)


def _plain_axes(array: Any) -> Axes:
    """By their names if they have any, or else the last of t, c, z, y, x; four axes are t, z, y, x."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    unnamed = ("t", "z", "y", "x") if array.ndim == 4 else ORDER[-array.ndim :]
    dims = [str(name).lower() for name in (names if names and any(names) else unnamed)]
    terms = {step["type"]: dict(zip(dims, step[step["type"]], strict=True)) for step in array.attrs.get(_GEOMETRY, [])}
    return Axes(dims, **terms)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (MipaffineError, MipaffineWarning, MemoryError):
        raise
    except Exception as error:  # each codec and parser has errors of its own
        raise damaged(name, f"it lacks {error}" if isinstance(error, KeyError) else error) from None
