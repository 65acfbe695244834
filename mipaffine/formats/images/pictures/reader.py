"""A picture is read as what it is, under either format's ending."""

from pathlib import Path

from mipaffine.errors import FormatError, accessing
from mipaffine.formats.images.image import Image, damaged
from mipaffine.formats.images.pictures import png, tiff_reader

_JPEG_SIGNATURE = b"\xff\xd8\xff"


def read(path: Path, header_only: bool) -> Image:
    with accessing(path), path.open("rb") as file:
        start = file.read(len(png.SIGNATURE))
    if start == png.SIGNATURE:
        return png.read(path, header_only)
    if start.startswith(tiff_reader.SIGNATURES):
        return tiff_reader.read(path, header_only)
    if start.startswith(_JPEG_SIGNATURE):
        raise FormatError(f"{path}: despite its name, this is a JPEG file. Save it as PNG or TIFF.")
    raise damaged(path, "it starts neither as PNG nor as TIFF")
