"""VOI files. A format is one module, with `read(file)` and `render(vois, file)`, and one row of `FORMATS`."""

from typing import NamedTuple


class VoiFormat(NamedTuple):
    module: str
    endings: tuple[str, ...]
    """The last suffix alone decides."""
    signature: str | None = None
    """A pattern for the start of its text, which counts for more than the name."""


FORMATS = (
    VoiFormat("mipav_xml", (".xml",), r"\s*<"),
    VoiFormat("mipav_legacy", (".voi",), r"\s*MIPAV (VOI|PTS) FILE"),
    VoiFormat("fcsv", (".fcsv",), r'[\s"]*#\s*Markups fiducial'),
    VoiFormat("markups", (".mrk.json",), r"\s*\{"),
    VoiFormat("point_table", (".csv", ".tsv")),
    VoiFormat("rtstruct", (".dcm",)),
)
