"""MIPAV's VOI XML, with points in voxel indices on numbered slices or in its "scanner" LPS.

The older .voi shares its curve types, colours and voxel indices.
"""

import re
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import option, warn
from mipaffine.formats.mipav_releases import MARK, as_read_by, needs_mark, report_if_moved
from mipaffine.formats.text.decoder import Line
from mipaffine.formats.text.xml import Element, escaped, parse_xml
from mipaffine.formats.vois.rendering import report_dropped_columns
from mipaffine.formats.vois.slabs import thicknesses_to_state, with_stated_slabs
from mipaffine.formats.vois.voi_file import VoiFile, color_from, located
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.mipav_frame import MipavFrame
from mipaffine.voi.model import KINDS, Curve, KeptMipav, Voi, keeping, kept_by
from mipaffine.voi.slices import EXACTLY, in_every_slice, skips_slices, slice_numbers

DEFAULT_COLOR = (255, 0, 0)

# MIPAV names a VOI after its file. A name from elsewhere travels as a comment.
_NAME_COMMENT = "Name: "
# Contours in scanner mm have no slices to give them a thickness: one number for all, or one for each.
_SLAB_COMMENT = "Slab thickness in mm: "
_OUR_DIGITS = re.compile(r"[1-9][0-9]*\.[0-9]{9}[,<]")  # more than MIPAV's float32 has


class StoredCurve(NamedTuple):
    numbers: Floats
    """Column, row and slice number if it is `in_slice`, and otherwise scanner coordinates."""
    in_slice: bool
    line: Line


def read(file: VoiFile) -> list[Voi]:
    text = file.read_text()
    root = parse_xml(text, str(file.path))
    if root.tag != "voi" or not root.all("curve-type"):
        raise file.error("this XML is not a MIPAV VOI: it has no VOI with a Curve-type. Check the path.")
    kind = kind_from(root.all("curve-type")[0].line)
    contours = [_stored_curve(element, file) for element in root.all("contour")]
    curves = in_world(contours, kind, file)

    lines = [element.line for element in root.all("comment")]
    slabs = next((line for line in lines if line.text.startswith(_SLAB_COMMENT)), None)
    comments = [line.text for line in lines if line is not slabs and line.text != MARK]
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
    has_our_id = kept.get("id") in (_id_for(voi.name), _id_for(""))
    if MARK not in text and (name or has_our_id or _OUR_DIGITS.search(text)):
        report_other_meaning(contours, curves, file)
    # MIPAV keeps the comment when it saves the contours in slices.
    if slabs is None or any(contour.in_slice for contour in contours):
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
    if file.image and needs_mark(file.image, file.mipav_flip):
        comments.append(MARK)
    lines = [
        f"<Unique-ID>{unique_id(voi)}</Unique-ID>",
        f"<Curve-type>{curve_type}</Curve-type>",
        f"<Color>{','.join(map(str, (alpha_of(voi), *(voi.color or DEFAULT_COLOR))))}</Color>",
        f"<Thickness>{kept.get('thickness', 1)}</Thickness>",
        *(f"<Comment>{escaped(comment)}</Comment>" for comment in comments),
    ]
    if numbers is None:
        for points in map(_scanner_frame(file).apply, pieces):
            lines += _contour(points)
    else:
        for number, points in numbered(pieces, numbers, file):
            lines += _contour(within_first_column(points) if voi.contours() else points, number)
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<!-- MIPAV VOI file -->\n'
        '<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">\n\t' + "\n\t".join(lines) + "\n</VOI>\n"
    )


def in_world(stored: Sequence[StoredCurve], kind: str, file: VoiFile) -> list[Curve]:
    forms = {curve.in_slice for curve in stored}
    frame = _frame(file) if True in forms else None
    to_world = {form: (frame.to_voxels() if frame and form else _scanner_frame(file)).inv() for form in forms}
    curves = []
    for numbers, in_slice, line in stored:
        if frame and in_slice:
            index = frame.slices.slice_of(int(numbers[0, 2]))
            if index is None:
                raise line.error(f"{frame.name} has no frame for the slice number {numbers[0, 2]:g}. Check the image.")
            numbers = np.column_stack([numbers[:, :2], np.full(len(numbers), float(index))])
        with located(line.place):
            curves.append(Curve(to_world[in_slice].apply(numbers), kind))
    return curves


