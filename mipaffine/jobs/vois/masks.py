"""VOIs to label images and back."""

from __future__ import annotations

import colorsys
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from mipaffine._support.choices import FillRule, choice
from mipaffine._support.keywords import suggesting
from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array, Box
from mipaffine.errors import OptionError, option, warn
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.nifti.writer import to_object
from mipaffine.formats.images.registry import ImageLike, open_image
from mipaffine.formats.images.results import mask_on
from mipaffine.geometry.boxes import boxes, slab_shape
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.jobs.vois.io import as_list, drawn_image, placed_on
from mipaffine.voi import fill, trace
from mipaffine.voi.model import Voi
from mipaffine.voi.slices import report_outside

if TYPE_CHECKING:
    from nibabel.nifti1 import Nifti1Image

Filler: TypeAlias = Callable[[Voi], list[tuple[Box, Array]]]

_LABEL_NAME = re.compile(r"label_(-?[1-9][0-9]{0,19})")
_MIPAV_TESTS_AT = 0.49  # voxels beyond each centre
_CACHED_VOXELS = 2**17
_GOLDEN_TURN = (3 - math.sqrt(5)) / 2


@suggesting
def voi_mask(
    voi: Voi | Iterable[Voi],
    image: ImageLike,
    *,
    roi: str | Sequence[str] | None = None,
    fill_gaps: bool = False,
    fill_rule: FillRule | None = "even-odd",
    mipav_flip: bool = True,
    series: int | str | None = None,
) -> Nifti1Image:
    """Fill VOIs on an image's grid.

    A voxel is inside if its centre is, and a contour inside another is a hole. Contours at an angle to the slices fill
    the solid that their stack bounds. Points and open curves mark the voxels that they pass through.

    Parameters
    ----------
    voi : Voi or iterable of Voi
        What to fill.
    image : path, nibabel image or SimpleITK image
        Only its grid is used.
    roi : str or sequence of str, optional
        Keep only these names, or those that match a pattern such as `"PTV*"`.
    fill_gaps : bool
        Interpolate shapes between the planes that were drawn.
    fill_rule : {"even-odd", "mipav"}
        With "mipav", holes are filled and voxels are tested where MIPAV tests them.
    mipav_flip : bool
        Set it to False for files from a MIPAV whose preference FlipNIFTIRead is off.
    series : int or str, optional
        The number, UID or description of a series in a DICOM folder. By default, the one that an RTSTRUCT names.

    Returns
    -------
    nibabel.Nifti1Image
        0 outside, and 1, 2, ... for the VOIs in order, later ones on top. A VOI named `label_N` gets N.

    Examples
    --------
    In the `examples` folder:

    >>> import numpy as np
    >>> import mipaffine as ma
    >>> labels = ma.voi_mask(ma.load_vois("ct/rs.dcm", "ct"), "ct")
    >>> np.unique(labels.dataobj).tolist()
    [0, 1, 2]
    """
    vois = chosen_vois(as_list(voi), [roi] if isinstance(roi, str) else roi or (), "the VOIs")
    header = drawn_image(image, series, vois) or open_image(image)
    return to_object(mask_image(vois, header, label_values(vois), filler(header, fill_gaps, fill_rule, mipav_flip)))


def chosen_vois(vois: list[Voi], patterns: Sequence[str], source: object) -> list[Voi]:
    """In their own order. A name is taken as it is before it is taken as a pattern, in any letter case."""
    names: set[str] = set()
    for pattern in patterns:
        found = (
            [voi.name for voi in vois if voi.name == pattern]
            or [voi.name for voi in vois if voi.name.casefold() == pattern.casefold()]
            or [voi.name for voi in vois if fnmatchcase(voi.name.casefold(), pattern.casefold())]
        )
        if not found:
            known = ", ".join(repr(voi.name) for voi in vois[:100])
            raise OptionError(f"{source}: no ROI is named {pattern!r}. Choose from: {known}.")
        names.update(found)
    return [voi for voi in vois if voi.name in names or not patterns]


