"""The files that an existing image consists of."""

import os
from contextlib import suppress
from pathlib import Path

from mipaffine.errors import MipaffineError
from mipaffine.formats.format import by_ending
from mipaffine.formats.images import FORMATS
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.zarr.members import image_members


def input_files(path: Path) -> list[Path]:
    """`path`, and then what its header names. A header that cannot be read names nothing; opening it says why."""
    row = by_ending(FORMATS, path)
    further: list[Path] = []
    with suppress(MipaffineError, OSError):
        if path.is_dir():
            further = image_members(path)
        elif row and row.data_files and path.is_file():
            further = list(row.data_files(path))
    return list(dict.fromkeys([path, *filter(os.path.lexists, further)]))


def series_files(image: Image) -> list[Path]:
    """Of a DICOM series. Only reading its folder tells them from the others there."""
    volumes = image.dicom.volumes if image.dicom else None
    return list(dict.fromkeys(frame.file.path for frames in volumes or () for frame in frames))


def namesakes(stem: Path) -> list[Path]:
    """The images that exist under this stem, in any format."""
    endings = (spelling for row in FORMATS for ending in row.endings for spelling in (ending, ending.upper()))
    return list(filter(os.path.exists, (stem.with_name(stem.name + ending) for ending in endings)))
