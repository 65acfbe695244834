"""DICOM RT Structure Sets, through pydicom. Coordinates are true LPS."""

import datetime
import io
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mipaffine._support.extras import import_extra
from mipaffine._support.types import Floats
from mipaffine.errors import FormatError, MipaffineError, MissingImageError, warn
from mipaffine.formats.text.decoder import read_bytes
from mipaffine.formats.vois.parsing import color_from, located
from mipaffine.formats.vois.rendering import in_slices, report_dropped_columns
from mipaffine.formats.vois.voi_file import LARGEST_FILE, VoiFile
from mipaffine.voi.model import Curve, Voi
from mipaffine.voi.slices import ROUGHLY, slice_numbers
from mipaffine.voi.stack import stacks_of

_STRUCTURE_SET = "1.2.840.10008.5.1.4.1.1.481.3"
_STUDY_MANAGEMENT = "1.2.840.10008.3.1.2.3.1"
_CONTOUR_DATA = 0x30060050
_UNDEFINED_LENGTH = 0xFFFFFFFF
_LONGEST_NAME = 64
_TO_LPS = np.array([-1.0, -1.0, 1.0])
_KINDS = {
    **dict.fromkeys(("CLOSED_PLANAR", "CLOSEDPLANAR_XOR"), "contour"),
    **dict.fromkeys(("OPEN_PLANAR", "OPEN_NONPLANAR"), "polyline"),
    "POINT": "point",
}
_FROM_THE_SERIES = (
    "PatientName PatientID PatientBirthDate PatientSex StudyInstanceUID StudyDate StudyTime StudyID "
    "AccessionNumber ReferringPhysicianName FrameOfReferenceUID PositionReferenceIndicator"
).split()


def read(file: VoiFile) -> list[Voi]:
    pydicom = import_extra("pydicom", "dicom")
    data = read_bytes(file.path, LARGEST_FILE)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dataset = pydicom.dcmread(io.BytesIO(data), force=True)
            vois = _vois(dataset, file)
            frames = {str(roi.get("ReferencedFrameOfReferenceUID", "")) for roi in dataset.StructureSetROISequence}
    except MipaffineError:
        raise
    except Exception as error:  # pydicom parses lazily, and fails in many ways
        raise file.error(f"this DICOM file is damaged or cut off ({error!s:.200}). Export it again.") from None

    if file.image and file.image.format == "DICOM":
        frame = _slices(file, first_only=True)[0].get("FrameOfReferenceUID")
        if frames - {frame, ""}:
            warn(f"{file.path}: drawn in another frame of reference than {file.image.name}'s. Check the series.")
        return vois
    step = _common_step(vois)
    return [replace(voi, slice_step=step) for voi in vois]


def _vois(dataset: Any, file: VoiFile) -> list[Voi]:
    for tag in dataset.keys():  # noqa: SIM118 (iterating would parse the elements)
        raw = dataset.get_item(tag)
        if raw.is_raw and raw.length != _UNDEFINED_LENGTH and len(raw.value or b"") < raw.length:
            raise EOFError(f"the element {tag} ends early")
    if "StructureSetROISequence" not in dataset or "ROIContourSequence" not in dataset:
        raise file.error("not an RT Structure Set, or cut off before its contours. Check the path.")
    drawn = {int(item.ReferencedROINumber): item for item in dataset.ROIContourSequence}
    roles = {
        int(item.ReferencedROINumber): str(item.get("RTROIInterpretedType") or "")
        for item in dataset.get("RTROIObservationsSequence", ())
    }
    names = {int(roi.ROINumber): str(roi.get("ROIName") or "") for roi in dataset.StructureSetROISequence}
    names |= {number: f"ROI {number}" for number in drawn if not names.get(number)}
    vois = []
    for number, name in names.items():
        item, place = drawn.get(number, {}), f"{file.path}, ROI {name!r}"
        curves = [_curve(part, f"{place}, contour {i + 1}") for i, part in enumerate(item.get("ContourSequence") or ())]
        color = color_from(list(map(float, item.ROIDisplayColor)), place) if item.get("ROIDisplayColor") else None
        vois.append(Voi(curves, name, color, _kept={"dicom": {"number": number, "role": roles.get(number, "")}}))
    return vois


