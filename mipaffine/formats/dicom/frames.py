"""Every kind of DICOM image as frames, each with its own position, orientation and rescale."""

import math
from dataclasses import dataclass, replace

import numpy as np
from pydicom import Dataset

from mipaffine._support.types import Floats
from mipaffine.formats.dicom.acquisition import ORDINARY, Acquisition
from mipaffine.formats.dicom.headers import UNDEFINED_LENGTH, Attributes, DicomFile, damaged, title

MOST_FRAMES = 200_000
COSINES_WITHIN = 0.02  # some scanners round direction cosines to two decimals

# Each holds one item. Other groups, the makers' private ones above all, repeat these keywords with other meanings.
_FUNCTIONAL_GROUPS = (
    "PixelMeasuresSequence PlanePositionSequence PlaneOrientationSequence PixelValueTransformationSequence "
    "FrameContentSequence SegmentIdentificationSequence TemporalPositionSequence CardiacSynchronizationSequence "
    "MRImageFrameTypeSequence CTImageFrameTypeSequence PETFrameTypeSequence MREchoSequence "
    "MRTimingAndRelatedParametersSequence CTXRayDetailsSequence MRDiffusionSequence"
).split()
_OTHER_SPACINGS = ("ImagerPixelSpacing", "ImagePlanePixelSpacing", "NominalScannedPixelSpacing")
_AXIAL_WITHIN = 1e-6  # of the normal's z; any real tilt makes z coordinates ambiguous as offsets
_SAME_SCALING_WITHIN = 1e-4  # the same factor, written to fewer digits
_LEAST_SPACING_MM = 1e-9  # anything less stands for zero
_CENTIMETRES = 3  # the code of an ultrasound region's unit
_ON_OFFSET_MM = 0.011  # two decimals


@dataclass(frozen=True, eq=False, slots=True)
class Frame:
    file: DicomFile
    number: int
    """Among the file's frames as they are stored, from 0."""
    attributes: Attributes
    size: tuple[int, int]
    """Columns and rows."""
    position: Floats
    """Of the first pixel's centre."""
    steps: Floats
    """From one column to the next, and from one row to the next."""
    slope: float
    intercept: float
    assumed: tuple[str, ...]
    """What the file leaves out, and what stands in for it."""
    is_placed: bool
    """Whether it has both a position and an orientation."""
    corner: tuple[int, int] = (0, 0)
    """Its first column and row, if it is a tile of the stored frame."""
    time_index: float | None = None
    seconds: float | None = None
    """From the start of a film."""
    acquisition: Acquisition = ORDINARY
    is_upside_down: bool = False
    """Whether its rows are stored in reverse."""

    @property
    def normal(self) -> Floats:
        normal = np.cross(*self.steps)
        return np.asarray(normal / np.linalg.norm(normal))

    @property
    def axes(self) -> Floats:
        """Unit vectors along a row, down a column and along the normal, one to a line."""
        return np.vstack([self.steps / np.linalg.norm(self.steps, axis=1, keepdims=True), self.normal])

    @property
    def image_type(self) -> tuple[str, ...]:
        return tuple(self.attributes.texts("FrameType") or self.attributes.texts("ImageType"))


def frame_count(file: DicomFile) -> int:
    count = int(file.attributes.number("NumberOfFrames") or 1)
    if not 0 < count <= MOST_FRAMES:
        raise file.attributes.error(
            f"{title('NumberOfFrames')} is {count:,}, outside the limit of 1 to {MOST_FRAMES:,} frames. Check the file."
        )
    if count > 1 and file.pixels and file.pixels.length != UNDEFINED_LENGTH:
        bits = math.prod(map(file.attributes.count, ("Rows", "Columns", "BitsAllocated")))
        if count * bits > 8 * file.pixels.length:
            raise damaged(file.path, f"its {file.pixels.length:,} bytes of pixels cannot hold {count:,} frames")
    return count


def frames_of(file: DicomFile) -> list[Frame]:
    attributes = file.attributes
    count = frame_count(file)
    if file.is_enhanced:
        return _enhanced(file, count)
    if shared := attributes.items("SharedFunctionalGroupsSequence"):
        attributes = Attributes(file.path, *_groups_in(shared[0]), *attributes.datasets)
    if "RECON" in attributes.text("ImageType") and (detectors := attributes.sequence("DetectorInformationSequence")):
        attributes = Attributes(file.path, *attributes.datasets, detectors[0])  # nuclear medicine, C.8.4.11
    first = frame_from(file, 0, attributes)
    if file.is_dose:
        return _dose_planes(first, count)
    return [first] if count == 1 else _evenly_stacked(first, count)


def _enhanced(file: DicomFile, count: int) -> list[Frame]:
    """C.7.6.16: a frame's own groups come before the shared ones."""
    own = file.attributes.items("PerFrameFunctionalGroupsSequence")
    if len(own) != count:
        raise file.attributes.error(
            f"{title('PerFrameFunctionalGroupsSequence')} describes {len(own)} frames of {count}. Export it again."
        )
    shared = [group for item in file.attributes.items("SharedFunctionalGroupsSequence") for group in _groups_in(item)]
    return [
        frame_from(
            file, number, Attributes(f"{file.path}, frame {number + 1}", *_groups_in(item), *shared, file.dataset)
        )
        for number, item in enumerate(own)
    ]


def _groups_in(item: Attributes) -> list[Dataset]:
    return [*(found[0] for keyword in _FUNCTIONAL_GROUPS if (found := item.sequence(keyword))), *item.datasets]


