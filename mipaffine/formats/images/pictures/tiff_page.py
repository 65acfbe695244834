"""One page of a TIFF file: how its samples are stored, and their values.

tifffile decodes little but Deflate unless imagecodecs is installed. Pillow's libtiff has the usual codecs, but Pillow
takes few types of sample. So libtiff is shown the page's strips or tiles as the strips of a small TIFF file in memory,
whose grey pixels are the page's bytes. Only where a codec itself knows of pixels does that file describe them.
"""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import PIL.Image
from PIL.TiffImagePlugin import TiffImageFile
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG, PREDICTOR, TIFF, TiffFrame, TiffPage

from mipaffine._support.records import record
from mipaffine._support.types import Array, DType
from mipaffine.errors import FormatError, MipaffineError, accessing
from mipaffine.formats.images.image import damaged
from mipaffine.formats.images.pictures import pixels
from mipaffine.formats.itk_calls import calling_itk

_OWN_TO_TIFFFILE = (COMPRESSION.NONE, COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE, COMPRESSION.LZMA)
_OF_BYTES = (*_OWN_TO_TIFFFILE, COMPRESSION.LZW, COMPRESSION.PACKBITS, COMPRESSION.ZSTD)
_FAX = (2, 3, 4)  # CCITT's codes, whose names differ among tifffile's versions
_COLOURS = (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR, PHOTOMETRIC.SEPARATED)
_GREYS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE)
_CODEC_TAGS = ("FillOrder", "T4Options", "T6Options", "JPEGTables")
_YCBCR_TAGS = ("Predictor", "YCbCrCoefficients", "YCbCrSubSampling", "YCbCrPositioning", "ReferenceBlackWhite")
_LONG = 4  # TIFF's code for uint32
_BATCH_BYTES = 2**26


class _Tag(NamedTuple):
    code: int
    type: int
    length: int
    data: bytes


@contextmanager
def library_errors(path: Path) -> Iterator[None]:
    """Around calls into tifffile and Pillow, which raise errors of any class for a malformed file."""
    with accessing(path):
        try:
            yield
        except (MipaffineError, MemoryError):
            raise
        except Exception as error:
            raise damaged(path, error) from error


@record
class PageLayout:
    """Plain numbers, which tifffile's attributes of a malformed page are not."""

    rows: int
    columns: int
    samples: int
    bits: int
    dtype: DType
    photometric: int
    compression: int
    predictor: int
    planes: int
    """1 if a pixel's samples lie together."""
    is_tiled: bool
    segment_rows: int
    """Of a strip or a tile."""
    segment_columns: int

    @classmethod
    def of(cls, page: TiffPage, path: Path) -> PageLayout:
        if page.dtype is None or not isinstance(page.bitspersample, int):
            raise FormatError(
                f"{path}: its BitsPerSample of {page.bitspersample} and its SampleFormat are not supported. "
                "Save it with 8, 16, 32 or 64 bits."
            )
        with library_errors(path):
            layout = cls(
                int(page.imagelength),
                int(page.imagewidth),
                int(page.samplesperpixel),
                page.bitspersample,
                page.dtype,
                int(page.photometric) if "PhotometricInterpretation" in page.tags else PHOTOMETRIC.MINISBLACK,
                int(page.compression),
                int(page.predictor),
                int(page.samplesperpixel) if page.planarconfig == PLANARCONFIG.SEPARATE else 1,
                page.is_tiled,
                int(page.tilelength if page.is_tiled else page.rowsperstrip),
                int(page.tilewidth if page.is_tiled else page.imagewidth),
            )
        layout._check(path)
        return layout

    @property
    def content(self) -> tuple[int, int, int, DType]:
        """What the pages of a stack share."""
        return self.rows, self.columns, self.samples, self.dtype

    @property
    def is_colour(self) -> bool:
        return self.photometric in _COLOURS and self.samples >= 3

    @property
    def segment_samples(self) -> int:
        return self.samples // self.planes

    @property
    def segment_bytes(self) -> int:
        """Once decoded."""
        return self.segment_rows * self.segment_columns * self.segment_samples * self.dtype.itemsize

    @property
    def segment_counts(self) -> tuple[int, int]:
        """Down and across."""
        return math.ceil(self.rows / self.segment_rows), math.ceil(self.columns / self.segment_columns)

    @property
    def codec_gives_pixels(self) -> bool:
        return self.compression in (*_FAX, COMPRESSION.JPEG) or self.photometric == PHOTOMETRIC.YCBCR

    @property
    def needs_libtiff(self) -> bool:
        if self.compression not in _OWN_TO_TIFFFILE:
            return self.compression in (*_OF_BYTES, *_FAX, COMPRESSION.JPEG)
        is_packed = self.bits != 8 * self.dtype.itemsize and self.bits * self.segment_samples > 1
        return is_packed or self.codec_gives_pixels or self.predictor == PREDICTOR.FLOATINGPOINT

    def _check(self, path: Path) -> None:
        if min(self.rows, self.columns, self.samples, self.segment_rows, self.segment_columns) < 1:
            raise damaged(path, "its pages, strips or tiles hold no pixels")
        pixels.check_size(path, self.rows, self.columns)
        if field := self._unsupported_field():
            raise FormatError(f"{path}: its {field} is not supported. Save it as grey or RGB, with LZW or Deflate.")

    def _unsupported_field(self) -> str | None:
        if not self.needs_libtiff and self.compression not in TIFF.DECOMPRESSORS:
            return f"Compression {_name_in(COMPRESSION, self.compression)}"
        if self.predictor not in (PREDICTOR.NONE, PREDICTOR.HORIZONTAL, PREDICTOR.FLOATINGPOINT):
            return f"Predictor {self.predictor}"
        is_odd = self.bits != 8 * self.dtype.itemsize
        if is_odd and (self.dtype.kind not in "bu" or self.compression == COMPRESSION.JPEG):
            return f"BitsPerSample of {self.bits}"
        are_bytes = self.dtype == np.uint8 and not is_odd
        is_usual = {
            PHOTOMETRIC.YCBCR: are_bytes and self.segment_samples == 3,
            PHOTOMETRIC.SEPARATED: are_bytes and self.samples == 4,
        }
        if self.photometric not in (*_COLOURS, *_GREYS) or not is_usual.get(PHOTOMETRIC(self.photometric), True):
            return f"PhotometricInterpretation {_name_in(PHOTOMETRIC, self.photometric)}"
        return None


