"""A derived CT, MR or PET series (C.7.6.1.1.2), one file a slice, and what it carries over from its source."""

from __future__ import annotations

import datetime
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pydicom
from pydicom import Dataset, uid
from pydicom.datadict import keyword_for_tag

from mipaffine._support.types import Array, DType, Floats
from mipaffine.errors import FormatError, option, warn
from mipaffine.formats.atomic import contents
from mipaffine.formats.dicom.folders import listed
from mipaffine.formats.dicom.frames import Frame
from mipaffine.formats.dicom.headers import Attributes, title
from mipaffine.formats.dicom.identity import SeriesIdentity, SliceReference
from mipaffine.formats.dicom.timing import time_step
from mipaffine.formats.dicom.writing import IMPLEMENTATION, decimals, encoded, item, new_uid, patient_and_study, take

CLASSES = {"CT": uid.CTImageStorage, "MR": uid.MRImageStorage, "PT": uid.PositronEmissionTomographyImageStorage}

_LONGEST_AXIS = 2**16 - 1
_AT_RIGHT_ANGLES = 1e-4  # as a cosine; well above the round-off of a float32 header


class DerivedSeries:
    """Its UIDs are settled at once, so that a structure set can refer to it before it is written."""

    def __init__(
        self,
        folder: Path,
        donors: list[list[Frame]],
        carried: Carried,
        shape: tuple[int, ...],
        lps: Floats,
        frame_of_reference: str,
    ) -> None:
        """`donors` holds, for each volume and new slice, the nearest of the frames that it is made from."""
        self.folder = folder
        self.donors = donors
        self.carried = carried
        self.lps = lps
        spacing = np.linalg.norm(lps[:3, :2], axis=0)
        cosines = (lps[:3, :2] / spacing).T
        if abs(cosines[0] @ cosines[1]) > _AT_RIGHT_ANGLES:
            raise FormatError(
                f"{folder}: a DICOM slice's rows and columns are at right angles, and this grid's are skewed. "
                f"Leave out {option('header_only', True)}, or choose a grid with {option('like')}."
            )
        indexed = shape[2] * len(donors) if carried.modality == "PT" else 0  # by Image Index, in 16 bits
        if max(*shape[:2], indexed) > _LONGEST_AXIS or shape[0] * shape[1] >= 2**31 - 1:
            raise FormatError(
                f"{folder}: DICOM cannot hold {' x '.join(map(str, shape))} voxels. Choose a coarser grid."
            )
        self.normal = np.cross(*cosines)
        step = abs(self.normal @ lps[:3, 2])
        now = datetime.datetime.now()
        self.uids = [[new_uid() for _ in volume] for volume in donors]
        self.shared = carried.shared()
        self.shared.update(
            item(
                SOPClassUID=CLASSES[carried.modality],
                SeriesInstanceUID=new_uid(),
                FrameOfReferenceUID=frame_of_reference,
                DerivationDescription="Resampled by mipaffine",
                InstanceCreationDate=f"{now:%Y%m%d}",
                InstanceCreationTime=f"{now:%H%M%S}",
                ImageOrientationPatient=decimals(cosines),
                PixelSpacing=decimals(spacing[::-1]),
                SliceThickness=decimals(step),
                Columns=shape[0],
                Rows=shape[1],
                SamplesPerPixel=1,
                PhotometricInterpretation=carried.photometric,
                BitsAllocated=16,
                BitsStored=16,
                HighBit=15,
            )
        )
        if carried.modality == "MR":
            self.shared.SpacingBetweenSlices = decimals(step)
        if carried.modality == "PT":
            self.shared.NumberOfSlices = shape[2]
            if Attributes(folder, self.shared).texts("SeriesType")[:1] == ["DYNAMIC"]:
                self.shared.NumberOfTimeSlices = len(donors)
        elif len(donors) > 1:
            self.shared.NumberOfTemporalPositions = len(donors)
        if carried.modality == "MR" and len(donors) > 1 and (seconds := time_step(donors).seconds):
            self.shared.TemporalResolution = decimals(1000 * seconds)  # the source may have it in what is dropped
        is_sheared = np.linalg.norm(np.cross(self.normal, lps[:3, 2])) > _AT_RIGHT_ANGLES * step
        self.is_tilted_ct = carried.modality == "CT" and is_sheared
        if self.is_tilted_ct and _keeps_tilt(donors[0], cosines, lps[:3, 2]):
            take("GantryDetectorTilt", carried.first.attributes, self.shared)
        carried.report_dropped(self.shared)

    @property
    def identity(self) -> SeriesIdentity:
        shared = self.shared
        slices: list[SliceReference | None] = [SliceReference(shared.SOPClassUID, each) for each in self.uids[0]]
        return SeriesIdentity(shared, shared.SeriesInstanceUID, shared.FrameOfReferenceUID, slices)

    def write(self, volumes: Iterator[Array], staged: Path) -> None:
        number = 0
        is_pet = self.carried.modality == "PT"
        for time, volume in enumerate(volumes):
            is_unsigned = volume.dtype.kind == "u" and not self.is_tilted_ct  # dcm2niix corrects a tilt only if signed
            stored_type = np.dtype("<u2" if is_unsigned else "<i2")
            rescale = None if is_pet else self._rescale(volume, stored_type, centred=True)
            for k, (donor, instance) in enumerate(zip(self.donors[time], self.uids[time], strict=True)):
                number += 1
                plane = volume[:, :, k].T
                position = (self.lps @ (0, 0, k, 1))[:3]
                slope, intercept = rescale or self._rescale(plane, stored_type, centred=False)  # PET has no intercept
                if (slope, intercept) != (1, 0):
                    plane = np.rint((plane - np.float64(intercept)) / slope)
                dataset = pydicom.Dataset()
                dataset.update(self.shared)
                dataset.update(self.carried.of_slice(donor, time + 1 if len(self.donors) > 1 else None))
                dataset.update(
                    item(
                        SOPInstanceUID=instance,
                        InstanceNumber=number,
                        ImagePositionPatient=decimals(position),
                        SliceLocation=decimals(position @ self.normal),
                        PixelRepresentation=int(stored_type.kind == "i"),
                    )
                )
                if self.carried.modality != "MR" or (slope, intercept) != (1, 0):
                    dataset.RescaleSlope, dataset.RescaleIntercept = f"{slope:.9g}", f"{intercept:.9g}"
                if is_pet:
                    dataset.ImageIndex = number
                dataset.add_new("PixelData", "OW", plane.astype(stored_type).tobytes())
                content = encoded(dataset, uid.ExplicitVRLittleEndian, source=donor.file.path)
                (staged / f"{self.carried.modality}{number:06}.dcm").write_bytes(content)

    def _rescale(self, values: Array, stored_type: DType, centred: bool) -> tuple[float, float]:
        """Whole numbers stay exact where 16 bits can hold them. Both numbers survive nine digits."""
        least, most = float(values.min()), float(values.max())
        limits = np.iinfo(stored_type)
        if not np.isfinite(most - least):
            raise FormatError(
                f"{self.folder}: DICOM pixels cannot hold NaN or infinity. Choose another {option('fill')}."
            )
        is_whole = values.dtype.kind != "f" or np.array_equal(values, np.rint(values))
        if is_whole and limits.min <= least and most <= limits.max:
            return 1, 0
        if is_whole and centred and most - least <= limits.max - limits.min and abs(least) < 1e8:
            return 1, least - limits.min
        # Zero stays exact, as the background.
        return float(f"{max(most, -least, 1e-30) / (limits.max - 1):.9g}"), 0


