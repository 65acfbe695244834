"""VOI files. A format is one module, with `read` and `render`, and one row of `FORMATS`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Protocol

from mipaffine._support.records import record
from mipaffine.formats.format import Format, OnFirstUse

if TYPE_CHECKING:
    from mipaffine.formats import vois as modules
    from mipaffine.formats.vois import fcsv, markups, mipav_legacy, mipav_xml, point_table, rtstruct  # noqa: F401
    from mipaffine.formats.vois.voi_file import VoiFile
    from mipaffine.voi.model import Voi
else:
    modules = OnFirstUse(__name__)


class Reader(Protocol):
    def read(self, file: VoiFile) -> list[Voi]: ...


class Writer(Protocol):
    def render(self, vois: Sequence[Voi], file: VoiFile) -> str | bytes | None:
        """The file's content; None, after a warning, if there is nothing that it could hold."""


@record
class VoiFormat(Format[Reader, Writer]):
    signature: str | None = None
    """A pattern for the start of its text, which counts for more than the name."""
    only_in_slices: bool = False
    """Whether its contours must lie in the image's slices."""
    refers_to_series: bool = False
    """Whether it names the DICOM series, and the slices, that it lies on."""
    splines: Literal["whole", "control points", "outline"] = "outline"
    """What it holds of a spline."""


MIPAV_XML = VoiFormat("MIPAV XML", (".xml",), lambda: modules.mipav_xml, lambda: modules.mipav_xml, signature=r"\s*<")
MIPAV_LEGACY = VoiFormat(
    "MIPAV VOI",
    (".voi",),
    lambda: modules.mipav_legacy,
    lambda: modules.mipav_legacy,
    signature=r"\s*MIPAV (VOI|PTS) FILE",
    only_in_slices=True,
)
FCSV = VoiFormat(
    "fcsv",
    (".fcsv",),
    lambda: modules.fcsv,
    lambda: modules.fcsv,
    signature=r'[\s"]*#\s*Markups fiducial',
    splines="control points",
)
MARKUPS = VoiFormat(
    "markups", (".mrk.json",), lambda: modules.markups, lambda: modules.markups, signature=r"\s*\{", splines="whole"
)
POINT_TABLE = VoiFormat(
    "table", (".csv", ".tsv"), lambda: modules.point_table, lambda: modules.point_table, splines="control points"
)
RTSTRUCT = VoiFormat(
    "RTSTRUCT",
    (".dcm",),
    lambda: modules.rtstruct,
    lambda: modules.rtstruct,
    only_in_slices=True,
    refers_to_series=True,
)
FORMATS = (MIPAV_XML, MIPAV_LEGACY, FCSV, MARKUPS, POINT_TABLE, RTSTRUCT)

_BY_SUFFIX = {ending[ending.rindex(".") :]: row for row in FORMATS for ending in row.endings}


def format_named_by(path: Path) -> VoiFormat | None:
    """The last suffix alone decides, so that any .json is markups."""
    return _BY_SUFFIX.get(path.suffix.lower())
