"""What every object that we write needs."""

import copy
from pathlib import Path
from typing import IO, Any

import numpy as np
import pydicom
from numpy.typing import ArrayLike

IMPLEMENTATION = "2.25.218567425288330417665271545259423224708"
"""Our Implementation Class UID, by which we know our own files."""

_PATIENT_GROUPS = (0x0010, 0x0012, 0x0032, 0x0038)
_ALWAYS_PRESENT = (
    "PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber "
    "ReferringPhysicianName"
).split()
_OF_THE_STUDY = (
    "SpecificCharacterSet TimezoneOffsetFromUTC StudyInstanceUID StudyDescription ProcedureCodeSequence "
    "ReferencedStudySequence IssuerOfAccessionNumberSequence PhysiciansOfRecord NameOfPhysiciansReadingStudy "
    "AdmittingDiagnosesDescription"
).split()


def item(**values: Any) -> Any:
    dataset: Any = pydicom.Dataset()
    dataset.update(values)
    return dataset


def new_uid() -> str:
    return str(pydicom.uid.generate_uid(None))


def decimals(values: ArrayLike) -> str:
    """A decimal string has at most 16 characters."""
    return "\\".join(map("{:.9g}".format, (np.round(np.ravel(values), 9) + 0.0).tolist()))


def patient_and_study(source: Any) -> Any:
    """A new dataset with `source`'s."""
    dataset = item(**dict.fromkeys(_ALWAYS_PRESENT))
    tags = [tag for tag in source.keys() if tag.group in _PATIENT_GROUPS and tag.element]  # noqa: SIM118
    for tag in (*tags, *map(pydicom.tag.Tag, (*_ALWAYS_PRESENT, *_OF_THE_STUDY))):
        if tag in source and not source[tag].is_empty:
            dataset[tag] = copy.deepcopy(source[tag])
    dataset.setdefault("StudyInstanceUID", new_uid())
    return dataset


def save(dataset: Any, target: Path | IO[bytes], syntax: str) -> None:
    dataset.file_meta = pydicom.FileMetaDataset()
    dataset.file_meta.update(
        item(TransferSyntaxUID=syntax, ImplementationClassUID=IMPLEMENTATION, ImplementationVersionName="MIPAFFINE")
    )
    dataset.save_as(target, enforce_file_format=True)
