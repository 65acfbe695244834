"""Turn an image's values into colours: as anatomy, as a colour wash, or as labels."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize

from mipaffine._support.records import record
from mipaffine._support.types import Array
from mipaffine.jobs.pictures.quantities import Quantity
from mipaffine.jobs.pictures.style import Style, Window
from mipaffine.voi.label_colors import label_color

_ANATOMY_PERCENTILES = (0.5, 99.8)
_NEAR_ZERO = 0.1  # of a wash's largest magnitude
_DIVERGING = "coolwarm"


class ColourBar(NamedTuple):
    colours: ScalarMappable
    ends: Window
    caption: str = ""
    clear: Window | None = None
    """The values that are not drawn."""


@record
class Anatomy:
    """Opaque: in grey or the image's own colours, unless there is a colour map."""

    window: Window
    cmap: Colormap | None = None

    @property
    def bar(self) -> ColourBar | None:
        return ColourBar(ScalarMappable(Normalize(*self.window), self.cmap), self.window) if self.cmap else None

    def brightness(self, cut: Array) -> Array:
        """From 0 to 1."""
        low, high = self.window
        return np.asarray(np.nan_to_num(np.clip((cut - low) / (high - low), 0, 1)))

    def paint(self, cut: Array) -> Array:
        """As RGB."""
        if self.cmap is None:
            return self.brightness(cut) * np.ones(3)
        return np.where(np.isnan(cut), 0, self.cmap(self.brightness(cut)[..., 0])[..., :3])


@record
class Wash:
    bar: ColourBar
    opacity: float

    def paint(self, cut: Array) -> Array:
        """As RGBA."""
        values = cut[..., 0]
        colours = np.asarray(self.bar.colours.to_rgba(np.clip(values, *self.bar.ends)))
        is_clear = np.isnan(values) | (values == 0)
        if self.bar.clear:
            is_clear |= (self.bar.clear.low < values) & (values < self.bar.clear.high)
        colours[is_clear] = 0
        return colours


@record
class Labels:
    bar = None

    def paint(self, cut: Array) -> Array:
        """As RGBA."""
        labels, places = np.unique(np.nan_to_num(cut[..., 0]), return_inverse=True)
        table = np.array([(*label_color(int(label)), 255) if label else (0, 0, 0, 0) for label in labels]) / 255
        return np.asarray(table[places.reshape(cut.shape[:2])])


Palette: TypeAlias = Anatomy | Wash | Labels


def finite_values(arrays: Sequence[Array]) -> Array:
    return np.concatenate([values[np.isfinite(values)] for values in arrays])


def anatomy_window(cuts: Sequence[Array]) -> Window:
    """Without the extreme values."""
    values = finite_values(cuts)
    low, high = np.percentile(values, _ANATOMY_PERCENTILES) if values.size else (0, 0)
    if values.size and low == high:
        low, high = values.min(), values.max()
    if low == high:
        low, high = high - abs(high), high + (high == 0)
    return Window(low, high)


def wash_for(values: Array, quantity: Quantity, style: Style) -> Wash:
    """`values` are the image's finite ones."""
    magnitudes = np.abs(values[values != 0], dtype=np.float64)
    top = float(np.percentile(magnitudes, quantity.top_percentile)) if magnitudes.size else 1.0
    is_signed = quantity.is_signed
    if is_signed is None:  # a cubic kernel leaves small negative values in any map
        is_signed = bool(values.min(initial=0) < -_NEAR_ZERO * top)
    if is_signed:
        ends, clear = _about_zero(style.window or Window(-top, top))
        reach = max(-ends.low, ends.high)
        colours = ScalarMappable(Normalize(-reach, reach), style.cmap or colormaps[_DIVERGING])
    else:
        ends = style.window or Window(0, top)
        clear = Window(-np.inf, ends.low if style.window else _NEAR_ZERO * top)
        colours = ScalarMappable(Normalize(*ends), style.cmap or colormaps[quantity.cmap])
    return Wash(ColourBar(colours, ends, quantity.caption, clear), quantity.opacity)


def _about_zero(window: Window) -> tuple[Window, Window]:
    """The ends of a signed map's colour bar, and the values that stay clear."""
    low, high = window
    if low >= 0:  # a threshold, for both tails
        return Window(-high, high), Window(-low, low)
    if high <= 0:
        return window, Window(high, np.inf)
    return window, Window(_NEAR_ZERO * low, _NEAR_ZERO * high)
