"""PNG: its chunks, with the pixels decoded by Pillow.

Pillow's own files will not do. They cut colours of 16 bits to 8 and cannot write them, neither read nor write the
pixel size in `sCAL`, and obey limits that are set for the whole process.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import PIL.Image

from mipaffine._support.records import record
from mipaffine._support.types import Array, DType, Floats
from mipaffine.errors import FormatError, accessing, option
from mipaffine.formats.images import PNG
from mipaffine.formats.images.image import Image, damaged, grid_of, split_volumes
from mipaffine.formats.images.pictures import pixels
from mipaffine.formats.images.pictures.pixels import BYTE_TO_16_BITS, Palette, PictureMetadata

SIGNATURE = b"\x89PNG\r\n\x1a\n"

_HEADER = struct.Struct(">IIBBBBB")
_GREY, _COLOUR, _INDEXED, _GREY_ALPHA, _COLOUR_ALPHA = 0, 2, 3, 4, 6
_SAMPLES = {_GREY: 1, _INDEXED: 1, _GREY_ALPHA: 2, _COLOUR: 3, _COLOUR_ALPHA: 4}
# For each colour type and depth, Pillow's mode and raw mode. Grey of fewer than 8 bits is stretched to 0..255.
_MODES = {
    (_GREY, 1): ("1", "1"),
    (_GREY, 2): ("L", "L;2"),
    (_GREY, 4): ("L", "L;4"),
    (_GREY, 8): ("L", "L"),
    (_GREY, 16): ("LA", "LA"),
    (_INDEXED, 1): ("P", "P;1"),
    (_INDEXED, 2): ("P", "P;2"),
    (_INDEXED, 4): ("P", "P;4"),
    (_INDEXED, 8): ("P", "P"),
    (_GREY_ALPHA, 8): ("LA", "LA"),
    (_GREY_ALPHA, 16): ("RGBA", "RGBA"),
    (_COLOUR, 8): ("RGB", "RGB"),
    (_COLOUR, 16): ("RGB", "RGB;16B"),
    (_COLOUR_ALPHA, 8): ("RGBA", "RGBA"),
    (_COLOUR_ALPHA, 16): ("RGBA", "RGBA;16B"),
}
_UNASSOCIATED_ALPHA = 2
_FILTER_UP = 2
_ZLIB_LEVEL = 4  # higher ones take several times as long, for a few per cent
_PIECE_BYTES = 2**20


@record
class _Header:
    columns: int
    rows: int
    depth: int
    colour_type: int
    is_interlaced: bool
    chunks: dict[bytes, bytes]
    """Those before the pixels."""

    @property
    def sample_type(self) -> DType:
        return np.dtype(np.uint16 if self.depth == 16 else np.uint8)

    @property
    def transparent_colour(self) -> Array | None:
        data = self.chunks.get(b"tRNS", b"")
        return np.frombuffer(data, ">u2") if self.colour_type == _COLOUR and len(data) == 6 else None


def read(path: Path, header_only: bool) -> Image:
    header = _header(path)
    palette = _palette(path, header)
    samples = _SAMPLES[header.colour_type] + (header.transparent_colour is not None)
    metadata = PictureMetadata(
        samples,
        is_colour=samples >= 3,
        extra_samples=(_UNASSOCIATED_ALPHA,) if samples in (2, 4) else (),
        palette=palette,
        palette_shows_labels=palette is not None and not palette.is_grey_scale,
    )
    dtype = metadata.packed_type(header.sample_type) or header.sample_type
    channel_count = 1 if dtype.names else samples
    shape = (header.columns, header.rows, 1) if channel_count > 1 else (header.columns, header.rows)
    grid = grid_of(str(path), shape, pixels.affine_of(_spacing(header)))

    def volumes() -> Iterator[Array]:
        picture = pixels.packed(_picture(path, header), dtype)
        return split_volumes(picture.swapaxes(0, 1)[:, :, None], dtype)

    return Image(
        str(path),
        PNG.name,
        grid,
        pixels.extra_shape_of(1, channel_count),
        dtype,
        volumes,
        path=path,
        kind=metadata.kind(channel_count),
        source_metadata=metadata,
    )


def _chunks(path: Path) -> Iterator[tuple[bytes, bytes]]:
    """Each one's name and data. One that only adds to the picture is passed over if its checksum is wrong."""
    with accessing(path), path.open("rb") as file:
        size = path.stat().st_size
        file.seek(len(SIGNATURE))
        while file.tell() < size:
            length = int.from_bytes(file.read(4))
            name = file.read(4)
            if name == b"IEND":
                return
            if file.tell() + length + 4 > size:
                break
            data = file.read(length)
            if int.from_bytes(file.read(4)) == zlib.crc32(data, zlib.crc32(name)):
                yield name, data
            elif not name[:1].islower():
                raise damaged(path, f"the checksum of its chunk {name.decode('latin-1')!r} is wrong")
    raise damaged(path, "it ends before its last chunk")


