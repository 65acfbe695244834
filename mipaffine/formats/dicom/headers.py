"""A file's header through pydicom, with every fault as one of our errors."""

import math
import os
import struct
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import IO, Any

import pydicom
from pydicom import uid
from pydicom.datadict import dictionary_description, dictionary_VR
from pydicom.multival import MultiValue
from pydicom.tag import BaseTag, Tag

from mipaffine.errors import FormatError, MipaffineError, MipaffineWarning, accessing

UNDEFINED_LENGTH = 0xFFFFFFFF
PIXEL_KEYWORDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")

_READ_LATER = 2**12  # bytes; an archive's headers would otherwise fill the memory
_PLAIN_TEXT = ("CS", "DA", "DS", "DT", "IS", "TM", "UI")


def damaged(place: object, cause: object) -> FormatError:
    reason = " ".join(str(cause).split()).rstrip(".")[:200]
    return FormatError(f"{place}: this DICOM file is damaged or cut off: {reason}. Copy or export it again.")


@contextmanager
def parsing(place: object) -> Iterator[None]:
    """pydicom parses an element when it is first used, and fails in many ways."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")
        try:
            yield
        except (MipaffineError, MipaffineWarning):
            raise
        except Exception as error:
            raise damaged(place, str(error) or type(error).__name__) from None


@cache
def _entry(keyword: str) -> tuple[BaseTag, bool]:
    return Tag(keyword), dictionary_VR(keyword) in _PLAIN_TEXT


def title(keyword: str) -> str:
    """As the standard names it, such as "Pixel Spacing (0028,0030)"."""
    return f"{dictionary_description(keyword)} {Tag(keyword)}"


class Attributes:
    """Values by keyword, from the first of several datasets that has one. Use it within `parsing`."""

    __slots__ = ("datasets", "place")

    def __init__(self, place: object, *datasets: Any) -> None:
        self.place, self.datasets = place, datasets

    def values(self, keyword: str) -> Sequence[Any]:
        tag, is_plain = _entry(keyword)
        for dataset in self.datasets:
            if (element := dataset.get_item(tag)) is None:
                continue
            if is_plain and element.is_raw:  # pydicom's conversion would take most of a series' time
                if text := (element.value or b"").decode("latin-1").strip(" \0"):
                    return [part.strip() for part in text.split("\\")]
            elif not (element := dataset[tag]).is_empty:
                return (
                    element.value
                    if isinstance(element.value, MultiValue | pydicom.Sequence | list)
                    else [element.value]
                )
        return ()

    def text(self, keyword: str) -> str:
        return "\\".join(map(str, self.values(keyword))).strip()

    def numbers(self, keyword: str, count: int | None = None) -> tuple[float, ...] | None:
        """None if it is absent or empty."""
        if not (values := self.values(keyword)):
            return None
        try:
            numbers = tuple(map(float, values))
        except (TypeError, ValueError):
            numbers = (math.nan,)
        if not all(abs(number) < 1e38 for number in numbers) or count not in (None, len(numbers)):
            expected = "a finite number" if count == 1 else f"{count or 'all'} finite numbers"
            raise self.error(f"{title(keyword)} is {self.text(keyword)[:80]!r}, not {expected}. Export it again.")
        return numbers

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

    def items(self, keyword: str) -> list["Attributes"]:
        return [Attributes(self.place, item) for item in self.values(keyword)]

    def error(self, problem: str) -> FormatError:
        return FormatError(f"{self.place}: {problem}")


@dataclass(frozen=True)
class PixelElement:
    keyword: str
    offset: int | None
    """Of its value in the file; None if the whole file is deflated."""
    length: int


@dataclass(frozen=True, eq=False)
class DicomFile:
    path: Path
    dataset: Any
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

    @property
    def kind(self) -> str:
        """Such as "RT Plan"."""
        return uid.UID(self.sop_class, pydicom.config.IGNORE).name.removesuffix(" Storage")[:80] or "object"

    @property
    def syntax(self) -> str:
        return self.attributes.text("TransferSyntaxUID")

    def require_whole(self) -> None:
        if self.fault:
            raise damaged(self.path, self.fault)


def read_header(path: Path) -> DicomFile:
    with accessing(path), path.open("rb") as file, parsing(path):
        size = os.fstat(file.fileno()).st_size
        dataset: Any = pydicom.dcmread(file, defer_size=_READ_LATER, stop_before_pixels=True, force=True)
        if dataset.file_meta.get("TransferSyntaxUID") == uid.DeflatedExplicitVRLittleEndian:
            dataset = pydicom.dcmread(path, force=True)
            pixels = next(
                (PixelElement(k, None, len(dataset.pop(k).value)) for k in PIXEL_KEYWORDS if k in dataset), None
            )
            return DicomFile(path, dataset, pixels, None)
        pixels = _pixel_element(file, dataset.original_encoding[1])
        return DicomFile(path, dataset, pixels, _fault(dataset, pixels, file, size))


def _pixel_element(file: IO[bytes], little_endian: bool) -> PixelElement | None:
    """`file` stands where pydicom stopped. Some files are implicit though they say otherwise."""
    start, order = file.tell(), "<" if little_endian else ">"
    head = file.read(12).ljust(12, b"\xff")
    tag = Tag(struct.unpack_from(order + "HH", head))
    keyword = next((keyword for keyword in PIXEL_KEYWORDS if _entry(keyword)[0] == tag), None)
    if keyword is None:
        return None
    size = 12 if head[4:8] in (b"OB\0\0", b"OW\0\0", b"OF\0\0", b"OD\0\0", b"UN\0\0") else 8
    return PixelElement(keyword, start + size, struct.unpack_from(order + "I", head, size - 4)[0])


def _fault(dataset: Any, pixels: PixelElement | None, file: IO[bytes], size: int) -> str | None:
    """pydicom returns what it found before the end of a file, without a word."""
    if pixels is not None:
        assert pixels.offset is not None
        end = (
            _end_of_fragments(file, pixels.offset)
            if pixels.length == UNDEFINED_LENGTH
            else pixels.offset + pixels.length
        )
        return "the pixels end early" if end > size else None
    if not dataset:
        return "there is nothing after its first bytes"
    last = dataset.get_item(max(dataset.keys()), keep_deferred=True)
    if last.is_raw and last.length != UNDEFINED_LENGTH:
        end = last.value_tell + last.length
        if end > size or 0 < size - end < 8:
            return f"it ends within or just after the element {last.tag}"
    kind = uid.UID(str(dataset.file_meta.get("MediaStorageSOPClassUID") or dataset.get("SOPClassUID") or ""))
    has_rows = "BitsAllocated" in dataset and "PixelDataProviderURL" not in dataset
    if has_rows or "Image Storage" in kind.name or kind == uid.SegmentationStorage:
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
