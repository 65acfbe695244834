"""The words that keywords take. The command's choices come from these; the first of each is the default."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, get_args

from mipaffine.errors import OptionError

Border: TypeAlias = Literal["voxel", "mipav"]
Center: TypeAlias = Literal["image", "origin"]
Convention: TypeAlias = Literal["fsl", "mrtrix", "ants", "dipy", "lps", "ras"]
DataKind: TypeAlias = Literal["scalar", "label", "vector", "axis", "tensor"]
EngineName: TypeAlias = Literal["auto", "native", "scipy"]
FillRule: TypeAlias = Literal["even-odd", "mipav"]
LandmarkModel: TypeAlias = Literal["rigid", "similarity", "affine"]
OutputKind: TypeAlias = Literal["dicom"]
ParameterSpace: TypeAlias = Literal["world", "mipav"]
PointSpace: TypeAlias = Literal["ras", "lps", "voxel"]
Strain: TypeAlias = Literal["ppd", "fs"]
TimeKernel: TypeAlias = Literal["linear", "nearest", "cubic"]


def choice(name: str, value: str | None, literal: Any) -> Any:
    """One of a `Literal`'s words, or for None its first."""
    words = get_args(literal)
    return words[0] if value is None else one_of(name, value, words)


def one_of(name: str, value: object, words: Sequence[str]) -> str:
    """`value` in lower case."""
    word = str(value).lower()
    if word not in words:
        raise OptionError(f"unknown {name} {value!r}. Choose from: {', '.join(words)}.")
    return word
