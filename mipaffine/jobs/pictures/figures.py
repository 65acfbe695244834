"""The drawing itself."""

import io
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, fontManager, get_font
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from mipaffine._support.types import Array
from mipaffine.errors import warn
from mipaffine.geometry.motion import Motion
from mipaffine.jobs.pictures.sections import PIXELS, PictureRow, Section
from mipaffine.voi import fill
from mipaffine.voi.model import Voi

Colour: TypeAlias = tuple[float, float, float]

_SIDES = (("L", "R"), ("P", "A"), ("I", "S"))
_VIEWS = {(1, 2): "sagittal", (0, 2): "coronal", (0, 1): "axial"}
_PANEL_INCHES = 3.0
_SQUARES = 8
_MOST_LEGEND_ENTRIES = 20
_MOST_POINTS_DRAWN = 5000
_MOST_MARKERS = 60  # volumes, from which on a plot has lines alone
_EDGE_SIGMA = 2.5  # pixels
_FLAT_SLOPE = 1e-6  # brightness per pixel, below which a picture has no edges
_WEAKEST_EDGE = 0.2  # as a share of the strongest


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Shows in a notebook without pyplot, which would keep every figure alive."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def draw_rows(rows: Sequence[PictureRow], overlay: str) -> Figure:
    columns = max(len(row.sections) for row in rows)
    # Single slices stand side by side.
    layout = (len(rows), 1) if columns > 1 else (-(-len(rows) // 3), min(len(rows), 3))
    size = _PANEL_INCHES * columns * layout[1] + 0.2, (_PANEL_INCHES + 0.55) * layout[0]
    figure = _Figure(figsize=size, dpi=110, layout="constrained")
    for row, band in zip(rows, figure.subfigures(*layout, squeeze=False).flat, strict=False):
        _show_plainly(band.suptitle(row.title, fontsize=11))
        shown = _brightness([section.values for section in row.sections])
        beneath = _brightness([section.under for section in row.sections if section.under is not None])
        panels = band.subplots(1, len(row.sections), squeeze=False)[0]
        for index, (axes, section) in enumerate(zip(panels, row.sections, strict=True)):
            _draw_image(axes, shown[index], beneath[index] if beneath else None, overlay)
            for number, voi in enumerate(row.vois):
                _draw_voi(axes, section, voi, _color(voi, number))
            _label(axes, section)
        _draw_legend(panels[0], row.vois)
    return figure


def draw_motion(motion: Motion) -> Figure:
    figure = _Figure(figsize=(8, 6), dpi=110, layout="constrained")
    shifts, turns, displacement = figure.subplots(3, 1, sharex=True)
    marker = "." if len(motion.translations) < _MOST_MARKERS else None
    shifts.plot(
        motion.translations, label=["x (to the right)", "y (forwards)", "z (upwards)"], marker=marker, linewidth=1.2
    )
    turns.plot(np.degrees(motion.rotations), label=["about x", "about y", "about z"], marker=marker, linewidth=1.2)
    displacement.plot(motion.framewise_displacement, color="black", marker=marker, linewidth=1.2)
    for axes, name in ((shifts, "translation (mm)"), (turns, "rotation (degrees)")):
        axes.set_ylabel(name)
        axes.legend(fontsize=8, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    displacement.set(ylabel="framewise\ndisplacement (mm)", xlabel="volume", ylim=(0, None))
    displacement.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _brightness(cuts: list[Array]) -> list[Array]:
    """As rows of RGB from 0 to 1, in one window that leaves out the extreme values."""
    values = np.concatenate([np.empty(0), *(cut[~np.isnan(cut)] for cut in cuts)])
    low, high = np.percentile(values, [0.5, 99.8]) if values.size else (0, 0)
    if values.size and low == high:
        low, high = values.min(), values.max()
    if low == high:
        low, high = high - abs(high), high + (high == 0)
    return [np.nan_to_num(np.clip((cut - low) / (high - low), 0, 1)).transpose(1, 0, 2) * np.ones(3) for cut in cuts]


def _draw_image(axes: Axes, image: Array, under: Array | None, overlay: str) -> None:
    shown = image if under is None else under
    if under is not None and overlay == "checkerboard":
        squares = np.indices((PIXELS, PIXELS)) * _SQUARES // PIXELS
        shown = np.where(squares.sum(axis=0)[..., None] % 2, under, image * [1, 0.85, 0.6])
    axes.imshow(shown, origin="lower")
    if under is not None and overlay == "edges":
        grey = image.mean(axis=2)
        slope = ndimage.gaussian_gradient_magnitude(grey, _EDGE_SIGMA)
        bend = ndimage.gaussian_laplace(grey, _EDGE_SIGMA)
        if slope.max() > _FLAT_SLOPE:
            at_edges = np.ma.masked_where(slope < _WEAKEST_EDGE * slope.max(), bend)
            axes.contour(at_edges, [0], colors="#ff5030", linewidths=0.8)


def _draw_voi(axes: Axes, section: Section, voi: Voi, color: Colour) -> None:
    """Where the plane cuts the VOI's solid. Points and open curves are faint where they lie off the plane."""
    inside = np.zeros(section.grid.shape, bool)
    for box, part in fill.filled(voi, section.grid):
        inside[box] |= part
    if inside.any():
        pixels = np.arange(-1, PIXELS + 1)
        axes.contour(pixels, pixels, np.pad(inside[:, :, 0].T, 1), [0.5], colors=[color], linewidths=1.2)
    to_pixels = section.grid.affine.inv()
    for curve in voi.curves:
        if curve.kind not in ("contour", "point"):
            axes.plot(*to_pixels.apply(curve.points).T[:2], color=color, linewidth=1, alpha=0.6)
    if vertices := [curve.points for curve in voi.curves if curve.kind != "contour"]:
        points = to_pixels.apply(np.concatenate(vertices))
        x, y, depth = points[np.argsort(-np.abs(points[:, 2]))[-_MOST_POINTS_DRAWN:]].T
        axes.scatter(x, y, s=28, marker="+", color=[(*color, 1 if abs(z) <= 1 else 0.35) for z in depth])


def _label(axes: Axes, section: Section) -> None:
    (left, right), (bottom, top) = (_SIDES[axis] for axis in section.axes)
    for letter, x, y in ((left, 0.04, 0.5), (right, 0.96, 0.5), (bottom, 0.5, 0.04), (top, 0.5, 0.955)):
        backing = {"facecolor": "black", "alpha": 0.5, "linewidth": 0, "pad": 1}
        axes.text(
            x,
            y,
            letter,
            color="yellow",
            weight="bold",
            ha="center",
            va="center",
            transform=axes.transAxes,
            bbox=backing,
        )
    across = 3 - sum(section.axes)
    width = PIXELS * section.grid.spacing[0]
    place = round(float(section.grid.center[across]), 3 - int(np.log10(width) // 1)) + 0.0
    axes.set_xlabel(f"{_VIEWS[section.axes]}, {'xyz'[across]} = {place:g} mm; {width:.3g} mm wide", fontsize=8)
    axes.set(xticks=[], yticks=[], xlim=(-0.5, PIXELS - 0.5), ylim=(-0.5, PIXELS - 0.5))


def _color(voi: Voi, number: int) -> Colour:
    red, green, blue = (value / 255 for value in voi.color) if voi.color else colormaps["Set1"](number % 8)[:3]
    return red, green, blue


def _draw_legend(axes: Axes, vois: Sequence[Voi]) -> None:
    named = [(Line2D([], [], color=_color(voi, n)), voi.name[:24]) for n, voi in enumerate(vois) if voi.name]
    if 0 < len(named) <= _MOST_LEGEND_ENTRIES:
        legend = axes.legend(*zip(*named, strict=True), loc="upper left", fontsize=6, handlelength=1, framealpha=0.7)
        for text in legend.get_texts():
            _show_plainly(text)


def _show_plainly(text: Text) -> None:
    """Users' text: no formulas, no control characters, and any installed font for letters that ours lacks."""
    content = "".join(character if character.isprintable() else "?" for character in text.get_text())
    families = list(text.get_fontfamily())
    missing = _lacking(findfont(text.get_fontproperties()), content)
    for font in fontManager.ttflist:
        if not missing:
            break
        left = missing if "Last Resort" in font.name else _lacking(font.fname, missing)
        if left != missing:
            families.append(font.name)
            missing = left
    if missing:
        warn(f"no installed font has {missing[:20]!r}, so the picture shows boxes for it. Install one that does.")
    text.set(text=content, parse_math=False, fontfamily=families)


def _lacking(font: str, characters: str) -> str:
    try:
        has = get_font(font).get_char_index
    except (OSError, RuntimeError):
        return characters
    return "".join(character for character in characters if not has(ord(character)))
