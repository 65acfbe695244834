"""Zarr arrays and OME-Zarr images, a box at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mipaffine._support.extras import import_extra
from mipaffine._support.interrupts import holding_signals, stop_if_abandoned
from mipaffine._support.memory import require_memory
from mipaffine._support.records import record
from mipaffine._support.types import Array, Box, DType, Shape3
from mipaffine.errors import FormatError, warn
from mipaffine.formats.images import ZARR, ImageFormat
from mipaffine.formats.images.header_fields import SourceMetadata, VoxelKind
from mipaffine.formats.images.image import UNSCALED, Image, Scaling, damaged, read_region, usable_type
from mipaffine.formats.images.zarr import levels, ome
from mipaffine.formats.images.zarr.ome import GEOMETRY, ORDER, Axes, axes_of, calling_zarr
from mipaffine.geometry.boxes import covering_block, tiles_under, whole, within
from mipaffine.geometry.grid import LONGEST_AXIS

_CHUNK_VOXELS = 2**21
_LEAST_READ = 128  # along each axis; every call to zarr has a price


@record
class ZarrMetadata(SourceMetadata):
    """What an image that came from a store hands on to the next."""

    axes: Axes
    description: ome.Description | None
    """None for a plain array."""

    def lost_in(self, format: ImageFormat) -> str:
        if format is ZARR or self.description is None:
            return ""
        return " and ".join(f"its {key!r}" for key in self.description.kept)


@record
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

    @property
    def shape(self) -> Shape3:
        sizes = dict(zip(self.dims, self.array.shape, strict=True))
        return sizes["x"], sizes["y"], sizes.get("z", 1)

    def read(self, volume: int, box: Box, into: Array) -> None:
        # zarr would hold many decoded chunks at once.
        for part in tiles_under(box, [-(-_LEAST_READ // size) * size for size in self.chunk]):
            selection = self._selection(volume, part)
            with calling_zarr(self.name):
                values = self.array[selection]
            self._in_store_order(into[within(part, box)])[...] = values

    def write(self, volume: int, box: Box, values: Array) -> None:
        if not Path(self.name).is_dir():  # the job was given up; zarr would make the folder again
            raise FileNotFoundError(self.name)
        for part in tiles_under(box, self.chunk):
            piece = self.scaling.apply(values[within(part, box)])
            stop_if_abandoned()
            with holding_signals():  # zarr's own thread would go on writing after the clean-up
                self.array[self._selection(volume, part)] = self._in_store_order(piece)

    def _selection(self, volume: int, box: Box) -> tuple[slice | int, ...]:
        indices: dict[str, slice | int] = dict(zip("xyzct", (*box, *divmod(volume, self.times)), strict=True))
        return tuple(indices[dim] for dim in self.dims)

    def _in_store_order(self, values: Array) -> Array:
        spatial = values if "z" in self.dims else values[:, :, 0]
        return spatial.transpose(["xyz".index(dim) for dim in self.dims if dim in "xyz"])


def read(path: Path, header_only: bool) -> Image:
    name = str(path)
    array, metadata, is_ours = _open(path)
    axes = metadata.axes
    with calling_zarr(name):
        chunks = array.chunks
        stored = np.dtype(array.dtype)
    if not all(0 < length <= LONGEST_AXIS for length in chunks):
        raise damaged(name, f"its chunks are {chunks}")
    grid, extra_shape = axes.layout(name, array.shape, is_ours)
    if not header_only and (path / "labels").is_dir():
        warn(f"{path}: its labels are not moved with it. Resample each folder in {path / 'labels'} too.")
    dtype = usable_type(name, stored)
    regions = ZarrRegions(name, array, [*axes.dims], (*extra_shape, 1)[0])

    def volumes() -> Iterator[Array]:
        require_memory(
            image.volume_bytes, f"{name}: one volume", "Resample it to a .zarr or .nii, which goes by blocks."
        )
        for index in range(image.volume_count):
            yield read_region(regions, index, whole(grid.shape), dtype)

    is_labels = metadata.description is not None and "image-label" in metadata.description.kept
    image = Image(
        name,
        ZARR.name if metadata.description else "Zarr",
        grid,
        extra_shape,
        dtype,
        volumes,
        path=path,
        kind=VoxelKind.LABELS if is_labels else VoxelKind.VALUES,
        time=axes.timing(name),
        unit=axes.length_unit(name),
        space=axes.space,
        source_metadata=metadata,
        regions=regions,
        is_chunked=True,
    )
    return image


def _open(path: Path) -> tuple[Any, ZarrMetadata, bool]:
    """The finest level's array, what the store says of it, and whether that follows our own convention."""
    zarr = import_extra("zarr", "dask")
    with calling_zarr(path):
        node = zarr.open(path.absolute(), mode="r")
        attributes = dict(node.attrs)
    if isinstance(node, zarr.Array):
        return node, ZarrMetadata(_plain_axes(path, node), None), True
    described = attributes.get("ome", attributes)
    if not isinstance(described, Mapping) or "multiscales" not in described:
        with calling_zarr(path):
            members = sorted(node.keys())
        held = ", ".join(members[:5]) or "nothing"
        raise FormatError(f"{path}: this Zarr group is no image. Give the path of one inside it; it holds {held}.")
    level, axes, description, is_ours = ome.read(path, attributes)
    with calling_zarr(path):
        array = zarr.open_array(level.absolute(), mode="r")
    return array, ZarrMetadata(axes, description), is_ours


