"""The tables that share an image file's stem."""

import os
from pathlib import Path

from mipaffine.formats.images.files import stem_of
from mipaffine.formats.images.image import Image

ENDINGS = {".bvec": (".bvec", ".bvecs"), ".bval": (".bval", ".bvals"), ".b": (".b",)}


def tables_beside(image: Image) -> dict[str, Path]:
    """By their usual ending."""
    path = Path(image.name)
    if not os.path.exists(path) or not path.name:  # noqa: PTH110 (Path.exists raises for an overlong name)
        return {}
    found = {}
    for usual, endings in ENDINGS.items():
        names = (
            path.with_name(stem_of(path) + spelling) for ending in endings for spelling in (ending, ending.upper())
        )
        if (name := next(filter(os.path.isfile, names), None)) is not None:
            found[usual] = name
    return found
