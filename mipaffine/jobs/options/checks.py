"""From whatever a caller gave for an option, to the one form that later code sees.

NumPy is imported late, since --help reads the options.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

from mipaffine._support.choices import Center, one_of
from mipaffine._support.flags import as_path, as_switch
from mipaffine._support.memory import bytes_in
from mipaffine.errors import OptionError, option, warn
from mipaffine.sampling.kernels import Kernel, combined, kernel_named

if TYPE_CHECKING:
    from mipaffine._support.types import DType

Numbers: TypeAlias = tuple[float, ...]
Fill: TypeAlias = complex | Literal["min"]

CENTERS = (*get_args(Center), "voi")
NONZERO = "nonzero"
_TYPES = "uint8 int8 uint16 int16 uint32 int32 uint64 int64 float32 float64 complex64 complex128".split()
_LONGEST_INTEGER = 24  # characters; a 64-bit one has at most 20


def numbers(name: str, value: object) -> Numbers:
    from mipaffine.geometry.factors import as_floats

    return tuple(as_floats(value, name).ravel().tolist())


def center(name: str, value: object) -> str | Numbers:
    return one_of(name, value, CENTERS) if isinstance(value, str) else numbers(name, value)


def lengths(name: str, value: Any) -> Numbers:
    """0 or None leaves an axis as it is."""
    import numpy as np

    stated = [0 if length is None else length for length in value] if isinstance(value, tuple | list) else value
    try:
        found = np.array(stated, np.float64).ravel()
    except (TypeError, ValueError, OverflowError):
        found = np.array([math.nan])
    if not (found.size and np.isfinite(found).all() and (found >= 0).all()):
        raise OptionError(f"{name} takes positive numbers, or 0 to leave an axis as it is; got {value!r}.")
    return tuple(found.tolist())


def counts(name: str, value: object) -> Numbers:
    found = lengths(name, value)
    if any(count % 1 for count in found):
        raise OptionError(f"{name} takes whole numbers; got {value!r}.")
    return found


def region(_: str, value: object) -> object:
    return NONZERO if isinstance(value, str) and value.lower() == NONZERO else value


def pad(name: str, value: Any) -> bool:
    is_on = as_switch(name, value)
    if value not in (0, 1):
        warn(
            f"{option(name)} is a switch that grows the grid to hold the result, so {value!r:.40} counts as True. "
            f"To add millimetres on each side, give {option('margin')}; for a number of voxels, {option('size')}."
        )
    return is_on


def orientation(name: str, value: object) -> str:
    codes = str(value).upper()
    if sorted("RLAPSI".find(code) // 2 for code in codes) != [0, 1, 2]:
        raise OptionError(
            f"{option(name)} takes one each of R or L, A or P, and S or I, such as RAS or LPI; got {value!r}."
        )
    return codes


def kernel(name: str, value: object) -> Kernel:
    """One name, or one for each axis: in a sequence, or in text."""
    names = value if isinstance(value, tuple | list) else re.findall(r"[^\s,;()\[\]'\"]+", str(value)) or [value]
    if not 1 <= len(names) <= 3:
        raise OptionError(f"{option(name)} takes one kernel, or one for each axis; got {value!r:.80}.")
    return combined([kernel_named(each) for each in names])


def fill(name: str, value: object) -> Fill:
    """A number, or "min". Whole numbers stay `int`, which keeps 64-bit ones exact."""
    import numpy as np

    from mipaffine.formats.text.decoder import parse_number

    number = value.item() if isinstance(value, np.generic) else value
    if isinstance(number, str):
        word = number.strip().lower()
        if word == "min":
            return "min"
        is_integer = word.removeprefix("-").isdecimal() and len(word) <= _LONGEST_INTEGER
        number = int(word) if is_integer else parse_number(word)
    if not isinstance(number, int | float | complex):
        raise OptionError(f"{name} must be a number, min or nan; got {value!r}.")
    return number


def dtype(name: str, value: Any) -> DType:
    """In the machine's byte order. A colour type passes, since an image may have it already."""
    import numpy as np

    is_named = isinstance(value, str) and value.lower() in _TYPES
    try:
        wanted: DType = np.dtype(value.lower() if is_named else value)
    except (TypeError, ValueError, SyntaxError):
        wanted = np.dtype(object)
    if wanted.name not in _TYPES and not wanted.names:
        raise OptionError(f"unknown {name} {value!r}. Choose from: {', '.join(_TYPES)}.")
    return wanted.newbyteorder("=")


def seconds(name: str, value: Any) -> float:
    from mipaffine.geometry.factors import positive_numbers

    found = positive_numbers(name, value)
    if len(found) != 1:
        raise OptionError(f"{name} takes one number of seconds; got {value!r}.")
    return float(found[0])


def count(name: str, value: Any) -> int:
    if not hasattr(value, "__index__") or getattr(value, "ndim", 0) != 0 or value < 1:
        raise OptionError(f"{name} must be a whole number, 1 or more; got {value!r}.")
    return int(value)


def memory(_: str, value: int | str) -> int:
    return bytes_in(value)


def paths(name: str, value: Any) -> tuple[Path, ...]:
    if isinstance(value, str) and not value:
        return ()
    several = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return tuple(as_path(name, each) for each in several)


def pair(name: str, value: object) -> tuple[object, object]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise OptionError(f"{name} takes two images, the moving and the fixed one; got {value!r:.80}.")
    return value[0], value[1]


def text(_: str, value: object) -> str:
    return str(value).strip()


def as_given(_: str, value: object) -> object:
    return value