def _keeps_tilt(donors: list[Frame], cosines: Floats, step: Floats) -> bool:
    """Whether the new slices lie as the source's do, and are stacked along the same line."""
    table = donors[-1].position - donors[0].position
    aside = np.linalg.norm(np.cross(table, step))
    is_along_table = aside < _AT_RIGHT_ANGLES * np.linalg.norm(table) * np.linalg.norm(step)
    return bool(is_along_table) and np.allclose(cosines, donors[0].axes[:2], atol=_AT_RIGHT_ANGLES)


def holds_only_a_derived_series(folder: Path) -> bool:
    def is_ours(path: Path) -> bool:
        with path.open("rb") as file:
            return path.name[:2] in CLASSES and IMPLEMENTATION.encode() in file.read(512)

    return all(path.is_file() and is_ours(path) for path in contents(folder))


# For each table: the keywords that are kept; those that must be there even if empty; defaults for those that need
# a value; and those that are taken for each slice from the source's nearest.
_ANY_KEPT = """SeriesDate SeriesTime ProtocolName BodyPartExamined PerformingPhysicianName OperatorsName InstitutionName
    InstitutionAddress InstitutionalDepartmentName StationName ManufacturerModelName DeviceSerialNumber SoftwareVersions
    AnatomicRegionSequence AnatomicalOrientationType BurnedInAnnotation RecognizableVisualFeatures LossyImageCompression
    LossyImageCompressionRatio LossyImageCompressionMethod ImageComments WindowCenter WindowWidth
    WindowCenterWidthExplanation VOILUTFunction RequestAttributesSequence QualityControlImage"""
