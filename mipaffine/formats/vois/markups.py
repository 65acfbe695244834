"""3D Slicer's .mrk.json. Each markup is one curve; neighbours of the same name form one VOI."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from types import UnionType
from typing import Any

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import FormatError, warn
from mipaffine.formats.vois.fcsv import SLICER_DEFAULTS, slicer_space
from mipaffine.formats.vois.rendering import oriented_from
from mipaffine.formats.vois.slabs import thicknesses_to_state, with_stated_slabs
from mipaffine.formats.vois.voi_file import VoiFile, color_from, located
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.voi.model import FARTHEST, Curve, KeptSlicer, Voi, axes_of, is_spline, keeping, kept_by, with_details

_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/Resources/Schema/"
    "markups-schema-v1.0.3.json#"
)
_TYPES = {"point": "Fiducial", "line": "Line", "protractor": "Angle", "polyline": "Curve", "contour": "ClosedCurve"}
_KINDS = {name.lower(): kind for kind, name in _TYPES.items()}
_MILLIMETRES = {"mm": 1.0, "um": 1e-3, "cm": 10.0, "m": 1e3}
_SWITCHES = {"selected": "sel", "locked": "lock", "visibility": "vis"}
_STRING_OR_MINUS = re.compile(r'("(?:[^"\\]|\\.)*+"?)|\u2212')
_THICKNESS = "slabThickness"  # our own key
# These describe the points where they were.
_NOT_KEPT = {
    "type",
    "name",
    "coordinateSystem",
    "coordinateUnits",
    "controlPoints",
    "measurements",
    "curveType",
    _THICKNESS,
}


def read(file: VoiFile) -> list[Voi]:
    text = file.read_text()
    if "\u2212" in text:
        text = _STRING_OR_MINUS.sub(lambda match: match[1] or "-", text)
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise FormatError(
            f"{file.path}, line {error.lineno}: the JSON is malformed or cut off ({error.msg}). Export it again."
        ) from None
    except (RecursionError, ValueError):
        raise file.error("the JSON is nested too deeply, or holds an overlong number. Check the path.") from None
    markups = _get(document, "markups", list, file.path)
    parts = [_markup(markup, file, "@schema" in document, _place(file, i)) for i, markup in enumerate(markups)]

    vois: list[Voi] = []
    for _, group in groupby(enumerate(parts), key=lambda item: item[1].name or item[0]):
        members = list(group)
        index, first = members[0]
        curves = [curve for _, part in members for curve in part.curves]
        stem = file.path.name[: file.path.name.lower().rfind(".mrk.json")] or file.path.stem
        fallback = f"{stem}_{index + 1}" if len(parts) > 1 else stem
        thicknesses = [_thickness(markups[i], _place(file, i)) for i, part in members if part.contours()]
        vois.append(with_stated_slabs(replace(first, curves=curves, name=first.name or fallback), thicknesses, file))
    return vois


def render(vois: Sequence[Voi], file: VoiFile) -> str:
    space = slicer_space(vois, file)
    if oriented_from(vois, "fcsv"):
        warn(f"{file.path}: dropped the orientation of points from an .fcsv, which does not say its frame.")
    to_file = file.to_world(space).inv()
    markups = []
    previous = None
    for index, voi in enumerate(vois):
        name = voi.name if voi.name and voi.name != previous else f"{voi.name or 'VOI'}_{index + 1}"
        previous = name
        properties = kept_by(voi).get("slicer", {}).get("properties", {})
        shared = {"name": name, "coordinateSystem": space.upper(), "coordinateUnits": "mm", **properties}
        style = dict(properties.get("display", {}))
        if voi.color and voi.color != _color(style, file.path):
            style["color"] = style["selectedColor"] = [value / 255 for value in voi.color]
        parts = [(curve, _control_points(curve, to_file)) for curve in _with_points_together(voi.curves)]
        thicknesses = iter(thicknesses_to_state(voi) or ())
        for curve, points in parts or [(Curve([[0, 0, 0]], "point"), [])]:
            stated = _contour_marks(curve, next(thicknesses, None)) if curve.kind == "contour" else {}
            markup = {"type": _TYPES[curve.kind], **shared, **stated, "controlPoints": points}
            markups.append(markup | ({"display": style} if style else {}))
    return json.dumps({"@schema": _SCHEMA, "markups": markups}, ensure_ascii=False).replace('{"id"', '\n{"id"') + "\n"


def _contour_marks(contour: Curve, thickness: float | None) -> dict[str, object]:
    marks: dict[str, object] = {"curveType": "spline" if is_spline(contour) else "linear"}
    return marks if thickness is None else marks | {_THICKNESS: thickness}


def _place(file: VoiFile, index: int) -> str:
    return f"{file.path}, markup {index + 1}"


def _get(parent: object, key: str, kind: type | UnionType, place: object, default: object = None) -> Any:
    value = None
    if isinstance(parent, dict):
        value = (
            parent[key] if key in parent else next((v for k, v in parent.items() if k.lower() == key.lower()), default)
        )
    if not isinstance(value, kind):
        raise FormatError(
            f"{place}: {key!r} is missing or of the wrong type for Slicer's markups. Export the file again."
        )
    return value


def _numbers(values: list[Any], what: str, place: object) -> list[float]:
    if len(values) != 3 or not all(type(value) in (int, float) and abs(value) < 1e300 for value in values):
        raise FormatError(f"{place}: {what} must be three finite numbers; got {values!r:.80}. Correct the file.")
    return list(values)


def _color(display: object, place: object) -> tuple[int, int, int] | None:
    """Slicer draws control points, which start out selected, in `selectedColor`."""
    shares = _get(display, "selectedColor", list, place, _get(display, "color", list, place, []))
    return color_from([255 * share for share in _numbers(shares, "a colour", place)], place) if shares else None


def _markup(markup: Any, file: VoiFile, has_schema: bool, place: str) -> Voi:
    name = _get(markup, "type", str, place)
    kind = _KINDS.get(name.lower())
    if kind is None:
        raise FormatError(f"{place}: a {name[:40]} is not supported. Export only {', '.join(_TYPES.values())} markups.")
    declared = str(_get(markup, "coordinateSystem", str | int, place, ""))
    space = file.declared_space([declared or file.space or "lps"])  # the schema's default
    scale = _millimetres(markup, place)

    positions = []
    rows = []
    orientations = []
    for index, point in enumerate(_get(markup, "controlPoints", list, place, [])):
        spot = f"{place}, control point {index + 1}"
        if _get(point, "positionStatus", str, spot, "defined").lower() in ("undefined", "missing", "preview"):
            warn(f"{spot} ({point.get('label', '')!r}) has not been placed, and is left out.")
            continue
        positions.append(_numbers(_get(point, "position", list, spot), "the position", spot))
        orientations.append(_get(point, "orientation", list, spot, []))
        row = {key: value for key, value in point.items() if isinstance(value, str) and key != "positionStatus"}
        rows.append(row | {short: str(int(bool(point[key]))) for key, short in _SWITCHES.items() if key in point})
    columns = {key: [row.get(key, "") for row in rows] for key in {key: None for row in rows for key in row}}
    with located(place):
        curves = [Curve(file.to_world(space).apply(np.multiply(positions, scale)), kind, columns)] if rows else []
    axes = _axes(orientations, file.to_world(space), place)
    curves = [
        with_details(curve, is_spline=kind == "contour" and _means_spline(markup, has_schema), axes=axes)
        for curve in curves
    ]
    dropped = set(map(str.lower, _NOT_KEPT))
    kept = KeptSlicer(
        oriented="markups" if axes is not None and not np.allclose(axes, np.eye(3)) else None,
        space=space,
        properties={key: value for key, value in markup.items() if key.lower() not in dropped},
    )
    color = _color(_get(markup, "display", dict, place, {}), place)
    return keeping(Voi(curves, _get(markup, "name", str, place, ""), color), {"slicer": kept})


def _millimetres(markup: object, place: str) -> float:
    units = _get(markup, "coordinateUnits", str | list, place, "mm")
    scale = _MILLIMETRES.get(str(units[0] if isinstance(units, list) and units else units).lower())
    if scale is None:
        raise FormatError(f"{place}: unknown coordinateUnits {units!r:.60}. Export the file in mm.")
    return scale


def _thickness(markup: object, place: str) -> float | None:
    stated = _get(markup, _THICKNESS, int | float | None, place)
    return None if stated is None else max(0, min(stated, FARTHEST)) * _millimetres(markup, place)


def _axes(orientations: list[list[Any]], to_world: TransMatrix, place: str) -> Floats | None:
    if not any(orientations):
        return None
    for numbers in filter(None, orientations):
        if len(numbers) != 9 or not all(type(value) in (int, float) and abs(value) < 1e6 for value in numbers):
            raise FormatError(f"{place}: an orientation must be nine numbers; got {numbers!r:.80}. Correct the file.")
    linear = np.asarray(to_world)[:3, :3]
    return np.array([linear @ np.reshape(numbers, (3, 3)) if numbers else np.eye(3) for numbers in orientations])


def _means_spline(markup: dict[str, Any], has_schema: bool) -> bool:
    """Slicer's file does not say, and its default is a spline. Ours say, but for those of format version 1."""
    if stated := _get(markup, "curveType", object, "", ""):
        return str(stated).lower() != "linear"
    points = _get(markup, "controlPoints", list, "", [])
    is_bare = all({"id", "positionStatus"} <= point.keys() and "orientation" not in point for point in points)
    is_ours = has_schema and is_bare and "coordinateUnits" in markup and not {"labelFormat", "locked"} & markup.keys()
    return not is_ours and not re.fullmatch(r"label_-?[0-9]+", str(markup.get("name")))