def _kept(image: Image) -> ZarrMetadata | None:
    return image.source_metadata if isinstance(image.source_metadata, ZarrMetadata) else None


def check(image: Image, path: Path) -> Axes:
    import_extra("zarr", "dask")
    kept = _kept(image)
    return axes_of(image, str(path), kept.axes if kept else None)


def write(image: Image, path: Path, threads: int) -> None:
    regions = create(image, path.absolute(), covering_block(image.grid.shape))
    for index, volume in enumerate(image.volumes()):
        regions.write(index, whole(image.grid.shape), volume)


def create(image: Image, path: Path, block: tuple[int, ...]) -> ZarrRegions:
    """An empty store in which each `block` covers whole chunks."""
    zarr = import_extra("zarr", "dask")
    axes = check(image, path)
    chunk = list(block)
    while np.prod(np.minimum(chunk, image.grid.shape)) > _CHUNK_VOXELS and max(chunk) % 2 == 0:
        chunk[int(np.argmax(chunk))] //= 2
    sizes = dict(zip("xyztc", (*image.grid.shape, *image.extra_shape, 1, 1), strict=False))
    steps = dict(zip("xyz", chunk, strict=True))
    shape = [sizes[dim] for dim in axes.dims]
    chunks = [min(steps.get(dim, 1), sizes[dim]) for dim in axes.dims]
    dtype: DType = image.dtype if image.scaling == UNSCALED else np.result_type(image.dtype, np.float32)

    kept = _kept(image)
    description = kept.description if kept else ome.Description()
    if description or axes.orientations or path.name.lower().endswith(".ome.zarr"):
        about = description or ome.Description()
        if about.others:
            others = ", ".join(about.others)[:200]
            warn(f"{path.name}: dropped the attributes {others}, which may describe the old grid.")
        with holding_signals():
            array = levels.create(path, axes, about, shape, chunks, dtype, image.is_labels)
    else:
        options = {"dimension_names": axes.dims, "attributes": {GEOMETRY: axes.transformations()}}
        with holding_signals():
            array = zarr.create_array(path, shape=shape, chunks=chunks, dtype=dtype, **options)
    return ZarrRegions(str(path), array, [*axes.dims], sizes["t"], image.scaling)


def as_ome(image: Image) -> Image:
    """So that it is written as OME-Zarr, though it came from a plain array."""
    kept = _kept(image)
    if kept is None or kept.description:
        return image
    return replace(image, source_metadata=replace(kept, description=ome.Description()))


def add_level(last: ZarrRegions, shape: Shape3, factors: Shape3, chunk: Shape3, method: str) -> ZarrRegions:
    """An empty level after the `last`, each of whose voxels covers `factors` of that one's."""

    def in_order(spatial: Shape3, others: Sequence[int]) -> list[int]:
        by_dim = dict(zip(last.dims, others, strict=True)) | dict(zip("xyz", spatial, strict=True))
        return [by_dim[dim] for dim in last.dims]

    ones = [1] * len(last.dims)
    layout = in_order(factors, ones), in_order(shape, last.array.shape), in_order(chunk, ones)
    with holding_signals():
        array = levels.add_level(Path(last.name), *layout, last.array.dtype, method)
    return replace(last, array=array, scaling=UNSCALED)


def _plain_axes(path: Path, array: Any) -> Axes:
    """By their names if they have any, or else the last of t, c, z, y, x; four axes are t, z, y, x."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    unnamed = ("t", "z", "y", "x") if array.ndim == 4 else ORDER[-array.ndim :]
    if names and not isinstance(names, list | tuple):
        raise damaged(path, "the names of its dimensions are not a list")
    dims = [str(name).lower() for name in (names if names and any(names) else unnamed)]
    return Axes(dims, *ome.scale_and_translation(path, ome.transformations_in(path, array.attrs), dims))