def _header(path: Path) -> _Header:
    chunks = {}
    for name, data in _chunks(path):
        if name == b"IDAT":
            break
        chunks[name] = data
    if b"CgBI" in chunks:
        raise FormatError(f"{path}: its chunk 'CgBI' marks Apple's own variant of PNG. Save it as plain PNG.")
    if len(chunks.get(b"IHDR", b"")) != _HEADER.size:
        raise damaged(path, "it has no header")
    columns, rows, depth, colour_type, compression, filtering, interlace = _HEADER.unpack(chunks[b"IHDR"])
    if (colour_type, depth) not in _MODES or compression or filtering or interlace > 1:
        raise damaged(path, "its header names no kind of PNG")
    frame_count = int.from_bytes(chunks.get(b"acTL", b"")[:4])
    if frame_count > 1:
        raise FormatError(
            f"{path}: it is an animation of {frame_count} frames. Save it as an ImageJ or OME-TIFF stack."
        )
    pixels.check_size(path, rows, columns)
    return _Header(columns, rows, depth, colour_type, bool(interlace), chunks)


def _palette(path: Path, header: _Header) -> Palette | None:
    if header.colour_type != _INDEXED:
        return None
    data = header.chunks.get(b"PLTE", b"")
    if not data or len(data) % 3:
        raise damaged(path, "its palette is missing or incomplete")
    colours = np.frombuffer(data, np.uint8).reshape(-1, 3)[:256].astype(np.uint16) * BYTE_TO_16_BITS
    return Palette(colours, header.chunks.get(b"tRNS", b"")[: len(colours)])


def _spacing(header: _Header) -> Floats:
    """As in ITK, `sCAL` is in mm whatever its unit, and `pHYs` is only a size for printing."""
    try:
        width, height = map(float, header.chunks.get(b"sCAL", b"")[1:].split(b"\0"))
    except ValueError:
        return np.ones(3)
    return np.array([width, height, 1]) if 0 < width < math.inf and 0 < height < math.inf else np.ones(3)


def _picture(path: Path, header: _Header) -> Array:
    pixels.require_room(path, header.rows * header.columns * _SAMPLES[header.colour_type] * header.sample_type.itemsize)
    stream = b"".join(data for name, data in _chunks(path) if name == b"IDAT")
    try:
        _check_length(header, stream)
        picture = _decoded(header, stream)
    except (ValueError, zlib.error) as error:
        raise damaged(path, error) from error
    samples = _without_padding_bits(header, picture)
    if header.transparent_colour is None:
        return samples
    is_opaque = (picture != header.transparent_colour).any(axis=2)
    return np.dstack([samples, is_opaque.astype(picture.dtype) * np.iinfo(picture.dtype).max])


def _check_length(header: _Header, stream: bytes) -> None:
    """Pillow leaves the rows black that a stream lacks."""
    missing = header.rows * (1 + math.ceil(header.columns * _SAMPLES[header.colour_type] * header.depth / 8))
    inflater = zlib.decompressobj()
    step = _PIECE_BYTES // 64  # of which no more than 17 MB can come
    for start in range(0, len(stream), step):
        missing -= len(inflater.decompress(stream[start : start + step]))
        if missing <= 0:
            return
    raise ValueError("the pixels end before all that the header claims")


