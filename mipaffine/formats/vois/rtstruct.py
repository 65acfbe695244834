"""DICOM RT Structure Sets (C.8.8.5, C.8.8.6, C.8.8.8). Coordinates are true LPS."""

import datetime
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
from pydicom import Dataset, uid
from pydicom.charset import default_encoding
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

from mipaffine._support.types import Floats
from mipaffine.errors import FormatError, MissingImageError, option, warn
from mipaffine.formats.dicom.headers import Attributes, read_header, title
from mipaffine.formats.dicom.identity import SeriesIdentity, SliceReference
from mipaffine.formats.dicom.writing import as_json, decimals, encoded, from_json, item, new_uid, patient_and_study
from mipaffine.formats.images.image import Image
from mipaffine.formats.text.decoder import check_size
from mipaffine.formats.vois.rendering import in_slices, report_dropped_columns
from mipaffine.formats.vois.slabs import on_its_series, volume_ratio, with_own_slabs
from mipaffine.formats.vois.voi_file import LARGEST_FILE, VoiFile, color_from, located
from mipaffine.voi.crossings import united_planes
from mipaffine.voi.model import Curve, KeptDicom, Voi, keeping, kept_by
from mipaffine.voi.slices import ROUGHLY, slice_numbers, slice_reaches
from mipaffine.voi.trace import with_keyholes

_CONTOUR_DATA = Tag("ContourData")
_LPS_SIGNS = np.array([-1.0, -1.0, 1.0])
_XOR = "CLOSEDPLANAR_XOR"
_KINDS = {
    **dict.fromkeys(("CLOSED_PLANAR", _XOR), "contour"),
    **dict.fromkeys(("OPEN_PLANAR", "OPEN_NONPLANAR"), "polyline"),
    "POINT": "point",
}
_OF_THE_SET = ("StructureSetLabel", "StructureSetName", "StructureSetDescription", "SeriesDescription")
_STUDY_MANAGEMENT = "1.2.840.10008.3.1.2.3.1"
_LONGEST_NAME = 64
_SAME_VOLUME_WITHIN = 1e-6  # the round-off of a rigid move, after which the stated volume keeps its digits
# These describe the pixels that the contours were drawn on.
_STALE = {0x3006004A: "Source Pixel Planes Characteristics", 0x3006004B: "Source Series"}


def read(file: VoiFile) -> list[Voi]:
    check_size(file.path, LARGEST_FILE)
    header = read_header(file.path)
    header.require_whole()
    attributes = header.attributes
    if not all(keyword in header.dataset for keyword in ("StructureSetROISequence", "ROIContourSequence")):
        if header.kind not in ("RT Structure Set", "object"):
            raise file.error(f"this is a DICOM {header.kind}, not an RT Structure Set. Check the path.")
        raise file.error("not an RT Structure Set, or cut off before its contours. Check the path.")
    is_ours = attributes.text("Manufacturer") == "mipaffine"
    vois, thicknesses = _vois(attributes, is_ours)
    frames = {roi.text("ReferencedFrameOfReferenceUID") for roi in attributes.items("StructureSetROISequence")}
    vois = with_own_slabs(vois, thicknesses, every_slice_is_drawn=is_ours)
    if file.image is None or file.image.dicom is None:
        return vois
    if frames - {file.image.dicom.frame_of_reference, ""}:
        warn(f"{file.path}: drawn in another frame of reference than {file.image.name}'s. Check the series.")
    return [on_its_series(voi, file.image.dicom, file.image.grid, file.image.levels) for voi in vois]


def series_named_by(path: Path) -> list[str]:
    return _referenced_series(read_header(path).attributes)


def _referenced_series(attributes: Attributes) -> list[str]:
    return [
        series.text("SeriesInstanceUID")
        for frame in attributes.items("ReferencedFrameOfReferenceSequence")
        for study in frame.items("RTReferencedStudySequence")
        for series in study.items("RTReferencedSeriesSequence")
    ]