_CONTRAST = """ContrastBolusAgent ContrastBolusRoute ContrastBolusVolume ContrastBolusStartTime ContrastBolusStopTime
    ContrastBolusTotalDose ContrastBolusIngredient ContrastBolusIngredientConcentration"""
_KEPT = {
    "CT": f"""{_CONTRAST} RescaleType ScanOptions DataCollectionDiameter DistanceSourceToDetector
        DistanceSourceToPatient RotationDirection ExposureTime XRayTubeCurrent Exposure FilterType GeneratorPower
        FocalSpots ConvolutionKernel RevolutionTime SingleCollimationWidth TotalCollimationWidth TableSpeed
        TableFeedPerRotation SpiralPitchFactor ExposureModulationType CTDIvol""",
    "MR": f"""{_CONTRAST} SequenceName AngioFlag InversionTime NumberOfAverages ImagingFrequency ImagedNucleus
        MagneticFieldStrength PixelBandwidth ReceiveCoilName TransmitCoilName FlipAngle VariableFlipAngleFlag SAR dBdt
        HeartRate NominalInterval TemporalResolution""",
    "PT": """SUVType RandomsCorrectionMethod AttenuationCorrectionMethod ScatterCorrectionMethod ReconstructionMethod
        EnergyWindowRangeSequence DoseCalibrationFactor AcquisitionStartCondition AcquisitionTerminationCondition
        TypeOfDetectorMotion CoincidenceWindowWidth NumberOfRRIntervals NumberOfTimeSlots BeatRejectionFlag
        ReprojectionMethod""",
}
_PRESENT = {
    "CT": "KVP PatientPosition",
    "MR": "ScanOptions MRAcquisitionType RepetitionTime EchoTrainLength PatientPosition",
    "PT": """CorrectedImage CollimatorType RadiopharmaceuticalInformationSequence PatientOrientationCodeSequence
        PatientGantryRelationshipCodeSequence""",
}
_DEFAULTS: dict[str, dict[str, object]] = {
    "CT": {},
    "MR": {"ScanningSequence": "RM", "SequenceVariant": "NONE"},
    "PT": {"Units": "NONE", "CountsSource": "EMISSION", "DecayCorrection": "NONE", "SeriesType": ["STATIC", "IMAGE"]},
}
_ANY_BY_SLICE = "AcquisitionNumber AcquisitionDate AcquisitionTime"
_BY_SLICE = {
    "CT": "",
    "MR": "EchoTime EchoNumbers",
    "PT": """FrameReferenceTime ActualFrameDuration DecayFactor TriggerTime FrameTime LowRRValue HighRRValue""",
}
_PRESENT_BY_SLICE = {
    "CT": "AcquisitionNumber",
    "MR": "EchoTime",
    "PT": "AcquisitionDate AcquisitionTime ActualFrameDuration",
}
# Written anew, or spent in reading.
_RENEWED = """SOPClassUID SOPInstanceUID SeriesInstanceUID SeriesNumber SeriesDescription InstanceNumber ImageType
    Modality FrameOfReferenceUID PositionReferenceIndicator ImagePositionPatient ImageOrientationPatient PixelSpacing
    SliceThickness SpacingBetweenSlices SliceLocation Rows Columns SamplesPerPixel PhotometricInterpretation
    BitsAllocated BitsStored HighBit PixelRepresentation RescaleSlope RescaleIntercept InstanceCreationDate
    InstanceCreationTime ImageIndex NumberOfSlices NumberOfTimeSlices NumberOfFrames TemporalPositionIdentifier
    NumberOfTemporalPositions DerivationDescription Laterality Manufacturer""".split()