def _with_points_together(curves: Sequence[Curve]) -> list[Curve]:
    """MIPAV's single points become one list of fiducials."""
    if len(curves) > 1 and all(curve.kind == "point" and not curve.columns for curve in curves):
        return [Curve(np.concatenate([curve.points for curve in curves]), "point")]
    return list(curves)


def _control_points(curve: Curve, to_file: TransMatrix) -> list[dict[str, Any]]:
    positions = np.round(to_file.apply(curve.points), 9) + 0.0
    names = {name: {"desc": "description"}.get(name, name) for name in curve.columns if name not in SLICER_DEFAULTS}
    columns = {name: list(cells) for name, cells in curve.columns.items()}  # packed ones are slow to index
    switches = {key: columns[short] for key, short in _SWITCHES.items() if short in curve.columns}
    axes = axes_of(curve)
    if axes is not None:
        axes = np.round(np.asarray(to_file)[:3, :3] @ axes, 12) + 0.0
    return [
        {"id": str(index + 1)}
        | {key: columns[name][index] for name, key in names.items()}
        | {key: cells[index] != "0" for key, cells in switches.items() if cells[index]}
        | ({} if axes is None else {"orientation": axes[index].ravel().tolist()})
        | {"position": position, "positionStatus": "defined"}
        for index, position in enumerate(positions.tolist())
    ]