def _vois(attributes: Attributes, is_ours: bool) -> tuple[list[Voi], list[list[float | None]]]:
    """With the thickness that each closed contour states."""
    rois: dict[int, Attributes] = {}
    for roi in attributes.items("StructureSetROISequence"):
        number = _number(roi, "ROINumber")
        if rois.setdefault(number, roi) is not roi:
            raise roi.error(
                f"two ROIs have the {title('ROINumber')} {number}, so their contours are mixed. Export it again."
            )
    drawings = _by_roi(attributes.items("ROIContourSequence"))
    observations = _by_roi(attributes.items("RTROIObservationsSequence"))
    series = _referenced_series(attributes)
    texts = {keyword: attributes.text(keyword) for keyword in _OF_THE_SET}
    vois = []
    thicknesses = []
    for number in {**rois, **drawings}:
        drawn = drawings.get(number, [])
        name = rois[number].text("ROIName") if number in rois else ""
        if drawn and not name:
            name = f"ROI {number}"
        place = f"{attributes.place}, ROI {name!r}"
        entries = [contour for each in drawn for contour in each.sequence("ContourSequence")]
        curves = _curves(entries, place)
        # Only this type says that overlaps cancel (C.8.8.6.3). What we write has always meant so.
        if not is_ours and all(Attributes(place, entry).text("ContourGeometricType") != _XOR for entry in entries):
            curves = _with_crossings_united(curves)
        color = drawn[0].numbers("ROIDisplayColor") if drawn else None
        kept = KeptDicom(
            number=number,
            roi=as_json(rois[number]) if number in rois else {},
            drawing=as_json(drawn[0], but="ContourSequence") if drawn else {},
            observations=list(map(as_json, observations.get(number, ()))),
            series=series,
            set=texts,
        )
        voi = Voi([curve for curve, _ in curves], name, color_from(color, place) if color else None)
        vois.append(keeping(voi, {"dicom": kept}))
        thicknesses.append([thickness for curve, thickness in curves if curve.kind == "contour"])
    return vois, thicknesses


def _number(entry: Attributes, keyword: str) -> int:
    number = entry.number(keyword)
    if number is None:
        raise entry.error(f"an item has no {title(keyword)}; the file may be cut off. Export it again.")
    return int(number)


def _by_roi(entries: list[Attributes]) -> dict[int, list[Attributes]]:
    found: dict[int, list[Attributes]] = {}
    for entry in entries:
        found.setdefault(_number(entry, "ReferencedROINumber"), []).append(entry)
    return found


def _curves(entries: list[Dataset], place: str) -> list[tuple[Curve, float | None]]:
    curves = []
    repeated = []
    seen: dict[bytes, list[Curve]] = {}
    for number, entry in enumerate(entries, start=1):
        contour = Attributes(f"{place}, contour {number}", entry)
        curve = _curve(contour)
        if curve is None:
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
        others = " and others" if len(repeated) > 1 else ""
        warn(f"{place}: left out contour {repeated[0]}{others}, stored twice.")
    return curves


def _with_crossings_united(curves: list[tuple[Curve, float | None]]) -> list[tuple[Curve, float | None]]:
    """A plane in which contours cross gets the outlines of their union, in the place of its first contour."""
    closed = [index for index, (curve, _) in enumerate(curves) if curve.kind == "contour"]
    groups = [[entry] for entry in curves]
    for members, outlines in united_planes([curves[index][0].points for index in closed]):
        for member in members:
            groups[closed[member]] = []
        first = closed[members[0]]
        groups[first] = [(Curve(outline), curves[first][1]) for outline in outlines]
    return [entry for group in groups for entry in group]


def _edges(curve: Curve) -> set[frozenset[tuple[float, ...]]]:
    """Whatever its first point and its sense."""
    path = list(map(tuple, curve.path().tolist()))
    return {frozenset(edge) for edge in pairwise(path) if edge[0] != edge[1]}


def _curve(contour: Attributes) -> Curve | None:
    numbers = contour.many_numbers("ContourData")
    count = contour.number("NumberOfContourPoints")
    kind = contour.text("ContourGeometricType")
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
        return Curve(points * _LPS_SIGNS, _KINDS[kind])


