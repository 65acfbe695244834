"""MIPAV's VOI XML, with points in voxel indices on numbered slices or in its "scanner" LPS.

The older .voi shares its curve types, colours and voxel indices.
"""

import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import option, warn
from mipaffine.formats.images.mipav.reader import scanner_frame
from mipaffine.formats.text.decoder import Line
from mipaffine.formats.text.xml import Element, escaped, parse_xml
from mipaffine.formats.vois.rendering import report_dropped_columns
from mipaffine.formats.vois.slabs import thicknesses_to_state, with_stated_slabs
from mipaffine.formats.vois.voi_file import VoiFile, color_from, located
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.voi.model import KINDS, Curve, KeptMipav, Voi, keeping, kept_by
from mipaffine.voi.slices import EXACTLY, in_every_slice, skips_slices, slice_numbers

DEFAULT_COLOR = (255, 0, 0)

# MIPAV names a VOI after its file. A name from elsewhere travels as a comment.
_NAME_COMMENT = "Name: "
# Contours in scanner mm have no slices to give them a thickness: one number for all, or one for each.
_SLAB_COMMENT = "Slab thickness in mm: "


def read(file: VoiFile) -> list[Voi]:
    root = parse_xml(file.read_text(), str(file.path))
    if root.tag != "voi" or not root.all("curve-type"):
        raise file.error("this XML is not a MIPAV VOI: it has no VOI with a Curve-type. Check the path.")
    kind = kind_from(root.all("curve-type")[0].line)
    contours = [(element, *_points(element, file)) for element in root.all("contour")]
    forms = {in_slice for *_, in_slice in contours}
    to_world = {form: voxels_to_world(file) if form else _scanner_frame(file).inv() for form in forms}
    curves = []
    for element, points, in_slice in contours:
        with located(element.place.place):
            curves.append(Curve(to_world[in_slice].apply(points), kind))

    lines = [element.line for element in root.all("comment")]
    slabs = next((line for line in lines if line.text.startswith(_SLAB_COMMENT)), None)
    comments = [line.text for line in lines if line is not slabs]
    name = comments.pop(0).removeprefix(_NAME_COMMENT) if comments and comments[0].startswith(_NAME_COMMENT) else None
    kept = KeptMipav(comments=comments, file_name=None if name else file.path.stem)
    for element in root.all("unique-id"):
        kept["id"] = element.line.integer()
    for element in root.all("thickness"):
        kept["thickness"] = element.line.integer()
    color = None
    for element in root.all("color"):
        alpha, *rgb = element.line.numbers(4)
        color = color_from(rgb, element.place.place)
        kept["alpha"] = color_from([alpha] * 3, element.place.place)[0]
    voi = keeping(Voi(curves, name or file.path.stem, color), {"mipav": kept})
    if slabs is None or any(forms):  # MIPAV keeps the comment when it saves the contours in slices
        return [voi]
    stated = replace(slabs, text=slabs.text.removeprefix(_SLAB_COMMENT)).finite_numbers(*{1, len(curves)})
    return [with_stated_slabs(voi, np.broadcast_to(stated, len(curves)).tolist(), file)]


def render(vois: Sequence[Voi], file: VoiFile) -> str | None:
    voi, curve_type = only_voi(vois, file)
    if not voi.curves:
        report_empty(voi, file)
        return None
    report_dropped_columns(vois, file)
    kept = kept_by(voi).get("mipav", {})
    grid = file.image.grid if file.image else None
    if grid and skips_slices(voi, grid) and slice_numbers(voi.contours(), grid, EXACTLY):
        voi = in_every_slice(voi, grid)
    pieces = pieces_of(voi)
    numbers = slice_numbers(pieces, grid, EXACTLY) if grid else None
    if grid and numbers is None:
        _report_misreading(voi, grid, file)

    comments = list(kept.get("comments", ()))
    if voi.name not in ("", file.path.stem, kept.get("file_name")):
        comments.insert(0, _NAME_COMMENT + voi.name)
    if numbers is None and (thicknesses := thicknesses_to_state(voi)):
        stated = thicknesses if len(set(thicknesses)) > 1 else thicknesses[:1]
        comments.append(_SLAB_COMMENT + " ".join(map(repr, stated)))
    lines = [
        f"<Unique-ID>{unique_id(voi)}</Unique-ID>",
        f"<Curve-type>{curve_type}</Curve-type>",
        f"<Color>{','.join(map(str, (alpha_of(voi), *(voi.color or DEFAULT_COLOR))))}</Color>",
        f"<Thickness>{kept.get('thickness', 1)}</Thickness>",
        *(f"<Comment>{escaped(comment)}</Comment>" for comment in comments),
    ]
    to_file = _scanner_frame(file) if numbers is None else voxels_to_world(file).inv()
    for index, points in enumerate(map(to_file.apply, pieces)):
        lines.append("<Contour>")
        if numbers is not None:
            lines.append(f"\t<Slice-number>{numbers[index]}</Slice-number>")
            points = within_first_column(points[:, :2]) if voi.contours() else points[:, :2]
        lines += [*(f"\t<Pt>{point}</Pt>" for point in coordinates(points, ",")), "</Contour>"]
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<!-- MIPAV VOI file -->\n'
        '<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">\n\t' + "\n\t".join(lines) + "\n</VOI>\n"
    )