def _curve(contour: Any, place: str) -> Curve:
    raw = contour.get_item(_CONTOUR_DATA)  # pydicom would make an object of every number
    numbers = np.array(raw.value.rstrip(b" \0").split(b"\\") if raw.is_raw else raw.value, dtype=np.float64)
    count, kind = int(contour.get("NumberOfContourPoints", len(numbers) // 3)), str(contour.ContourGeometricType)
    if len(numbers) != 3 * count:
        raise FormatError(f"{place}: {count} points are announced, with {len(numbers)} numbers. Export it again.")
    if kind not in _KINDS:
        raise FormatError(f"{place}: unknown contour type {kind[:40]!r}. Export it again.")
    with located(place):
        return Curve(numbers.reshape(-1, 3) * _TO_LPS, _KINDS[kind])


def _common_step(vois: Sequence[Voi]) -> tuple[float, ...] | None:
    """All ROIs were drawn on one series, so together they show its slices better than any one does."""
    try:
        stacks = stacks_of([contour for voi in vois for contour in voi.contours()])
    except MipaffineError:
        return None
    if len(stacks) != 1 or stacks[0].step is None:
        return None
    gaps = np.diff(stacks[0].levels)
    return tuple(stacks[0].step.tolist()) if (gaps < 1.5 * gaps.min()).sum() > 1 else None


def render(vois: Sequence[Voi], file: VoiFile) -> bytes:
    pydicom = import_extra("pydicom", "dicom")
    if file.image is None or file.image.format != "DICOM":
        raise MissingImageError(
            f"{file.path}: an RTSTRUCT refers to a DICOM series. Give its folder with --like or --image."
        )
    report_dropped_columns(vois, file)
    vois, slices = [in_slices(voi, file, file.image, ROUGHLY) for voi in vois], _slices(file)
    numbers = [voi._kept.get("dicom", {}).get("number") for voi in vois]
    if None in numbers or len(set(numbers)) < len(numbers):
        numbers = list(range(1, len(vois) + 1))

    first, now, buffer = slices[0], datetime.datetime.now(), io.BytesIO()
    frame = first.get("FrameOfReferenceUID") or pydicom.uid.generate_uid(None)
    series = _item(SeriesInstanceUID=first.SeriesInstanceUID, ContourImageSequence=list(map(_reference_to, slices)))
    study = _item(
        ReferencedSOPClassUID=_STUDY_MANAGEMENT,
        ReferencedSOPInstanceUID=first.StudyInstanceUID,
        RTReferencedSeriesSequence=[series],
    )
    rois = list(zip(numbers, vois, strict=True))
    dataset = _item(
        **{keyword: first.get(keyword, "") for keyword in _FROM_THE_SERIES} | {"FrameOfReferenceUID": frame},
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=_STRUCTURE_SET,
        SOPInstanceUID=pydicom.uid.generate_uid(None),
        SeriesInstanceUID=pydicom.uid.generate_uid(None),
        Modality="RTSTRUCT",
        Manufacturer="mipaffine",
        SeriesNumber=1,
        OperatorsName="",
        StructureSetLabel="mipaffine",
        StructureSetDate=f"{now:%Y%m%d}",
        StructureSetTime=f"{now:%H%M%S}",
        ReferencedFrameOfReferenceSequence=[_item(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])],
        StructureSetROISequence=[
            _item(ROINumber=n, ReferencedFrameOfReferenceUID=frame, ROIName=_name(voi, file), ROIGenerationAlgorithm="")
            for n, voi in rois
        ],
        ROIContourSequence=[_roi_contours(n, voi, file, slices) for n, voi in rois],
        RTROIObservationsSequence=[
            _item(
                ObservationNumber=n,
                ReferencedROINumber=n,
                RTROIInterpretedType=voi._kept.get("dicom", {}).get("role", ""),
                ROIInterpreter="",
            )
            for n, voi in rois
        ],
    )
    # Implicit VR, because explicit VR limits a contour to 64 kB.
    dataset.save_as(buffer, implicit_vr=True, little_endian=True, enforce_file_format=True)
    return buffer.getvalue()


def _slices(file: VoiFile, first_only: bool = False) -> list[Any]:
    from mipaffine.formats.images.dicom import series_files

    assert file.image
    path = Path(file.image.name)
    files = series_files(path) if path.is_dir() else [path]
    read_file = import_extra("pydicom", "dicom").dcmread
    return [read_file(each, stop_before_pixels=True, force=True) for each in files[: 1 if first_only else None]]


def _item(**values: Any) -> Any:
    item = import_extra("pydicom", "dicom").Dataset()
    item.update(values)
    return item


def _reference_to(image: Any) -> Any:
    return _item(ReferencedSOPClassUID=image.SOPClassUID, ReferencedSOPInstanceUID=image.SOPInstanceUID)


def _name(voi: Voi, file: VoiFile) -> str:
    name = "".join(char if char.isprintable() else " " for char in voi.name).replace("\\", "/")[:_LONGEST_NAME]
    if name != voi.name:
        warn(f"{file.path}: DICOM names have at most {_LONGEST_NAME} characters and no backslash; wrote {name!r}.")
    return name


def _roi_contours(number: int, voi: Voi, file: VoiFile, slices: list[Any]) -> Any:
    assert file.image
    contours, references = [], {}
    for curve in voi.curves:
        kind = {"contour": "CLOSED_PLANAR", "point": "POINT"}.get(curve.kind, "OPEN_NONPLANAR")
        for points in curve.points[:, None] if curve.kind == "point" else [curve.points]:
            contours.append(_contour(points, kind))
            (index,) = slice_numbers([points], file.image.grid, ROUGHLY) or [-1]
            if 0 <= index < file.image.grid.shape[2]:
                if index not in references:
                    references[index] = _reference_to(slices[min(index, len(slices) - 1)])
                contours[-1].ContourImageSequence = [references[index]]
    color = list(voi.color or (255, 0, 0))
    return _item(ROIDisplayColor=color, ContourSequence=contours, ReferencedROINumber=number)


def _contour(points: Floats, kind: str) -> Any:
    pydicom = import_extra("pydicom", "dicom")
    values = (np.round(points * _TO_LPS, 6) + 0.0).ravel().tolist()
    data = "\\".join(f"{value:.10g}" for value in values).encode()  # a decimal string has at most 16 characters
    data += b" " * (len(data) % 2)
    item = _item(ContourGeometricType=kind, NumberOfContourPoints=len(points))
    item[_CONTOUR_DATA] = pydicom.dataelem.RawDataElement(
        pydicom.tag.Tag(_CONTOUR_DATA), "DS", len(data), data, 0, True, True
    )
    item.set_original_encoding(True, True, pydicom.charset.default_encoding)  # so that it is written as it is
    return item
