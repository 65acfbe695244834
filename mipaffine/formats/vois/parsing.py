"""Refuse a curve or a colour with its place in the file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from mipaffine.errors import FormatError, OptionError


@contextmanager
def located(place: object) -> Iterator[None]:
    """Turn the model's refusal of a curve into an error that says where it stands."""
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            yield
    except OptionError as error:
        raise FormatError(f"{place}: {error} Correct the file.") from None


def color_from(values: Sequence[float], place: object) -> tuple[int, int, int]:
    if len(values) != 3 or not all(0 <= value <= 255 for value in values):
        raise FormatError(f"{place}: a colour is three numbers from 0 to 255. Correct the file.")
    return round(values[0]), round(values[1]), round(values[2])
