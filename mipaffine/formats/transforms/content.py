"""A transform file's bytes and lines, as every format is given them."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path

from mipaffine._support.records import record
from mipaffine.errors import FormatError, accessing
from mipaffine.formats.dicom.identity import MARK_ENDS, starts_as_dicom
from mipaffine.formats.text import decoder
from mipaffine.formats.text.decoder import Line

LARGEST_FILE = 16 * 2**20
MOST_LINES = 200_000
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
PLASTIMATCH_SIGNATURE = "mgh_gpuit_bsp"

_MOST_COEFFICIENTS = 2_000_000  # plastimatch gives each a line of about 8 bytes
_HEAD_CHARACTERS = 2**16
_HEAD_LINES = 20


@record
class FileContent:
    path: Path
    data: bytes

    @classmethod
    def read(cls, path: Path) -> FileContent:
        with accessing(path):
            if path.is_file():
                with path.open("rb") as file:
                    start = file.read(MARK_ENDS)
                if start.startswith(HDF5_SIGNATURE) or starts_as_dicom(start):  # may be huge, and is read in parts
                    return cls(path, start)
        source = cls(path, decoder.read_bytes(path, LARGEST_FILE))
        is_spline = PLASTIMATCH_SIGNATURE in source.text[:_HEAD_CHARACTERS].lower()
        decoder.check_count(path, source.text, "\n", _MOST_COEFFICIENTS if is_spline else MOST_LINES, "lines")
        if not source.text.strip():
            raise source.error("the file is empty. Export it again.")
        return source

    @cached_property
    def text(self) -> str:
        return decoder.decode(self.data)

    def lines(self, comment: str | None = "#") -> list[Line]:
        return decoder.split_lines(self.text, self.path, comment)

    def head(self, comment: str | None = "#") -> list[Line]:
        """The first lines, for recognising a format."""
        return decoder.split_lines(self.text[:_HEAD_CHARACTERS], self.path, comment)[:_HEAD_LINES]

    def error(self, problem: str) -> FormatError:
        return FormatError(f"{self.path}: {problem}")
