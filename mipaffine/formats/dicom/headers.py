"""A file's header through pydicom. Whatever is wrong with the file becomes one of our errors, and nothing else does."""

import copy
import math
import os
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import IO

import numpy as np
import pydicom
from pydicom import DataElement, Dataset, uid
from pydicom.charset import decode_bytes, default_encoding
from pydicom.config import IGNORE
from pydicom.datadict import dictionary_description, dictionary_VR
from pydicom.dataelem import RawDataElement
from pydicom.multival import MultiValue
from pydicom.tag import BaseTag, Tag
from pydicom.valuerep import ALLOW_BACKSLASH, CUSTOMIZABLE_CHARSET_VR, TEXT_VR_DELIMS, PersonName

from mipaffine._support.records import record
from mipaffine._support.types import Floats
from mipaffine.errors import FormatError, MipaffineError, accessing
from mipaffine.formats.dicom.parsing import Parser

UNDEFINED_LENGTH = 0xFFFFFFFF
PIXEL_KEYWORDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
LARGEST_NUMBER = 1e38  # within float32, and a product of several is still finite

_PLAIN_TEXT = ("CS", "DA", "DS", "DT", "IS", "TM", "UI")
_VALIDATED_TEXT = ("IS", "UI", *CUSTOMIZABLE_CHARSET_VR)
_ESCAPE = b"\x1b"  # switches to another character set within a value


def damaged(place: object, cause: object) -> FormatError:
    reason = " ".join(str(cause).split()).rstrip(".")[:200]
    return FormatError(f"{place}: this DICOM file is damaged or cut off: {reason}. Copy or export it again.")


@contextmanager
def calling_pydicom(place: object) -> Iterator[None]:
    """pydicom fails on a damaged file in many ways. Enclose its calls only, or our own bugs are blamed on the file."""
    try:
        yield
    except (MipaffineError, MemoryError, Warning):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:  # from the system; pydicom's own have no number
            raise
        raise damaged(place, str(error) or type(error).__name__) from error


@cache
def _entry(keyword: str) -> tuple[BaseTag, str]:
    return Tag(keyword), dictionary_VR(keyword)


def title(keyword: str) -> str:
    """As the standard names it, such as "Pixel Spacing (0028,0030)"."""
    return f"{dictionary_description(keyword)} {Tag(keyword)}"


def uid_name(text: str) -> str:
    """As the standard names it, or else the UID itself."""
    return uid.UID(text, IGNORE).name


class Attributes:
    """Values by keyword, from the first of several datasets that has one. `place` names them in messages."""

    __slots__ = ("datasets", "place")

    def __init__(self, place: object, *datasets: Dataset) -> None:
        self.place = place
        self.datasets = datasets

    def values(self, keyword: str) -> Sequence[object]:
        tag, representation = _entry(keyword)
        for dataset in self.datasets:
            stored = dataset.get_item(tag, keep_deferred=True)
            if stored is None:
                continue
            plain = _plain_values(stored, representation)
            if plain is not None:
                if plain:
                    return plain
                continue
            element = self._element(dataset, tag)
            if element.is_empty:
                continue
            if (element.VR == "SQ") != (representation == "SQ"):
                raise damaged(self.place, f"{title(keyword)} is stored as {element.VR}, not as {representation}")
            is_list = isinstance(element.value, MultiValue | pydicom.Sequence | list)
            return element.value if is_list else [element.value]
        return ()

    def texts(self, keyword: str) -> list[str]:
        return list(map(str, self.values(keyword)))

    def text(self, keyword: str) -> str:
        return "\\".join(self.texts(keyword)).strip()

    def numbers(self, keyword: str, count: int | None = None) -> tuple[float, ...] | None:
        """None if it is absent or empty."""
        if not (values := self.values(keyword)):
            return None
        try:
            numbers = tuple(map(float, values))  # type: ignore[arg-type]
        except (TypeError, ValueError):
            numbers = (math.nan,)
        if not all(abs(number) < LARGEST_NUMBER for number in numbers) or count not in (None, len(numbers)):
            expected = "a finite number" if count == 1 else f"{count or 'all'} finite numbers"
            raise self.error(f"{title(keyword)} is {self.text(keyword)[:80]!r}, not {expected}. Export it again.")
        return numbers

    def many_numbers(self, keyword: str) -> Floats:
        """A long list of decimals, with no object made for each. They need not be finite."""
        stored = self.datasets[0].get_item(_entry(keyword)[0], keep_deferred=True)
        if isinstance(stored, RawDataElement) and stored.value:
            text = stored.value.decode("latin-1").strip(" \0")
        else:
            text = self.text(keyword)
        line = text.replace("\n", " ").replace("\r", " ").strip()
        try:
            return np.loadtxt([line], delimiter="\\", comments=None, ndmin=1) if line else np.empty(0)
        except ValueError as error:
            raise damaged(self.place, f"in {title(keyword)}, {error}") from error

    def number(self, *keywords: str) -> float | None:
        """The first of these that is there."""
        return next((found[0] for keyword in keywords if (found := self.numbers(keyword, 1))), None)

    def hint(self, keyword: str) -> float | None:
        """As `number`, for a value that can be done without: None if it is malformed."""
        try:
            return self.number(keyword)
        except FormatError:
            return None

    def count(self, keyword: str, default: int | None = None) -> int:
        number = self.number(keyword)
        if number is None and default is not None:
            return default
        if number is None or number < 1 or number % 1:
            raise self.error(f"{title(keyword)} is {self.text(keyword) or 'missing'}, not a count. Export it again.")
        return int(number)

    def sequence(self, keyword: str) -> list[Dataset]:
        return [item for item in self.values(keyword) if isinstance(item, Dataset)]

    def items(self, keyword: str) -> list["Attributes"]:
        return [Attributes(self.place, item) for item in self.sequence(keyword)]

    def copied(self, key: str | BaseTag) -> DataElement | None:
        """An element for another dataset, decoded throughout; an empty one only if there is no other.

        It shares its value and items with the source, since a deep copy would validate them. Do not change those.
        """
        tag = Tag(key)
        found = [self._element(dataset, tag) for dataset in self.datasets if tag in dataset]
        if not found:
            return None
        element = next((each for each in found if not each.is_empty), found[0])
        waiting = [element]
        while waiting:
            parent = waiting.pop()
            for item in parent.value if parent.VR == "SQ" else ():
                waiting += [self._element(item, inner) for inner in list(item.keys())]
        return copy.copy(element)

    def error(self, problem: str) -> FormatError:
        return FormatError(f"{self.place}: {problem}")

    def _element(self, dataset: Dataset, tag: BaseTag) -> DataElement:
        stored = dataset.get_item(tag, keep_deferred=True)
        if isinstance(stored, DataElement):
            return stored
        with calling_pydicom(self.place):
            if stored and stored.value and (element := _unvalidated(stored, dataset.original_character_set)):
                dataset[tag] = element
            return dataset[tag]


