"""A PROJ string in a file: a push in world RAS mm and seconds."""

import re
from itertools import dropwhile

from mipaffine.errors import FormatError
from mipaffine.formats.transforms.common import Images, Source, Stored, only_matrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.spacetime import SpaceTimeAffine, time_of, with_time


def recognises(source: Source) -> bool:
    return any(re.search(r"\bproj\s*=", line.text, re.I) for line in source.head())


def read(source: Source, images: Images) -> Stored:
    below_title = dropwhile(
        lambda text: not re.search(r"[=+]|^(inv|step)$", text, re.I), (line.text for line in source.lines())
    )
    try:
        return stored_from(SpaceTimeAffine.from_proj(" ".join(below_title)))
    except FormatError as error:
        raise source.error(str(error)) from None


def stored_from(transform: SpaceTimeAffine) -> Stored:
    return Stored(TransformSeries([transform.matrix]), time=time_of(transform))


def render(stored: Stored, images: Images, name: str) -> str:
    return with_time(only_matrix(stored, name, "PROJ"), stored.time).to_proj() + "\n"
