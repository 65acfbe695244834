"""What PNG and TIFF share: where a picture lies, its samples and its palette.

A picture's array has rows, columns and samples.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np

from mipaffine._support.memory import require_memory
from mipaffine._support.records import record
from mipaffine._support.types import Array, DType, Floats
from mipaffine.errors import FormatError, warn
from mipaffine.formats.images import PNG, TIFF, ImageFormat
from mipaffine.formats.images.header_fields import NoMetadata, SourceMetadata, VoxelKind
from mipaffine.formats.images.image import RGB, RGBA, Image
from mipaffine.geometry.factors import homogeneous

MOST_PIXELS = 2**32
"""In one plane."""
BYTE_TO_16_BITS = 257

_TO_RAS = np.array([-1.0, -1.0, 1.0])
_SAME_PLACE = 1e-4  # mm
_SAME_DIRECTION = 1e-4  # as a cosine; headers of float32 leave less


@record
class Palette:
    colours: Array
    """A row of 16-bit red, green and blue for each index."""
    opacities: bytes = b""
    """Of the first entries. The others are opaque."""

    @property
    def is_grey_scale(self) -> bool:
        """Whether it only shows intensities, from black to white or the reverse."""
        steps = np.diff(self.colours[:, 0].astype(int))
        is_grey = (self.colours == self.colours[:, :1]).all()
        return bool(len(self.colours) >= 256 and is_grey and ((steps > 0).all() or (steps < 0).all()))

    def padded(self, count: int) -> Array:
        """The first so many colours, with black for those that it lacks."""
        return np.pad(self.colours[:count], ((0, max(count - len(self.colours), 0)), (0, 0)))


@record
class PictureMetadata(SourceMetadata):
    samples: int = 1
    """In each pixel of a plane."""
    is_colour: bool = False
    """Whether the first three are red, green and blue."""
    extra_samples: tuple[int, ...] = ()
    """What those after the grey or the colour are, by TIFF's codes."""
    zero_is_white: bool = False
    palette: Palette | None = None
    palette_shows_labels: bool = False

    @classmethod
    def of(cls, image: Image) -> PictureMetadata:
        """Blank for an image of another format."""
        return image.source_metadata if isinstance(image.source_metadata, cls) else cls()

    def lost_in(self, format: ImageFormat) -> str:
        return "the palette" if self.palette_shows_labels and format not in (PNG, TIFF) else ""

    def for_a_mask(self) -> SourceMetadata:
        return NoMetadata()

    def packed_type(self, sample_type: DType) -> DType | None:
        """That of a whole pixel, for colours of 8 bits."""
        return {3: RGB, 4: RGBA}.get(self.samples) if self.is_colour and sample_type == np.uint8 else None

    def kind(self, channel_count: int) -> VoxelKind:
        if channel_count > 1:
            return VoxelKind.CHANNELS
        return VoxelKind.LABELS if self.palette_shows_labels else VoxelKind.VALUES

    def palette_for(self, result: Image) -> Palette | None:
        """If its voxels are still indices."""
        is_blended = self.palette_shows_labels and not result.is_labels
        return None if is_blended or result.dtype != np.uint8 else self.palette


def affine_of(spacing: Floats, origin: Floats | None = None) -> Floats:
    """To RAS, from millimetres along the picture's own axes."""
    return homogeneous(np.diag(spacing * _TO_RAS), np.zeros(3) if origin is None else origin * _TO_RAS + 0.0)


def origin_of(image: Image) -> Floats:
    """As `affine_of` takes it."""
    return np.asarray(np.asarray(image.grid.affine)[:3, 3] * _TO_RAS)


def report_lost_place(image: Image, path: Path, format: ImageFormat, *, keeps_origin: bool = False) -> None:
    directions = np.asarray(image.grid.affine)[:3, :3] / image.grid.spacing
    if not np.allclose(directions, np.diag(_TO_RAS), atol=_SAME_DIRECTION) or (
        not keeps_origin and np.abs(origin_of(image)).max() > _SAME_PLACE
    ):
        warn(f"{path.name}: {format.name} keeps the pixel size, but not the image's position or orientation.")


def check_size(path: Path, rows: int, columns: int) -> None:
    if rows * columns > MOST_PIXELS:
        raise FormatError(
            f"{path}: {columns:,} x {rows:,} pixels are more than the limit of {MOST_PIXELS:,}. Save it as OME-Zarr."
        )


def require_room(path: Path, size: int) -> None:
    """To decode so many bytes, which takes a copy or two."""
    require_memory(3 * size, f"{path}: the picture", "Check its header, or save it as OME-Zarr.")


def extra_shape_of(frame_count: int, channel_count: int) -> tuple[int, ...]:
    if channel_count > 1:
        return (frame_count, channel_count)
    return (frame_count,) if frame_count > 1 else ()


def packed(picture: Array, dtype: DType) -> Array:
    """With one sample of `dtype`, if that is a type of whole colours."""
    return np.ascontiguousarray(picture).view(dtype) if dtype.names else picture


def as_planes(image: Image) -> Array:
    """All the stored numbers by frame, slice, row, column and channel. A colour's samples count as channels."""
    frames_and_channels = (*image.extra_shape, 1, 1)[:2]
    planes = image.stored().reshape((*image.grid.shape, *frames_and_channels), order="F").transpose(3, 2, 1, 0, 4)
    return np.ascontiguousarray(planes).view(np.uint8) if image.dtype.names else planes
