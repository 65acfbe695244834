"""Stored numbers and their values. Plain ones are read as they lie; SimpleITK decodes most compressed ones."""

import copy
import math
import tempfile
from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pydicom
from pydicom import Dataset, uid
from pydicom.encaps import encapsulate, generate_frames
from pydicom.pixels.processing import apply_color_lut, apply_modality_lut
from pydicom.pixels.utils import pixel_array

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array, DType
from mipaffine.errors import FormatError, accessing, warn
from mipaffine.formats.dicom.bits import Padding, padding_of
from mipaffine.formats.dicom.frames import Frame, frame_count
from mipaffine.formats.dicom.headers import UNDEFINED_LENGTH, DicomFile, calling_pydicom, damaged, title, uid_name
from mipaffine.formats.dicom.writing import encoded, item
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
_END_OF_JPEG = b"\xff\xd9"
_LOSSLESS_16_BITS = b"\xff\xc3\x00\x0b\x10"  # the start of such a grey JPEG's frame header
_NO_MARKERS = bytes(range(1, 65))


class Pixels:
    """How a file stores its pixels."""

    def __init__(self, file: DicomFile) -> None:
        assert file.pixels
        attributes = file.attributes
        self.file = file
        self.element = file.pixels
        self.shape = frame_count(file), attributes.count("Rows"), attributes.count("Columns")
        self.allocated = attributes.count("BitsAllocated")
        self.stored = attributes.count("BitsStored", self.allocated)
        self.low_bit = int(attributes.number("HighBit") or self.stored - 1) + 1 - self.stored
        self.samples = attributes.count("SamplesPerPixel", 1)
        self.photometric = attributes.text("PhotometricInterpretation")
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

    @property
    def _plain_length(self) -> int:
        """In bytes, if they are not compressed."""
        samples = 2 if self.photometric == "YBR_FULL_422" else self.samples
        return -(-math.prod(self.shape) * samples * self.allocated // 8)

    @cached_property
    def _padding(self) -> Padding | None:
        if self.allocated > 1 or self.is_compressed:
            return None
        return padding_of(self.file, self.shape[0], math.prod(self.shape[1:]))

    def check(self) -> None:
        """Whatever shows without decoding."""
        file = self.file
        file.require_whole()
        if self.is_compressed and file.syntax not in _DECODED_BY_ITK:
            name = uid_name(file.syntax)[:80]
            raise FormatError(f"{file.path}: the transfer syntax {name!r} is not supported. Export it uncompressed.")
        if self.is_compressed:
            return
        if self._padding:
            warn(
                f"{file.path}: by the length of its pixels, each {self._padding.unit} starts on a new byte, against "
                "the standard. It is read so; check the result."
            )
            return
        needed = self._plain_length
        sizes = f"it has {self.element.length:,} bytes of pixels, where its header asks for {needed:,}"
        if not needed <= self.element.length < needed + max(needed // self.shape[0], 4):
            raise damaged(file.path, sizes)
        harmless = needed % 2 if self.allocated == 1 else 3  # more bits may have shifted the frames
        if self.element.length > needed + harmless:
            warn(f"{file.path}: {sizes}; the rest is taken as padding.")

    def read(self) -> Array:
        """Of shape (frames, rows, columns), with a last axis of three for colours."""
        self.check()
        size = math.prod(self.shape) * self.dtype.itemsize * self.samples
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
            values = self._decoded()
        if self.stored < self.allocated and self.dtype.kind != "f":  # the other bits may hold overlays
            values <<= self.allocated - self.stored - self.low_bit
            values >>= self.allocated - self.stored
        return self._looked_up(values) if self.has_palette else values

    def _lies_plainly(self) -> bool:
        is_little_endian = bool(self.file.dataset.original_encoding[1])
        return is_little_endian and not self.is_compressed and self.element.offset is not None

    def _decoded(self) -> Array:
        path = self.file.path
        whole = self.file.with_pixels()
        with calling_pydicom(path):
            stored = whole[self.element.keyword]
        if self._padding:
            return self._padding.frames(stored.value, math.prod(self.shape[1:])).reshape(self.shape)
        is_wide_rle = self.file.syntax == uid.RLELossless and self.has_wide_colours  # ITK mixes up their bytes
        by_itk = self.is_compressed and self.allocated > 1 and not is_wide_rle
        values = self._decoded_by_itk(stored) if by_itk else self._decoded_by_pydicom(whole)
        shape = (*self.shape, 3) if self.samples == 3 else self.shape
        if values.size != math.prod(shape):
            raise damaged(path, f"its pixels decode to the shape {values.shape}, where its header asks for {shape}")
        if by_itk and self.file.syntax in uid.JPEGTransferSyntaxes:
            self._require_whole_jpeg(stored, values)
        return np.array(values, self.dtype).reshape(shape)

    def _decoded_by_pydicom(self, whole: pydicom.FileDataset) -> Array:
        if "TransferSyntaxUID" not in whole.file_meta:
            whole.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
        # pydicom would warn of a count of 0 and of padding, which `frame_count` and `check` have dealt with.
        whole.update(item(NumberOfFrames=self.shape[0]))
        length = self._plain_length + self._plain_length % 2
        with calling_pydicom(self.file.path):
            if not self.is_compressed:
                whole[self.element.keyword].value = whole[self.element.keyword].value[:length]
            return pixel_array(whole, correct_unused_bits=False)

    def _decoded_by_itk(self, stored: pydicom.DataElement) -> Array:
        import SimpleITK as sitk

        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "pixels.dcm"
            path.write_bytes(encoded(self._bare(stored), self.file.syntax, source=self.file.path))
            with calling_itk(partial(damaged, self.file.path), _DECODER_FAULTS):
                return np.asarray(sitk.GetArrayFromImage(sitk.ReadImage(str(path), imageIO="GDCMImageIO")))

    def _require_whole_jpeg(self, stored: pydicom.DataElement, values: Array) -> None:
        """Where a picture's data run out, the decoder fills the rest with mid-grey, and does not fail.

        A picture may also truly end in grey. Then bytes that are added to its data are never used, and change nothing.
        """
        greys = [2 ** (bits - 1) for bits in (self.stored + self.low_bit, self.allocated)]
        last_rows = values.reshape(self.shape[0], -1)[:, -self.shape[2] * self.samples :]
        if not np.isin(np.abs(last_rows.astype(np.int64)), greys).all(axis=1).any():
            return
        with calling_pydicom(self.file.path):
            pictures = list(generate_frames(stored.value, number_of_frames=self.shape[0]))
        lengthened = copy.copy(stored)
        lengthened.value = encapsulate(
            [each.rsplit(_END_OF_JPEG, 1)[0] + _NO_MARKERS + _END_OF_JPEG for each in pictures]
        )
        if not np.array_equal(self._decoded_by_itk(lengthened), values):
            raise damaged(self.file.path, "its JPEG data end early")

    def _bare(self, stored: pydicom.DataElement) -> Dataset:
        """A dataset that holds nothing but the pixels, since ITK would rescale and invert them."""
        frames, rows, columns = self.shape
        bits = self.stored + self.low_bit
        if self.allocated == 16 and self.file.syntax in uid.JPEGTransferSyntaxes and _LOSSLESS_16_BITS in stored.value:
            bits = 16  # ITK would clear the unused bits, and with them the grey of a picture that ends early
        bare = item(
            SOPClassUID=uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage,
            SOPInstanceUID="2.25.1",
            NumberOfFrames=frames,
            Rows=rows,
            Columns=columns,
            BitsAllocated=self.allocated,
            BitsStored=bits,
            HighBit=bits - 1,
            PixelRepresentation=int(self.dtype.kind == "i"),
            SamplesPerPixel=self.samples,
            PhotometricInterpretation=self.photometric if self.samples == 3 else "MONOCHROME2",
        )
        if self.samples == 3:
            bare.PlanarConfiguration = 0
        bare.add(stored)
        return bare

    def _looked_up(self, indices: Array) -> Array:
        with calling_pydicom(self.file.path):
            colours = apply_color_lut(indices, self.file.dataset)[..., :3]
        return np.ascontiguousarray(colours >> 8 if colours.max() > 255 else colours, np.uint8)


_WHOLE_TYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32")
_SAME_RESCALE_WITHIN = 1e-5  # one is stored as a float, the other as decimal text


class Decoder:
    """Decodes a file once for all its frames, and holds it until the last has been asked for."""

    def __init__(self, frames: list[Frame], pixels: dict[DicomFile, Pixels]) -> None:
        self._pixels = pixels
        self._held: dict[DicomFile, Array] = {}
        self._left = dict.fromkeys(pixels, 0)
        for frame in frames:
            self._left[frame.file] += 1

    def stored(self, frame: Frame) -> Array:
        """Indexed by column, then row."""
        file = frame.file
        column, row = frame.corner
        if file not in self._held:
            self._held[file] = self._pixels[file].read()
        self._left[file] -= 1
        frames = self._held[file] if self._left[file] else self._held.pop(file)
        rows = frames[frame.number, row : row + frame.size[1], column : column + frame.size[0]]
        return (rows[::-1] if frame.is_upside_down else rows).swapaxes(0, 1)


def value_type(frames: list[Frame], pixels: dict[DicomFile, Pixels]) -> DType:
    """The narrowest type that holds whatever the files could store."""
    stored = np.result_type(*{each.dtype for each in pixels.values()})
    if any(map(_has_table, pixels)):
        return np.dtype(np.uint16 if all(map(_has_table, pixels)) else np.float64)
    rescales = {(frame.slope, frame.intercept, pixels[frame.file].limits) for frame in frames}
    if frames[0].file.is_dose:
        return np.dtype(np.float64)
    if all((slope, intercept) == (1, 0) for slope, intercept, _ in rescales):
        return stored
    if stored.kind != "f" and not any(slope % 1 or intercept % 1 for slope, intercept, _ in rescales):
        ends = [slope * end + intercept for slope, intercept, limits in rescales for end in limits]
        for dtype in map(np.dtype, _WHOLE_TYPES):
            if np.iinfo(dtype).min <= min(ends) and max(ends) <= np.iinfo(dtype).max:
                return dtype
    return np.dtype(np.float64)


def volumes_from(
    volumes: list[list[Frame]], pixels: dict[DicomFile, Pixels], dtype: DType, colour: int | None = None
) -> Iterator[Array]:
    decoder = Decoder([frame for frames in volumes for frame in frames], pixels)
    for frames in volumes:
        volume = np.empty((*frames[0].size, len(frames)), dtype, order="F")
        for index, frame in enumerate(frames):
            stored = decoder.stored(frame)
            _rescale(stored if colour is None else stored[..., colour], frame, volume[:, :, index])
        yield volume


def report_meaning(frame: Frame, name: str) -> None:
    """Say where the values, or the axes, do not mean what people take them to."""
    attributes = frame.attributes
    for mapping in attributes.items("RealWorldValueMappingSequence")[:1]:
        slope = mapping.hint("RealWorldValueSlope")
        intercept = mapping.hint("RealWorldValueIntercept") or 0
        units = "".join(code.text("CodeMeaning")[:64] for code in mapping.items("MeasurementUnitsCodeSequence")[:1])
        if slope is None or not np.allclose(
            (slope, intercept), (frame.slope, frame.intercept), rtol=_SAME_RESCALE_WITHIN, atol=0
        ):
            rule = "a table" if slope is None else f"stored value * {slope:g} + {intercept:g}"
            warn(
                f"{name}: it has a {title('RealWorldValueMappingSequence')}, which is not applied: {rule} gives "
                f"{units or 'its own units'!r}. The values here follow Rescale Slope and Intercept."
            )
    if frame.file.is_dose and (units := attributes.text("DoseUnits")) != "GY":
        warn(f"{name}: its {title('DoseUnits')} are {units[:16] or 'not stated'}, so the values are not in gray.")
    if attributes.text("AnatomicalOrientationType") == "QUADRUPED":
        warn(f"{name}: this is a quadruped, so world A stands for ventral and S for cranial.")


def _has_table(file: DicomFile) -> bool:
    return bool(file.attributes.values("ModalityLUTSequence"))


def _rescale(stored: Array, frame: Frame, into: Array) -> None:
    if into.dtype.names:
        for index, colour in enumerate(into.dtype.names):
            into[colour] = stored[..., index]
    elif _has_table(frame.file):
        indices = stored.astype(np.int64)
        with calling_pydicom(frame.file.path):
            looked_up = apply_modality_lut(indices, frame.file.dataset)
        into[...] = looked_up
    elif into.dtype.kind != "f" and frame.slope == 1 and np.iinfo(into.dtype).min <= frame.intercept < 2**7:
        # In the narrow type, where a wrap in the cast is undone by one in the sum.
        np.add(stored, int(frame.intercept), out=into, dtype=into.dtype, casting="unsafe")
    else:
        with np.errstate(all="ignore"):
            into[...] = stored * np.float64(frame.slope) + frame.intercept
