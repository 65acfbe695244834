"""A file's stored numbers. Plain ones are read as they lie; SimpleITK decodes compressed ones."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid
from pydicom.pixels.processing import apply_color_lut
from pydicom.pixels.utils import pixel_array

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array, DType
from mipaffine.errors import FormatError, accessing, warn
from mipaffine.formats.dicom.frames import frame_count
from mipaffine.formats.dicom.headers import UNDEFINED_LENGTH, DicomFile, damaged, parsing, title
from mipaffine.formats.itk_calls import calling_itk

_FLOATS = {"FloatPixelData": "f4", "DoubleFloatPixelData": "f8"}
_GREY = ("MONOCHROME2", "MONOCHROME1", "")  # MONOCHROME1 only says how to display
_COLOUR = ("RGB", "YBR_FULL", "YBR_FULL_422", "YBR_RCT", "YBR_ICT")
_DECODED_BY_ITK = (
    *uid.JPEGTransferSyntaxes,
    *uid.JPEGLSTransferSyntaxes,
    uid.JPEG2000Lossless,
    uid.JPEG2000,
    uid.RLELossless,
)
_DECODER_FAULTS = r"(?i)[^\n]*(corrupt jpeg|premature end)[^\n]*"


class Pixels:
    """How a file stores its pixels. Make it within `parsing`."""

    def __init__(self, file: DicomFile) -> None:
        assert file.pixels
        attributes, self.file, self.element = file.attributes, file, file.pixels
        self.shape = frame_count(file), attributes.count("Rows"), attributes.count("Columns")
        self.allocated = attributes.count("BitsAllocated")
        self.stored = attributes.count("BitsStored", self.allocated)
        self.low_bit = int(attributes.number("HighBit") or self.stored - 1) + 1 - self.stored
        self.samples, self.photometric = (
            attributes.count("SamplesPerPixel", 1),
            attributes.text("PhotometricInterpretation"),
        )
        self.is_compressed = self.element.length == UNDEFINED_LENGTH
        if self.allocated not in (1, 8, 16, 32, 64) or not 0 <= self.low_bit <= self.allocated - self.stored:
            raise attributes.error(
                f"{self.stored} bits up to High Bit {attributes.text('HighBit')}, in a {title('BitsAllocated')} of "
                f"{self.allocated}, are not supported. Export it again with 8, 16 or 32."
            )
        kind = "i" if attributes.number("PixelRepresentation") and self.allocated > 1 else "u"
        self.dtype: DType = np.dtype(_FLOATS.get(self.element.keyword, f"{kind}{max(self.allocated // 8, 1)}"))
        self.has_palette = self.photometric == "PALETTE COLOR" and attributes.text("Modality") != "SEG"
        is_grey = self.samples == 1 and self.photometric in (*_GREY, "PALETTE COLOR")
        if not is_grey and not (self.samples == 3 and self.photometric in _COLOUR and self.allocated > 1):
            raise attributes.error(
                f"{title('PhotometricInterpretation')} {self.photometric[:16]!r} with {self.samples} samples of "
                f"{self.allocated} bits is not supported. Convert it to grey, or to RGB."
            )

    @property
    def is_colour(self) -> bool:
        return self.samples == 3 or self.has_palette

    @property
    def has_wide_colours(self) -> bool:
        return self.samples == 3 and self.dtype != np.uint8

    @property
    def limits(self) -> tuple[int, int]:
        half = 2 ** (self.stored - 1)
        return (-half, half - 1) if self.dtype.kind == "i" else (0, 2 * half - 1)

    def check(self) -> None:
        """Whatever shows without decoding."""
        file = self.file
        file.require_whole()
        if self.is_compressed and file.syntax not in _DECODED_BY_ITK:
            name = uid.UID(file.syntax, pydicom.config.IGNORE).name[:80]
            raise FormatError(f"{file.path}: the transfer syntax {name!r} is not supported. Export it uncompressed.")
        if self.is_compressed:
            return
        samples = 2 if self.photometric == "YBR_FULL_422" else self.samples
        needed = -(-self.shape[0] * self.shape[1] * self.shape[2] * samples * self.allocated // 8)
        sizes = f"it has {self.element.length:,} bytes of pixels, where its header asks for {needed:,}"
        if not needed <= self.element.length < needed + max(needed // self.shape[0], 4):
            raise damaged(file.path, sizes)
        if self.element.length >= needed + 4:
            warn(f"{file.path}: {sizes}; the rest is taken as padding.")

    def read(self) -> Array:
        """Of shape (frames, rows, columns), with a last axis of three for colours."""
        self.check()
        size = self.shape[0] * self.shape[1] * self.shape[2] * self.dtype.itemsize * self.samples
        require_memory(size, f"{self.file.path}: its pixels", "Check its header.")
        if self.samples == 1 and self.allocated > 1 and self._lies_plainly():
            values = np.empty(self.shape, self.dtype.newbyteorder("<"))
            with accessing(self.file.path), self.file.path.open("rb", buffering=0) as file:
                file.seek(self.element.offset or 0)
                view = values.data.cast("B")
                while view and (count := file.readinto(view)):
                    view = view[count:]
            if view:
                raise damaged(self.file.path, "the pixels end early")
        else:
            with parsing(self.file.path):
                values = self._decoded()
        if self.stored < self.allocated and self.dtype.kind != "f":  # the other bits may hold overlays
            values <<= self.allocated - self.stored - self.low_bit
            values >>= self.allocated - self.stored
        return self._looked_up(values) if self.has_palette else values

    def _lies_plainly(self) -> bool:
        return not self.is_compressed and self.element.offset is not None and self.file.dataset.original_encoding[1]

    def _decoded(self) -> Array:
        whole = pydicom.dcmread(self.file.path, force=True)
        if "TransferSyntaxUID" not in whole.file_meta:
            whole.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
        if self.is_compressed and self.allocated > 1:
            values = self._decoded_by_itk(whole)
        else:
            values = pixel_array(whole, correct_unused_bits=False)
        return np.array(values, self.dtype).reshape(self.shape + (3,) * (self.samples == 3))

    def _decoded_by_itk(self, whole: Any) -> Array:
        """From a copy that holds nothing but the pixels, since ITK would rescale and invert them."""
        import SimpleITK as sitk

        bare: Any = pydicom.Dataset()
        bare.file_meta = pydicom.FileMetaDataset()
        bare.file_meta.TransferSyntaxUID = self.file.syntax
        bare.SOPClassUID, bare.SOPInstanceUID = uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage, "2.25.1"
        bare.NumberOfFrames, bare.Rows, bare.Columns = self.shape
        bare.BitsAllocated, bare.BitsStored = self.allocated, self.stored + self.low_bit
        bare.HighBit, bare.PixelRepresentation = bare.BitsStored - 1, int(self.dtype.kind == "i")
        bare.SamplesPerPixel = self.samples
        bare.PhotometricInterpretation = self.photometric if self.samples == 3 else "MONOCHROME2"
        if self.samples == 3:
            bare.PlanarConfiguration = 0
        bare["PixelData"] = whole["PixelData"]
        with tempfile.TemporaryDirectory() as folder, calling_itk(partial(damaged, self.file.path), _DECODER_FAULTS):
            bare.save_as(path := Path(folder) / "pixels.dcm", enforce_file_format=True)
            return np.asarray(sitk.GetArrayFromImage(sitk.ReadImage(str(path), imageIO="GDCMImageIO")))

    def _looked_up(self, indices: Array) -> Array:
        with parsing(self.file.path):
            colours = apply_color_lut(indices, self.file.dataset)[..., :3]
        return np.ascontiguousarray(colours >> 8 if colours.max() > 255 else colours, np.uint8)