_NUMBER_OFFSET = 1000
# C.8.3.1 allows a Trigger Time only with these Scan Options. dcm2niix takes any other for a phase of the heartbeat too.
_GATED = frozenset(("CG", "PPG"))
# C.7.3.1 asks for a Laterality, even if it is unknown, for all other body parts, and allows none for these.
_UNPAIRED = """ABDOMEN ABDOMENPELVIS AORTA BACK BLADDER BRAIN CEREBELLUM CERVIX CHEST CHESTABDOMEN CHESTABDPELVIS
    CIRCLEOFWILLIS COCCYX COLON CORONARYARTERY CSPINE CTSPINE DUODENUM ESOPHAGUS FACE GALLBLADDER HEAD HEADNECK HEART
    ILEUM JAW JEJUNUM LARYNX LIVER LSPINE LSSPINE MAXILLA MEDIASTINUM MOUTH NECK NECKCHEST NECKCHESTABDOMEN
    NECKCHESTABDPELV NOSE PANCREAS PELVIS PENIS PHARYNX PROSTATE RECTUM SCALP SKULL SPINE SPLEEN SSPINE STERNUM
    STOMACH THYMUS THYROID TLSPINE TONGUE TRACHEA TSPINE URETHRA UTERUS VAGINA VULVA WHOLEBODY""".split()


