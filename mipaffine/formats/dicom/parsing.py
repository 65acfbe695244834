"""The headers of a folder, element by element through pydicom, without parsing twice what they have in common.

A series' headers differ in a dozen of their hundreds of elements. So each header is remembered as stretches of
elements, with their bytes. Where the next file has the same bytes it gets the same elements, and pydicom parses only
the rest. A stretch that differs is cut at the elements that changed, so that after two files few do.
"""

import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeAlias

import pydicom
from pydicom import DataElement, FileDataset, FileMetaDataset, uid
from pydicom.charset import convert_encodings, default_encoding, python_encoding
from pydicom.dataelem import RawDataElement
from pydicom.filereader import data_element_generator
from pydicom.tag import BaseTag

from mipaffine.formats.dicom.identity import MARK_ENDS, has_mark

_Element: TypeAlias = RawDataElement | DataElement

_READ_LATER = 2**12  # bytes; an archive's headers would otherwise fill the memory
_LAST_OF_META = 0x0002FFFF
_LAST_OF_ALL = 0xFFFFFFFF
_SYNTAX = BaseTag(0x00020010)
_CHARACTER_SET = 0x00080005
_PIXELS = frozenset((0x7FE00008, 0x7FE00009, 0x7FE00010))
_OTHER_LAYOUTS = ("", uid.ExplicitVRBigEndian, uid.DeflatedExplicitVRLittleEndian)
_MISSPELT_CHARACTER_SET = re.compile(rb"ISO[ _-]?IR[ _-]?(\d+)[ \0]*", re.IGNORECASE)


class _UnusualLayout(Exception):
    """The file is left to `dcmread`."""


class _Stretch(NamedTuple):
    data: bytes | None
    """None if its elements cannot serve another file."""
    elements: dict[BaseTag, _Element]


class Parser:
    """Give it one file after another. It belongs to one thread."""

    def __init__(self) -> None:
        self._meta: list[_Stretch] = []
        self._bodies: dict[bool, list[_Stretch]] = {True: [], False: []}  # by whether they are implicit

    def before_pixels(self, path: Path, file: BinaryIO) -> FileDataset:
        """As `dcmread` gives it. `file` is left at the pixels."""
        try:
            return self._in_usual_layout(path, file)
        except (EOFError, _UnusualLayout):
            file.seek(0)
        return pydicom.dcmread(file, defer_size=_READ_LATER, stop_before_pixels=True, force=True)

    def _in_usual_layout(self, path: Path, file: BinaryIO) -> FileDataset:
        start = file.read(MARK_ENDS)
        if not has_mark(start):
            raise _UnusualLayout
        meta = _Reading(file, is_implicit=False)
        self._meta = meta.following(self._meta, _LAST_OF_META)
        stated = meta.elements.get(_SYNTAX)
        syntax = stated.value.strip(b" \0").decode("latin-1") if stated and isinstance(stated.value, bytes) else ""
        first = _peek(file, 6)
        if syntax in _OTHER_LAYOUTS or len(first) < 6 or any(tag.group != 2 for tag in meta.elements):
            raise _UnusualLayout

        is_implicit = not (first[4:].isalpha() and first[4:].isupper())  # whatever the file says
        body = _Reading(file, is_implicit)
        self._bodies[is_implicit] = body.following(self._bodies[is_implicit], _LAST_OF_ALL)
        dataset = FileDataset(str(path), body.elements, start[:-4], FileMetaDataset(meta.elements), is_implicit, True)
        dataset.set_original_encoding(is_implicit, True, body.encodings)
        return dataset


class _Reading:
    """One file's meta information or its body, from where `file` stands."""

    def __init__(self, file: BinaryIO, is_implicit: bool) -> None:
        self.file = file
        self.is_implicit = is_implicit
        self.encodings: str | list[str] = default_encoding
        self.elements: dict[BaseTag, _Element] = {}
        self._knows_characters = False

    def following(self, earlier: list[_Stretch], last_tag: int) -> list[_Stretch]:
        """Read up to `last_tag` or the pixels, and give the stretches that the next file may have too."""
        stretches = []
        for stretch in earlier:
            if stretch.data is not None and _peek(self.file, len(stretch.data)) == stretch.data:
                self._take(stretch.elements, len(stretch.data))
                stretches.append(stretch)
            else:
                stretches += self._parsed(int(next(reversed(stretch.elements))), stretch.elements)
        return stretches + self._parsed(last_tag, {})

    def _take(self, elements: dict[BaseTag, _Element], length: int) -> None:
        end = self.file.seek(length, 1)
        self.elements.update(elements)
        last = next(reversed(elements.values()))
        assert isinstance(last, RawDataElement)
        self.elements[last.tag] = last._replace(value_tell=end - last.length)  # shows whether a file is cut off

    def _parsed(self, last_tag: int, earlier: dict[BaseTag, _Element]) -> list[_Stretch]:
        start = self.file.tell()
        found = [(element, self.file.tell()) for element in self._up_to(last_tag)]
        resume = self.file.tell()

        def kind(entry: tuple[_Element, int]) -> tuple[bool, bool]:
            element = entry[0]
            if not _can_be_shared(element):
                return False, False
            before = earlier.get(element.tag)
            return True, isinstance(before, RawDataElement) and before.value == element.value

        stretches = []
        for (can_be_shared, _), entries in groupby(found, kind):
            elements, ends = zip(*entries, strict=True)
            data = None
            if can_be_shared:
                self.file.seek(start)
                data = self.file.read(ends[-1] - start)
            stretches.append(_Stretch(data, {element.tag: element for element in elements}))
            self.elements.update(stretches[-1].elements)
            start = ends[-1]
        self.file.seek(resume)
        return stretches

    def _up_to(self, last_tag: int) -> Iterator[_Element]:
        def stops(tag: BaseTag, representation: str | None, length: int) -> bool:
            number = int(tag)
            return number > last_tag or number in _PIXELS or (number == _CHARACTER_SET and not self._knows_characters)

        yield from data_element_generator(self.file, self.is_implicit, True, stops, _READ_LATER, self.encodings)
        is_due = last_tag >= _CHARACTER_SET and not self._knows_characters
        if is_due and _peek(self.file, 4) == b"\x08\0\x05\0":
            yield self._character_set()
            yield from self._up_to(last_tag)

    def _character_set(self) -> RawDataElement:
        """Read here to correct its spelling, of which pydicom would warn for each file."""
        head = self.file.read(8)
        if not self.is_implicit and head[4:6] != b"CS":
            raise _UnusualLayout
        length = int.from_bytes(head[4:] if self.is_implicit else head[6:], "little")
        if len(head) < 8 or length > _READ_LATER:
            raise _UnusualLayout
        position = self.file.tell()
        value = self.file.read(length)
        if (match := _MISSPELT_CHARACTER_SET.fullmatch(value)) and f"ISO_IR {int(match[1])}" in python_encoding:
            value = b"ISO_IR %d" % int(match[1])
        self.encodings = convert_encodings([name.strip(" \0") for name in value.decode("latin-1").split("\\")])
        self._knows_characters = True
        return RawDataElement(BaseTag(_CHARACTER_SET), "CS", length, value, position, self.is_implicit, True)


def _can_be_shared(element: _Element) -> bool:
    """Not a sequence that has been parsed, a value that is read later or is cut off, or what says how to decode."""
    is_whole = isinstance(element, RawDataElement) and len(element.value or b"") == element.length
    return is_whole and int(element.tag) != _CHARACTER_SET


def _peek(file: BinaryIO, length: int) -> bytes:
    data = file.read(length)
    file.seek(-len(data), 1)
    return data
