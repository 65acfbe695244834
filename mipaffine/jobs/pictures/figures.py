"""Cut images along world planes, so that a picture does not depend on how the voxels are stored, and draw them."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, fontManager, get_font
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from scipy import ndimage

from mipaffine._support.types import Array, Floats
from mipaffine.errors import OptionError, option, warn
from mipaffine.formats.images.image import Image, read_region
from mipaffine.geometry.boxes import boxes
from mipaffine.geometry.factors import as_floats, homogeneous
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.motion import Motion
from mipaffine.sampling.engine import choose_engine
from mipaffine.sampling.kernels import LINEAR, NEAREST
from mipaffine.sampling.lattice import VoxelMap
from mipaffine.sampling.sampler import Sampler, channels
from mipaffine.sampling.windows import Footprints
from mipaffine.voi import fill
from mipaffine.voi.model import FARTHEST, Voi
from mipaffine.voi.slices import drawn_on

PIXELS = 384

_TILE = (128, 128, 1)
_PLANES = ((1, 2), (0, 2), (0, 1))  # by the axis that a view looks along: the world axes to its right and up
_FEW_LABELS = 32
_READ_WHOLE = 2**26  # bytes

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


@dataclass(frozen=True)
class Section:
    """A square plane. Its grid's first axis runs to the right, its second up, and its third is a voxel deep."""

    grid: Grid
    axes: tuple[int, int]
    """The world axes that those two follow."""
    values: Array
    """Of shape (right, up, colours); NaN outside the image."""
    under: Array | None = None


@dataclass(frozen=True)
class PictureRow:
    title: str
    sections: list[Section]
    vois: Sequence[Voi]


def rows_for(
    image: Image, title: str, vois: Sequence[Voi] = (), reference: Image | None = None, at: ArrayLike | None = None
) -> list[PictureRow]:
    """The image, and if there is a reference, the image over it."""
    planes = _planes(image.grid, _crossing(image.grid, vois, at))
    grids = [grid for grid, _ in planes]
    sections = [Section(*plane, values) for plane, values in zip(planes, _cut(image, grids), strict=True)]
    row = PictureRow(title, sections, [drawn_on(voi, image.grid) for voi in vois])
    if reference is None:
        return [row]
    if image.grid.ndim == reference.grid.ndim == 2:  # as in resampling, two parallel slices have no depth between them
        depth = reference.grid.affine.inv().apply(image.grid.center)[2]
        reference = replace(
            reference, grid=replace(reference.grid, affine=reference.grid.affine.translate(0, 0, depth))
        )
    laid_over = [replace(section, under=under) for section, under in zip(sections, _cut(reference, grids), strict=True)]
    return [row, PictureRow(f"{title} over {Path(reference.name).name}", laid_over, row.vois)]


def _crossing(grid: Grid, vois: Sequence[Voi], at: ArrayLike | None) -> Floats:
    if at is not None:
        point = as_floats(at, "at")
        if point.shape != (3,) or not np.abs(point).max() < FARTHEST:
            raise OptionError(f"{option('at')} takes three finite numbers, in world RAS mm; got {at!r}.")
        return point
    voi = next((voi for voi in vois if voi.curves), None)
    if voi is None:
        return grid.center
    return voi.centroid if voi.contours() else voi.curves[0].points[0]


def _planes(grid: Grid, crossing: Floats) -> list[tuple[Grid, tuple[int, int]]]:
    """Three upright ones, or a single slice's own."""
    normals = np.eye(3)
    if 1 in grid.shape:
        flat = 2 - grid.shape[::-1].index(1)
        normal = np.cross(*np.delete(np.asarray(grid.affine)[:3, :3], flat, axis=1).T)
        normals = normal[None] / np.linalg.norm(normal)
        crossing = grid.center
    planes = []
    corners = grid.corners(0.5)
    for normal in normals:
        axes = _PLANES[np.abs(normal).argmax()]
        right = np.eye(3)[axes[0]] - normal * normal[axes[0]]
        right /= np.linalg.norm(right)
        up = np.cross(normal, right) * np.sign(np.cross(normal, right)[axes[1]])
        step = np.ptp(corners if len(normals) > 1 else corners @ np.transpose([right, up]), axis=0).max() / PIXELS
        middle = grid.center + normal * ((crossing - grid.center) @ normal)
        depth = np.abs(normal @ np.asarray(grid.affine)[:3, :3]).max()
        affine = homogeneous(
            np.transpose([step * right, step * up, depth * normal]), middle - (right + up) * step * (PIXELS - 1) / 2
        )
        planes.append((Grid((PIXELS, PIXELS, 1), TransMatrix(affine)), axes))
    return planes


def _cut(image: Image, grids: list[Grid]) -> list[Array]:
    """Tile by tile, so that an image larger than memory can be looked at."""
    regions = image.regions if image.volume_bytes > _READ_WHOLE else None
    volume = np.empty((0, 0, 0)) if regions else next(image.volumes())
    is_labels = image.is_labels or (volume.dtype.kind in "iu" and len(np.unique(volume[::2, ::2, ::2])) <= _FEW_LABELS)
    sampler = Sampler(choose_engine(), NEAREST if is_labels else LINEAR)
    cuts = []
    for grid in grids:
        pull = np.asarray(image.grid.affine.inv() @ grid.affine)
        lattice = sampler.lattice_for(VoxelMap(pull), image.grid.shape, grid.shape)
        footprints = Footprints(pull[:3], image.grid.shape, np.ones(3))
        cut = np.full((*grid.shape, 3 if image.dtype.names else 1), np.nan, order="F")
        for tile in boxes(grid.shape, _TILE):
            if window := footprints.window(tile):
                stored = read_region(regions, 0, window, image.dtype) if regions else volume[window]
                values = image.scaling.apply(stored)
                part = lattice.between(window, tile)
                for colour, channel in enumerate(channels(np.abs(values) if values.dtype.kind == "c" else values)[:3]):
                    sampler.sample_at(part, channel, cut[..., colour][tile], np.array(np.nan))
        cuts.append(np.where(np.isfinite(cut), cut, np.nan)[:, :, 0])
    return cuts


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
