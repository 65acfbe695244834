"""United Imaging: grids of tiles, and gradients along the image's axes."""

import math
from dataclasses import replace

from mipaffine.formats.dicom.acquisition import Acquisition, Gradient
from mipaffine.formats.dicom.frames import MOST_FRAMES, Frame, frame_from
from mipaffine.formats.dicom.headers import Attributes
from mipaffine.formats.dicom.makers.private import Private
from mipaffine.formats.dicom.makers.standard import doubted, stated_gradient

_CREATOR = "Image Private Header"

B_VALUE = Private(0x0065, 0x09, _CREATOR, "FD")

_DIRECTION = Private(0x0065, 0x37, _CREATOR, "FD")
_TILE_COUNT = Private(0x0065, 0x50, _CREATOR, "DS")
_TILES = Private(0x0065, 0x51, _CREATOR, "SQ")

_CHECKED_TILT = math.radians(25.5)  # from axial: the most among the scanner's series that the rule was checked on


def acquisition(frame: Frame) -> Acquisition:
    b_value = B_VALUE.number(frame.file)
    stored = _DIRECTION.numbers(frame.file)
    if not b_value:
        kind = "United Imaging images without their private elements"
        return Acquisition(doubted(stated_gradient(frame.attributes), kind))
    gradient = Gradient(b_value, tuple((stored @ frame.axes).tolist()) if len(stored) == 3 else None)
    if frame.normal[2] < math.cos(_CHECKED_TILT):
        gradient = doubted(gradient, "United Imaging slices that are over 25 degrees from axial")
    return Acquisition(gradient)


def tiles(picture: Frame) -> list[Frame]:
    """Each tile has an item with its own position and time. There are only as many rows of tiles as they need."""
    file = picture.file
    items = _TILES.items(file)
    count = len(items)
    if not 0 < count <= MOST_FRAMES or _TILE_COUNT.number(file) not in (None, count):
        raise picture.attributes.error(
            "this is a United Imaging grid without an item in (0065,xx51) for each tile, which anonymisers remove. "
            "Export it again with its private elements."
        )
    across = math.isqrt(count - 1) + 1
    down = math.ceil(count / across)
    if picture.size[0] % across or picture.size[1] % down:
        raise picture.attributes.error(f"this grid does not divide into its {count} tiles. Export it again.")
    columns = picture.size[0] // across
    rows = picture.size[1] // down
    frames = []
    for index, item in enumerate(items):
        tile = frame_from(file, 0, Attributes(f"{file.path}, tile {index + 1}", item, *picture.attributes.datasets))
        corner = (index % across * columns, index // across * rows)
        frames.append(replace(tile, size=(columns, rows), corner=corner, acquisition=acquisition(tile)))
    return frames
