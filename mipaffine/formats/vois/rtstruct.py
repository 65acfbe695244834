"""DICOM RT Structure Sets (C.8.8.5, C.8.8.6, C.8.8.8). Coordinates are true LPS."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import FormatError, warn
from mipaffine.formats.dicom.headers import Attributes, parsing, read_header, title
from mipaffine.formats.text import packed
from mipaffine.formats.text.decoder import check_size
from mipaffine.formats.vois.parsing import color_from, located
from mipaffine.formats.vois.slabs import on_its_series, with_own_slabs
from mipaffine.formats.vois.voi_file import LARGEST_FILE, VoiFile
from mipaffine.voi.model import Curve, Voi

_CONTOUR_DATA = 0x30060050
_TO_RAS = np.array([-1.0, -1.0, 1.0])
_KINDS = {
    **dict.fromkeys(("CLOSED_PLANAR", "CLOSEDPLANAR_XOR"), "contour"),
    **dict.fromkeys(("OPEN_PLANAR", "OPEN_NONPLANAR"), "polyline"),
    "POINT": "point",
}
_OF_THE_SET = ("StructureSetLabel", "StructureSetName", "StructureSetDescription", "SeriesDescription")


def read(file: VoiFile) -> list[Voi]:
    check_size(file.path, LARGEST_FILE)
    header = read_header(file.path)
    with parsing(file.path):
        header.require_whole()
        attributes = header.attributes
        if not all(keyword in header.dataset for keyword in ("StructureSetROISequence", "ROIContourSequence")):
            if header.kind not in ("RT Structure Set", "object"):
                raise file.error(f"this is a DICOM {header.kind}, not an RT Structure Set. Check the path.")
            raise file.error("not an RT Structure Set, or cut off before its contours. Check the path.")
        vois, thicknesses = _vois(attributes)
        frames = {roi.text("ReferencedFrameOfReferenceUID") for roi in attributes.items("StructureSetROISequence")}
        is_format_1 = attributes.text("Manufacturer") == "mipaffine"
    vois = with_own_slabs(vois, thicknesses, every_slice_is_drawn=is_format_1)
    if file.image is None or file.image.dicom is None:
        return vois
    if frames - {file.image.dicom.frame_of_reference, ""}:
        warn(f"{file.path}: drawn in another frame of reference than {file.image.name}'s. Check the series.")
    return [on_its_series(voi, file.image.dicom, file.image.grid, file.image.levels) for voi in vois]


def render(vois: Sequence[Voi], file: VoiFile) -> bytes:
    from mipaffine.formats.vois import rtstruct_writer

    return rtstruct_writer.render(vois, file)


def series_named_by(path: Path) -> list[str]:
    with parsing(path):
        return _referenced_series(read_header(path).attributes)


def _referenced_series(attributes: Attributes) -> list[str]:
    return [
        series.text("SeriesInstanceUID")
        for frame in attributes.items("ReferencedFrameOfReferenceSequence")
        for study in frame.items("RTReferencedStudySequence")
        for series in study.items("RTReferencedSeriesSequence")
    ]


def _vois(attributes: Attributes) -> tuple[list[Voi], list[list[float | None]]]:
    """With the thickness that each closed contour states."""
    rois: dict[int, Attributes] = {}
    for roi in attributes.items("StructureSetROISequence"):
        if rois.setdefault(number := _number(roi, "ROINumber"), roi) is not roi:
            raise roi.error(
                f"two ROIs have the {title('ROINumber')} {number}, so their contours are mixed. Export it again."
            )
    drawings, observations = (
        _by_roi(attributes.items(keyword)) for keyword in ("ROIContourSequence", "RTROIObservationsSequence")
    )
    shared = {"series": _referenced_series(attributes), "set": {key: attributes.text(key) for key in _OF_THE_SET}}
    vois, thicknesses = [], []
    for number in {**rois, **drawings}:
        name = rois[number].text("ROIName") if number in rois else ""
        name, drawn = name or f"ROI {number}" * (number in drawings), drawings.get(number, [])
        place = f"{attributes.place}, ROI {name!r}"
        curves = _curves([contour for each in drawn for contour in each.values("ContourSequence")], place)
        color = drawn[0].numbers("ROIDisplayColor") if drawn else None
        kept = {
            "number": number,
            "roi": _as_json(rois[number]) if number in rois else {},
            "drawing": _as_json(drawn[0], but="ContourSequence") if drawn else {},
            "observations": list(map(_as_json, observations.get(number, ()))),
        }
        voi = Voi(
            [curve for curve, _ in curves],
            name,
            color_from(color, place) if color else None,
            _kept={"dicom": kept | shared},
        )
        vois.append(voi)
        thicknesses.append([thickness for curve, thickness in curves if curve.kind == "contour"])
    return vois, thicknesses


def _number(item: Attributes, keyword: str) -> int:
    if (number := item.number(keyword)) is None:
        raise item.error(f"an item has no {title(keyword)}; the file may be cut off. Export it again.")
    return int(number)


def _by_roi(items: list[Attributes]) -> dict[int, list[Attributes]]:
    found: dict[int, list[Attributes]] = {}
    for item in items:
        found.setdefault(_number(item, "ReferencedROINumber"), []).append(item)
    return found


def _as_json(item: Attributes, but: str = "") -> dict[str, Any]:
    """DICOM's JSON model is plain data, which any later release can unpickle."""
    (dataset,) = item.datasets
    tags = (tag for tag in dataset.keys() if tag != but and tag.element)  # noqa: SIM118
    return {f"{tag:08X}": dataset[tag].to_json_dict(None, 0) for tag in tags}