def voxels_to_world(file: VoiFile) -> TransMatrix:
    """From voxel indices of the image as MIPAV holds it."""
    image = file.require_image("this VOI is in MIPAV's voxel indices")
    return image.mipav_frame(file.mipav_flip).to_voxels().inv()


def kind_from(line: Line) -> str:
    code = line.integer()
    if code not in range(len(KINDS)):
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


def pieces_of(voi: Voi) -> list[Floats]:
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
    return int(kept_by(voi).get("mipav", {}).get("id", zlib.crc32(voi.name.encode(errors="replace")) >> 1))


def alpha_of(voi: Voi) -> int:
    return int(kept_by(voi).get("mipav", {}).get("alpha", 255))


def coordinates(points: Floats, separator: str) -> list[str]:
    """Fixed-point numbers with a decimal point, as MIPAV's readers need."""
    return [
        separator.join(f"{value:.9f}".rstrip("0").replace(".", ".0", value.is_integer()) for value in row)
        for row in (np.round(points, 9) + 0.0).tolist()
    ]


def report_empty(voi: Voi, file: VoiFile) -> None:
    warn(f"{file.path}: not written, since VOI {voi.name!r} has no curve there and MIPAV refuses such a file.")


def _report_misreading(voi: Voi, grid: Grid, file: VoiFile) -> None:
    """What MIPAV makes of curves in scanner mm."""
    if voi.contours():
        warn(
            f"{file.path}: the contours lie in no slices, so they are written in scanner mm, which MIPAV rounds "
            "to whole voxels on reading. It cannot fill them, so its masks will be wrong. "
            f"Use {option('reslice', True)}."
        )
    voxels = grid.affine.inv().apply(np.concatenate([curve.points for curve in voi.curves]))
    if grid.shape[2] == 1:
        warn(f"{file.path}: the curves leave the image's plane, and MIPAV refuses scanner mm on a 2D image.")
    elif ((voxels < -0.5 - EXACTLY) | (voxels > np.array(grid.shape) - 0.5 + EXACTLY)).any():
        warn(
            f"{file.path}: points outside the image are written in scanner mm, where MIPAV silently misplaces them, "
            f"and perhaps all the others. Remove them, or use {option('fit', True)} or {option('reslice', True)}."
        )


def _scanner_frame(file: VoiFile) -> TransMatrix:
    if file.image:
        return scanner_frame(file.image)
    warn(
        f"{file.path}: assuming true LPS. MIPAV's scanner space differs from it by up to centimetres for an "
        f"oblique or off-centre image; give the image with {option('image')}."
    )
    return RAS_TO_LPS


def _points(contour: Element, file: VoiFile) -> tuple[Floats, bool]:
    """A contour's numbers, and whether they are voxel indices."""
    lines = [element.line for element in contour.all("pt")]
    slices = contour.all("slice-number")
    if not lines:
        raise contour.place.error("this Contour has no Pt. Correct the file.")
    is_flat_image = file.image is not None and file.image.grid.shape[2] == 1
    if not slices and not (is_flat_image and len(lines[0].numbers()) == 2):
        return np.array([line.finite_numbers(3) for line in lines]), False
    number = slices[0].line.integer() if slices else 0
    return np.array([[*line.finite_numbers(2, 3)[:2], number] for line in lines], dtype=np.float64), True
