"""Write an RT Structure Set on a series, with all that its ROIs' source said of them."""

import datetime
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import pydicom
from pydicom import uid

from mipaffine._support.types import Floats
from mipaffine.errors import MissingImageError, warn
from mipaffine.formats.dicom.headers import parsing
from mipaffine.formats.dicom.identity import SeriesIdentity, SliceReference
from mipaffine.formats.dicom.writing import decimals, item, new_uid, patient_and_study, save
from mipaffine.formats.images.image import Image
from mipaffine.formats.vois.rendering import in_slices, report_dropped_columns
from mipaffine.formats.vois.slabs import on_its_series, volume_ratio
from mipaffine.formats.vois.voi_file import VoiFile
from mipaffine.voi.keyholes import with_keyholes
from mipaffine.voi.model import Voi
from mipaffine.voi.slices import ROUGHLY, slice_numbers, slice_reaches

_STUDY_MANAGEMENT = "1.2.840.10008.3.1.2.3.1"
_CONTOUR_DATA = pydicom.tag.Tag(0x30060050)
_LONGEST_NAME = 64
_TO_LPS = np.array([-1.0, -1.0, 1.0])
# These describe the pixels that the contours were drawn on.
_STALE = {0x3006004A: "Source Pixel Planes Characteristics", 0x3006004B: "Source Series"}


def render(vois: Sequence[Voi], file: VoiFile) -> bytes:
    image = file.image
    if image is None or image.dicom is None:
        raise MissingImageError(
            f"{file.path}: an RTSTRUCT refers to a DICOM series. Give its folder with --like or --image."
        )
    series = image.dicom
    report_dropped_columns(vois, file)
    vois = [on_its_series(voi, series, image.grid, image.levels) for voi in vois] or [Voi([])]
    vois = [in_slices(voi, file, image, ROUGHLY) for voi in vois]
    numbers = [voi._kept.get("dicom", {}).get("number") for voi in vois]
    if renumbered := None in numbers or len(set(numbers)) < len(numbers):
        numbers = list(range(1, len(vois) + 1))
    rois, frame, buffer = list(zip(numbers, vois, strict=True)), series.frame_of_reference or new_uid(), io.BytesIO()
    with parsing(f"{file.path}: its source"):
        dataset = _header(series, frame, vois[0]._kept.get("dicom", {}).get("set", {}))
        dataset.StructureSetROISequence = [_roi(number, voi, frame, file) for number, voi in rois]
        dataset.ROIContourSequence = [_drawing(number, voi, image, file) for number, voi in rois]
        dataset.RTROIObservationsSequence = _observations(rois, renumbered, file)
        save(dataset, buffer, uid.ImplicitVRLittleEndian)  # explicit VR limits a contour to 64 kB
    return buffer.getvalue()


