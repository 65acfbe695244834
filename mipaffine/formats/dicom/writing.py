"""What every object that we write needs."""

import io
from typing import Any

import numpy as np
import pydicom
from numpy.typing import ArrayLike
from pydicom import DataElement, Dataset
from pydicom.config import IGNORE
from pydicom.datadict import dictionary_VR
from pydicom.jsonrep import JsonDataElementConverter
from pydicom.tag import BaseTag, Tag

from mipaffine.formats.dicom.headers import Attributes, calling_pydicom

IMPLEMENTATION = "2.25.218567425288330417665271545259423224708"
"""Our Implementation Class UID, by which we know our own files."""

_PATIENT_GROUPS = (0x0010, 0x0012, 0x0032, 0x0038)
_ALWAYS_PRESENT = (
    "PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber "
    "ReferringPhysicianName"
).split()
_NEEDED_EVEN_IF_EMPTY = (  # for an animal, or in a clinical trial
    "PatientBreedDescription PatientBreedCodeSequence BreedRegistrationSequence ResponsiblePerson "
    "ResponsibleOrganization PatientSexNeutered ClinicalTrialProtocolName ClinicalTrialSiteID ClinicalTrialSiteName "
    "ClinicalTrialTimePointID ClinicalTrialCoordinatingCenterName"
).split()
_OF_THE_STUDY = (
    "SpecificCharacterSet TimezoneOffsetFromUTC StudyInstanceUID StudyDescription ProcedureCodeSequence "
    "ReferencedStudySequence IssuerOfAccessionNumberSequence PhysiciansOfRecord NameOfPhysiciansReadingStudy "
    "AdmittingDiagnosesDescription"
).split()


def item(**values: object) -> Dataset:
    """Not validated: what refers to a source must spell its UIDs and names as it does, however wrong they are."""
    dataset = Dataset()
    for keyword, value in values.items():
        dataset.add(DataElement(keyword, dictionary_VR(keyword), value, validation_mode=IGNORE))
    return dataset


def as_json(source: Attributes, but: str = "") -> dict[str, Any]:
    """An item in DICOM's JSON model, which is plain data that any later release can unpickle."""
    (dataset,) = source.datasets
    elements = [source.copied(tag) for tag in list(dataset.keys()) if tag != but and tag.element]
    with calling_pydicom(source.place):
        return {f"{element.tag:08X}": element.to_json_dict(None, 0) for element in elements if element}


def from_json(model: dict[str, Any], place: object) -> Dataset:
    """The reverse of `as_json`. `Dataset.from_json` would warn of each value that the source had wrong."""
    dataset = Dataset()
    for tag, entry in model.items():
        representation = entry["vr"]
        if representation == "SQ":
            dataset.add_new(tag, "SQ", [from_json(each, place) for each in entry.get("Value", ())])
            continue
        with calling_pydicom(place):
            if "Value" in entry:
                converter = JsonDataElementConverter(Dataset, tag, representation, entry["Value"], "Value")
                dataset.add(DataElement(tag, representation, converter.get_element_values(), validation_mode=IGNORE))
            else:
                dataset.update(Dataset.from_json({tag: entry}))
    return dataset


def new_uid() -> str:
    return str(pydicom.uid.generate_uid(None))


def decimals(values: ArrayLike) -> str:
    """A decimal string has at most 16 characters."""
    return "\\".join(map("{:.9g}".format, (np.round(np.ravel(values), 9) + 0.0).tolist()))


def patient_and_study(source: Attributes) -> Dataset:
    """A new dataset with `source`'s."""
    present = [keyword for keyword in _NEEDED_EVEN_IF_EMPTY if keyword in source.datasets[0]]
    dataset = item(**dict.fromkeys([*_ALWAYS_PRESENT, *present]))
    tags = [tag for tag in source.datasets[0].keys() if tag.group in _PATIENT_GROUPS and tag.element]  # noqa: SIM118
    for key in (*tags, *map(Tag, (*_ALWAYS_PRESENT, *_OF_THE_STUDY))):
        take(key, source, dataset)
    dataset.setdefault("StudyInstanceUID", new_uid())
    return dataset


def take(key: str | BaseTag, source: Attributes, dataset: Dataset) -> None:
    """Copy an element into `dataset`, if `source` has a value for it."""
    element = source.copied(key)
    if element is not None and not element.is_empty:
        dataset.add(element)


def encoded(dataset: Dataset, syntax: str, *, source: object) -> bytes:
    """The file's content. A value that cannot be encoded was taken over, so the message names its `source`."""
    dataset.file_meta = pydicom.FileMetaDataset()
    dataset.file_meta.update(
        item(TransferSyntaxUID=syntax, ImplementationClassUID=IMPLEMENTATION, ImplementationVersionName="MIPAFFINE")
    )
    content = io.BytesIO()
    with calling_pydicom(source):
        dataset.save_as(content, enforce_file_format=True)
    return content.getvalue()