def _name_in(codes: type[COMPRESSION | PHOTOMETRIC], code: int) -> str:
    return next((member.name for member in codes if member == code), str(code))


def picture_of(page: TiffPage | TiffFrame, layout: PageLayout, path: Path) -> Array:
    """Its rows, columns and samples. YCbCr becomes RGB, and CMYK opaque RGBA."""
    segment_count = layout.planes * math.prod(layout.segment_counts)
    with library_errors(path):
        places = [(int(start), int(size)) for start, size in zip(page.dataoffsets, page.databytecounts, strict=False)]
    if len(places) < segment_count:
        raise damaged(path, f"a page lists {len(places)} of its {segment_count} strips or tiles")
    if max(size for _, size in places) > page.parent.filehandle.size:
        raise damaged(path, "a strip or a tile is longer than the file")
    pixels.require_room(path, segment_count * layout.segment_bytes)
    if layout.needs_libtiff:
        picture = _by_libtiff(page, layout, places[:segment_count], path)
    else:
        with library_errors(path):
            planes = page.asarray(maxworkers=1).reshape(layout.planes, layout.rows, layout.columns, -1)
        picture = samples_last(planes)
    return _as_rgba(picture) if layout.photometric == PHOTOMETRIC.SEPARATED else picture


def samples_last(planes: Array) -> Array:
    """From planes, rows, columns and samples, where there is one plane or one sample."""
    return planes[0] if len(planes) == 1 else np.moveaxis(planes[..., 0], 0, -1)


def _as_rgba(inks: Array) -> Array:
    light = 255 - inks.astype(np.uint16)
    colours = light * light[..., 3:] // 255
    colours[..., 3] = 255
    return colours.astype(np.uint8)


def _by_libtiff(page: TiffPage | TiffFrame, layout: PageLayout, places: list[tuple[int, int]], path: Path) -> Array:
    down, across = layout.segment_counts
    shape = (layout.segment_rows, layout.segment_columns, layout.segment_samples)
    segments = np.zeros((len(places), *shape), layout.dtype)
    file = page.parent.filehandle
    for batch in _batches(layout, places):
        strips = []
        for start, size in (places[index] for index in batch):
            if not 0 <= start < start + size <= file.size:
                raise damaged(path, "a strip or a tile lies past its end")
            with accessing(path):
                file.seek(start)
                strips.append(file.read(size))
        rows = len(batch) * layout.segment_rows
        if not layout.is_tiled and batch[-1] % down == down - 1:
            rows -= down * layout.segment_rows - layout.rows
        values = _decoded(page, layout, strips, rows, path)
        segments.reshape(-1, *shape[1:])[batch[0] * layout.segment_rows :][:rows] = values
    planes = segments.reshape(layout.planes, down, across, *shape).swapaxes(2, 3)
    planes = planes.reshape(layout.planes, down * layout.segment_rows, across * layout.segment_columns, -1)
    return samples_last(planes[:, : layout.rows, : layout.columns])


def _batches(layout: PageLayout, places: list[tuple[int, int]]) -> Iterator[list[int]]:
    """Runs of one plane's strips or tiles. A sparse file leaves out the empty ones."""
    batch: list[int] = []
    in_a_plane = len(places) // layout.planes
    for index, (_, size) in enumerate(places):
        if batch and (not size or index % in_a_plane == 0 or len(batch) * layout.segment_bytes >= _BATCH_BYTES):
            yield batch
            batch = []
        if size:
            batch.append(index)
    if batch:
        yield batch