def render(vois: Sequence[Voi], file: VoiFile) -> bytes:
    image = file.image
    if image is None or image.dicom is None:
        raise MissingImageError(
            f"{file.path}: an RTSTRUCT refers to a DICOM series. "
            f"Give its folder with {option('like')} or {option('image')}."
        )
    series = image.dicom
    report_dropped_columns(vois, file)
    vois = [on_its_series(voi, series, image.grid, image.levels) for voi in vois] or [Voi([])]
    vois = [in_slices(voi, file, image, ROUGHLY) for voi in vois]
    numbers = [kept["number"] for kept in map(_kept, vois) if "number" in kept]
    renumbered = len(set(numbers)) < len(vois)
    rois = list(enumerate(vois, start=1) if renumbered else zip(numbers, vois, strict=True))
    frame = series.frame_of_reference or new_uid()
    dataset = _header(series, Attributes(image.name, series.header), frame, _kept(vois[0]).get("set", {}))
    dataset.StructureSetROISequence = [_roi(number, voi, frame, file) for number, voi in rois]
    dataset.ROIContourSequence = [_drawing(number, voi, image, file) for number, voi in rois]
    dataset.RTROIObservationsSequence = _observations(rois, renumbered, file)
    # Explicit VR would limit a contour to 64 kB.
    return encoded(dataset, uid.ImplicitVRLittleEndian, source=_source_of(file))


def _kept(voi: Voi) -> KeptDicom:
    return kept_by(voi).get("dicom", {})


def _source_of(file: VoiFile) -> str:
    return f"{file.path}: its source"


def _header(series: SeriesIdentity, source: Attributes, frame: str, texts: dict[str, str]) -> Dataset:
    dataset = patient_and_study(source)
    now = datetime.datetime.now()
    images = [
        _reference(each._replace(frame=None)) for each in {s.sop_instance: s for s in series.slices if s}.values()
    ]
    study = item(
        ReferencedSOPClassUID=_STUDY_MANAGEMENT,
        ReferencedSOPInstanceUID=Attributes(source.place, dataset).text("StudyInstanceUID"),
        RTReferencedSeriesSequence=[item(SeriesInstanceUID=series.uid, ContourImageSequence=images)],
    )
    dataset.update(
        item(
            SpecificCharacterSet="ISO_IR 192",
            SOPClassUID=uid.RTStructureSetStorage,
            SOPInstanceUID=new_uid(),
            SeriesInstanceUID=new_uid(),
            FrameOfReferenceUID=frame,
            PositionReferenceIndicator=source.text("PositionReferenceIndicator"),
            Modality="RTSTRUCT",
            Manufacturer="mipaffine",
            SeriesNumber=1,
            OperatorsName="",
            StructureSetLabel="mipaffine",
            StructureSetDate=f"{now:%Y%m%d}",
            StructureSetTime=f"{now:%H%M%S}",
            ApprovalStatus="UNAPPROVED",
            ReferencedFrameOfReferenceSequence=[item(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])],
        )
    )
    dataset.update(item(**{keyword: text for keyword, text in texts.items() if text}))
    return dataset


def _roi(number: int, voi: Voi, frame: str, file: VoiFile) -> Dataset:
    roi = from_json(_kept(voi).get("roi", {}), _source_of(file))
    roi.update(item(ROINumber=number, ReferencedFrameOfReferenceUID=frame, ROIName=_name(voi, file)))
    roi.setdefault("ROIGenerationAlgorithm", "")
    stated = Attributes(_source_of(file), roi).number("ROIVolume") if voi.contours() else None
    if stated:
        ratio = volume_ratio(voi)
        if ratio is None:
            warn(f"{file.path}: dropped the ROI Volume of {voi.name!r}, since the thickness of its plane is unknown.")
            del roi.ROIVolume
        elif abs(ratio - 1) > _SAME_VOLUME_WITHIN:
            roi.update(item(ROIVolume=decimals(stated * ratio)))
    return roi


def _name(voi: Voi, file: VoiFile) -> str:
    name = "".join(char if char.isprintable() else " " for char in voi.name).replace("\\", "/")
    name = name.encode()[:_LONGEST_NAME].decode(errors="ignore")
    if name != voi.name:
        warn(f"{file.path}: DICOM names have at most {_LONGEST_NAME} bytes and no backslash; wrote {name!r}.")
    return name


