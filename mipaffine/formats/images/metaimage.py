"""MetaImage (.mha, .mhd) through ITK, with the fields that ITK passes over."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Array
from mipaffine.errors import FormatError, warn
from mipaffine.formats.images import METAIMAGE, ImageFormat, itk
from mipaffine.formats.images.header_fields import (
    DESCRIPTION_KEY,
    MILLIMETRES,
    LengthUnit,
    SourceMetadata,
    factor_of,
    in_units,
    kept_keys,
    keys_in_words,
    on_one_line,
)
from mipaffine.formats.images.image import Image, Scaling, damaged, grid_of
from mipaffine.formats.images.metaimage_data import DATA_FILE, check_voxels, data_files, start_of
from mipaffine.formats.text import decoder

_LONGEST_NAME = 254  # bytes; ITK copies Name into a buffer, unchecked
_DIRECTION_FIELDS = ("TransformMatrix", "Rotation", "Orientation")
_STANDARD = """ObjectType ObjectSubType NDims BinaryData BinaryDataByteOrderMSB ElementByteOrderMSB CompressedData
    CompressedDataSize TransformMatrix Rotation Orientation Offset Position Origin CenterOfRotation ElementSpacing
    AnatomicalOrientation DistanceUnits DimSize ElementType ElementSize ElementDataFile ElementNumberOfChannels
    HeaderSize ElementMin ElementMax ElementToIntensityFunctionSlope ElementToIntensityFunctionOffset ID ParentID
    Color TransformType SequenceID""".split()
# The letters say where each axis comes from; the vectors are in RAS.
_FROM = {letter: np.eye(3)[n // 2] * (-1) ** n for n, letter in enumerate("LRPAIS")}


@record
class MetaImageMetadata(SourceMetadata):
    keys: dict[str, str]

    def lost_in(self, format: ImageFormat) -> str:
        return "" if format is METAIMAGE else keys_in_words(self.keys)


def read(path: Path, header_only: bool) -> Image:
    name = str(path)
    fields = _fields(path)
    if fields.get("ObjectType", "Image") != "Image":
        raise FormatError(f"{name}: its ObjectType is {fields['ObjectType'][:40]!r}. Give an image.")
    _check_counts(fields, name)
    _check_complete(fields, path)
    image = itk.read_file(path, METAIMAGE)
    affine = np.asarray(image.grid.affine)
    letters = fields.get("AnatomicalOrientation", "").upper()[: image.grid.ndim]
    if not any(field in fields for field in _DIRECTION_FIELDS):
        if len(letters) == image.grid.ndim and set(letters) <= _FROM.keys():
            affine[:3, : len(letters)] = (
                np.transpose([_FROM[each] for each in letters]) * image.grid.spacing[: len(letters)]
            )
        else:
            warn(
                f"{name}: the header has no TransformMatrix, so the orientation and which side is left are unknown; "
                "assuming LPS. Add one to be sure."
            )
    unit = fields.get("DistanceUnits", "").strip("?")
    millimetres = factor_of(unit, MILLIMETRES, f"{name}: by DistanceUnits, it")
    grid = grid_of(name, image.grid.shape[: image.grid.ndim], in_units(affine, millimetres))
    texts = (
        fields.get(f"ElementToIntensityFunction{term}", usual) for term, usual in (("Slope", "1"), ("Offset", "0"))
    )
    slope, intercept = map(decoder.parse_number, texts)
    if not slope or intercept is None or not abs(slope) + abs(intercept) < 1e38:
        raise damaged(name, "its ElementToIntensityFunctionSlope or Offset is not usable")
    scaling = image.scaling if image.dtype.names else Scaling(slope, intercept)
    keys = kept_keys({key: value for key, value in fields.items() if key not in _STANDARD})

    def volumes() -> Iterator[Array]:
        check_voxels(path, fields, image.total_bytes)
        return image.volumes()

    return image.with_voxels(
        volumes,
        grid=grid,
        scaling=scaling,
        unit=LengthUnit.suiting(millimetres),
        source_metadata=MetaImageMetadata(keys),
    )


def write(image: Image, path: Path, threads: int) -> None:
    image = image.with_lps_vectors()
    if not itk.can_hold(image) or image.dtype.kind == "c":
        raise FormatError(f"{path.name}: this format cannot hold {image.shape} voxels of {image.dtype}. Write NIfTI.")
    keys = image.source_metadata.keys if isinstance(image.source_metadata, MetaImageMetadata) else {}
    size = image.unscaled().total_bytes
    # ITK would print a line of its own for a file that may not grow so large, and give no reason.
    with tempfile.TemporaryFile(dir=path.parent) as trial:
        trial.truncate(size)
    itk.write_file(itk.to_object(image), path, {**keys, DESCRIPTION_KEY: on_one_line(image.description)})
    # ITK takes no notice of a write that fails as the file is closed.
    if sum(part.stat().st_size - start for part, start in data_files(path)) < size:
        raise OSError("it was not written to its end")


def _check_complete(fields: dict[str, str], path: Path) -> None:
    """ITK would print several lines of its own."""
    missing = [field for field in ("DimSize", "ElementType") if field not in fields]
    if not DATA_FILE.search(start_of(path)):
        missing.append("ElementDataFile")
    if missing:
        raise damaged(path, f"its header has no {missing[0]}")


def _check_counts(fields: dict[str, str], name: str) -> None:
    """ITK takes these on trust, and crashes the process on some."""
    if fields.get("NDims") not in ("1", "2", "3", "4", "5"):
        raise damaged(name, f"its NDims is {fields.get('NDims', 'missing')[:20]}, not 1 to 5")
    if len(fields.get("Name", "").encode()) > _LONGEST_NAME:
        raise FormatError(f"{name}: its Name is longer than the limit of {_LONGEST_NAME} bytes. Shorten it.")
    ndim = int(fields["NDims"])
    counts = dict.fromkeys(("DimSize", "Offset", "Position", "Origin", "ElementSpacing", "ElementSize"), ndim)
    counts |= dict.fromkeys(_DIRECTION_FIELDS, ndim**2) | {"ElementNumberOfChannels": 1}
    for field in counts.keys() & fields.keys():
        numbers = [decoder.parse_number(word) for word in fields[field].split()[: counts[field]]]
        usable = [number for number in numbers if number is not None and abs(number) < 2**31]
        is_size = field in ("DimSize", "ElementNumberOfChannels")
        if len(usable) < counts[field] or (is_size and any(number < 1 or number % 1 for number in usable)):
            raise damaged(name, f"its {field} is not {counts[field]} usable numbers")


def _fields(path: Path) -> dict[str, str]:
    text = start_of(path).partition(b"ElementDataFile")[0]
    fields: dict[str, str] = {}
    for match in re.finditer(r"^[ \t]*([^=:\n]*[^=:\s])[ \t]*[=:](.*)", decoder.decode(text), re.M):
        if fields.setdefault(match[1], match[2].strip()) != match[2].strip() and match[1] in _STANDARD:
            raise damaged(path, f"it has two values for {match[1]}")
    return fields
