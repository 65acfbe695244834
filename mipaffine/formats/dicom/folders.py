"""A folder as an archive or a planning system exports it: find its series, and choose one."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import cached_property
from pathlib import Path

from pydicom import uid

from mipaffine._support.records import record
from mipaffine.errors import FormatError, MipaffineError, OptionError, accessing, option, warn
from mipaffine.formats.dicom.headers import DicomFile, damaged, read_header
from mipaffine.formats.dicom.identity import is_dicom_file
from mipaffine.formats.dicom.makers import is_tiled
from mipaffine.formats.dicom.parsing import Parser

MOST_FILES = 200_000

_IMAGE, _DOSE_OR_SEGMENTS, _PICTURE, _NO_PIXELS = range(4)
_MOST_NAMED = 12


@record
class Series:
    files: list[DicomFile]

    def text(self, keyword: str) -> str:
        return self.files[0].attributes.text(keyword)

    @property
    def uid(self) -> str:
        return self.text("SeriesInstanceUID")

    @property
    def number(self) -> str:
        number = self.text("SeriesNumber")
        return number.lstrip("0") or number[:1]

    @property
    def has_pixels(self) -> bool:
        return self.rank != _NO_PIXELS

    @cached_property
    def rank(self) -> int:
        """The lowest is what people mean by the folder."""
        return min(map(_rank, self.files))

    def __str__(self) -> str:
        return f"{self.number or self.uid[:64]} ({self.text('Modality')[:16]} {self.text('SeriesDescription')[:64]!r})"


@record
class Export:
    """All the series of a folder, or the one of a file."""

    path: Path
    series: list[Series]
    unreadable: list[tuple[Path, MipaffineError]]

    def chosen(self, wanted: str | None, preferred: Collection[str] = ()) -> Series:
        """By number, UID or description; or else a series whose UID is `preferred`; or else the only image."""
        if wanted is None:
            found = self.candidates(preferred)
        else:
            found = (
                [each for each in self.series if wanted == each.uid or _same_number(wanted, each.number)]
                or [each for each in self.series if wanted == each.text("SeriesDescription")]
                or [each for each in self.series if wanted.casefold() == each.text("SeriesDescription").casefold()]
            )
            found = [each for each in found if each.has_pixels] or found
        if len(found) == 1:
            return found[0]
        if not found and self.unreadable:
            raise self.unreadable[0][1]
        if not self.series:
            raise FormatError(
                f"{self.path}: this folder holds no DICOM series. Give an image file, or a folder with a series."
            )
        if wanted is None:
            raise FormatError(
                f"{self.path}: this folder holds {len(found)} DICOM series: {listed(found)}. "
                f"Choose one with {option('series')}, or give a folder that holds only that one."
            )
        raise OptionError(
            f"{self.path}: {len(found) or 'no'} series match {wanted!r}, among {listed(found or self.series)}. "
            f"Give {option('series')} a number, UID or description that `mipaffine info` lists once."
        )

    def candidates(self, preferred: Collection[str] = ()) -> list[Series]:
        if named := [each for each in self.series if each.uid in preferred and each.has_pixels]:
            return named
        best = min((each.rank for each in self.series), default=_IMAGE)
        found = [each for each in self.series if each.rank == best]
        if best == _NO_PIXELS:
            return found[:1]
        at_the_top = [each for each in found if any(file.path.parent == self.path for file in each.files)]
        return at_the_top if len(at_the_top) == 1 else found

    def account_for_damage(self, series: Series | None) -> None:
        """Refuse a damaged file that may be one of this series' slices, and name every other."""
        folders = {file.path.parent for file in series.files} if series else set()
        for path, error in self.unreadable:
            if path.parent in folders:
                raise type(error)(f"{error} It may be a slice of series {series}; if it is not, move it away.")
            warn(f"left out {error}")
        for other in self.series:
            for file in other.files if other is not series else ():
                if file.fault:
                    warn(f"left out {damaged(file.path, file.fault)}")


