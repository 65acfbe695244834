"""Private elements. Archives renumber their blocks, and implicit files do not say of what kind their values are."""

import math
import struct
from typing import NamedTuple

from pydicom import DataElement, Dataset
from pydicom.dataelem import RawDataElement
from pydicom.filereader import read_deferred_data_element
from pydicom.tag import BaseTag
from pydicom.values import convert_SQ

from mipaffine.errors import accessing
from mipaffine.formats.dicom.headers import LARGEST_NUMBER, DicomFile, calling_pydicom

_BINARY = {"FD": "d", "FL": "f", "SL": "i", "SS": "h", "UL": "I", "US": "H"}
_UNSTATED = (None, "UN", "OB")
_BLOCKS = range(0x10, 0x100)


class Private(NamedTuple):
    """(group,xxOFFSET), where xx is the block that the file has given to `creator`.

    Values are decoded here, since pydicom would guess their kind, and warn of those that are malformed.
    """

    group: int
    offset: int
    creator: str
    representation: str
    """As the maker writes it."""

    def has_creator_in(self, file: DicomFile) -> bool:
        return self._block(file.dataset) is not None

    def data(self, file: DicomFile) -> bytes:
        return _bytes_of(self._stored(file))

    def text(self, file: DicomFile) -> str:
        return _text_of(self._stored(file))

    def numbers(self, file: DicomFile) -> tuple[float, ...]:
        """Empty if it is absent or malformed."""
        stored = self._stored(file)
        if not isinstance(stored, RawDataElement):
            return ()
        is_stated = stored.VR not in _UNSTATED
        try:
            if code := _BINARY.get(str(stored.VR) if is_stated else self.representation):
                order = ">" if is_stated and not stored.is_little_endian else "<"
                numbers = tuple(float(number) for (number,) in struct.iter_unpack(order + code, _bytes_of(stored)))
            else:
                numbers = tuple(map(float, _text_of(stored).split("\\")))
        except (struct.error, ValueError):
            return ()
        return numbers if math.hypot(*numbers) < LARGEST_NUMBER else ()

    def number(self, file: DicomFile) -> float | None:
        """The first."""
        return next(iter(self.numbers(file)), None)

    def items(self, file: DicomFile) -> list[Dataset]:
        stored = self._stored(file)
        if not isinstance(stored, RawDataElement):
            return list(stored.value) if stored and stored.VR == "SQ" else []
        is_implicit = stored.VR != "SQ"
        with calling_pydicom(file.path):
            return list(convert_SQ(_bytes_of(stored), is_implicit, is_implicit or stored.is_little_endian))

    def _block(self, dataset: Dataset) -> int | None:
        present = dataset.keys()
        for block in _BLOCKS:
            tag = self.group << 16 | block
            if tag in present and _text_of(dataset.get_item(tag, keep_deferred=True)).upper() == self.creator.upper():
                return block
        return None

    def _stored(self, file: DicomFile) -> RawDataElement | DataElement | None:
        dataset = file.dataset
        block = self._block(dataset)
        if block is None:
            return None
        stored = dataset.get_item(BaseTag(self.group << 16 | block << 8 | self.offset), keep_deferred=True)
        if isinstance(stored, RawDataElement) and stored.value is None and stored.length:
            with accessing(file.path), calling_pydicom(file.path):
                return read_deferred_data_element(open, str(file.path), None, stored)
        return stored


def numbers_in(file: DicomFile, *elements: Private) -> tuple[float, ...] | None:
    """A vector that has an element for each component. None unless all are there."""
    numbers = tuple(number for element in elements if (number := element.number(file)) is not None)
    return numbers if len(numbers) == len(elements) else None


def _bytes_of(stored: RawDataElement | DataElement | None) -> bytes:
    return stored.value if stored and isinstance(stored.value, bytes) else b""


def _text_of(stored: RawDataElement | DataElement | None) -> str:
    text = stored.value if stored and isinstance(stored.value, str) else _bytes_of(stored).decode("latin-1")
    return text.strip(" \0")
