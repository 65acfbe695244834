"""Points in CSV or TSV. The space is declared by a comment, a column or the columns' names."""

import re
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Floats
from mipaffine.errors import option, warn
from mipaffine.formats.text import tables
from mipaffine.formats.text.tables import Table, holds_any, key_of
from mipaffine.formats.vois.rendering import joined
from mipaffine.formats.vois.slabs import thicknesses_to_state, with_stated_slabs
from mipaffine.formats.vois.voi_file import VoiFile, located
from mipaffine.voi.model import KINDS, Curve, Voi, keeping, kept_by

_AXES = {
    **{tuple(f"{axis}{unit}" for axis in "xyz"): None for unit in ("", "_mm")},
    **{tuple(f"{axis}{unit}" for axis in space): space for space in ("ras", "lps") for unit in ("", "_mm")},
    ("i", "j", "k"): "voxel",
    **{
        tuple(pattern.format(axis, space) for axis in "xyz"): space
        for pattern in ("{}_{}", "{1}_{0}")
        for space in ("ras", "lps", "voxel")
    },
}
_SPACE_KEYS = ("space", "coordinate_system", "coordinatesystem", "coordinates")
_DECLARATION = re.compile(r"\b(?:space|coordinates?(?:[ _]?system)?)\s*[:=]\s*([\w-]+)|^\W*(RAS|LPS|voxel)\W*$", re.I)
_PLAIN_NUMBERS = re.compile(r"[0-9.eE+-]*")
_STRUCTURE = ("voi", "curve", "kind")
_THICKNESS = "slab_thickness_mm"
_ANTS_COLUMNS = ["x", "y", "z", "t"]


@record
class _Layout:
    """How a table was laid out, so that the moved one looks the same. Users' pickles name this class."""

    names: list[str]
    axes: list[str]
    space: str
    space_column: str | None = None
    comment: bool = False
    delimiter: str = ","
    decimal_comma: bool = False


def read(file: VoiFile) -> list[Voi]:
    expected = "x, y and z (or r, a, s; l, p, s; i, j, k)"
    table = tables.read_table(file.read_text(), file.path, _axes_among, expected, numeric=_axes_among)
    keys = list(map(key_of, table.names))
    axes = _axes_among(keys)
    assert axes
    space_column = next((keys.index(key) for key in _SPACE_KEYS if key in keys), None)
    comments = [match[1] or match[2] for line in table.above if (match := _DECLARATION.search(line.text))]
    spellings = [
        *comments,
        *filter(None, [_AXES[axes]]),
        *(() if space_column is None else set(table.columns[space_column])),
    ]
    is_ants = keys[:4] == _ANTS_COLUMNS and not spellings
    if is_ants and not file.space:
        warn(f"{file.path}: reading x,y,z,t as ANTs does, in LPS mm. If they are not, give {option('points_space')}.")
        spellings = ["lps"]
    has_no_rows_to_say = not spellings and space_column is not None and not file.space
    space = file.declared_space(["ras"] if has_no_rows_to_say else spellings)

    indices = [keys.index(axis) for axis in axes]
    ours = (*_STRUCTURE, _THICKNESS) if _has_curves(table) else ()
    layout = _Layout(
        names=[name for name, key in zip(table.names, keys, strict=True) if key not in ours],
        axes=[table.names[index] for index in indices],
        space=space,
        space_column=None if space_column is None else table.names[space_column],
        comment=bool(comments) or (not spellings and not (is_ants and space == "lps")),
        delimiter=table.delimiter,
        decimal_comma=any(holds_any(table.columns[index], ",") for index in indices),
    )
    columns = {
        _column_name(name): tables.from_text(cells)
        for name, cells in zip(table.names, table.columns, strict=True)
        if name in layout.names and name not in (*layout.axes, layout.space_column)
    }
    if "t" in keys:
        times = table.numbers(keys.index("t"))
        if not _PLAIN_NUMBERS.fullmatch("".join(columns["t"])):
            columns["t"] = tables.number_cells(times)
    with located(file.path):
        points = file.to_world(space).apply(np.column_stack([table.numbers(index) for index in indices]))
    vois = []
    for name, by_row in _curves(table, points, columns, file.path.stem).items():
        voi = keeping(Voi(list(by_row.values()), name), {"table": {"layout": layout}})
        thicknesses = [_thickness(table, keys, row) for row, curve in by_row.items() if curve.kind == "contour"]
        vois.append(with_stated_slabs(voi, thicknesses, file))
    return vois


