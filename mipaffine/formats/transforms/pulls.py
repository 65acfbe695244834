"""MRtrix and NiftyReg: bare pulls in world RAS."""

import re

from mipaffine.formats.transforms import bare
from mipaffine.formats.transforms.common import Images, Source, Stored, format_rows, only_matrix

_MRTRIX_COMMENT = re.compile(r"^\s*#\s*(command_history|centre):", re.I | re.M)


def recognises_mrtrix(source: Source) -> bool:
    return bool(_MRTRIX_COMMENT.search(source.text)) and bare.recognises(source)


def read_mrtrix(source: Source, images: Images) -> Stored:
    """The matrix already includes the centre that mrregister notes in a comment."""
    return Stored(bare.parse(source, three_rows=True).inv())


def render_mrtrix(stored: Stored, images: Images, name: str) -> str:
    return "# command_history: mipaffine\n" + format_rows(only_matrix(stored, name, "MRtrix").inv())


def read_niftyreg(source: Source, images: Images) -> Stored:
    return Stored(bare.parse(source).inv())


def render_niftyreg(stored: Stored, images: Images, name: str) -> str:
    """No comment: NiftyReg reads sixteen bare numbers."""
    return format_rows(only_matrix(stored, name, "NiftyReg").inv())