@suggesting
def trace_mask(mask: ImageLike, label: int | None = None) -> list[Voi]:
    """Outline each label of a mask along its voxels' edges, slice by slice.

    Parameters
    ----------
    mask : path, nibabel image or SimpleITK image
        One volume of whole numbers.
    label : int, optional
        Trace only this value.

    Returns
    -------
    list of Voi
        One named `label_N` for each nonzero value N, in order of value. A position in the list is not a label.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> (marker,) = ma.trace_mask("atlas.nii.gz", label=7)
    >>> marker.name, marker.centroid.round().tolist()
    ('label_7', [-36.0, 28.0, 26.0])
    """
    from scipy import ndimage

    image = open_image(mask)
    if image.volume_count > 1 or image.dtype.kind not in "iuf":
        raise OptionError(f"{image.name}: a mask is one volume of whole numbers. Give a 2D or 3D label image.")
    (stored,) = image.volumes()
    labels = image.scaling.apply(stored)
    if labels.dtype.kind == "f" and not ((labels == np.round(labels)) & np.isfinite(labels)).all():
        raise OptionError(f"{image.name}: a mask holds whole numbers, and this image does not. Threshold it first.")
    if labels.min() >= 0 and labels.max() < 2**16:
        values = np.arange(1, 2**16)
        indices = labels if labels.dtype.kind != "f" else labels.astype(np.uint16)
    else:
        values = np.unique(labels[labels != 0])
        indices = np.where(labels != 0, np.searchsorted(values, labels) + 1, 0)
    vois: list[Voi] = []
    for index, box in enumerate(ndimage.find_objects(indices.T)):  # transposed, to run in memory order
        if box and label in (None, values[index]):
            curves = trace.traced(indices[box[::-1]] == index + 1, box[::-1], image.grid)
            name = f"label_{int(values[index])}"
            vois.append(Voi(curves, name, _distinct_color(len(vois)), slice_step=trace.slice_step(image.grid)))
    if label is not None and not vois:
        raise OptionError(f"{image.name}: it has no label {label!r}. Leave out {option('label')} to trace them all.")
    return vois


def filler(image: Image, fill_gaps: bool, rule: FillRule | None, mipav_flip: bool) -> Filler:
    if choice("fill rule", rule, FillRule) == "even-odd":
        return partial(fill.filled, grid=image.grid, fill_gaps=fill_gaps)
    shift = image.mipav_frame(mipav_flip).to_voxels().inv().apply_vectors([_MIPAV_TESTS_AT, _MIPAV_TESTS_AT, 0])
    grid = image.grid.moved(TransMatrix.from_params(translate=shift))
    return partial(fill.filled, grid=grid, fill_gaps=fill_gaps, holes=False)


def mask_image(vois: Sequence[Voi], image: Image, values: Sequence[int], fill_voi: Filler) -> Image:
    dtype = np.result_type(*(np.min_scalar_type(value) for value in (min(values, default=0), max(values, default=0))))
    require_memory(2 * math.prod(image.grid.shape) * dtype.itemsize, f"{image.name}: a mask", "Choose a coarser grid.")
    report_outside(vois, image.grid, "the mask holds only what is inside")

    def volumes() -> Iterator[Array]:
        labels = np.zeros(image.grid.shape, dtype, order="F")
        overlapping = []
        for value, voi in zip(values, vois, strict=True):
            regions = [(labels[box], inside) for box, inside in fill_voi(placed_on(voi, image))]
            marks = [fill.touched(curve, image.grid) for curve in voi.curves if curve.kind != "contour"]
            if not any(inside.any() for _, inside in regions) and not any(len(mark[0]) for mark in marks):
                warn(f"VOI {voi.name!r} covers no voxel centre of {image.name}, so the mask does not show it.")
            if sum(_painted(part, inside, value) for part, inside in regions):
                overlapping.append(repr(voi.name))
            for mark in marks:
                labels[mark] = value
        if overlapping:
            warn(f"these VOIs cover parts of earlier ones, and take those voxels: {', '.join(overlapping)}.")
        yield labels

    return mask_on(image, volumes, dtype)


def _painted(labels: Array, inside: Array, value: int) -> bool:
    """Whether it covered another label. In pieces that stay in the cache, and by arithmetic, which vectorises."""
    covers = False
    for box in boxes(labels.shape, slab_shape(labels.shape, _CACHED_VOXELS)):
        part = labels[box]
        chosen = inside[box].view(np.uint8).astype(labels.dtype, copy=False)
        under = part * chosen
        covers = covers or bool(((under != 0) & (under != value)).any())
        part += chosen * labels.dtype.type(value) - under
    return covers


def label_values(vois: Sequence[Voi]) -> list[int]:
    named = [int(match[1]) for voi in vois if (match := _LABEL_NAME.fullmatch(voi.name))]
    fits = named and ((min(named) > 0 and max(named) < 2**64) or max(map(abs, named)) < 2**31)
    return named if fits and len(set(named)) == len(vois) else list(range(1, len(vois) + 1))


def _distinct_color(index: int) -> tuple[int, int, int]:
    red, green, blue = (round(255 * share) for share in colorsys.hsv_to_rgb(index * _GOLDEN_TURN % 1, 0.9, 1))
    return red, green, blue
