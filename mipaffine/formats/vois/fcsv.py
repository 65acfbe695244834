"""3D Slicer's .fcsv: a list of points under `#` lines that declare the space and the columns."""

import re
from collections.abc import Sequence

import numpy as np

from mipaffine.errors import warn
from mipaffine.formats.text import tables
from mipaffine.formats.vois.parsing import located
from mipaffine.formats.vois.rendering import joined, kept_for
from mipaffine.formats.vois.voi_file import VoiFile
from mipaffine.voi.model import Curve, Voi

SLICER_DEFAULTS = {"ow": "0", "ox": "0", "oy": "0", "oz": "1", "vis": "1", "sel": "1", "lock": "0"}

_COLUMNS = ["id", "x", "y", "z", *SLICER_DEFAULTS, "label", "desc", "associatedNodeID"]
_SETTING = re.compile(r'[\s"]*#\s*([\w ]+?)\s*=\s*(.*?)[\s"]*')


def read(file: VoiFile) -> list[Voi]:
    text = file.read_text()
    settings, start, offset = {}, 0, 0
    for number, line, end in tables.first_lines(text):
        if match := _SETTING.fullmatch(line[:1000]):
            settings[tables.key_of(match[1]).replace("_", "")] = match[2]
            start, offset = number, end
    space = file.declared_space([settings["coordinatesystem"]] if "coordinatesystem" in settings else [])
    body = text[offset:]
    first_row = next((line for _, line, _ in tables.first_lines(body) if line.strip(" \t,;")), "")
    delimiter = max(",;\t", key=lambda mark: (first_row.count(mark) >= 3, mark != ","))

    names = [name.strip() for name in re.split(r"[,;\t]", settings.get("columns", "")) if name.strip()] or _COLUMNS
    names = [{column.lower(): column for column in _COLUMNS}.get(name.lower(), name) for name in names]
    if not {"x", "y", "z"} <= set(names):
        raise file.error("the '# columns =' line names no x, y and z. Export the file again.")
    # Slicer 5 ends each row with two cells on the point's status, which its header does not name.
    table = tables.read_rows(body, str(file.path), start, delimiter, names, [], extra_cells=2)
    columns = {
        n: tables.from_text(cells) for n, cells in zip(names, table.columns, strict=True) if n not in ("x", "y", "z")
    }
    points = np.column_stack([table.numbers(names.index(axis)) for axis in "xyz"])
    with located(file.path):
        curves = [Curve(file.to_world(space).apply(points), "point", columns)] if len(points) else []
    return [Voi(curves, file.path.stem, _kept={"slicer": {"space": space}})]


def render(vois: Sequence[Voi], file: VoiFile) -> str:
    if len(vois) > 1 or any(curve.kind != "point" for voi in vois for curve in voi.curves):
        warn(f"{file.path}: an .fcsv is one list of points, so only the vertices are kept. A .mrk.json keeps curves.")
    space = slicer_space(vois, file)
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
    cells |= {name: tables.as_text(column) for name, column in columns.items()}
    cells |= zip("xyz", map(tables.number_cells, file.to_world(space).inv().apply(points).T), strict=True)
    names = ",".join(re.sub(r"[,;\s]+", " ", name) for name in tables.as_text(list(cells)))
    header = f"# Markups fiducial file version = 4.11\n# CoordinateSystem = {space.upper()}\n# columns = {names}\n"
    return header + tables.render_rows(list(cells.values()), ",")


def slicer_space(vois: Sequence[Voi], file: VoiFile) -> str:
    """The one asked for, or else the one that the points came in; Slicer's own default is LPS."""
    if file.space == "voxel":
        raise file.error("Slicer does not read voxel indices. Write RAS or LPS, or a .csv.")
    return file.space or ("ras" if kept_for(vois, "slicer").get("space") == "ras" else "lps")
