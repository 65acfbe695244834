"""An image as every format presents it: a header now, voxels one volume at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from nibabel.nifti1 import Nifti1Header

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array, Box, DType, Floats, Shape3
from mipaffine.errors import FormatError, MatrixError
from mipaffine.formats.dicom.identity import SeriesIdentity
from mipaffine.geometry.boxes import boxes, shape_of, slab_shape
from mipaffine.geometry.grid import LONGEST_AXIS, Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.mipav_frame import MipavFrame

RGB = np.dtype([(name, "u1") for name in "RGB"])
RGBA = np.dtype([(name, "u1") for name in "RGBA"])

_STAND_IN_TYPES = {"bool": "uint8", "float16": "float32"}
_LABEL_INTENTS = (1002, 1003)
_PIECE_VOXELS = 2**21


class Scaling(NamedTuple):
    """Value = stored number * slope + intercept."""

    slope: float = 1.0
    intercept: float = 0.0

    def apply(self, stored: Array) -> Array:
        if self == UNSCALED:
            return stored
        values = stored.astype(np.result_type(stored.dtype, np.float64))
        values *= self.slope
        values += self.intercept * (1 + 1j) if values.dtype.kind == "c" else self.intercept
        return values


UNSCALED = Scaling()


class Regions(Protocol):
    """Any box of any volume, on its own. It can be sent to a cluster's workers."""

    @property
    def chunk(self) -> Shape3:
        """The least that is read or written."""

    def read(self, volume: int, box: Box, into: Array) -> None: ...

    def write(self, volume: int, box: Box, values: Array) -> None: ...


class UnevenSlices(NamedTuple):
    """The slices as they were stored, for an image whose grid and volumes are evened out."""

    levels: Floats
    """Each one's place among the grid's slices."""
    volumes: Callable[[], Iterator[Array]]


@dataclass(frozen=True)
class Image:
    name: str
    """For messages."""
    format: str
    grid: Grid
    extra_shape: tuple[int, ...]
    """The lengths of the axes after the spatial ones."""
    dtype: DType
    """The stored type, in the machine's byte order."""
    header: Nifti1Header
    """Carries units, timing, intent and the like. Its shape, type, scaling and affine do not count."""
    volumes: Callable[[], Iterator[Array]]
    """Yields the stored numbers as 3D arrays, the fourth axis changing fastest."""
    scaling: Scaling = UNSCALED
    regions: Regions | None = None
    """The same numbers as `volumes`, where the format lets a part be read."""
    origin: object = None
    """What a format's reader leaves for its writer. Its `lost`, if any, names what no other format keeps."""
    uneven: UnevenSlices | None = None
    dicom: SeriesIdentity | None = None
    """The series that it is."""

    @property
    def levels(self) -> Floats | None:
        return self.uneven.levels if self.uneven else None

    @property
    def path(self) -> Path | None:
        return Path(self.name)

    @property
    def stated_spacing(self) -> Floats:
        """The voxel size in mm that the file states apart from its affine, or else the grid's."""
        from mipaffine.formats.images.nifti.header import millimetres_per_unit

        if not self.format.startswith("NIfTI"):
            return self.grid.spacing
        stated = np.abs(self.header["pixdim"][1:4], dtype=np.float64) * millimetres_per_unit(self.header)
        return np.where((stated > 0) & np.isfinite(stated), stated, self.grid.spacing)

    def mipav_frame(self, flip: bool) -> MipavFrame:
        """`flip` is MIPAV's preference FlipNIFTIRead."""
        from mipaffine.formats.images.mipav.frame import mipav_frame_of

        return mipav_frame_of(self, flip)

    @property
    def is_labels(self) -> bool:
        """Whether it says so itself."""
        return int(self.header["intent_code"]) in _LABEL_INTENTS

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.grid.shape, *self.extra_shape) if self.extra_shape else self.grid.shape[: self.grid.ndim]

    @property
    def volume_count(self) -> int:
        return math.prod(self.extra_shape)

    @property
    def volume_bytes(self) -> int:
        return math.prod(self.grid.shape) * self.dtype.itemsize

    @property
    def total_bytes(self) -> int:
        return self.volume_bytes * self.volume_count

    def pieces(self) -> Iterator[Array]:
        """All the stored numbers, in small pieces if the format allows."""
        if self.regions is None:
            yield from self.volumes()
            return
        for volume in range(self.volume_count):
            for box in boxes(self.grid.shape, slab_shape(self.grid.shape, _PIECE_VOXELS, self.regions.chunk)):
                yield read_region(self.regions, volume, box, self.dtype)

    def with_voxels(self, volumes: Callable[[], Iterator[Array]], **changes: Any) -> Image:
        return replace(self, volumes=volumes, regions=None, uneven=None, dicom=None, **changes)

    def unscaled(self) -> Image:
        """With its values as floats, for a format that has no scaling."""
        if self.scaling == UNSCALED:
            return self
        dtype = np.result_type(self.dtype, np.float32)
        return self.with_voxels(
            lambda: (self.scaling.apply(volume).astype(dtype) for volume in self.volumes()),
            dtype=dtype,
            scaling=UNSCALED,
        )

    def stored(self) -> Array:
        """All the stored numbers in one array of `shape`."""
        require_memory(self.total_bytes, f"{self.name}: the image", "Write it to a NIfTI file instead.")
        if self.volume_count == 1:
            (volume,) = self.volumes()
            return volume.reshape(self.shape)
        series = np.empty((*self.grid.shape, self.volume_count), self.dtype, order="F")
        for index, volume in enumerate(self.volumes()):
            series[..., index] = volume
        return series.reshape(self.shape, order="F")


