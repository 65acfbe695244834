"""MIPAV's VOI XML, with points in voxel indices on numbered slices or in its "scanner" LPS."""

from collections.abc import Sequence

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import warn
from mipaffine.formats.images.mipav.frame import scanner_frame
from mipaffine.formats.text.xml import Element, escaped, parse_xml
from mipaffine.formats.vois import mipav
from mipaffine.formats.vois.parsing import color_from, located
from mipaffine.formats.vois.rendering import report_dropped_columns
from mipaffine.formats.vois.voi_file import VoiFile
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.voi.model import Curve, Voi
from mipaffine.voi.slices import EXACTLY, skips_slices, slice_numbers

# MIPAV names a VOI after its file. A name from elsewhere travels as a comment.
_NAME_COMMENT = "Name: "


def read(file: VoiFile) -> list[Voi]:
    root = parse_xml(file.read_text(), str(file.path))
    if root.tag != "voi" or not root.all("curve-type"):
        raise file.error("this XML is not a MIPAV VOI: it has no VOI with a Curve-type. Check the path.")
    kind = mipav.kind_from(root.all("curve-type")[0].line)
    contours = [(element, *_points(element, file)) for element in root.all("contour")]
    forms = {in_slice for *_, in_slice in contours}
    to_world = {form: mipav.voxels_to_world(file) if form else _scanner_frame(file).inv() for form in forms}
    curves = []
    for element, points, in_slice in contours:
        with located(element.place.place):
            curves.append(Curve(to_world[in_slice].apply(points), kind))

    comments = [element.line.text for element in root.all("comment")]
    name = comments.pop(0).removeprefix(_NAME_COMMENT) if comments and comments[0].startswith(_NAME_COMMENT) else None
    kept: dict[str, object] = {"comments": comments, "file_name": None if name else file.path.stem}
    color = None
    for tag, key in (("unique-id", "id"), ("thickness", "thickness")):
        for element in root.all(tag):
            kept[key] = element.line.integer()
    for element in root.all("color"):
        alpha, *rgb = element.line.numbers(4)
        color, kept["alpha"] = color_from(rgb, element.place.place), color_from([alpha] * 3, element.place.place)[0]
    return [Voi(curves, name or file.path.stem, color, _kept={"mipav": kept})]


def render(vois: Sequence[Voi], file: VoiFile) -> str | None:
    voi, curve_type = mipav.only_voi(vois, file)
    if not voi.curves:
        mipav.report_empty(voi, file)
        return None
    report_dropped_columns(vois, file)
    kept = voi._kept.get("mipav", {})
    names = [_NAME_COMMENT + voi.name] * (voi.name not in ("", file.path.stem, kept.get("file_name")))
    lines = [
        f"<Unique-ID>{mipav.unique_id(voi)}</Unique-ID>",
        f"<Curve-type>{curve_type}</Curve-type>",
        f"<Color>{','.join(map(str, (mipav.alpha(voi), *(voi.color or mipav.DEFAULT_COLOR))))}</Color>",
        f"<Thickness>{kept.get('thickness', 1)}</Thickness>",
        *(f"<Comment>{escaped(comment)}</Comment>" for comment in (*names, *kept.get("comments", ()))),
    ]
    pieces = mipav.pieces(voi)
    numbers = slice_numbers(pieces, file.image.grid, EXACTLY) if file.image else None
    _advise_reslicing(voi, file, numbers is not None)
    if file.image and numbers is None:
        _report_misreading(pieces, file.image.grid, file)
    to_file = _scanner_frame(file) if numbers is None else mipav.voxels_to_world(file).inv()
    for index, points in enumerate(map(to_file.apply, pieces)):
        lines.append("<Contour>")
        if numbers is not None:
            lines.append(f"\t<Slice-number>{numbers[index]}</Slice-number>")
            points = mipav.within_first_column(points[:, :2]) if voi.contours() else points[:, :2]
        lines += [*(f"\t<Pt>{point}</Pt>" for point in mipav.coordinates(points, ",")), "</Contour>"]
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<!-- MIPAV VOI file -->\n'
        '<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">\n\t' + "\n\t".join(lines) + "\n</VOI>\n"
    )


def _advise_reslicing(voi: Voi, file: VoiFile, in_slices: bool) -> None:
    if file.image and voi.contours() and not in_slices:
        warn(
            f"{file.path}: the contours lie in no slices, so they are written in scanner mm, which MIPAV rounds "
            "to whole voxels on reading. It cannot fill them, so its masks will be wrong. Use --reslice."
        )
    elif file.image and skips_slices(voi, file.image.grid):
        warn(f"{file.path}: the contours now skip slices of this finer grid. Use --reslice to fill them in.")


def _report_misreading(pieces: list[Floats], grid: Grid, file: VoiFile) -> None:
    voxels = grid.affine.inv().apply(np.concatenate(pieces))
    if grid.shape[2] == 1:
        warn(f"{file.path}: the curves leave the image's plane, and MIPAV refuses scanner mm on a 2D image.")
    elif ((voxels < -0.5 - EXACTLY) | (voxels > np.array(grid.shape) - 0.5 + EXACTLY)).any():
        warn(
            f"{file.path}: points outside the image are written in scanner mm, where MIPAV silently misplaces them, "
            "and perhaps all the others. Remove them, or use --fit or --reslice."
        )


def _scanner_frame(file: VoiFile) -> TransMatrix:
    if file.image:
        return scanner_frame(file.image)
    warn(
        f"{file.path}: assuming true LPS. MIPAV's scanner space differs from it by up to centimetres for an "
        "oblique or off-centre image; give the image with --image."
    )
    return RAS_TO_LPS


def _points(contour: Element, file: VoiFile) -> tuple[Floats, bool]:
    """A contour's numbers, and whether they are voxel indices."""
    lines, slices = [element.line for element in contour.all("pt")], contour.all("slice-number")
    if not lines:
        raise contour.place.error("this Contour has no Pt. Correct the file.")
    is_flat_image = file.image is not None and file.image.grid.shape[2] == 1
    if not slices and not (is_flat_image and len(lines[0].numbers()) == 2):
        return np.array([line.finite_numbers(3) for line in lines]), False
    number = slices[0].line.integer() if slices else 0
    return np.array([[*line.finite_numbers(2, 3)[:2], number] for line in lines], dtype=np.float64), True
