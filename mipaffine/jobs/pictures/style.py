"""How the user wants an image drawn."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap
from numpy.typing import ArrayLike

from mipaffine._support.choices import choice
from mipaffine.errors import OptionError, option
from mipaffine.jobs.pictures import Overlay


class Window(NamedTuple):
    low: float
    high: float


class Style(NamedTuple):
    overlay: Overlay = "auto"
    window: Window | None = None
    cmap: Colormap | None = None

    @classmethod
    def checked(cls, overlay: str | None, window: ArrayLike | None, cmap: str | Colormap | None) -> Style:
        return cls(
            choice("overlay", overlay, Overlay),
            None if window is None else _window(window),
            None if cmap is None else _colormap(cmap),
        )


def _window(given: ArrayLike) -> Window:
    try:
        ends = np.asarray(given, np.float64)
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.shape != (2,) or not np.isfinite(ends).all():
        raise OptionError(f"{option('window')} takes two finite numbers, the low end and the high end; got {given!r}.")
    low, high = ends.tolist()
    if low >= high:
        raise OptionError(
            f"{option('window')} takes the low end and then the high end, not a width and a level; "
            f"got {low:g} and {high:g}. To reverse the colours, end the name in {option('cmap')} with _r."
        )
    return Window(low, high)


def _colormap(given: str | Colormap) -> Colormap:
    if isinstance(given, Colormap):
        return given
    any_case = (name for name in colormaps if name.lower() == str(given).lower())
    name = given if isinstance(given, str) and given in colormaps else next(any_case, None)
    if name is None:
        raise OptionError(
            f"unknown colour map {given!r}. {option('cmap')} takes Matplotlib's names, "
            "such as gray, hot, viridis, turbo or coolwarm."
        )
    return colormaps[name]
