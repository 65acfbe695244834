"""What MIPAV's two VOI formats share."""

import zlib
from collections.abc import Sequence

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.formats.text.decoder import Line
from mipaffine.formats.transforms.mipav import frame_of
from mipaffine.formats.vois.voi_file import VoiFile
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.voi.model import KINDS, Voi

DEFAULT_COLOR = (255, 0, 0)


def voxels_to_world(file: VoiFile) -> TransMatrix:
    """From voxel indices of the image as MIPAV holds it."""
    image = file.require_image("this VOI is in MIPAV's voxel indices")
    return frame_of(image, file.mipav_flip).inv().zoom(image.grid.spacing)


def kind_from(line: Line) -> str:
    if (code := line.integer()) not in range(len(KINDS)):
        raise line.error(f"curve type {code} is not supported. Export contours, lines, protractors or points.")
    return KINDS[code]


def only_voi(vois: Sequence[Voi], file: VoiFile) -> tuple[Voi, int]:
    """The VOI and its curve type."""
    if len(vois) != 1:
        raise file.error(
            f"a MIPAV file holds one VOI, not {len(vois)}. Give a name with no ending for a folder of them, "
            "or write .mrk.json."
        )
    kinds = {curve.kind for curve in vois[0].curves} or {"contour"}
    if len(kinds) > 1:
        raise file.error(f"a MIPAV VOI holds one kind of curve, not {' and '.join(sorted(kinds))}. Write .mrk.json.")
    return vois[0], KINDS.index(kinds.pop())


def pieces(voi: Voi) -> list[Floats]:
    """The curves as MIPAV stores them, with each point on its own."""
    return [part for c in voi.curves for part in (c.points[:, None] if c.kind == "point" else [c.points])]


def unique_id(voi: Voi) -> int:
    return int(voi._kept.get("mipav", {}).get("id", zlib.crc32(voi.name.encode(errors="replace")) >> 1))


def alpha(voi: Voi) -> int:
    return int(voi._kept.get("mipav", {}).get("alpha", 255))


def coordinates(points: Floats, separator: str) -> list[str]:
    """Fixed-point numbers with a decimal point, as MIPAV's readers need."""
    return [
        separator.join(f"{value:.9f}".rstrip("0").replace(".", ".0", value.is_integer()) for value in row)
        for row in (np.round(points, 9) + 0.0).tolist()
    ]