def _decoded(page: TiffPage | TiffFrame, layout: PageLayout, strips: list[bytes], rows: int, path: Path) -> Array:
    order = page.parent.byteorder
    with library_errors(path):
        names = _CODEC_TAGS + _YCBCR_TAGS if layout.photometric == PHOTOMETRIC.YCBCR else _CODEC_TAGS
        tags = page.aspage().tags
        copied = [_Tag(*tags[name].astuple()[:4]) for name in names if name in tags]  # type: ignore[arg-type]
    file = _stand_in(layout, strips, rows, copied, order)
    # libtiff prints its faults, here as it does inside ITK.
    with calling_itk(partial(damaged, path)), library_errors(path), TiffImageFile(io.BytesIO(file)) as picture:
        picture.im = PIL.Image.new(picture.mode, picture.size).im  # or else Pillow applies its own limit of size
        values = np.asarray(picture)
    if layout.codec_gives_pixels:
        return values.reshape(rows, layout.segment_columns, -1)
    return _samples_in(values, layout, order)


def _stand_in(
    layout: PageLayout, strips: list[bytes], rows: int, copied: list[_Tag], order: Literal["<", ">"]
) -> bytes:
    """A TIFF file of these strips."""
    compression = layout.compression
    if compression == COMPRESSION.NONE:  # which Pillow would not pass to libtiff
        compression = COMPRESSION.ADOBE_DEFLATE
        strips = [zlib.compress(strip, 0) for strip in strips]
    if layout.codec_gives_pixels:
        columns = layout.segment_columns
        bits = [layout.bits] * layout.segment_samples
    else:
        columns = math.ceil(layout.segment_columns * layout.segment_samples * layout.bits / 8)
        bits = [8]
    photometric: int = PHOTOMETRIC.RGB if len(bits) >= 3 else PHOTOMETRIC.MINISBLACK
    if layout.photometric == PHOTOMETRIC.YCBCR:
        photometric = PHOTOMETRIC.YCBCR
    sizes = [len(strip) for strip in strips]
    body = b"".join(strips)
    numbers = {
        "ImageWidth": [columns],
        "ImageLength": [rows],
        "BitsPerSample": bits,
        "Compression": [compression],
        "PhotometricInterpretation": [photometric],
        "StripOffsets": np.cumsum([8, *sizes[:-1]]).tolist(),
        "SamplesPerPixel": [len(bits)],
        "RowsPerStrip": [layout.segment_rows],
        "StripByteCounts": sizes,
    }
    tags = [
        _Tag(TIFF.TAGS[name], _LONG, len(values), np.array(values).astype(order + "u4").tobytes())
        for name, values in numbers.items()
    ]
    entries = []
    for tag in sorted(tags + copied):
        value = tag.data
        if len(value) > 4:  # then the entry points to it
            value = struct.pack(order + "I", 8 + len(body))
            body += tag.data
        entries.append(struct.pack(order + "HHI4s", tag.code, tag.type, tag.length, value))
    header = struct.pack(order + "2sHI", b"II" if order == "<" else b"MM", 42, 8 + len(body))
    return b"".join([header, body, struct.pack(order + "H", len(entries)), *entries, bytes(4)])


def _samples_in(rows: Array, layout: PageLayout, order: Literal["<", ">"]) -> Array:
    """From rows of bytes, with the predictor undone."""
    shape = (len(rows), layout.segment_columns, layout.segment_samples)
    size = layout.dtype.itemsize
    if layout.bits != 8 * size:
        return _unpacked(rows, shape[1] * shape[2], layout.bits).astype(layout.dtype).reshape(shape)
    if layout.predictor == PREDICTOR.FLOATINGPOINT:  # differences of bytes, with all the highest bytes first
        sums = np.cumsum(rows.reshape(len(rows), -1, layout.segment_samples), axis=1, dtype=np.uint8)
        by_sample = np.ascontiguousarray(sums.reshape(len(rows), size, -1).swapaxes(1, 2))
        return by_sample.view(layout.dtype.newbyteorder(">")).reshape(shape)
    if layout.predictor == PREDICTOR.HORIZONTAL and size <= 8:  # differences of integers, even for floats
        differences = rows.view(f"{order}u{size}").reshape(shape)
        return np.cumsum(differences, axis=1, dtype=f"u{size}").view(layout.dtype)
    return rows.view(layout.dtype.newbyteorder(order)).reshape(shape)


def _unpacked(rows: Array, count: int, bits: int) -> Array:
    """So many numbers from each row, the highest bit first."""
    digits = np.unpackbits(rows, axis=1, count=count * bits).reshape(len(rows), count, bits)
    values = np.zeros((len(rows), count), np.min_scalar_type(2**bits - 1))
    for place in range(bits):
        values = values << 1 | digits[..., place]
    return values
