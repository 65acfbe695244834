"""An image as every format presents it: a header now, voxels one volume at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import field, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias, TypedDict, Unpack

import numpy as np

from mipaffine._support.memory import require_memory
from mipaffine._support.records import record
from mipaffine._support.types import Array, Box, DType, Floats, Shape3
from mipaffine.errors import FormatError, MatrixError
from mipaffine.formats.format import by_ending
from mipaffine.formats.images import FORMATS
from mipaffine.formats.images.header_fields import (
    NO_SPACE,
    SCANNER_SPACE,
    GradientTable,
    LengthUnit,
    NoMetadata,
    SourceMetadata,
    Timing,
    VoxelKind,
)
from mipaffine.geometry.boxes import boxes, shape_of, slab_shape
from mipaffine.geometry.grid import LONGEST_AXIS, Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.matrix_checks import require_invertible
from mipaffine.geometry.mipav_frame import ImageFacts, MipavFrame, MipavReading

if TYPE_CHECKING:
    from mipaffine.formats.dicom.identity import SeriesIdentity

Volumes: TypeAlias = Callable[[], Iterator[Array]]

RGB = np.dtype([(name, "u1") for name in "RGB"])
RGBA = np.dtype([(name, "u1") for name in "RGBA"])

_STAND_IN_TYPES = {"bool": "uint8", "float16": "float32"}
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
    volumes: Volumes


@record
class InSlabs:
    """`Volumes` of one volume, which can also come a few slices at a time. That spares a writer the memory for it."""

    whole: Volumes
    slabs: Volumes

    def __call__(self) -> Iterator[Array]:
        return self.whole()


class _Changes(TypedDict, total=False):
    """The fields of an `Image` that may change with its voxels."""

    grid: Grid
    extra_shape: tuple[int, ...]
    dtype: DType
    scaling: Scaling
    kind: VoxelKind
    time: Timing
    unit: LengthUnit
    space: int
    description: bytes
    source_metadata: SourceMetadata


@record
class Image:
    name: str
    """For messages only."""
    format: str
    """For messages only."""
    grid: Grid
    extra_shape: tuple[int, ...]
    """The lengths of the axes after the spatial ones."""
    dtype: DType
    """The stored type, in the machine's byte order."""
    volumes: Volumes
    """Yields the stored numbers as 3D arrays, the fourth axis changing fastest."""
    path: Path | None = None
    """None for an object in memory that has no file."""
    scaling: Scaling = UNSCALED
    kind: VoxelKind = VoxelKind.VALUES
    time: Timing = field(default_factory=Timing)
    unit: LengthUnit = LengthUnit.MILLIMETER
    space: int = SCANNER_SPACE
    """What its world is aligned to, by NIfTI's codes. `NO_SPACE` if its file states no orientation."""
    description: bytes = b""
    """As stored, since headers name no encoding."""
    voxel_size: Floats | None = None
    """In `unit`, if its file states one apart from the affine."""
    mipav: MipavReading = field(default_factory=MipavReading)
    """Where its reader says nothing, the row of its file's format does."""
    source_metadata: SourceMetadata = field(default_factory=NoMetadata)
    gradients: Callable[[], GradientTable] | None = None
    """Gives the diffusion table that is inside its file. It raises if that table is of no use."""
    regions: Regions | None = None
    """The same numbers as `volumes`, where the format lets a part be read."""
    is_chunked: bool = False
    """Whether it comes from a store that is made for images too large for memory."""
    uneven: UnevenSlices | None = None
    dicom: SeriesIdentity | None = None
    """The series that it is."""

    def __post_init__(self) -> None:
        row = by_ending(FORMATS, self.path) if self.path and self.mipav.opened_as == "unknown" else None
        if row:
            object.__setattr__(self, "mipav", MipavReading(row.mipav_opens_as))

    @property
    def levels(self) -> Floats | None:
        return self.uneven.levels if self.uneven else None

    @property
    def stated_spacing(self) -> Floats:
        """The voxel size in mm that the file states apart from its affine, or else the grid's."""
        if self.voxel_size is None:
            return self.grid.spacing
        stated = self.voxel_size * self.unit.millimetres
        return np.where((stated > 0) & np.isfinite(stated), stated, self.grid.spacing)

    def mipav_frame(self, flip: bool) -> MipavFrame:
        """`flip` is MIPAV's preference FlipNIFTIRead."""
        facts = ImageFacts(
            self.name,
            self.format,
            self.grid,
            self.voxel_size,
            is_oriented=self.space != NO_SPACE,
            volume_count=self.volume_count,
            is_even=self.uneven is None,
        )
        return self.mipav.frame(facts, flip)

    @property
    def is_labels(self) -> bool:
        """Whether it says so itself."""
        return self.kind is VoxelKind.LABELS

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

    def in_file_order(self) -> Iterator[Array]:
        """All the stored numbers, in arrays that follow each other when each is laid out with x fastest."""
        return self.volumes.slabs() if isinstance(self.volumes, InSlabs) else self.volumes()

    def pieces(self) -> Iterator[Array]:
        """All the stored numbers, in small pieces if the format allows."""
        if self.regions is None:
            yield from self.volumes()
            return
        for volume in range(self.volume_count):
            for box in boxes(self.grid.shape, slab_shape(self.grid.shape, _PIECE_VOXELS, self.regions.chunk)):
                yield read_region(self.regions, volume, box, self.dtype)

    def with_voxels(self, volumes: Volumes, **changes: Unpack[_Changes]) -> Image:
        return replace(self, volumes=volumes, regions=None, uneven=None, dicom=None, gradients=None, **changes)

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

    def with_lps_vectors(self) -> Image:
        """ITK takes NIfTI's displacement vectors as RAS, and the vectors of every other file as LPS."""
        if self.kind is not VoxelKind.RAS_DISPLACEMENTS or self.extra_shape[1:] != (3,) or self.dtype.kind not in "iuf":
            return self
        image = self.unscaled()
        negated = 2 * image.extra_shape[0]  # the volumes of x and y
        dtype = image.dtype if image.dtype.kind == "f" else np.result_type(image.dtype, np.float32)

        def volumes() -> Iterator[Array]:
            for index, volume in enumerate(image.volumes()):
                yield np.subtract(0, volume, dtype=dtype) if index < negated else volume.astype(dtype, copy=False)

        return image.with_voxels(volumes, dtype=dtype, kind=VoxelKind.VECTORS)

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
        require_invertible(affine)
    except MatrixError as error:
        raise type(error)(
            f"{name}: the header's affine is singular or not finite, so its voxels have no place in space. "
            "Repair the header, or export the image again."
        ) from None
    return Grid((x, y, z), matrix, 2 if len(shape) < 3 else 3)


def split_volumes(array: Array, dtype: DType) -> Iterator[Array]:
    """An array's 3D volumes in `dtype`, the fourth axis changing fastest."""
    array = array.reshape(*array.shape, *[1] * (3 - array.ndim))
    for index in np.ndindex(array.shape[:2:-1]):
        yield array[(..., *index[::-1])].astype(dtype, copy=False)


def series_shape(volume_count: int) -> tuple[int, ...]:
    """The `extra_shape` of so many volumes."""
    return (volume_count,) if volume_count > 1 else ()


def usable_type(name: str, stored: DType) -> DType:
    dtype = np.dtype(_STAND_IN_TYPES.get(stored.name, stored.newbyteorder("=")))
    if dtype in (RGB, RGBA) or dtype.kind in "iu" or dtype.char in "fdFD":
        return dtype
    raise FormatError(f"{name}: voxels of type {stored} are not supported. Convert them to float64.")


def damaged(name: object, cause: object) -> FormatError:
    reason = " ".join(str(cause).split()).rstrip(".")[:300]
    return FormatError(f"{name}: the image is damaged or cut off: {reason}. Copy or export it again.")