def numbered(pieces: Sequence[Floats], slices: Sequence[int], file: VoiFile) -> list[tuple[int, Floats]]:
    """For curves in these `slices` of the grid: MIPAV's slice number, and its columns and rows."""
    frame = _frame(file)
    to_voxels = frame.to_voxels()
    curves = []
    for points, index in zip(pieces, slices, strict=True):
        number = frame.slices.number_of(index)
        if number is None:
            raise file.error(f"a curve lies beyond the frames of {frame.name}, so it has no number. Write .mrk.json.")
        curves.append((number, to_voxels.apply(points)[:, :2]))
    return curves


def report_other_meaning(stored: Sequence[StoredCurve], curves: Sequence[Curve], file: VoiFile) -> None:
    """For a file that looks like ours, and has no mark."""
    image = file.image
    if image and curves and needs_mark(image, file.mipav_flip):
        former = in_world(stored, curves[0].kind, replace(file, image=as_read_by("0.2", image)))
        now, before = (np.concatenate([curve.points for curve in each]) for each in (curves, former))
        report_if_moved(file.path, now, before, image)


def kind_from(line: Line) -> str:
    code = line.integer()
    if code not in range(len(KINDS)):
        raise line.error(f"curve type {code} is not supported. Export contours, lines, protractors or points.")
    return KINDS[code]


def only_voi(vois: Sequence[Voi], file: VoiFile) -> tuple[Voi, int]:
    """The VOI and its curve type."""
    if len(vois) != 1:
        raise file.error(
            f"a MIPAV file holds one VOI, not {len(vois)}. Give a name with no extension for a folder of them, "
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
    return int(kept_by(voi).get("mipav", {}).get("id", _id_for(voi.name)))


def _id_for(name: str) -> int:
    return zlib.crc32(name.encode(errors="replace")) >> 1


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
    if _frame(file).is_2d:
        warn(f"{file.path}: the curves leave the image's plane, and MIPAV refuses scanner mm on a 2D image.")
    elif ((voxels < -0.5 - EXACTLY) | (voxels > np.array(grid.shape) - 0.5 + EXACTLY)).any():
        warn(
            f"{file.path}: points outside the image are written in scanner mm, where MIPAV silently misplaces them, "
            f"and perhaps all the others. Remove them, or use {option('fit', True)} or {option('reslice', True)}."
        )


def _contour(points: Floats, slice_number: int | None = None) -> list[str]:
    lines = [] if slice_number is None else [f"\t<Slice-number>{slice_number}</Slice-number>"]
    lines += [f"\t<Pt>{point}</Pt>" for point in coordinates(points, ",")]
    return ["<Contour>", *lines, "</Contour>"]


def _frame(file: VoiFile) -> MipavFrame:
    return file.require_image("this VOI is in MIPAV's voxel indices").mipav_frame(file.mipav_flip)


def _scanner_frame(file: VoiFile) -> TransMatrix:
    if file.image:
        return _frame(file).to_scanner()
    warn(
        f"{file.path}: assuming true LPS. MIPAV's scanner space differs from it by up to centimetres for an "
        f"oblique or off-centre image; give the image with {option('image')}."
    )
    return RAS_TO_LPS


def _stored_curve(contour: Element, file: VoiFile) -> StoredCurve:
    lines = [element.line for element in contour.all("pt")]
    slices = contour.all("slice-number")
    if not lines:
        raise contour.place.error("this Contour has no Pt. Correct the file.")
    is_flat_image = file.image is not None and file.image.grid.shape[2] == 1
    if not slices and not (is_flat_image and len(lines[0].numbers()) == 2):
        return StoredCurve(np.array([line.finite_numbers(3) for line in lines]), False, contour.place)
    number = slices[0].line.integer() if slices else 0
    voxels = np.array([[*line.finite_numbers(2, 3)[:2], number] for line in lines], dtype=np.float64)
    return StoredCurve(voxels, True, contour.place)