def frame_from(file: DicomFile, number: int, attributes: Attributes) -> Frame:
    position = attributes.numbers("ImagePositionPatient", 3)
    cosines = attributes.numbers("ImageOrientationPatient", 6)
    (between_rows, between_columns), assumed = _pixel_spacing(attributes)
    if position is None:
        assumed += (f"no {title('ImagePositionPatient')}, so the origin",)
    if cosines is None:
        assumed += (f"no {title('ImageOrientationPatient')}, so an axial plane, though left and right are unknown",)
    along, down = (cosines[:3], cosines[3:]) if cosines else ((1, 0, 0), (0, 1, 0))
    lengths = math.hypot(*along), math.hypot(*down)
    overlap = sum(a * b for a, b in zip(along, down, strict=True))
    if max(abs(lengths[0] - 1), abs(lengths[1] - 1), abs(overlap)) > COSINES_WITHIN:
        raise attributes.error(
            f"{title('ImageOrientationPatient')} is not two unit vectors at right angles. Export it again."
        )
    steps = np.array([along, down]) * [[between_columns / lengths[0]], [between_rows / lengths[1]]]
    slope = attributes.number("RescaleSlope")
    intercept = attributes.number("RescaleIntercept")
    if slope == 0:
        raise attributes.error(f"{title('RescaleSlope')} is 0, which makes all values one. Export it again.")
    return Frame(
        file,
        number,
        attributes,
        (attributes.count("Columns"), attributes.count("Rows")),
        np.array(position or (0.0, 0.0, 0.0)),
        steps,
        slope or 1.0,
        intercept or 0.0,
        assumed,
        is_placed=position is not None and cosines is not None,
    )


def _pixel_spacing(attributes: Attributes) -> tuple[tuple[float, ...], tuple[str, ...]]:
    """The distance between rows comes first."""
    for keyword in ("PixelSpacing", *_OTHER_SPACINGS):
        spacing = attributes.numbers(keyword, 2)
        if spacing and any(spacing):  # zeros stand for an unknown spacing
            if min(spacing) < _LEAST_SPACING_MM:
                raise attributes.error(f"{title(keyword)} is not positive. Export it again.")
            return spacing, (f"no {title('PixelSpacing')}, so {title(keyword)}",) if keyword in _OTHER_SPACINGS else ()
    for region in attributes.items("SequenceOfUltrasoundRegions")[:1]:
        in_cm = region.hint("PhysicalUnitsXDirection") == region.hint("PhysicalUnitsYDirection") == _CENTIMETRES
        spacing = tuple(10 * abs(region.hint(f"PhysicalDelta{axis}") or 0) for axis in "YX")
        if in_cm and min(spacing) > _LEAST_SPACING_MM:
            return spacing, (f"no {title('PixelSpacing')}, so that of the first ultrasound region",)
    return (1.0, 1.0), (f"no {title('PixelSpacing')}, so 1 mm",)


def _dose_planes(first: Frame, count: int) -> list[Frame]:
    """C.8.8.3.2: offsets that start at 0 run along the normal; those that start at the position's z are z."""
    attributes = first.attributes
    if not (scaling := attributes.number("DoseGridScaling")):
        raise attributes.error(f"there is no {title('DoseGridScaling')}, so the dose is unknown. Export it again.")
    if first.intercept or (first.slope != 1 and not math.isclose(first.slope, scaling, rel_tol=_SAME_SCALING_WITHIN)):
        raise attributes.error(f"{title('RescaleSlope')} or its intercept contradicts the dose's scaling. Remove them.")
    offsets = attributes.numbers("GridFrameOffsetVector", count) if count > 1 else (0.0,)
    if offsets is None:
        raise attributes.error(f"there is no {title('GridFrameOffsetVector')} to place the planes. Export it again.")
    direction = first.normal
    if abs(offsets[0]) > _ON_OFFSET_MM:
        if abs(offsets[0] - first.position[2]) > _ON_OFFSET_MM or abs(direction[2]) < 1 - _AXIAL_WITHIN:
            raise attributes.error(
                f"{title('GridFrameOffsetVector')} starts neither at 0 nor at an axial plane's z. Export it again."
            )
        direction = np.array([0.0, 0.0, 1.0])
    return [
        replace(first, number=number, position=first.position + (offset - offsets[0]) * direction, slope=scaling)
        for number, offset in enumerate(offsets)
    ]


def _evenly_stacked(first: Frame, count: int) -> list[Frame]:
    """Older multi-frame kinds: a film, or slices one step apart. Nuclear medicine numbers them in vectors."""
    attributes = first.attributes
    for keyword in ("EnergyWindowVector", "DetectorVector", "RotationVector", "AngularViewVector", "RRIntervalVector"):
        if len(set(attributes.texts(keyword))) > 1:
            raise attributes.error(
                f"its frames differ in {title(keyword)}, so they are not the slices of a volume. "
                "Give the reconstructed series."
            )
    slices = attributes.numbers("SliceVector", count)
    times = attributes.numbers("TimeSlotVector", count) or attributes.numbers("TimeSliceVector", count)
    if slices is None and (times or attributes.values("FrameTime") or attributes.values("FrameTimeVector")):
        steps = attributes.numbers("FrameTimeVector", count)
        moments = (np.cumsum(steps) / 1000).tolist() if steps else [None] * count
        return [replace(first, number=n, time_index=n, seconds=moment) for n, moment in enumerate(moments)]
    step, assumed = slice_step(attributes)
    return [
        replace(
            first,
            number=number,
            position=first.position + (slices[number] - 1 if slices else number) * step * first.normal,
            assumed=first.assumed + assumed,
            time_index=times[number] if times else None,
        )
        for number in range(count)
    ]


def slice_step(attributes: Attributes) -> tuple[float, tuple[str, ...]]:
    if step := attributes.number("SpacingBetweenSlices"):
        return step, ()
    step = attributes.number("SliceThickness") or 1.0
    return step, (f"no {title('SpacingBetweenSlices')}, so {step:g} mm",)