def read_region(regions: Regions, volume: int, box: Box, dtype: DType) -> Array:
    values = np.empty(shape_of(box), dtype, order="F")
    regions.read(volume, box, values)
    return values


def grid_of(name: str, shape: tuple[int, ...], affine: Floats) -> Grid:
    """The grid of a header's shape and affine (RAS mm), refused if no image could have them."""
    if not shape or min(shape) < 1:
        raise FormatError(f"{name}: the header gives the shape {shape}, which holds no voxels. Export it again.")
    if max(shape) > LONGEST_AXIS:
        raise FormatError(
            f"{name}: the shape {shape} is beyond the limit of {LONGEST_AXIS:,} voxels an axis. Check it."
        )
    x, y, z = (*map(int, shape), 1, 1)[:3]
    affine = np.array(affine, dtype=np.float64)
    if z == 1 and not affine[:3, 2].any():
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        affine[:3, 2] = normal / (np.linalg.norm(normal) or 1)
    try:
        matrix = TransMatrix(affine)
        matrix.inv()
    except MatrixError as error:
        raise type(error)(
            f"{name}: the header's affine is singular or not finite, so its voxels have no place in space. "
            "Repair the header, or export the image again."
        ) from None
    return Grid((x, y, z), matrix, 2 if len(shape) < 3 else 3)


def volumes_of(array: Array, dtype: DType) -> Iterator[Array]:
    """An array's 3D volumes in `dtype`, the fourth axis changing fastest."""
    array = array.reshape(*array.shape, *[1] * (3 - array.ndim))
    for index in np.ndindex(array.shape[:2:-1]):
        yield array[(..., *index[::-1])].astype(dtype, copy=False)


def usable_type(name: str, stored: DType) -> DType:
    dtype = np.dtype(_STAND_IN_TYPES.get(stored.name, stored.newbyteorder("=")))
    if dtype in (RGB, RGBA) or dtype.kind in "iu" or dtype.char in "fdFD":
        return dtype
    raise FormatError(f"{name}: voxels of type {stored} are not supported. Convert them to float64.")


def damaged(name: object, cause: object) -> FormatError:
    reason = " ".join(str(cause).split()).rstrip(".")[:300]
    return FormatError(f"{name}: the image is damaged or cut off: {reason}. Copy or export it again.")
