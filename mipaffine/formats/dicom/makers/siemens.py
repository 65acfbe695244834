"""Siemens: mosaics, the CSA header, and gradients in patient axes."""

import math
import struct
from dataclasses import replace

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.formats.dicom.acquisition import Acquisition, Gradient
from mipaffine.formats.dicom.frames import COSINES_WITHIN, MOST_FRAMES, Frame, slice_step
from mipaffine.formats.dicom.headers import DicomFile, damaged
from mipaffine.formats.dicom.makers.private import Private
from mipaffine.formats.dicom.makers.standard import doubted, stated_gradient

B_VALUE = Private(0x0019, 0x0C, "SIEMENS MR HEADER", "IS")

_TILE_COUNT = Private(0x0019, 0x0A, "SIEMENS MR HEADER", "US")
_DIRECTION = Private(0x0019, 0x0E, "SIEMENS MR HEADER", "FD")
_CSA_HEADER = Private(0x0029, 0x10, "SIEMENS CSA HEADER", "OB")


def acquisition(frame: Frame) -> Acquisition:
    b_value = B_VALUE.number(frame.file)
    if b_value is None:
        kind = "classic Siemens images without their private elements"
        return Acquisition(doubted(stated_gradient(frame.attributes), kind))
    direction = _DIRECTION.numbers(frame.file)
    gradient = Gradient(b_value, direction if b_value and len(direction) == 3 else None)
    if "MR XA" in frame.attributes.text("SoftwareVersions"):
        gradient = doubted(gradient, "classic images from Siemens XA, unlike enhanced ones")
    return Acquisition(gradient)


def tiles(picture: Frame) -> list[Frame]:
    """A mosaic's position is that of a picture of its whole size, centred on the first slice."""
    count, normal = _mosaic_layout(picture.file)
    across = math.isqrt(count - 1) + 1
    step, assumed = slice_step(picture.attributes)
    if picture.size[0] % across or picture.size[1] % across or count > MOST_FRAMES:
        raise picture.attributes.error(f"this mosaic does not divide into its {count} tiles. Export it again.")
    if normal is None:
        normal = picture.normal
        assumed += ("no SliceNormalVector, so a slice order that may be reversed",)
    elif not abs(abs(normal @ picture.normal) - 1) < COSINES_WITHIN:
        raise picture.attributes.error("this mosaic's SliceNormalVector is not normal to its slices. Export it again.")
    columns, rows = picture.size[0] // across, picture.size[1] // across
    first = picture.position + (np.subtract(picture.size, (columns, rows)) / 2) @ picture.steps
    return [
        replace(
            picture,
            size=(columns, rows),
            position=first + tile * abs(step) * normal,
            corner=(tile % across * columns, tile // across * rows),
            assumed=picture.assumed + assumed,
        )
        for tile in range(count)
    ]


def _mosaic_layout(file: DicomFile) -> tuple[int, Floats | None]:
    """The number of a Siemens mosaic's tiles, and the direction from each to the next if the file gives it."""
    header = _CSA_HEADER.data(file)
    try:
        fields = csa_fields(header) if header else {}
        counts = [int(text) for text in fields.get("NumberOfImagesInMosaic", ())]
        normal = [float(text) for text in fields.get("SliceNormalVector", ())]
    except (struct.error, ValueError) as error:
        raise damaged(file.path, "its Siemens CSA header is malformed") from error
    if len(normal) not in (0, 3) or not all(abs(cosine) <= 1 + COSINES_WITHIN for cosine in normal):
        raise damaged(file.path, "its SliceNormalVector is not a direction")
    count = counts[0] if any(counts[:1]) else int(_TILE_COUNT.number(file) or 0)
    if count < 1:
        raise file.attributes.error(
            "this is a Siemens mosaic without NumberOfImagesInMosaic, which anonymisers remove. "
            "Export it again with its private elements."
        )
    return count, np.array(normal) if normal else None


def csa_fields(header: bytes) -> dict[str, list[str]]:
    """The texts of a Siemens CSA header, by name. nibabel has a reader, but warns whoever imports it.

    A count of fields comes first. Each has a name and a count of items, and each item four integers and a text that
    is padded to four bytes. The second integer is the text's length; before "SV10", the first is, less the first
    field's count.
    """
    is_sv10 = header.startswith(b"SV10")
    position = 8 if is_sv10 else 0
    (field_count,) = struct.unpack_from("<I", header, position)
    position += 8
    fields: dict[str, list[str]] = {}
    first_count = None
    for _ in range(field_count):
        name, item_count = struct.unpack_from("<64s12xi4x", header, position)
        position += 84
        first_count = item_count if first_count is None else first_count
        texts = []
        for _ in range(item_count):
            old_length, length = struct.unpack_from("<2i8x", header, position)
            position += 16
            length = length if is_sv10 else old_length - first_count
            if not 0 <= length <= len(header) - position:
                if is_sv10:
                    raise ValueError("an item is longer than the header")
                break
            texts.append(_up_to_nul(header[position : position + length]))
            position += length + -length % 4
        fields[_up_to_nul(name)] = list(filter(None, texts))
    return fields


def _up_to_nul(text: bytes) -> str:
    return text.partition(b"\0")[0].decode("latin-1")