def _curves(items: list[Any], place: str) -> list[tuple[Curve, float | None]]:
    curves, repeated = [], []
    seen: dict[bytes, list[Curve]] = {}
    for number, (item, numbers) in enumerate(zip(items, _coordinates(items), strict=True), start=1):
        contour = Attributes(f"{place}, contour {number}", item)
        if (curve := _curve(contour, numbers)) is None:
            continue
        if curve.kind == "contour":
            # The same bounds are needed for the same outline, and are quick to compare.
            alike = seen.setdefault(curve.points.T.copy().min(axis=1).tobytes(), [])
            if any(_edges(other) == _edges(curve) for other in alike):
                repeated.append(number)
                continue
            alike.append(curve)
        curves.append((curve, contour.number("ContourSlabThickness")))
    if repeated:
        warn(f"{place}: left out contour {repeated[0]}{' and others' * (len(repeated) > 1)}, stored twice.")
    return curves


def _edges(curve: Curve) -> set[frozenset[tuple[float, ...]]]:
    """Whatever its first point and its sense."""
    path = list(map(tuple, curve.path().tolist()))
    return {frozenset(edge) for edge in pairwise(path) if edge[0] != edge[1]}


def _coordinates(items: list[Any]) -> list[Floats]:
    """All of an ROI's at once, from their bytes: pydicom would make an object of every number."""
    elements = (item.get_item(_CONTOUR_DATA) for item in items)
    texts = [(element.value or b"").strip(b" \0") if element is not None else b"" for element in elements]
    body = b"".join(text + b"\\" for text in texts if text).replace(b"\\", b"\n").decode("latin-1")
    (cells,) = packed.split(body, ",", range(1, 2)) or [body.split("\n")[:-1]]
    ends = np.cumsum([text.count(b"\\") + bool(text) for text in texts])
    return np.split(packed.floats(cells), ends[:-1]) if items else []


def _curve(contour: Attributes, numbers: Floats) -> Curve | None:
    count, kind = contour.number("NumberOfContourPoints"), contour.text("ContourGeometricType")
    if len(numbers) != 3 * (len(numbers) // 3 if count is None else count):
        raise FormatError(
            f"{contour.place}: {count or 0:g} points are announced, with {len(numbers)} numbers. Export it again."
        )
    if not len(numbers):
        return None
    if kind not in _KINDS:
        raise FormatError(f"{contour.place}: unknown contour type {kind[:40]!r}. Export it again.")
    points = numbers.reshape(-1, 3)
    if offset := contour.numbers("ContourOffsetVector", 3):  # to the middle of its slab, C.8.8.6.2
        points = points + offset
    with located(contour.place):
        return Curve(points * _TO_RAS, _KINDS[kind])
