"""MetaImage (.mha, .mhd) through ITK, with the fields that ITK passes over."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mipaffine.errors import FormatError, accessing, warn
from mipaffine.formats.images import itk, units
from mipaffine.formats.images.components import with_itk_vectors
from mipaffine.formats.images.header_keys import kept_keys, named
from mipaffine.formats.images.image import Image, Scaling, damaged, grid_of
from mipaffine.formats.images.nifti import header as nifti_header
from mipaffine.formats.text import decoder

_LONGEST_HEADER = 2**20
_DIRECTION_FIELDS = ("TransformMatrix", "Rotation", "Orientation")
_STANDARD = """ObjectType ObjectSubType NDims BinaryData BinaryDataByteOrderMSB ElementByteOrderMSB CompressedData
    CompressedDataSize TransformMatrix Rotation Orientation Offset Position Origin CenterOfRotation ElementSpacing
    AnatomicalOrientation DistanceUnits DimSize ElementType ElementSize ElementDataFile ElementNumberOfChannels
    HeaderSize ElementMin ElementMax ElementToIntensityFunctionSlope ElementToIntensityFunctionOffset ID ParentID
    Color TransformType SequenceID""".split()
# The letters say where each axis comes from; the vectors are in RAS.
_FROM = {letter: np.eye(3)[n // 2] * (-1) ** n for n, letter in enumerate("LRPAIS")}


@dataclass(frozen=True)
class MetaImageOrigin:
    keys: dict[str, str]

    @property
    def lost(self) -> str:
        return named(self.keys)


def read(path: Path, header_only: bool) -> Image:
    fields, name = _fields(path), str(path)
    if fields.get("ObjectType", "Image") != "Image":
        raise FormatError(f"{name}: its ObjectType is {fields['ObjectType'][:40]!r}. Give an image.")
    _check_counts(fields, name)
    image = itk.read(path, header_only, "MetaImage")
    affine, letters = np.asarray(image.grid.affine), fields.get("AnatomicalOrientation", "").upper()[: image.grid.ndim]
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
    millimetres = units.factor_of(unit, units.MILLIMETRES, f"{name}: by DistanceUnits, it")
    image.header.set_xyzt_units(units.nifti_unit(millimetres), "sec")
    grid = grid_of(name, image.grid.shape[: image.grid.ndim], nifti_header.in_units(affine, millimetres))
    texts = (
        fields.get(f"ElementToIntensityFunction{term}", usual) for term, usual in (("Slope", "1"), ("Offset", "0"))
    )
    slope, intercept = map(decoder.parse_number, texts)
    if not slope or intercept is None or not abs(slope) + abs(intercept) < 1e38:
        raise damaged(name, "its ElementToIntensityFunctionSlope or Offset is not usable")
    scaling = image.scaling if image.dtype.names else Scaling(slope, intercept)
    keys = kept_keys({key: value for key, value in fields.items() if key not in _STANDARD})
    return replace(image, grid=grid, scaling=scaling, origin=MetaImageOrigin(keys))


def write(image: Image, path: Path, threads: int) -> None:
    itk.write(with_itk_vectors(image), path, image.origin.keys if isinstance(image.origin, MetaImageOrigin) else {})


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
    with accessing(path), path.open("rb") as file:
        text = file.read(_LONGEST_HEADER).partition(b"ElementDataFile")[0]
    fields: dict[str, str] = {}
    for match in re.finditer(r"^[ \t]*([^=:\n]*[^=:\s])[ \t]*[=:](.*)", decoder.decode(text), re.M):
        if fields.setdefault(match[1], match[2].strip()) != match[2].strip() and match[1] in _STANDARD:
            raise damaged(path, f"it has two values for {match[1]}")
    return fields