def listed(things: Collection[object]) -> str:
    more = len(things) - _MOST_NAMED
    named = ", ".join(map(str, list(things)[:_MOST_NAMED]))
    return f"{named} and {more:,} more" if more > 0 else named


def scan(path: Path) -> Export:
    """A DICOMDIR stands for its folder."""
    if not path.is_dir():
        file = read_header(path)
        if file.sop_class != uid.MediaStorageDirectoryStorage:
            return Export(path, [Series([file])], [])
        path = path.parent
    by_series = defaultdict(list)
    indexes = []
    unreadable = []
    parser = Parser()
    for member in list(_members(path)):
        try:
            if is_dicom_file(member):
                file = read_header(member, parser)
                if file.sop_class == uid.MediaStorageDirectoryStorage:
                    indexes.append(file)
                else:
                    by_series[_series_key(file)].append(file)
            elif member.suffix.lower() in (".dcm", ".ima") and not member.name.startswith("."):
                raise damaged(member, "it does not start as DICOM does")
        except MipaffineError as error:
            unreadable.append((member, error))
    series = sorted(map(Series, by_series.values()), key=lambda each: (len(each.number), each.number))
    for index in indexes:
        _check_index(index, series)
    return Export(path, series, unreadable)


def _series_key(file: DicomFile) -> tuple[str, bool]:
    """Some planning systems give a dose its CT's series."""
    series = file.attributes.text("SeriesInstanceUID")
    if file.fault and file.pixels is None and (not series or "SeriesNumber" not in file.dataset):
        file.require_whole()  # even its series may be cut short
    is_image = not _is_dose_or_segments(file) and bool(file.pixels or file.fault)
    return series, is_image


def _members(folder: Path) -> Iterator[Path]:
    waiting = [folder]
    seen = set()
    count = 0
    while waiting:
        current = waiting.pop()
        with accessing(current):
            real = os.path.realpath(current)
            if real in seen:
                continue
            seen.add(real)
            files = []
            with os.scandir(current) as entries:
                for entry in entries:
                    count += 1
                    if count > MOST_FILES:
                        raise FormatError(
                            f"{folder}: more than the limit of {MOST_FILES:,} files for a DICOM folder. "
                            "Give the subfolder that holds the series."
                        )
                    if not entry.is_dir():
                        files.append(entry.name)
                    elif not entry.name.startswith(".") and os.access(entry, os.R_OK | os.X_OK):
                        waiting.append(current / entry.name)
                    elif not entry.name.startswith("."):
                        warn(f"left out {entry.path}: there is no permission to read this folder.")
        waiting.sort(reverse=True)
        yield from (current / name for name in sorted(files))


def _check_index(index: DicomFile, series: list[Series]) -> None:
    """Only a DICOMDIR can show that the first or the last slice is lost."""
    try:
        index.require_whole()
        present = {file.attributes.text("SOPInstanceUID") for each in series for file in each.files}
        lost = [
            "/".join(record.texts("ReferencedFileID"))
            for record in index.attributes.items("DirectoryRecordSequence")
            if record.text("ReferencedSOPInstanceUIDInFile") not in present and record.values("ReferencedFileID")
        ]
    except FormatError as error:
        return warn(f"left out {error}")
    if lost:
        warn(f"{index.path}: files that it lists are missing, so a series may be incomplete: {listed(lost)}.")


def _same_number(wanted: str, number: str) -> bool:
    return wanted.isdecimal() and (wanted.lstrip("0") or "0") == number


def _is_dose_or_segments(file: DicomFile) -> bool:
    return file.is_dose or file.sop_class == uid.SegmentationStorage


def _rank(file: DicomFile) -> int:
    if file.pixels is None:
        return _IMAGE if file.fault and "Image" in file.kind else _NO_PIXELS
    if _is_dose_or_segments(file):
        return _DOSE_OR_SEGMENTS
    placing = ("ImagePositionPatient", "PerFrameFunctionalGroupsSequence", "DetectorInformationSequence")
    is_placed = any(keyword in file.dataset for keyword in placing) or is_tiled(file)
    return _IMAGE if is_placed and "LOCALIZER" not in file.attributes.values("ImageType") else _PICTURE
