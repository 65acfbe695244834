"""What a derived series takes over from its source. Only listed attributes go along, so none can be stale."""

from pydicom import Dataset
from pydicom.datadict import keyword_for_tag

from mipaffine.errors import warn
from mipaffine.formats.dicom.folders import listed
from mipaffine.formats.dicom.frames import Frame
from mipaffine.formats.dicom.headers import Attributes, title
from mipaffine.formats.dicom.writing import item, patient_and_study, take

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
    "MR": "EchoTime EchoNumbers TriggerTime",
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
        self._dataset = self._gathered()

    def shared(self) -> Dataset:
        dataset = Dataset()
        dataset.update(self._dataset)
        return dataset

    def of_slice(self, donor: Frame, volume: int | None) -> Dataset:
        """`volume` counts from 1, in a series of several."""
        dataset = item(**dict.fromkeys(_PRESENT_BY_SLICE[self.modality].split()))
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
        if source.text("Laterality") or not any(k in dataset for k in ("BodyPartExamined", "AnatomicRegionSequence")):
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
        self._report_dropped(dataset)
        return dataset

    def _image_type(self) -> list[str]:
        if self.modality == "CT":
            return ["DERIVED", "SECONDARY", "AXIAL"]
        if self.modality == "PT":  # its second value is always PRIMARY
            return ["DERIVED", "PRIMARY"]
        component = "".join(self.first.image_type[2:3])
        return ["DERIVED", "SECONDARY", component if component in ("M", "P", "R", "I") else "OTHER"]

    def _is_constant(self, keyword: str) -> bool:
        return len({source.text(keyword) for source in self._sources}) == 1

    def _report_dropped(self, kept: Dataset) -> None:
        tags = {tag for source in self._sources for tag in source.datasets[-1].keys() | source.datasets[0].keys()}
        names = [keyword_for_tag(tag) for tag in sorted(tags) if tag.group > 2 and tag.element and tag not in kept]
        dropped = [name for name in names if name and name not in (*_RENEWED, *self._by_slice)]
        dropped = list(dict.fromkeys(dropped))
        if any(tag.is_private for tag in tags):
            dropped.insert(0, "the private attributes")
        if dropped:
            warn(f"{self.name}: dropped what may not hold for the new slices: {listed(dropped)}.")
