"""Choose what each row of a picture shows: its planes, and its colours."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.records import record
from mipaffine._support.types import Array, Floats
from mipaffine.errors import OptionError, option
from mipaffine.formats.images.image import Image
from mipaffine.geometry.factors import as_floats
from mipaffine.geometry.grid import Grid
from mipaffine.jobs.pictures.palettes import Anatomy, Labels, Palette, anatomy_window, finite_values, wash_for
from mipaffine.jobs.pictures.planes import FirstVolume, Plane, planes_through
from mipaffine.jobs.pictures.quantities import Quantity, quantity_of
from mipaffine.jobs.pictures.style import Style
from mipaffine.voi.model import FARTHEST, Voi
from mipaffine.voi.slices import drawn_on

_PEAK = 0.9  # of the largest magnitude
_UNSTYLED = Style()


@record
class Section:
    plane: Plane
    values: Array
    """Of shape (right, up, colours); NaN outside the image."""
    under: Array | None = None
    """The reference, in RGB."""


@record
class PictureRow:
    title: str
    sections: list[Section]
    palette: Palette
    vois: Sequence[Voi]


def rows_for(
    image: Image,
    title: str,
    vois: Sequence[Voi] = (),
    reference: Image | None = None,
    at: ArrayLike | None = None,
    style: Style = _UNSTYLED,
    *,
    made_from: Image | None = None,
) -> list[PictureRow]:
    """The image, and if there is a reference, the image over it.

    `made_from` is the image that it was resampled from, whose format may say more of what the values measure.
    """
    _check_colour_image(image, style)
    volume = FirstVolume(image)
    as_labels = _is_drawn_as_labels(image, volume, style)
    quantity = None if as_labels else _washed_quantity(made_from or image, style, is_laid_over=reference is not None)
    is_anatomy = not as_labels and quantity is None
    blend = quantity.is_continuous if quantity else is_anatomy

    crossing = _chosen_crossing(vois, at)
    if crossing is None:
        crossing = image.grid.center if is_anatomy else _point_of_interest(image.grid, volume.values(), as_labels)
    planes = planes_through(image.grid, crossing)
    cuts = volume.cut(planes, blend=blend)

    palette: Palette = Labels()
    if quantity:
        whole = volume.values()  # so that the colour bar does not depend on where the views cross
        palette = wash_for(finite_values([whole] if whole.size else cuts), quantity, style)
    elif is_anatomy:
        palette = Anatomy(style.window or anatomy_window(cuts), style.cmap)
    row = PictureRow(title, list(map(Section, planes, cuts)), palette, [drawn_on(voi, image.grid) for voi in vois])
    if reference is None:
        return [row]

    if not is_anatomy and 1 not in (*image.grid.shape, *reference.grid.shape):  # a dose covers only part of its CT
        planes = planes_through(reference.grid, crossing)
        cuts = volume.cut(planes, blend=blend)
    sections = list(map(Section, planes, cuts, _backgrounds(reference, image.grid, planes)))
    return [row, replace(row, title=f"{title} over {Path(reference.name).name}", sections=sections)]


def _check_colour_image(image: Image, style: Style) -> None:
    if image.dtype.names and (style.cmap or style.overlay in ("wash", "labels")):
        asked = option("cmap") if style.cmap else option("overlay", style.overlay)
        raise OptionError(f"{image.name}: it is an RGB image, which has its own colours. Leave out {asked}.")


def _is_drawn_as_labels(image: Image, volume: FirstVolume, style: Style) -> bool:
    if style.overlay != "labels" and not (style.overlay == "auto" and image.is_labels and not image.dtype.names):
        return False
    values = volume.values()
    if values.dtype.kind == "f" and not np.array_equal(values, np.round(values), equal_nan=True):
        if style.overlay == "auto":  # other tools keep the header of labels that they have blended
            return False
        raise OptionError(
            f"{image.name}: labels are whole numbers, and its values are not. Use {option('overlay', 'wash')}."
        )
    if style.window or style.cmap:
        raise OptionError(
            f"{image.name}: labels have their own colours. Leave out {option('window' if style.window else 'cmap')}, "
            f"or draw them as values with {option('overlay', 'wash')}."
        )
    return True


def _washed_quantity(image: Image, style: Style, *, is_laid_over: bool) -> Quantity | None:
    """None unless the image is drawn as a wash."""
    if style.overlay not in ("auto", "wash") or image.dtype.names:
        return None
    is_asked_for = style.overlay == "wash" or (style.cmap is not None and is_laid_over)
    return quantity_of(image) or (Quantity() if is_asked_for else None)


def _chosen_crossing(vois: Sequence[Voi], at: ArrayLike | None) -> Floats | None:
    if at is not None:
        point = as_floats(at, "at")
        if point.shape != (3,) or not np.abs(point).max() < FARTHEST:
            raise OptionError(f"{option('at')} takes three finite numbers, in world RAS mm; got {at!r}.")
        return point
    voi = next((voi for voi in vois if voi.curves), None)
    if voi is None:
        return None
    return voi.centroid if voi.contours() else voi.curves[0].points[0]


def _point_of_interest(grid: Grid, values: Array, as_labels: bool) -> Floats:
    """A voxel amid the labels or the peak, either of which the planes through the centre may miss."""
    magnitudes = np.nan_to_num(np.abs(values, dtype=np.result_type(values, np.float32)), posinf=0)
    marked = magnitudes > (0 if as_labels else _PEAK * magnitudes.max(initial=0))
    if not marked.any():
        return grid.center
    voxel = []
    for _ in range(3):  # the median slice, its median row, and that row's median voxel
        running_count = np.cumsum(marked.sum(axis=tuple(range(1, marked.ndim))))
        voxel.append(np.searchsorted(running_count, running_count[-1] / 2))
        marked = marked[voxel[-1]]
    return grid.affine.apply(voxel)


def _backgrounds(reference: Image, grid: Grid, planes: Sequence[Plane]) -> list[Array]:
    """For an image on `grid`."""
    if grid.ndim == reference.grid.ndim == 2:  # as in resampling, two parallel slices have no depth between them
        depth = reference.grid.affine.inv().apply(grid.center)[2]
        level = reference.grid.affine.translate(0, 0, depth)
        reference = replace(reference, grid=replace(reference.grid, affine=level))
    cuts = FirstVolume(reference).cut(planes)
    grey = Anatomy(anatomy_window(cuts))
    return [grey.paint(cut) for cut in cuts]
