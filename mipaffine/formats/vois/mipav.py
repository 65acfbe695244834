"""What MIPAV's two VOI formats share."""

import zlib
from collections.abc import Sequence

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import warn
from mipaffine.formats.text.decoder import Line
from mipaffine.formats.vois.voi_file import VoiFile
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.voi.model import KINDS, Voi
from mipaffine.voi.slices import EXACTLY

DEFAULT_COLOR = (255, 0, 0)


def voxels_to_world(file: VoiFile) -> TransMatrix:
    """From voxel indices of the image as MIPAV holds it."""
    image = file.require_image("this VOI is in MIPAV's voxel indices")
    return image.mipav_frame(file.mipav_flip).to_voxels().inv()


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


def within_first_column(ring: Floats) -> Floats:
    """MIPAV leaves vertices with x < 0 out of a contour's bounds, and fills too little. This fills the same voxels.

    A contour gets vertices where it crosses x = 0, and is cut there unless it really leaves the image.
    """
    x = ring[:, 0].round(6)
    if x.min() >= 0 or x.max() <= 0:
        return ring
    crossing = np.flatnonzero(x * np.roll(x, -1) < 0)
    tails, heads = ring[crossing], np.roll(ring, -1, axis=0)[crossing]
    added = tails + (heads - tails) * (tails[:, :1] / (tails - heads)[:, :1])
    added[:, 0] = 0
    ring = np.insert(ring, crossing + 1, added, axis=0)
    return ring[ring[:, 0].round(6) >= 0] if x.min() >= -0.5 - EXACTLY else ring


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


def report_empty(voi: Voi, file: VoiFile) -> None:
    warn(f"{file.path}: not written, since VOI {voi.name!r} has no curve there and MIPAV refuses such a file.")