class Carried:
    """The attributes that all new slices share, and each one's own. `name` is the output's, for warnings."""

    def __init__(self, frames: list[Frame], name: str, same_frame_of_reference: bool) -> None:
        self.first = frames[0]
        self.name = name
        self.same_frame = same_frame_of_reference
        self.modality = self.first.attributes.text("Modality")
        is_inverted = self.first.attributes.text("PhotometricInterpretation") == "MONOCHROME1" and self.modality != "PT"
        self.photometric = "MONOCHROME1" if is_inverted else "MONOCHROME2"
        self._by_slice = f"{_ANY_BY_SLICE} {_BY_SLICE[self.modality]}".split()
        self._sources = list({id(frame.attributes): frame.attributes for frame in frames}.values())
        self._has_gradients = any(frame.acquisition.gradient.is_directed for frame in frames)
        self._dataset = self._gathered()
        self._present_by_slice = _PRESENT_BY_SLICE[self.modality].split()
        if self.modality == "MR" and _GATED.intersection(Attributes(name, self._dataset).texts("ScanOptions")):
            self._by_slice.append("TriggerTime")
            self._present_by_slice.append("TriggerTime")

    def shared(self) -> Dataset:
        dataset = Dataset()
        dataset.update(self._dataset)
        return dataset

    def of_slice(self, donor: Frame, volume: int | None) -> Dataset:
        """`volume` counts from 1, in a series of several."""
        dataset = item(**dict.fromkeys(self._present_by_slice))
        for keyword in self._by_slice:
            take(keyword, donor.attributes, dataset)
        moment = donor.attributes.text("FrameAcquisitionDateTime").partition("+")[0].partition("-")[0]
        if len(moment) >= len("YYYYMMDDHHMMSS"):
            dataset.update(item(AcquisitionDate=moment[:8], AcquisitionTime=moment[8:]))
        if self.modality == "MR" and (echo := donor.attributes.hint("EffectiveEchoTime")):
            dataset.update(item(EchoTime=f"{echo:.9g}"))
        if self.modality == "PT":
            dataset.setdefault("FrameReferenceTime", 0)
            if self._dataset.DecayCorrection == "NONE":
                dataset.pop("DecayFactor", None)
            else:
                dataset.setdefault("DecayFactor", 1)
        if volume and self.modality != "PT":
            dataset.TemporalPositionIdentifier = volume
        elif volume and not donor.attributes.values("FrameReferenceTime"):
            dataset.update(item(AcquisitionNumber=volume))
        return dataset

    def _gathered(self) -> Dataset:
        source = self.first.attributes
        modality = self.modality
        dataset = patient_and_study(Attributes(self.first.file.path, self.first.file.dataset))
        present = f"Manufacturer {_PRESENT[modality]}".split()
        for keyword in (*f"{_ANY_KEPT} {_KEPT[modality]}".split(), *present, *_DEFAULTS[modality]):
            if source.values(keyword) and (keyword.endswith("Sequence") or self._is_constant(keyword)):
                take(keyword, source, dataset)
        for keyword in present:
            dataset.setdefault(keyword, None)
        if not all(keyword in dataset for keyword in ("WindowCenter", "WindowWidth")):
            for keyword in ("WindowCenter", "WindowWidth", "WindowCenterWidthExplanation", "VOILUTFunction"):
                dataset.pop(keyword, None)
        if any(keyword in dataset for keyword in _CONTRAST.split()):
            dataset.setdefault("ContrastBolusAgent", None)
        if self._has_gradients:
            dataset.pop("ImageComments", None)  # may spell out the direction
        if self._needs_laterality(dataset):
            dataset.update(item(Laterality=source.text("Laterality")))

        defaults = dict(_DEFAULTS[modality])
        if modality == "PT":  # the series' time is that of its decay correction, so it stays
            defaults["SeriesDate"] = source.text("StudyDate") or "19000101"
            defaults["SeriesTime"] = source.text("StudyTime") or "000000"
            if len({frame.text("ImagePositionPatient") for frame in self._sources}) < len(self._sources):
                defaults["SeriesType"] = ["DYNAMIC", "IMAGE"]
        if invented := {keyword: value for keyword, value in defaults.items() if keyword not in dataset}:
            dataset.update(item(**invented))
            values = [f"{title(keyword)} {value}" for keyword, value in invented.items()]
            warn(f"{self.name}: the source lacks attributes that a classic series needs; wrote {listed(values)}.")
        if modality == "MR" and "IR" in Attributes(self.name, dataset).texts("ScanningSequence"):
            dataset.setdefault("InversionTime", None)
        elif "InversionTime" in dataset:
            del dataset.InversionTime

        renewed = item(
            Modality=modality,
            SeriesNumber=(int(source.hint("SeriesNumber") or 0) + _NUMBER_OFFSET) % 2**31,
            SeriesDescription=f"{source.text('SeriesDescription')[:54]} resampled".strip(),
            ImageType=self._image_type(),
            PositionReferenceIndicator=source.text("PositionReferenceIndicator") if self.same_frame else "",
        )
        dataset.update(renewed)
        return dataset

    def _needs_laterality(self, kept: Dataset) -> bool:
        if self.first.attributes.text("Laterality"):
            return True
        if part := Attributes(self.name, kept).text("BodyPartExamined"):
            return part not in _UNPAIRED
        return "AnatomicRegionSequence" not in kept or "Laterality" in self.first.file.dataset

    def _image_type(self) -> list[str]:
        if self.modality == "CT":
            return ["DERIVED", "SECONDARY", "AXIAL"]
        if self.modality == "PT":  # its second value is always PRIMARY
            return ["DERIVED", "PRIMARY"]
        component = "".join(self.first.image_type[2:3])
        return ["DERIVED", "SECONDARY", component if component in ("M", "P", "R", "I") else "OTHER"]

    def _is_constant(self, keyword: str) -> bool:
        return len({source.text(keyword) for source in self._sources}) == 1

    def report_dropped(self, kept: Dataset) -> None:
        tags = {tag for source in self._sources for tag in source.datasets[-1].keys() | source.datasets[0].keys()}
        names = [keyword_for_tag(tag) for tag in sorted(tags) if tag.group > 2 and tag.element and tag not in kept]
        dropped = [name for name in names if name and name not in (*_RENEWED, *self._by_slice)]
        dropped = list(dict.fromkeys(dropped))
        if any(tag.is_private for tag in tags):
            dropped.insert(0, "the private attributes")
        if dropped:
            warn(f"{self.name}: dropped what may not hold for the new slices: {listed(dropped)}.")
