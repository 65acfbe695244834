"""The files that an existing image consists of."""

import os
from contextlib import suppress
from pathlib import Path

from mipaffine.errors import MipaffineError
from mipaffine.formats.format import by_ending
from mipaffine.formats.images import FORMATS, METAIMAGE, MIPAV, MRTRIX, NRRD, ImageFormat
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.zarr.members import image_members
from mipaffine.formats.text import decoder


def input_files(path: Path) -> list[Path]:
    """`path`, and then what its header names. A header that cannot be read names nothing; opening it says why."""
    row = by_ending(FORMATS, path)
    further: list[Path] = []
    with suppress(MipaffineError, OSError):
        if path.is_dir():
            further = image_members(path)
        elif row and path.is_file():
            further = _further_files(path, row)
    return list(dict.fromkeys([path, *filter(os.path.lexists, further)]))


def series_files(image: Image) -> list[Path]:
    """Of a DICOM series. Only reading its folder tells them from the others there."""
    volumes = image.dicom.volumes if image.dicom else None
    return list(dict.fromkeys(frame.file.path for frames in volumes or () for frame in frames))


def namesakes(stem: Path) -> list[Path]:
    """The images that exist under this stem, in any format."""
    endings = (spelling for row in FORMATS for ending in row.endings for spelling in (ending, ending.upper()))
    return list(filter(os.path.exists, (stem.with_name(stem.name + ending) for ending in endings)))


def _further_files(path: Path, row: ImageFormat) -> list[Path]:
    if row.reader is NRRD.reader:
        from mipaffine.formats.images.nrrd.file import open_nrrd

        return [part for part, _ in open_nrrd(path).parts]
    if row.reader is METAIMAGE.reader:
        from mipaffine.formats.images.metaimage_data import data_files

        return [part for part, _ in data_files(path)]
    if row in MRTRIX:
        from mipaffine.formats.images.mrtrix.file import open_mrtrix

        return [part for part, _ in open_mrtrix(path).parts]
    if row is MIPAV:
        return _mipav_voxels(path)
    return list(row.members(path)) if row.members else []


def _mipav_voxels(path: Path) -> list[Path]:
    from mipaffine.formats.images.mipav.reader import LARGEST_HEADER, members
    from mipaffine.formats.text.xml import parse_xml

    root = parse_xml(decoder.decode(decoder.read_bytes(path, LARGEST_HEADER)), str(path))
    if root.tag != "image":  # a VOI
        return []
    named = path.parent / root.attributes.get("filename", "").replace("\\", "/").rpartition("/")[2]
    return [named if named.is_file() else members(path)[1]]
