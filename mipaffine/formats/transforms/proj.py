"""A PROJ string in a file: a push in world RAS mm and seconds."""

import re
from itertools import dropwhile

from mipaffine.errors import FormatError
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.rendering import only_matrix
from mipaffine.geometry.spacetime import SpaceTimeAffine, with_time
from mipaffine.geometry.world_affine import WorldAffine


def recognises(source: FileContent) -> bool:
    return any(re.search(r"\bproj\s*=", line.text, re.I) for line in source.head())


def read(source: FileContent, images: ImagePair) -> WorldAffine:
    below_title = dropwhile(
        lambda text: not re.search(r"[=+]|^(inv|step)$", text, re.I), (line.text for line in source.lines())
    )
    try:
        return WorldAffine.in_space_and_time(SpaceTimeAffine.from_proj(" ".join(below_title)))
    except FormatError as error:
        raise source.error(str(error)) from None


def render(affine: WorldAffine, images: ImagePair, name: str) -> str:
    return with_time(only_matrix(affine, name, "PROJ"), affine.time).to_proj() + "\n"