def _header(series: SeriesIdentity, frame: str, texts: dict[str, str]) -> Any:
    dataset, now = patient_and_study(series.header), datetime.datetime.now()
    dataset.decode()
    images = [
        _reference(each._replace(frame=None)) for each in {s.sop_instance: s for s in series.slices if s}.values()
    ]
    study = item(
        ReferencedSOPClassUID=_STUDY_MANAGEMENT,
        ReferencedSOPInstanceUID=dataset.StudyInstanceUID,
        RTReferencedSeriesSequence=[item(SeriesInstanceUID=series.uid, ContourImageSequence=images)],
    )
    dataset.update(
        item(
            SpecificCharacterSet="ISO_IR 192",
            SOPClassUID=uid.RTStructureSetStorage,
            SOPInstanceUID=new_uid(),
            SeriesInstanceUID=new_uid(),
            FrameOfReferenceUID=frame,
            PositionReferenceIndicator=series.header.get("PositionReferenceIndicator"),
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
    dataset.update({keyword: text for keyword, text in texts.items() if text})
    return dataset


def _kept_item(voi: Voi, key: str) -> Any:
    return pydicom.Dataset.from_json(voi._kept.get("dicom", {}).get(key, {}))


def _roi(number: int, voi: Voi, frame: str, file: VoiFile) -> Any:
    roi = _kept_item(voi, "roi")
    roi.update(item(ROINumber=number, ReferencedFrameOfReferenceUID=frame, ROIName=_name(voi, file)))
    roi.setdefault("ROIGenerationAlgorithm", "")
    if roi.get("ROIVolume") and voi.contours():
        if (ratio := volume_ratio(voi)) is None:
            warn(f"{file.path}: dropped the ROI Volume of {voi.name!r}, since the thickness of its plane is unknown.")
            del roi.ROIVolume
        elif abs(ratio - 1) > 1e-6:
            roi.ROIVolume = decimals(float(roi.ROIVolume) * ratio)
    return roi


def _name(voi: Voi, file: VoiFile) -> str:
    name = "".join(char if char.isprintable() else " " for char in voi.name).replace("\\", "/")
    name = name.encode()[:_LONGEST_NAME].decode(errors="ignore")
    if name != voi.name:
        warn(f"{file.path}: DICOM names have at most {_LONGEST_NAME} bytes and no backslash; wrote {name!r}.")
    return name


def _observations(rois: list[tuple[int, Voi]], renumbered: bool, file: VoiFile) -> list[Any]:
    observations, numbers = [], {number for number, _ in rois}
    for number, voi in rois:
        kept = voi._kept.get("dicom", {})
        for observation in map(pydicom.Dataset.from_json, kept.get("observations") or [{}]):
            observation.ReferencedROINumber = number
            defaults = {"ObservationNumber": number, "RTROIInterpretedType": kept.get("role", ""), "ROIInterpreter": ""}
            for keyword, value in defaults.items():
                observation.setdefault(keyword, value)
            related = {each.get("ReferencedROINumber") for each in observation.get("RTRelatedROISequence", ())}
            if related and (renumbered or not related <= numbers):
                warn(f"{file.path}: dropped the relations of {voi.name!r} to ROIs that are gone or have new numbers.")
                del observation.RTRelatedROISequence
            observations.append(observation)
    if len({each.ObservationNumber for each in observations} - {None}) < len(observations):
        for number, observation in enumerate(observations, start=1):
            observation.ObservationNumber = number
            observation.pop("RelatedRTROIObservationsSequence", None)
    return observations


def _drawing(number: int, voi: Voi, image: Image, file: VoiFile) -> Any:
    drawing = _kept_item(voi, "drawing")
    for tag in _STALE.keys() & drawing.keys():
        warn(f"{file.path}: dropped the {_STALE[tag]} Sequence, which describes the image that was drawn on.")
        del drawing[tag]
    drawing.ReferencedROINumber = number
    if voi.color or "dicom" not in voi._kept:
        drawing.ROIDisplayColor = list(voi.color or (255, 0, 0))
    if contours := _contours(with_keyholes(voi, image.grid), image):
        drawing.ContourSequence = contours
    return drawing


def _contours(voi: Voi, image: Image) -> list[Any]:
    assert image.dicom
    affine, slices, contours = np.asarray(image.grid.affine), image.dicom.slices, []
    normal = np.cross(affine[:3, 0], affine[:3, 1])
    step = abs(normal @ affine[:3, 2]) / np.linalg.norm(normal)
    thicknesses = None if image.levels is None else step * slice_reaches(image.levels).sum(axis=1)
    references: dict[int, Any] = {}
    for curve in voi.curves:
        kind = {"contour": "CLOSED_PLANAR", "point": "POINT"}.get(curve.kind, "OPEN_NONPLANAR")
        for points in curve.points[:, None] if curve.kind == "point" else [curve.points]:
            (index,) = slice_numbers([points], image.grid, ROUGHLY, levels=image.levels) or [-1]
            contour = _contour(points, "OPEN_PLANAR" if kind == "OPEN_NONPLANAR" and index >= 0 else kind)
            if curve.kind == "contour":  # so that the volume is the same on any grid, whatever the gaps between planes
                contour.ContourSlabThickness = decimals(step if thicknesses is None else thicknesses[index])
            if 0 <= index < len(slices) and (source := slices[index]):
                contour.ContourImageSequence = [
                    references.get(index) or references.setdefault(index, _reference(source))
                ]
            contours.append(contour)
    return contours


def _reference(source: SliceReference) -> Any:
    reference = item(ReferencedSOPClassUID=source.sop_class, ReferencedSOPInstanceUID=source.sop_instance)
    if source.frame:
        reference.ReferencedFrameNumber = source.frame
    return reference


def _contour(points: Floats, kind: str) -> Any:
    values = (np.round(points * _TO_LPS, 6) + 0.0).ravel().tolist()
    data = "\\".join(f"{value:.10g}" for value in values).encode()  # a decimal string has at most 16 characters
    data += b" " * (len(data) % 2)
    contour = item(ContourGeometricType=kind, NumberOfContourPoints=len(points))
    contour[_CONTOUR_DATA] = pydicom.dataelem.RawDataElement(_CONTOUR_DATA, "DS", len(data), data, 0, True, True)
    contour.set_original_encoding(True, True, pydicom.charset.default_encoding)  # so that it is written as it is
    return contour
