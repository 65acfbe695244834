"""The words that keywords take. The command's choices come from these; the first of each is the default."""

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
Overlay: TypeAlias = Literal["edges", "checkerboard"]
ParameterSpace: TypeAlias = Literal["world", "mipav"]
PointSpace: TypeAlias = Literal["ras", "lps", "voxel"]
Strain: TypeAlias = Literal["ppd", "fs"]
TimeKernel: TypeAlias = Literal["linear", "nearest", "cubic"]


def choice(name: str, value: str | None, literal: Any) -> Any:
    """`value` in lower case, or the default."""
    choices = get_args(literal)
    chosen = choices[0] if value is None else str(value).lower()
    if chosen not in choices:
        raise OptionError(f"unknown {name} {value!r}. Choose from: {', '.join(choices)}.")
    return chosen
