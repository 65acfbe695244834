"""MRtrix: bare pulls in world RAS."""

import re

from mipaffine.formats.transforms import bare
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.rendering import format_rows, only_matrix
from mipaffine.geometry.world_affine import WorldAffine

_COMMENT = re.compile(r"^\s*#\s*(command_history|centre):", re.I | re.M)


def recognises(source: FileContent) -> bool:
    return bool(_COMMENT.search(source.text)) and bare.recognises(source)


def read(source: FileContent, images: ImagePair) -> WorldAffine:
    """The matrix already includes the centre that mrregister notes in a comment."""
    return WorldAffine(bare.parse(source, three_rows=True).inv())


def render(affine: WorldAffine, images: ImagePair, name: str) -> str:
    return "# command_history: mipaffine\n" + format_rows(only_matrix(affine, name, "MRtrix").inv())
