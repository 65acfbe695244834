"""The plain kinds of argument, which a public function's annotations name. Images and transforms check themselves."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from mipaffine._support.types import PathLike


class Kind(NamedTuple):
    words: str
    fits: Callable[[object], bool]

    def or_none(self) -> "Kind":
        return Kind(self.words, lambda value: value is None or self.fits(value))


def _is_path(value: object) -> bool:
    name = os.fspath(value) if isinstance(value, os.PathLike) else value
    return isinstance(name, str) and "\0" not in name


def _is_number(value: object) -> bool:
    """One of Python's, NumPy's or a tensor's."""
    if isinstance(value, int | float):
        return True
    is_real = hasattr(value, "__float__") and not isinstance(value, str | bytes | complex)
    return is_real and np.ndim(value) == 0  # type: ignore[arg-type]


def is_listing(value: object) -> bool:
    """Whether it gives items in turn, and they are not its letters."""
    return isinstance(value, Iterable) and not isinstance(value, str | bytes) and getattr(value, "ndim", None) != 0


def _is_texts(value: object) -> bool:
    if isinstance(value, Collection) and is_listing(value):
        return all(isinstance(each, str) for each in value)
    return isinstance(value, str) or is_listing(value)  # to look into an iterator would use it up


_PATH = Kind("a path", _is_path)
_NUMBER = Kind("a number", _is_number)
_TEXT = Kind("a string", lambda value: isinstance(value, str))
_TEXTS = Kind("strings", _is_texts)
_FLAG = Kind("True or False", _is_number).or_none()
_FUNCTION = Kind("a function", callable)
_MAPPING = Kind("a dictionary", lambda value: isinstance(value, Mapping))

# An annotation is text in the modules that put off evaluating them, and an object in the others.
_BY_ANNOTATION: dict[object, Kind] = {
    **dict.fromkeys(("PathLike", PathLike), _PATH),
    **dict.fromkeys(("float", float, "int", int), _NUMBER),
    **dict.fromkeys(("int | None", int | None), _NUMBER.or_none()),
    **dict.fromkeys(("bool", bool), _FLAG),
    **dict.fromkeys(("str", str), _TEXT),
    **dict.fromkeys(("str | None", str | None), _TEXT.or_none()),
}
# Names that mean the same in every function, whatever their annotation.
_BY_NAME = {
    **dict.fromkeys(("model", "points_space", "to_space", "fill_rule", "overlay", "kind"), _TEXT.or_none()),
    **dict.fromkeys(("roi", "titles"), _TEXTS.or_none()),
    **dict.fromkeys(("progress", "checked"), _FUNCTION.or_none()),
    **dict.fromkeys(("defaults", "columns"), _MAPPING.or_none()),
}


def kinds_of(names: Iterable[str], annotations: Mapping[str, object]) -> dict[str, Kind]:
    """For those of a function's parameters that have a plain kind."""
    found = {name: _BY_NAME.get(name) or _BY_ANNOTATION.get(annotations.get(name)) for name in names}
    return {name: kind for name, kind in found.items() if kind}
