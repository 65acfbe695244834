"""FreeSurfer's triangle files. Points are in the surface RAS of the volume that the footer describes.

nibabel reads only that part of the footer, and not its flag for scanner RAS, so the bytes around the mesh are kept.
"""

import re
import struct
from pathlib import Path

import numpy as np

from mipaffine._support.records import record
from mipaffine.errors import FormatError, MissingImageError, option, warn
from mipaffine.formats.surfaces import FREESURFER, Surface
from mipaffine.formats.text import decoder
from mipaffine.formats.transforms.matrices import grid_from
from mipaffine.geometry.coordinate_systems import tkregister_frame
from mipaffine.geometry.factors import homogeneous
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix

LARGEST_FILE = 2**31

_NEW_HEAD = b"\xff\xff\xfecreated by mipaffine\n\n"
_IN_SCANNER_RAS = struct.pack(">2i", 2, 1)
_KEYS = ("volume", "voxelsize", "xras", "yras", "zras", "cras")


@record
class AroundMesh:
    head: bytes
    footer: bytes


def read(path: Path, image: Grid | None, places: bool) -> Surface:
    data = decoder.read_bytes(path, LARGEST_FILE)
    head = re.match(rb"\xff\xff\xfe[^\n]*\n\n?", data)
    start = head.end() + 8 if head else len(data) + 1
    points, triangles = struct.unpack_from(">2I", data, start - 8) if start <= len(data) else (0, 0)
    end = start + 12 * (points + triangles)
    if end > len(data):
        raise FormatError(f"{path}: the surface is damaged or cut off before its last triangle. Copy it again.")
    footer = data[end:]
    grid = _volume_geometry(footer, path)
    if footer.startswith(_IN_SCANNER_RAS) or not (grid or image or places):
        to_world = TransMatrix.identity()
    elif volume := grid or image:
        to_world = tkregister_frame(volume).inv()
    else:
        raise MissingImageError(
            f"{path}: it has no valid volume geometry, so its place in scanner RAS is unknown. Give the image that it "
            f"was made from, such as orig.mgz, with {option('image')}."
        )
    with np.errstate(invalid="ignore"):
        vertices = to_world.apply(np.frombuffer(data, ">f4", 3 * points, start).reshape(-1, 3))
    corners = np.frombuffer(data, ">i4", 3 * triangles, start + 12 * points).reshape(-1, 3)
    around = AroundMesh(data[: start - 8], footer)
    return Surface(str(path), FREESURFER.name, vertices, corners, to_world, grid, around)


def render(surface: Surface, path: Path) -> bytes:
    if isinstance(surface.source_metadata, AroundMesh):
        around = surface.source_metadata
        points = surface.to_world.inv().apply(surface.points)
    else:
        warn(f"{path}: only the mesh is kept, marked as being in scanner RAS; {surface.name}'s metadata is dropped.")
        around = AroundMesh(_NEW_HEAD, _IN_SCANNER_RAS)
        points = surface.points
    counts = struct.pack(">2i", len(points), len(surface.triangles))
    return b"".join(
        [around.head, counts, points.astype(">f4").tobytes(), surface.triangles.astype(">i4").tobytes(), around.footer]
    )


def _volume_geometry(footer: bytes, path: Path) -> Grid | None:
    block = re.search(rb"valid\s*=\s*1(?:[^\n]*\n){1,8}", footer[:4096])
    if not block:
        return None
    pairs = (line.partition("=") for line in block[0].decode("latin-1").split("\n"))
    lines = {key.strip(): decoder.Line(f"{path}, in its footer", n, text) for n, (key, _, text) in enumerate(pairs, 1)}
    if missing := [key for key in _KEYS if key not in lines]:
        raise FormatError(f"{path}: its volume geometry has no {missing[0]}; the file may be cut off. Copy it again.")
    shape, spacing, *axes, centre = (np.array(lines[key].finite_numbers(3)) for key in _KEYS)
    with np.errstate(all="ignore"):
        linear = np.transpose(axes) * spacing
        return grid_from(shape, homogeneous(linear, centre - linear @ (shape / 2)), lines["volume"])
