"""3D Slicer's .fcsv: a list of points under `#` lines that declare the space and the columns."""

import csv
import re
from collections.abc import Sequence
from itertools import compress

import numpy as np

from mipaffine.errors import warn
from mipaffine.formats.text import tables
from mipaffine.formats.vois.rendering import joined, oriented_from
from mipaffine.formats.vois.voi_file import VoiFile, located
from mipaffine.voi.model import Curve, Voi, axes_of, keeping, kept_by, with_details

SLICER_DEFAULTS = {"ow": "0", "ox": "0", "oy": "0", "oz": "1", "vis": "1", "sel": "1", "lock": "0"}

_COLUMNS = ["id", "x", "y", "z", *SLICER_DEFAULTS, "label", "desc", "associatedNodeID"]
# Slicer takes the 15th and 16th cells for these, whatever the header calls them.
_STATUS = {"positionStatus": "2", "autoCreated": "0"}
_UNPLACED = ("0", "1", "3")
# Slicer keeps the CR of a CRLF file inside the row, before the two cells that it adds.
_STRAY_RETURN = re.compile(r"\n(,[0-3],[01]$)", re.M)
_SETTING = re.compile(r'[\s"]*#\s*([\w ]+?)\s*=\s*(.*?)[\s"]*')


def read(file: VoiFile) -> list[Voi]:
    text = _STRAY_RETURN.sub(r"\1", file.read_text())
    settings = {}
    start = offset = 0
    for number, line, end in tables.first_lines(text):
        if match := _SETTING.fullmatch(line[:1000]):
            settings[tables.key_of(match[1]).replace("_", "")] = match[2].replace('"', "").strip(",;\t")
            start, offset = number, end
    space = file.declared_space([settings["coordinatesystem"]] if "coordinatesystem" in settings else [])
    body = text[offset:]
    first_row = next((line for _, line, _ in tables.first_lines(body) if line.strip(" \t,;")), "")
    delimiter = max(",;\t", key=lambda mark: (first_row.count(mark) >= 3, mark != ","))

    names = [name.strip() for name in re.split(r"[,;\t]", settings.get("columns", "")) if name.strip()] or _COLUMNS
    names = [{column.lower(): column for column in (*_COLUMNS, *_STATUS)}.get(name.lower(), name) for name in names]
    if not {"x", "y", "z"} <= set(names):
        raise file.error("the '# columns =' line names no x, y and z. Export the file again.")
    # Slicer 5 ends each row with two cells on the point's status, which its header does not name.
    cells_in_a_row = len(next(csv.reader([first_row], delimiter=delimiter), []))
    if len(names) == len(_COLUMNS) == cells_in_a_row - 2:
        names = [*names, *_STATUS]
    table = tables.read_rows(body, str(file.path), start, delimiter, names, [], extra_cells=2, numeric=("x", "y", "z"))
    cells = dict(zip(names, table.columns, strict=True))
    columns = {name: tables.from_text(cells[name]) for name in names if name not in ("x", "y", "z", *_STATUS)}
    points = np.column_stack([table.numbers(names.index(axis)) for axis in "xyz"])
    if tables.holds_any(cells.get("positionStatus", ()), "".join(_UNPLACED)):
        placed = [cell.strip() not in _UNPLACED for cell in cells["positionStatus"]]
        labels = [repr(label) for label, keep in zip(columns.get("label", ()), placed, strict=False) if not keep]
        warn(f"{file.path}: points that have not been placed are left out: {', '.join(labels)[:200]}.")
        points = points[placed]
        columns = {name: list(compress(column, placed)) for name, column in columns.items()}
    with located(file.path):
        curves = [Curve(file.to_world(space).apply(points), "point", columns)] if len(points) else []
    # With no angle, or as the quaternion 1, 0, 0, 0, a point has the world's axes.
    has_angle, *has_axis = (tables.holds_any(columns.get(name, ()), "123456789") for name in ("ow", "ox", "oy", "oz"))
    if not (has_angle and any(has_axis)):
        return [keeping(Voi(curves, file.path.stem), {"slicer": {"space": space}})]
    axes = np.tile(np.eye(3), (len(points), 1, 1))  # to notice a rotation
    curves = [with_details(curve, axes=axes) for curve in curves]
    return [keeping(Voi(curves, file.path.stem), {"slicer": {"space": space, "oriented": "fcsv"}})]


def render(vois: Sequence[Voi], file: VoiFile) -> str:
    if len(vois) > 1 or any(curve.kind != "point" for voi in vois for curve in voi.curves):
        warn(f"{file.path}: an .fcsv is one list of points, so only the vertices are kept. A .mrk.json keeps curves.")
    space = slicer_space(vois, file)
    axes = [axes_of(curve) for voi in oriented_from(vois, "fcsv") for curve in voi.curves]
    if any(each is not None and not np.allclose(each, np.eye(3)) for each in axes):
        warn(f"{file.path}: the points' orientation is not rotated, since an .fcsv does not say its frame.")
    points, columns = joined(vois)
    if "desc" not in columns and "description" in columns:
        columns["desc"] = columns.pop("description")
    if "label" not in columns:
        columns["label"] = [f"{voi.name or 'F'}-{i + 1}" for voi in vois for i in range(sum(map(len, voi.curves)))]
    if "id" not in columns:
        columns["id"] = list(map(str, range(1, len(points) + 1)))
    cells: dict[str, Sequence[str]] = {
        name: columns.get(name) or [SLICER_DEFAULTS.get(name, "")] * len(points) for name in _COLUMNS
    }
    if columns.keys() - set(_COLUMNS):
        cells |= {name: [usual] * len(points) for name, usual in _STATUS.items()}
    cells |= {name: tables.as_text(column) for name, column in columns.items()}
    cells |= zip("xyz", map(tables.number_cells, file.to_world(space).inv().apply(points).T), strict=True)
    names = ",".join(re.sub(r"[,;\s]+", " ", name) for name in tables.as_text(list(cells)))
    header = f"# Markups fiducial file version = 4.11\n# CoordinateSystem = {space.upper()}\n# columns = {names}\n"
    return header + tables.render_rows(list(cells.values()), ",")


def slicer_space(vois: Sequence[Voi], file: VoiFile) -> str:
    """The one asked for, or else the one that the points came in; Slicer's own default is LPS."""
    if file.space == "voxel":
        raise file.error("Slicer does not read voxel indices. Write RAS or LPS, or a .csv.")
    came_in_ras = bool(vois) and kept_by(vois[0]).get("slicer", {}).get("space") == "ras"
    return file.space or ("ras" if came_in_ras else "lps")
