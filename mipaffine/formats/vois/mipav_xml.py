"""MIPAV's VOI XML, with points in voxel indices on numbered slices or in its "scanner" LPS."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from xml.parsers import expat

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import warn
from mipaffine.formats.text.decoder import Line
from mipaffine.formats.vois import mipav
from mipaffine.formats.vois.parsing import color_from, located
from mipaffine.formats.vois.rendering import report_dropped_columns
from mipaffine.formats.vois.voi_file import VoiFile
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS, mipav_scanner_frame
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.voi.model import Curve, Voi
from mipaffine.voi.slices import EXACTLY, skips_slices, slice_numbers

DEEPEST_NESTING = 32

# MIPAV names a VOI after its file. A name from elsewhere travels as a comment.
_NAME_COMMENT = "Name: "
_DECLARATION = re.compile(r"\A<\?xml(\s)", re.I)
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ESCAPES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;"})


@dataclass
class _Element:
    tag: str
    place: Line
    pieces: list[str] = field(default_factory=list)
    children: list["_Element"] = field(default_factory=list)

    @property
    def line(self) -> Line:
        return replace(self.place, text="".join(self.pieces))

    def all(self, tag: str) -> list["_Element"]:
        return [child for child in self.children if child.tag == tag]


def read(file: VoiFile) -> list[Voi]:
    root = _parse(file)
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


def render(vois: Sequence[Voi], file: VoiFile) -> str:
    voi, curve_type = mipav.only_voi(vois, file)
    report_dropped_columns(vois, file)
    kept = voi._kept.get("mipav", {})
    names = [_NAME_COMMENT + voi.name] * (voi.name not in ("", file.path.stem, kept.get("file_name")))
    lines = [
        f"<Unique-ID>{mipav.unique_id(voi)}</Unique-ID>",
        f"<Curve-type>{curve_type}</Curve-type>",
        f"<Color>{','.join(map(str, (mipav.alpha(voi), *(voi.color or mipav.DEFAULT_COLOR))))}</Color>",
        f"<Thickness>{kept.get('thickness', 1)}</Thickness>",
        *(
            f"<Comment>{_NOT_IN_XML.sub(' ', comment).translate(_ESCAPES)}</Comment>"
            for comment in (*names, *kept.get("comments", ()))
        ),
    ]
    pieces = mipav.pieces(voi)
    numbers = slice_numbers(pieces, file.image.grid, EXACTLY) if file.image else None
    _advise_reslicing(voi, file, numbers is not None)
    to_file = _scanner_frame(file) if numbers is None else mipav.voxels_to_world(file).inv()
    for index, points in enumerate(map(to_file.apply, pieces)):
        lines.append("<Contour>")
        if numbers is not None:
            lines.append(f"\t<Slice-number>{numbers[index]}</Slice-number>")
            points = points[:, :2]
        lines += [*(f"\t<Pt>{point}</Pt>" for point in mipav.coordinates(points, ",")), "</Contour>"]
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<!-- MIPAV VOI file -->\n'
        '<VOI xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">\n\t' + "\n\t".join(lines) + "\n</VOI>\n"
    )


def _advise_reslicing(voi: Voi, file: VoiFile, in_slices: bool) -> None:
    if file.image and voi.contours() and not in_slices:
        warn(
            f"{file.path}: the contours lie in no slices, so they are written in scanner mm, which MIPAV rounds "
            "to whole voxels on reading. Use --reslice for contours in slices."
        )
    elif file.image and skips_slices(voi, file.image.grid):
        warn(f"{file.path}: the contours now skip slices of this finer grid. Use --reslice to fill them in.")


def _scanner_frame(file: VoiFile) -> TransMatrix:
    if file.image:
        return mipav_scanner_frame(file.image.grid)
    warn(
        f"{file.path}: assuming true LPS. MIPAV's scanner space differs from it by up to centimetres for an "
        "oblique or off-centre image; give the image with --image."
    )
    return RAS_TO_LPS


def _points(contour: _Element, file: VoiFile) -> tuple[Floats, bool]:
    """A contour's numbers, and whether they are voxel indices."""
    lines, slices = [element.line for element in contour.all("pt")], contour.all("slice-number")
    if not lines:
        raise contour.place.error("this Contour has no Pt. Correct the file.")
    is_flat_image = file.image is not None and file.image.grid.shape[2] == 1
    if not slices and not (is_flat_image and len(lines[0].numbers()) == 2):
        return np.array([line.finite_numbers(3) for line in lines]), False
    number = slices[0].line.integer() if slices else 0
    return np.array([[*line.finite_numbers(2, 3)[:2], number] for line in lines], dtype=np.float64), True


def _parse(file: VoiFile) -> _Element:
    """Through expat itself, which knows line numbers."""
    text, parser, source = file.read_text(), expat.ParserCreate(), str(file.path)
    skipped_lines = text[: len(text) - len(text.lstrip())].count("\n")
    stack = [_Element("", Line(source, 1, ""))]

    def here() -> Line:
        return Line(source, parser.CurrentLineNumber + skipped_lines, "")

    def start(tag: str, attributes: object) -> None:
        if len(stack) > DEEPEST_NESTING:
            raise here().error(f"elements are nested over {DEEPEST_NESTING} deep. This is not a VOI file.")
        stack.append(_Element(tag.rpartition(":")[2].lower(), here()))
        stack[-2].children.append(stack[-1])

    def refuse_doctype(*_: object) -> None:
        raise here().error("a DOCTYPE can define entities, which are never expanded. Remove it.")

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, lambda tag: stack.pop()
    parser.CharacterDataHandler = lambda piece: stack[-1].pieces.append(piece)
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.Parse(_DECLARATION.sub(r"<?decoded\1", text.lstrip(), count=1), True)
    except expat.ExpatError as error:
        raise Line(source, error.lineno + skipped_lines, "").error(
            f"the XML is malformed or cut off ({expat.ErrorString(error.code)}). Copy or export it again."
        ) from None
    return stack[0].children[0]