def _observations(rois: list[tuple[int, Voi]], renumbered: bool, file: VoiFile) -> list[Dataset]:
    observations = []
    numbers = {number for number, _ in rois}
    for number, voi in rois:
        kept = _kept(voi)
        for model in kept.get("observations") or [{}]:
            observation = item(ObservationNumber=number, RTROIInterpretedType=kept.get("role", ""), ROIInterpreter="")
            observation.update(from_json(model, _source_of(file)))
            observation.update(item(ReferencedROINumber=number))
            relations = Attributes(_source_of(file), observation).items("RTRelatedROISequence")
            related = {each.hint("ReferencedROINumber") for each in relations}
            if related and (renumbered or not related <= numbers):
                warn(f"{file.path}: dropped the relations of {voi.name!r} to ROIs that are gone or have new numbers.")
                del observation.RTRelatedROISequence
            observations.append(observation)
    given = {Attributes(_source_of(file), each).hint("ObservationNumber") for each in observations}
    if len(given - {None}) < len(observations):
        for number, observation in enumerate(observations, start=1):
            observation.update(item(ObservationNumber=number))
            observation.pop("RelatedRTROIObservationsSequence", None)
    return observations


def _drawing(number: int, voi: Voi, image: Image, file: VoiFile) -> Dataset:
    drawing = from_json(_kept(voi).get("drawing", {}), _source_of(file))
    for tag in _STALE.keys() & drawing.keys():
        warn(f"{file.path}: dropped the {_STALE[tag]} Sequence, which describes the image that was drawn on.")
        del drawing[tag]
    drawing.update(item(ReferencedROINumber=number))
    if voi.color or "dicom" not in kept_by(voi):
        drawing.update(item(ROIDisplayColor=list(voi.color or (255, 0, 0))))
    if contours := _contours(with_keyholes(voi, image.grid), image):
        drawing.ContourSequence = contours
    return drawing


def _contours(voi: Voi, image: Image) -> list[Dataset]:
    assert image.dicom
    affine = np.asarray(image.grid.affine)
    slices = image.dicom.slices
    normal = np.cross(affine[:3, 0], affine[:3, 1])
    step = abs(normal @ affine[:3, 2]) / np.linalg.norm(normal)
    thicknesses = None if image.levels is None else step * slice_reaches(image.levels).sum(axis=1)
    reference = cache(_reference)
    contours = []
    for curve in voi.curves:
        kind = {"contour": "CLOSED_PLANAR", "point": "POINT"}.get(curve.kind, "OPEN_NONPLANAR")
        for points in curve.points[:, None] if curve.kind == "point" else [curve.points]:
            (index,) = slice_numbers([points], image.grid, ROUGHLY, levels=image.levels) or [-1]
            contour = _contour(points, "OPEN_PLANAR" if kind == "OPEN_NONPLANAR" and index >= 0 else kind)
            if curve.kind == "contour":  # so that the volume is the same on any grid, whatever the gaps between planes
                contour.ContourSlabThickness = decimals(step if thicknesses is None else thicknesses[index])
            if 0 <= index < len(slices) and (source := slices[index]):
                contour.ContourImageSequence = [reference(source)]
            contours.append(contour)
    return contours


def _reference(source: SliceReference) -> Dataset:
    reference = item(ReferencedSOPClassUID=source.sop_class, ReferencedSOPInstanceUID=source.sop_instance)
    if source.frame:
        reference.ReferencedFrameNumber = source.frame
    return reference


def _contour(points: Floats, kind: str) -> Dataset:
    values = (np.round(points * _LPS_SIGNS, 6) + 0.0).ravel().tolist()
    data = "\\".join(f"{value:.10g}" for value in values).encode()  # a decimal string has at most 16 characters
    data += b" " * (len(data) % 2)
    contour = item(ContourGeometricType=kind, NumberOfContourPoints=len(points))
    contour[_CONTOUR_DATA] = RawDataElement(_CONTOUR_DATA, "DS", len(data), data, 0, True, True)
    contour.set_original_encoding(True, True, default_encoding)  # so that it is written as it is
    return contour
