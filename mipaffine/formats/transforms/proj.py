"""A PROJ string in a file: a push in world RAS mm and seconds."""

import re
from itertools import dropwhile

from mipaffine.errors import FormatError
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.spacetime import SpaceTimeAffine, with_time
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.steps import Step

_PART_OF_A_STRING = re.compile(r"[=+]|^(inv|step)$", re.I)


def recognises(source: FileContent) -> bool:
    return any(re.search(r"\bproj\s*=", line.text, re.I) for line in source.head())


def read(source: FileContent, images: ImagePair) -> list[Step]:
    texts = (line.text for line in source.lines())
    below_title = dropwhile(lambda text: not _PART_OF_A_STRING.search(text), texts)
    try:
        return [WorldAffine.in_space_and_time(SpaceTimeAffine.from_proj(" ".join(below_title)))]
    except FormatError as error:
        raise source.error(str(error)) from error


def render(affine: WorldAffine, images: ImagePair, name: str) -> str:
    return with_time(affine.matrices[0], affine.time).to_proj() + "\n"