def render(vois: Sequence[Voi], file: VoiFile) -> str:
    points, columns = joined(vois)
    layout = kept_by(vois[0]).get("table", {}).get("layout") if vois else None
    if not isinstance(layout, _Layout) or file.space not in (None, layout.space):
        layout = _new_layout(file.space or "ras")
        if "t" in layout.names:
            columns.setdefault("t", ["0"] * len(points))
    cells: dict[str, Sequence[str]] = {
        name: tables.as_text(columns.pop(_column_name(name), [""] * len(points))) for name in layout.names
    }
    cells |= {name: tables.as_text(column) for name, column in columns.items()}
    in_space = file.to_world(layout.space).inv().apply(points)
    cells |= zip(layout.axes, map(tables.number_cells, in_space.T), strict=True)
    for name in cells if layout.decimal_comma else ():
        if name in layout.axes or key_of(name) == "t":
            cells[name] = [cell.replace(".", ",") for cell in cells[name]]
    if layout.space_column:
        cells[layout.space_column] = [layout.space.upper()] * len(points)
    if len(vois) > 1 or any(curve.kind != "point" for voi in vois for curve in voi.curves):
        cells |= _structure_cells(vois, layout.decimal_comma)

    is_tsv = file.path.suffix.lower() == ".tsv"
    delimiter = "\t" if is_tsv else layout.delimiter.replace("\t", ",")
    header = tables.render_rows([[name] for name in tables.as_text(list(cells))], delimiter)
    comment = f"# space: {layout.space.upper()}\n" if layout.comment else ""
    return comment + header + tables.render_rows(list(cells.values()), delimiter)


def _structure_cells(vois: Sequence[Voi], decimal_comma: bool) -> dict[str, Sequence[str]]:
    """The columns that group rows into curves, and the contours' thickness if any is known."""
    columns: dict[str, list[str]] = {name: [] for name in (*_STRUCTURE, _THICKNESS)}
    for voi in vois:
        thicknesses = map(repr, thicknesses_to_state(voi) or ())
        for number, curve in enumerate(voi.curves, start=1):
            thickness = next(thicknesses, "") if curve.kind == "contour" else ""
            if decimal_comma:
                thickness = thickness.replace(".", ",")
            row = tables.as_text([voi.name, str(number), curve.kind, thickness])
            for cells, cell in zip(columns.values(), row, strict=True):
                cells += [cell] * len(curve)
    if not any(columns[_THICKNESS]):
        del columns[_THICKNESS]
    return dict(columns)


def _new_layout(space: str) -> _Layout:
    if space == "lps":
        return _Layout(_ANTS_COLUMNS, _ANTS_COLUMNS[:3], space)
    return _Layout(["x", "y", "z", "space"], ["x", "y", "z"], space, "space")


def _axes_among(keys: list[str]) -> tuple[str, ...] | None:
    return next((axes for axes in _AXES if set(axes) <= set(keys)), None)


def _column_name(name: str) -> str:
    return key_of(name) if key_of(name) in ("label", "t") else tables.from_text([name])[0]


def _has_curves(table: Table) -> bool:
    return set(_STRUCTURE) <= set(map(key_of, table.names))


def _thickness(table: Table, keys: list[str], row: int) -> float | None:
    if _THICKNESS not in keys or not table.columns[keys.index(_THICKNESS)][row].strip():
        return None
    return table.number(row, keys.index(_THICKNESS))


def _curves(table: Table, points: Floats, columns: dict[str, Sequence[str]], stem: str) -> dict[str, dict[int, Curve]]:
    """Each VOI's curves, by their first rows.

    Rows that share `voi`, `curve` and `kind` form a curve. Without those columns, all are separate points.
    """
    groups = [((stem, "", "point"), len(points))] if len(points) else []
    if _has_curves(table):
        keys = list(map(key_of, table.names))
        rows = zip(*(tables.from_text(table.columns[keys.index(key)]) for key in _STRUCTURE), strict=True)
        groups = [(group, len(list(members))) for group, members in groupby(rows)]
    found: dict[str, dict[int, Curve]] = {}
    start = 0
    for (name, _, kind), count in groups:
        if kind.strip().lower() not in KINDS:
            raise table.error(start, f"unknown kind of curve {kind[:40]!r}. Choose from: {', '.join(KINDS)}.")
        part = slice(start, start + count)
        with located(f"{table.source}, line {table.line_numbers[start]}"):
            curve = Curve(points[part], kind.strip().lower(), {key: cells[part] for key, cells in columns.items()})
        found.setdefault(name, {})[start] = curve
        start += count
    return found or {stem: {}}
