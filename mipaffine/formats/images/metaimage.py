"""MetaImage (.mha, .mhd) through ITK, with the fields that ITK passes over."""

import math
import os
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from isal import isal_zlib

from mipaffine._support.types import Array
from mipaffine.errors import FormatError, accessing, warn
from mipaffine.formats.images import METAIMAGE, ImageFormat, itk, raw_stream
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
from mipaffine.formats.text import decoder

_LONGEST_HEADER = 2**20
_DATA_FILE = re.compile(rb"ElementDataFile[ \t]*[=:]?([^\n]*)\n?")
_NUMBERED_FILES = re.compile(r"(.*%0?[0-9]?d[^%]*?)\s+([0-9]{1,6})\s+([0-9]{1,6})\s+([1-9][0-9]{0,5})")
_ZLIB_OR_GZIP = 32 + 15  # zlib's `wbits`
_BLOCK_BYTES = 2**14  # it inflates to 16 MiB at most
_DIRECTION_FIELDS = ("TransformMatrix", "Rotation", "Orientation")
_STANDARD = """ObjectType ObjectSubType NDims BinaryData BinaryDataByteOrderMSB ElementByteOrderMSB CompressedData
    CompressedDataSize TransformMatrix Rotation Orientation Offset Position Origin CenterOfRotation ElementSpacing
    AnatomicalOrientation DistanceUnits DimSize ElementType ElementSize ElementDataFile ElementNumberOfChannels
    HeaderSize ElementMin ElementMax ElementToIntensityFunctionSlope ElementToIntensityFunctionOffset ID ParentID
    Color TransformType SequenceID""".split()
# The letters say where each axis comes from; the vectors are in RAS.
_FROM = {letter: np.eye(3)[n // 2] * (-1) ** n for n, letter in enumerate("LRPAIS")}


@dataclass(frozen=True)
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
        _check_voxels(path, fields, image.total_bytes)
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
    if sum(part.stat().st_size - start for part, start in _data_files(path)) < size:
        raise OSError("it was not written to its end")


def _check_voxels(path: Path, fields: dict[str, str], needed: int) -> None:
    """For a damaged stream, ITK prints a line and returns whatever was in its memory."""
    parts = _data_files(path)
    missing = [part for part, _ in parts if not os.path.isfile(part)]  # noqa: PTH113
    if missing and len(parts) == 1 and "%" not in missing[0].name:
        raise damaged(path, f"its companion file {missing[0].name} is missing")
    if missing or not _is_true(fields.get("BinaryData", "True")):
        return  # ITK knows more ways to number the files, and does raise for these
    held = 0
    for part, start in parts:
        with raw_stream.reading(path, part):
            if _is_true(fields.get("CompressedData", "False")) or part.suffix in (".gz", ".Z"):
                held += _inflated_length(part, start, fields, needed)
            else:
                held += part.stat().st_size - start
    if held < needed:
        raise damaged(path, f"it holds {held:,} bytes of voxels, and the header claims {needed:,}")


def _is_true(text: str) -> bool:
    return text.startswith(("T", "t", "1"))


def _data_files(path: Path) -> list[tuple[Path, int]]:
    """The files that hold the voxels, and where those start in each."""
    text = _start_of(path)
    field = _DATA_FILE.search(text)
    if field is None:
        return []
    value = os.fsdecode(field[1].strip())
    if value.upper() == "LOCAL":
        return [(path, field.end())]
    names = [value]
    if value.startswith("LIST"):
        names = [os.fsdecode(line.strip()) for line in text[field.end() :].splitlines() if line.strip()]
    elif numbered := _NUMBERED_FILES.fullmatch(value):
        numbers = range(int(numbered[2]), int(numbered[3]) + 1, int(numbered[4]))
        names = [numbered[1] % number for number in numbers]
    # ITK also looks for a file that was compressed afterwards.
    spellings = ([path.parent / (name + ending) for ending in ("", ".gz", ".Z")] for name in names)
    return [(next(filter(os.path.isfile, each), each[0]), 0) for each in spellings]


def _inflated_length(path: Path, start: int, fields: dict[str, str], enough: int) -> int:
    """Of as much of the stream as ITK would read: with no CompressedDataSize, that is the file from its start."""
    stated = decoder.parse_number(fields.get("CompressedDataSize", "0"))
    skipped = decoder.parse_number(fields.get("HeaderSize", "0")) or 0
    left = stated or math.inf
    inflater = isal_zlib.decompressobj(_ZLIB_OR_GZIP)
    length = 0
    with path.open("rb") as file:
        if stated:
            file.seek(int(skipped) if 0 < skipped < 2**31 else start)
        while left > 0 and length <= enough and not inflater.eof:
            block = file.read(int(min(left, _BLOCK_BYTES)))
            if not block:
                break
            left -= len(block)
            length += len(inflater.decompress(block))
    return length


def _start_of(path: Path) -> bytes:
    with accessing(path), path.open("rb") as file:
        return file.read(_LONGEST_HEADER)


def _check_complete(fields: dict[str, str], path: Path) -> None:
    """ITK would print several lines of its own."""
    missing = [field for field in ("DimSize", "ElementType") if field not in fields]
    if not _DATA_FILE.search(_start_of(path)):
        missing.append("ElementDataFile")
    if missing:
        raise damaged(path, f"its header has no {missing[0]}")


def _check_counts(fields: dict[str, str], name: str) -> None:
    """ITK takes these on trust, and crashes the process on some."""
    if fields.get("NDims") not in ("1", "2", "3", "4", "5"):
        raise damaged(name, f"its NDims is {fields.get('NDims', 'missing')[:20]}, not 1 to 5")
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
    text = _start_of(path).partition(b"ElementDataFile")[0]
    fields: dict[str, str] = {}
    for match in re.finditer(r"^[ \t]*([^=:\n]*[^=:\s])[ \t]*[=:](.*)", decoder.decode(text), re.M):
        if fields.setdefault(match[1], match[2].strip()) != match[2].strip() and match[1] in _STANDARD:
            raise damaged(path, f"it has two values for {match[1]}")
    return fields