def _plain_values(stored: RawDataElement | DataElement, representation: str) -> Sequence[object] | None:
    """Those of the simplest kinds, since pydicom's conversion would take most of a series' time. Otherwise None."""
    if not isinstance(stored, RawDataElement) or stored.value is None:
        return None
    if representation in _PLAIN_TEXT:
        text = stored.value.decode("latin-1").strip(" \0")
        return [part.strip() for part in text.split("\\")] if text else []
    if representation == "US" and stored.VR in (None, "US") and len(stored.value) == 2:
        return [int.from_bytes(stored.value, "little" if stored.is_little_endian else "big")]
    return None


def _unvalidated(raw: RawDataElement, character_set: str | Sequence[str]) -> DataElement | None:
    """The element as pydicom converts it, or None for a kind about which it does not complain.

    It warns of every overlong name and malformed UID, which real files are full of and which do no harm here. Its own
    conversion can be quietened only for the whole process.
    """
    assert raw.value is not None
    representation = raw.VR
    if representation in (None, "UN") and not raw.tag.is_private and raw.tag.element:
        try:
            representation = dictionary_VR(raw.tag)
        except KeyError:
            return DataElement(raw.tag, "UN", raw.value, validation_mode=IGNORE)
    if representation is None or representation not in _VALIDATED_TEXT:
        return None

    encodings = [default_encoding]
    if representation in CUSTOMIZABLE_CHARSET_VR and character_set:
        encodings = [character_set] if isinstance(character_set, str) else list(character_set)
    if _ESCAPE in raw.value:
        text = decode_bytes(raw.value, encodings, TEXT_VR_DELIMS)
    else:
        text = raw.value.decode(encodings[0], errors="replace")
    parts = [part.rstrip("\0 ") for part in ([text] if representation in ALLOW_BACKSLASH else text.split("\\"))]
    values = [PersonName(part, encodings, validation_mode=IGNORE) if representation == "PN" else part for part in parts]
    try:
        return DataElement(raw.tag, representation, values, validation_mode=IGNORE)
    except ValueError:  # an Integer String that is no number stays text
        return DataElement(raw.tag, representation, "\\".join(parts), already_converted=True, validation_mode=IGNORE)


@dataclass(frozen=True)
class PixelElement:
    keyword: str
    offset: int | None
    """Of its value in the file; None if the whole file is deflated."""
    length: int


