"""The jobs' keyword arguments. They carry the names of the command's flags; None means the default."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mipaffine._types import Floats, PathLike
from mipaffine.errors import OptionError
from mipaffine.formats.images import ImageLike


@dataclass(frozen=True)
class WorldPoint:
    """A centre that is a point of the moving image, and goes through a chain's files with it."""

    position: Floats


class TransformOptions(TypedDict, total=False):
    translate: ArrayLike | None
    rotate: ArrayLike | None
    skew: ArrayLike | None
    zoom: ArrayLike | None
    center: str | ArrayLike | WorldPoint | None
    space: str | None
    proj: str | None
    mipav_flip: bool | None


class PlacementOptions(TransformOptions, total=False):
    like: ImageLike | None
    spacing: ArrayLike | None
    shape: ArrayLike | None
    fit: bool | None
    pad: bool | None


class ResampleOptions(PlacementOptions, total=False):
    interp: str | None
    fill: float | str | None
    border: str | None
    clip: bool | None
    antialias: bool | None
    dtype: DTypeLike | None
    header_only: bool | None
    tr: float | None
    time_interp: str | None
    progress: Callable[[int, int], object] | None
    engine: str | None
    threads: int | None


class FileOptions(ResampleOptions, total=False):
    voi: PathLike | Sequence[PathLike] | None
    reslice: bool | None
    points_space: str | None
    preview: PathLike | None
    memory: int | str | None
    scheduler: Any
    force: bool | None


def check_keywords(options: Mapping[str, object], known: Any, function: str) -> None:
    for name in options.keys() - known.__optional_keys__:
        raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")


def given(value: Any, default: Any) -> Any:
    return default if value is None else value


def choice(name: str, value: str | None, choices: Sequence[str]) -> str:
    """`value` in lower case, or the first choice by default."""
    chosen = str(given(value, choices[0])).lower()
    if chosen not in choices:
        raise OptionError(f"unknown {name} {value!r}. Choose from: {', '.join(choices)}.")
    return chosen


def positive_numbers(name: str, values: ArrayLike) -> Floats:
    try:
        numbers = np.array(values, dtype=np.float64).ravel()
    except (TypeError, ValueError, OverflowError):
        numbers = np.array([np.nan])
    if not ((numbers > 0) & np.isfinite(numbers)).all():
        raise OptionError(f"{name} takes positive numbers; got {values!r}.")
    return numbers
