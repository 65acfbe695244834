"""A derived CT, MR or PET series (C.7.6.1.1.2), one file a slice."""

import datetime
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pydicom
from pydicom import uid

from mipaffine._support.types import Array, DType, Floats
from mipaffine.errors import FormatError, option
from mipaffine.formats.dicom.carried import Carried
from mipaffine.formats.dicom.frames import Frame
from mipaffine.formats.dicom.headers import Attributes
from mipaffine.formats.dicom.identity import SeriesIdentity, SliceReference
from mipaffine.formats.dicom.writing import IMPLEMENTATION, decimals, encoded, item, new_uid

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

    @property
    def identity(self) -> SeriesIdentity:
        shared = self.shared
        slices: list[SliceReference | None] = [SliceReference(shared.SOPClassUID, each) for each in self.uids[0]]
        return SeriesIdentity(shared, shared.SeriesInstanceUID, shared.FrameOfReferenceUID, slices)

    def write(self, volumes: Iterator[Array], staged: Path) -> None:
        number = 0
        is_pet = self.carried.modality == "PT"
        for time, volume in enumerate(volumes):
            stored_type = np.dtype("<u2" if volume.dtype.kind == "u" else "<i2")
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


def holds_only_a_derived_series(folder: Path) -> bool:
    def is_ours(path: Path) -> bool:
        with path.open("rb") as file:
            return path.name[:2] in CLASSES and IMPLEMENTATION.encode() in file.read(512)

    return all(path.is_file() and is_ours(path) for path in folder.iterdir())
