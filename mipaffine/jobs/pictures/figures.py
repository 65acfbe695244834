"""Draw the rows of a picture, and plots of head motion."""

import io
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, fontManager, get_font
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from mipaffine._support.types import Array
from mipaffine.errors import warn
from mipaffine.geometry.motion import Motion
from mipaffine.jobs.pictures import Overlay
from mipaffine.jobs.pictures.palettes import Anatomy, ColourBar, Labels, Palette, Wash, finite_values
from mipaffine.jobs.pictures.planes import PIXELS, Plane
from mipaffine.jobs.pictures.rows import PictureRow, Section
from mipaffine.voi import fill
from mipaffine.voi.label_colors import label_color
from mipaffine.voi.model import Voi

Colour: TypeAlias = tuple[float, float, float]

_SIDES = (("L", "R"), ("P", "A"), ("I", "S"))
_VIEWS = {(1, 2): "sagittal", (0, 2): "coronal", (0, 1): "axial"}
_PANEL_INCHES = 3.0
_KEY_INCHES = 0.8  # for a colour bar, or a list of labels
_SQUARES = 8
_MOST_LEGEND_ENTRIES = 20
_MOST_POINTS_DRAWN = 5000
_MOST_MARKERS = 60  # volumes, from which on a plot has lines alone
_EDGE_SIGMA = 2.5  # pixels
_FLAT_SLOPE = 1e-6  # brightness per pixel, below which a picture has no edges
_WEAKEST_EDGE = 0.2  # as a share of the strongest
_LABEL_OPACITY = 0.35  # within their opaque borders


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Shows in a notebook without pyplot, which would keep every figure alive."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def draw_rows(rows: Sequence[PictureRow], overlay: Overlay = "auto") -> Figure:
    """`overlay` is for anatomy over a reference. The other rows have their way of drawing in their palettes."""
    columns = max(len(row.sections) for row in rows)
    # Single slices stand side by side.
    layout = (len(rows), 1) if columns > 1 else (-(-len(rows) // 3), min(len(rows), 3))
    has_keys = any(row.palette.bar or isinstance(row.palette, Labels) for row in rows)
    row_inches = _PANEL_INCHES * columns + (_KEY_INCHES if has_keys else 0)
    size = row_inches * layout[1] + 0.2, (_PANEL_INCHES + 0.55) * layout[0]
    figure = _Figure(figsize=size, dpi=110, layout="constrained")
    for row, band in zip(rows, figure.subfigures(*layout, squeeze=False).flat, strict=False):
        _show_plainly(band.suptitle(row.title, fontsize=11))
        panels = band.subplots(1, len(row.sections), squeeze=False)[0]
        for axes, section in zip(panels, row.sections, strict=True):
            _draw_section(axes, section, row.palette, overlay)
            for number, voi in enumerate(row.vois):
                _draw_voi(axes, section.plane, voi, _color(voi, number))
            if not isinstance(row.palette, Anatomy):
                _edge_in_black(axes)
            _label(axes, section.plane)
        _draw_legend(panels[0], row.vois)
        if row.palette.bar:
            _draw_colour_bar(panels[-1], row.palette.bar)
        elif isinstance(row.palette, Labels):
            _list_labels(panels[-1], row.sections)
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


def _draw_section(axes: Axes, section: Section, palette: Palette, overlay: Overlay) -> None:
    colours = palette.paint(section.values)
    if not isinstance(palette, Anatomy):
        # Smoothing would make colours that stand for no label, or for another value.
        _show(axes, _laid_over(section, colours, palette), interpolation="nearest")
    elif section.under is None:
        _show(axes, colours)
    elif overlay == "checkerboard":
        squares = np.indices((PIXELS, PIXELS)) * _SQUARES // PIXELS
        tinted = colours if palette.cmap else colours * [1, 0.85, 0.6]
        _show(axes, np.where(squares.sum(axis=0)[..., None] % 2, section.under, tinted))
    else:
        _show(axes, section.under)
        _draw_edges(axes, palette.brightness(section.values).mean(axis=2).T)


def _show(axes: Axes, colours: Array, interpolation: str | None = None) -> None:
    axes.imshow(colours.transpose(1, 0, 2), origin="lower", interpolation=interpolation)


def _laid_over(section: Section, rgba: Array, palette: Wash | Labels) -> Array:
    """Over the reference, which shows through, or else on black."""
    colours, cover = np.split(rgba, [3], axis=2)
    if section.under is None:
        return np.asarray(colours * cover)
    if isinstance(palette, Labels):
        is_border = ndimage.morphological_gradient(np.nan_to_num(section.values), size=(3, 3, 1)) > 0
        cover = cover * np.where(is_border, 1, _LABEL_OPACITY)
    else:
        cover = cover * palette.opacity
    return np.asarray(colours * cover + section.under * (1 - cover))


def _draw_edges(axes: Axes, grey: Array) -> None:
    slope = ndimage.gaussian_gradient_magnitude(grey, _EDGE_SIGMA)
    bend = ndimage.gaussian_laplace(grey, _EDGE_SIGMA)
    if slope.max() > _FLAT_SLOPE:
        at_edges = np.ma.masked_where(slope < _WEAKEST_EDGE * slope.max(), bend)
        axes.contour(at_edges, [0], colors="#ff5030", linewidths=0.8)


def _draw_colour_bar(beside: Axes, bar: ColourBar) -> None:
    """The values that are not drawn are black on it."""
    axes = beside.inset_axes((1.04, 0, 0.05, 1))
    beside.figure.colorbar(bar.colours, cax=axes)
    if bar.clear:
        axes.axhspan(*np.clip(bar.clear, *bar.ends), color="black", linewidth=0)
    axes.set_ylim(*bar.ends)
    axes.tick_params(labelsize=8)
    _show_plainly(axes.set_ylabel(bar.caption, fontsize=9))


def _list_labels(beside: Axes, sections: Sequence[Section]) -> None:
    """Those in view, if they are few."""
    labels = [int(label) for label in np.unique(finite_values([section.values for section in sections])) if label]
    if 0 < len(labels) <= _MOST_LEGEND_ENTRIES:
        patches = [Patch(color=_as_fractions(label_color(label)), label=str(label)) for label in labels]
        key = beside.inset_axes((1.02, 0, 0.05, 1))
        key.set_axis_off()
        key.legend(handles=patches, loc="upper left", fontsize=7, labelspacing=0.3, borderaxespad=0, frameon=False)


def _draw_voi(axes: Axes, plane: Plane, voi: Voi, color: Colour) -> None:
    """Where the plane cuts the VOI's solid. Points and open curves are faint where they lie off the plane."""
    inside = np.zeros(plane.grid.shape, bool)
    for box, part in fill.filled(voi, plane.grid):
        inside[box] |= part
    if inside.any():
        pixels = np.arange(-1, PIXELS + 1)
        axes.contour(pixels, pixels, np.pad(inside[:, :, 0].T, 1), [0.5], colors=[color], linewidths=1.2)
    to_pixels = plane.grid.affine.inv()
    for curve in voi.curves:
        if curve.kind not in ("contour", "point"):
            axes.plot(*to_pixels.apply(curve.points).T[:2], color=color, linewidth=1, alpha=0.6)
    if vertices := [curve.points for curve in voi.curves if curve.kind != "contour"]:
        points = to_pixels.apply(np.concatenate(vertices))
        x, y, depth = points[np.argsort(-np.abs(points[:, 2]))[-_MOST_POINTS_DRAWN:]].T
        axes.scatter(x, y, s=28, marker="+", color=[(*color, 1 if abs(z) <= 1 else 0.35) for z in depth])


def _edge_in_black(axes: Axes) -> None:
    """Or a red outline would be lost in a red wash."""
    for outline in (*axes.collections, *axes.lines):
        outline.set_path_effects([withStroke(linewidth=2.6, foreground="black")])


def _label(axes: Axes, plane: Plane) -> None:
    (left, right), (bottom, top) = (_SIDES[axis] for axis in plane.axes)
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
    across = 3 - sum(plane.axes)
    width = PIXELS * plane.grid.spacing[0]
    place = round(float(plane.grid.center[across]), 3 - int(np.log10(width) // 1)) + 0.0
    axes.set_xlabel(f"{_VIEWS[plane.axes]}, {'xyz'[across]} = {place:g} mm; {width:.3g} mm wide", fontsize=8)
    axes.set(xticks=[], yticks=[], xlim=(-0.5, PIXELS - 0.5), ylim=(-0.5, PIXELS - 0.5))


def _color(voi: Voi, number: int) -> Colour:
    return _as_fractions(voi.color) if voi.color else to_rgb(colormaps["Set1"](number % 8))


def _as_fractions(color: tuple[int, int, int]) -> Colour:
    red, green, blue = color
    return red / 255, green / 255, blue / 255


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
        warn(f"no installed font has {missing[:20]!r}, so the figure shows boxes for it. Install one that does.")
    text.set(text=content, parse_math=False, fontfamily=families)


def _lacking(font: str, characters: str) -> str:
    try:
        has = get_font(font).get_char_index
    except (OSError, RuntimeError):
        return characters
    return "".join(character for character in characters if not has(ord(character)))