def _decoded(header: _Header, stream: bytes) -> Array:
    mode, raw_mode = _MODES[header.colour_type, header.depth]
    size = (header.columns, header.rows)

    def as_bytes(raw_mode: str) -> Array:
        picture = PIL.Image.frombytes(mode, size, stream, "zip", raw_mode, header.is_interlaced)
        return np.array(picture.convert("L") if mode == "1" else picture).reshape(header.rows, header.columns, -1)

    picture = as_bytes(raw_mode)
    if raw_mode.endswith(";16B"):  # which gives the high bytes; taken as little-endian, the same stream gives the low
        low_bytes = as_bytes(raw_mode.replace(";16B", ";16L"))
        picture = np.stack([picture, low_bytes], axis=-1).reshape(header.rows, header.columns, -1)
    return picture.view(">u2").astype(np.uint16) if header.depth == 16 else picture


def _without_padding_bits(header: _Header, picture: Array) -> Array:
    """`sBIT` tells of samples, such as a camera's 12 bits, that were shifted to fill the depth."""
    significant = np.frombuffer(header.chunks.get(b"sBIT", b""), np.uint8)
    is_usable = len(significant) == picture.shape[2] and all(0 < bits <= header.depth for bits in significant)
    if header.colour_type == _INDEXED or not is_usable:
        return picture
    return np.asarray(picture >> (8 * picture.itemsize - significant))


def write(image: Image, path: Path, threads: int) -> None:
    image = image.unscaled()
    _check_fits(image, path)
    pixels.report_lost_place(image, path, PNG)
    picture = pixels.as_planes(image)[0, 0]
    rows, columns, samples = picture.shape
    palette = PictureMetadata.of(image).palette_for(image)
    colour_type = _INDEXED if palette else (_GREY, _GREY_ALPHA, _COLOUR, _COLOUR_ALPHA)[samples - 1]
    width, height = image.grid.spacing[:2]
    chunks = [
        (b"IHDR", _HEADER.pack(columns, rows, 8 * picture.itemsize, colour_type, 0, 0, 0)),
        (b"sCAL", f"\1{width:.9g}\0{height:.9g}".encode()),
    ]
    if palette:
        colours = palette.padded(max(min(len(palette.colours), 256), int(picture.max()) + 1))
        chunks.append((b"PLTE", (colours >> 8).astype(np.uint8).tobytes()))
        if palette.opacities:
            chunks.append((b"tRNS", palette.opacities))
    stream = _compressed(picture)
    chunks += [(b"IDAT", stream[start : start + _PIECE_BYTES]) for start in range(0, len(stream), _PIECE_BYTES)]
    with path.open("wb") as file:
        file.write(SIGNATURE)
        for name, data in [*chunks, (b"IEND", b"")]:
            file.write(len(data).to_bytes(4) + name + data + zlib.crc32(name + data).to_bytes(4))


def _check_fits(image: Image, path: Path) -> None:
    """Channels fit only if they were a picture's grey or colour, and its alpha."""
    kept = PictureMetadata.of(image)
    are_samples = image.extra_shape == (1, kept.samples) and kept.samples in ((3, 4) if kept.is_colour else (2,))
    if image.grid.shape[2] > 1 or (image.volume_count > 1 and not are_samples):
        raise FormatError(f"{path.name}: PNG holds one slice, and this image is {image.shape}. Write TIFF or NIfTI.")
    if not image.dtype.names and image.dtype not in (np.uint8, np.uint16):
        raise FormatError(
            f"{path.name}: PNG cannot hold {image.dtype}. Choose uint8 or uint16 with {option('dtype')}, or write TIFF."
        )


def _compressed(picture: Array) -> bytes:
    """Each row as its difference from the one above."""
    rows = np.ascontiguousarray(picture, picture.dtype.newbyteorder(">")).view(np.uint8).reshape(len(picture), -1)
    filtered = np.insert(rows, 0, _FILTER_UP, axis=1)
    filtered[1:, 1:] -= rows[:-1]
    return zlib.compress(filtered.tobytes(), _ZLIB_LEVEL)