@record
class DicomFile:
    path: Path
    dataset: pydicom.FileDataset
    """All but the pixels."""
    pixels: PixelElement | None
    fault: str | None
    """How the file is cut off, if it is."""

    @cached_property
    def attributes(self) -> Attributes:
        return Attributes(self.path, self.dataset, self.dataset.file_meta)

    @cached_property
    def sop_class(self) -> str:
        return self.attributes.text("SOPClassUID") or self.attributes.text("MediaStorageSOPClassUID")

    @cached_property
    def is_dose(self) -> bool:
        """Also if it has been stripped of its SOP class."""
        if not self.sop_class and self.attributes.text("Modality") == "RTDOSE":
            return True
        return self.sop_class == uid.RTDoseStorage or bool(self.attributes.values("DoseGridScaling"))

    @property
    def is_enhanced(self) -> bool:
        return bool(self.attributes.values("PerFrameFunctionalGroupsSequence"))

    @property
    def kind(self) -> str:
        """Such as "RT Plan"."""
        return uid_name(self.sop_class).removesuffix(" Storage")[:80] or "object"

    @property
    def syntax(self) -> str:
        return self.attributes.text("TransferSyntaxUID")

    def with_pixels(self) -> pydicom.FileDataset:
        """A dataset of the caller's own, for a decoder."""
        pixels = self.pixels
        assert pixels
        with accessing(self.path), self.path.open("rb") as file, calling_pydicom(self.path):
            if pixels.offset is None or not self.dataset.original_encoding[1]:
                return pydicom.dcmread(file, force=True)
            whole = Parser().before_pixels(self.path, file)
            is_compressed = pixels.length == UNDEFINED_LENGTH
            length = _end_of_fragments(file, pixels.offset) - 8 - pixels.offset if is_compressed else pixels.length
            file.seek(pixels.offset)
            value = file.read(int(length))
            whole.add(DataElement(pixels.keyword, "OB", value, is_undefined_length=is_compressed))
            return whole

    def require_whole(self) -> None:
        if self.fault:
            raise damaged(self.path, self.fault)


def read_header(path: Path, parser: Parser | None = None) -> DicomFile:
    """The files of a series are read faster through one `parser`."""
    with accessing(path), path.open("rb") as file:
        with calling_pydicom(path):
            dataset = (parser or Parser()).before_pixels(path, file)
        if Attributes(path, dataset.file_meta).text("TransferSyntaxUID") == uid.DeflatedExplicitVRLittleEndian:
            return _inflated(path)
        pixels = _pixel_element(file, bool(dataset.original_encoding[1]))
        size = os.fstat(file.fileno()).st_size
        fault = _fault_in_pixels(pixels, file, size) if pixels else _fault_in_header(path, dataset, size)
        return DicomFile(path, dataset, pixels, fault)


def _inflated(path: Path) -> DicomFile:
    with calling_pydicom(path):
        dataset = pydicom.dcmread(path, force=True)
        lengths = {keyword: len(dataset.pop(keyword).value or b"") for keyword in PIXEL_KEYWORDS if keyword in dataset}
    pixels = next((PixelElement(keyword, None, length) for keyword, length in lengths.items()), None)
    return DicomFile(path, dataset, pixels, None)


def _pixel_element(file: IO[bytes], little_endian: bool) -> PixelElement | None:
    """`file` stands where pydicom stopped. Some files are implicit though they say otherwise."""
    start = file.tell()
    order = "<" if little_endian else ">"
    head = file.read(12).ljust(12, b"\xff")
    tag = Tag(struct.unpack_from(order + "HH", head))
    keyword = next((keyword for keyword in PIXEL_KEYWORDS if _entry(keyword)[0] == tag), None)
    if keyword is None:
        return None
    size = 12 if head[4:8] in (b"OB\0\0", b"OW\0\0", b"OF\0\0", b"OD\0\0", b"UN\0\0") else 8
    return PixelElement(keyword, start + size, struct.unpack_from(order + "I", head, size - 4)[0])


def _fault_in_pixels(pixels: PixelElement, file: IO[bytes], size: int) -> str | None:
    assert pixels.offset is not None
    is_compressed = pixels.length == UNDEFINED_LENGTH
    end = _end_of_fragments(file, pixels.offset) if is_compressed else pixels.offset + pixels.length
    return "the pixels end early" if end > size else None


def _fault_in_header(path: Path, dataset: pydicom.FileDataset, size: int) -> str | None:
    """pydicom returns what it found before the end of a file, without a word."""
    if not dataset:
        return "there is nothing after its first bytes"
    last = dataset.get_item(max(dataset.keys()), keep_deferred=True)
    if isinstance(last, RawDataElement) and last.length != UNDEFINED_LENGTH:
        end = last.value_tell + last.length
        if end > size or 0 < size - end < 8:
            return f"it ends within or just after the element {last.tag}"
    attributes = Attributes(path, dataset.file_meta, dataset)
    kind = attributes.text("MediaStorageSOPClassUID") or attributes.text("SOPClassUID")
    has_rows = "BitsAllocated" in dataset and "PixelDataProviderURL" not in dataset
    if has_rows or "Image Storage" in uid_name(kind) or kind == uid.SegmentationStorage:
        return "it ends before its pixels"
    return None


def _end_of_fragments(file: IO[bytes], position: int) -> float:
    while True:
        file.seek(position)
        if len(head := file.read(8)) < 8:
            return math.inf
        position += 8
        if head[:4] != b"\xfe\xff\x00\xe0":
            return position
        position += int.from_bytes(head[4:], "little")
