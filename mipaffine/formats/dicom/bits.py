"""Frames of one bit a pixel whose writer started each frame, or each segment, on a new byte.

PS3.5 8.1.1 lets the bits run on across frames. Only the length of the pixels shows that a file does otherwise.
"""

from collections.abc import Iterable
from itertools import groupby
from typing import NamedTuple

import numpy as np

from mipaffine._support.types import Array
from mipaffine.formats.dicom.headers import DicomFile


class Padding(NamedTuple):
    unit: str
    """What starts on a new byte."""
    starts: tuple[int, ...]
    """Each frame's first bit."""

    def frames(self, data: bytes, size: int) -> Array:
        bits = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")
        return np.stack([bits[start : start + size] for start in self.starts])


def padding_of(file: DicomFile, count: int, size: int) -> Padding | None:
    """For `count` frames of `size` bits. None if they follow the standard, or no known habit."""
    assert file.pixels
    length = file.pixels.length
    if _fills(count * size, length) or size % 8 == 0:
        return None
    found: dict[tuple[int, ...], Padding] = {}
    for unit, runs in (("frame", [1] * count), ("segment", _frames_per_segment(file))):
        starts, end = _starts(runs, size)
        if len(starts) == count and _fills(end, length):
            found.setdefault(starts, Padding(unit, starts))
    if len(found) > 1:
        raise file.attributes.error(
            "its bits are padded to whole bytes against the standard, and their length does not show whether after "
            "each frame or each segment. Export it again with a newer version of its program."
        )
    return next(iter(found.values()), None)


def _fills(bits: int, length: int) -> bool:
    needed = -(-bits // 8)
    return length in (needed, needed + needed % 2)


def _frames_per_segment(file: DicomFile) -> list[int]:
    segments = [
        identification.text("ReferencedSegmentNumber")
        for groups in file.attributes.items("PerFrameFunctionalGroupsSequence")
        for identification in groups.items("SegmentIdentificationSequence")[:1]
    ]
    return [len(list(run)) for _, run in groupby(segments)]


def _starts(runs: Iterable[int], size: int) -> tuple[tuple[int, ...], int]:
    """Each frame's first bit, and the end of the last, if each run of frames starts on a new byte."""
    starts: list[int] = []
    end = 0
    for run in runs:
        first = end + -end % 8
        end = first + run * size
        starts += range(first, end, size)
    return tuple(starts), end
