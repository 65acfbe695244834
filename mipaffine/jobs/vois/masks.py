"""VOIs to label images and back."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, overload

import numpy as np

from mipaffine._support.choices import FillRule
from mipaffine._support.keywords import suggesting
from mipaffine._support.types import Array
from mipaffine.errors import OptionError, option
from mipaffine.formats.images.arrays import Tensor, as_image, is_array
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.nifti.writer import to_object
from mipaffine.formats.images.registry import ImageLike, open_image
from mipaffine.jobs.vois.filling import Filling
from mipaffine.jobs.vois.io import as_list, image_under
from mipaffine.voi import trace
from mipaffine.voi.label_colors import label_color
from mipaffine.voi.model import Voi

if TYPE_CHECKING:
    from nibabel.nifti1 import Nifti1Image

_MOST_DIRECT_LABELS = 2**16  # below this, a label is its own index


@overload
def voi_mask(
    voi: Voi | Iterable[Voi],
    image: ImageLike,
    *,
    roi: str | Sequence[str] | None = None,
    fill_gaps: bool = False,
    fill_rule: FillRule | None = "even-odd",
    fractions: bool = False,
    mipav_flip: bool = True,
    series: int | str | None = None,
) -> Nifti1Image: ...
@overload
def voi_mask(
    voi: Voi | Iterable[Voi],
    image: Array | Tensor,
    *,
    roi: str | Sequence[str] | None = None,
    fill_gaps: bool = False,
    fill_rule: FillRule | None = "even-odd",
    fractions: bool = False,
    mipav_flip: bool = True,
    series: int | str | None = None,
) -> Array: ...
@suggesting
def voi_mask(
    voi: Voi | Iterable[Voi],
    image: ImageLike | Tensor,
    *,
    roi: str | Sequence[str] | None = None,
    fill_gaps: bool = False,
    fill_rule: FillRule | None = "even-odd",
    fractions: bool = False,
    mipav_flip: bool = True,
    series: int | str | None = None,
) -> Nifti1Image | Array:
    """Fill VOIs on an image's grid.

    A voxel is inside if its centre is, and a contour inside another is a hole. Contours at an angle to the slices fill
    the solid that their stack bounds. Points and open curves mark the voxels that they pass through.

    Parameters
    ----------
    voi : Voi or iterable of Voi
        What to fill.
    image : path, nibabel image, SimpleITK image or array
        Only its grid is used. An array has voxels of 1 mm, with the first at the origin.
    roi : str or sequence of str, optional
        Keep only these names, or those that match a pattern such as `"PTV*"`.
    fill_gaps : bool
        Interpolate shapes between the planes that were drawn.
    fill_rule : {"even-odd", "mipav"}
        With "mipav", holes are filled and voxels are tested where MIPAV tests them.
    fractions : bool
        Give the exact fraction of each voxel that the contours enclose, as float32, in place of labels. Several VOIs
        get a volume each, along the fourth axis.
    mipav_flip : bool
        Set it to False for files from a MIPAV whose preference FlipNIFTIRead is off.
    series : int or str, optional
        The number, UID or description of a series in a DICOM folder. By default, the one that an RTSTRUCT names.

    Returns
    -------
    nibabel.Nifti1Image or ndarray
        0 outside, and 1, 2, ... for the VOIs in order, later ones on top. A VOI named `label_N` gets N.
        An array gives an array.

    Examples
    --------
    In the `examples` folder:

    >>> import numpy as np
    >>> import mipaffine as ma
    >>> labels = ma.voi_mask(ma.load_vois("ct/rs.dcm", "ct"), "ct")
    >>> np.unique(labels.dataobj).tolist()
    [0, 1, 2]
    >>> strip = ma.Voi([ma.Curve([[0, -0.5], [2.25, -0.5], [2.25, 0.5], [0, 0.5]])])
    >>> ma.voi_mask(strip, np.zeros((4, 1)), fractions=True).ravel().tolist()
    [0.5, 1.0, 0.75, 0.0]
    """
    filling = Filling(fill_gaps=fill_gaps, fill_rule=fill_rule, fractions=fractions, mipav_flip=mipav_flip)
    patterns = [roi] if isinstance(roi, str) else roi
    vois = chosen_vois(as_list(voi), patterns or (), "the VOIs")
    mask = filling.mask(vois, image_under(vois, image, series))
    return mask.stored() if is_array(image) else to_object(mask)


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
def trace_mask(mask: ImageLike | Tensor, label: int | None = None) -> list[Voi]:
    """Outline each label of a mask along its voxels' edges, slice by slice.

    Parameters
    ----------
    mask : path, nibabel image, SimpleITK image or array
        One volume of whole numbers. An array has voxels of 1 mm, with the first at the origin.
    label : int, optional
        Trace only this value.

    Returns
    -------
    list of Voi
        One named `label_N` for each nonzero value N, in order of value. A position in the list is not a label.
        The colour follows from N.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> (marker,) = ma.trace_mask("atlas.nii.gz", label=7)
    >>> marker.name, marker.centroid.round().tolist()
    ('label_7', [-36.0, 28.0, 26.0])
    """
    from scipy import ndimage

    image = open_image(as_image(mask))
    values, indices = _numbered(_labels_of(image))
    step = trace.slice_step(image.grid)
    vois: list[Voi] = []
    for index, reversed_box in enumerate(ndimage.find_objects(indices.T)):  # transposed, to run in memory order
        value = int(values[index])
        if reversed_box and label in (None, value):
            box = reversed_box[::-1]
            curves = trace.traced(indices[box] == index + 1, box, image.grid)
            vois.append(Voi(curves, f"label_{value}", label_color(value), slice_step=step))
    if label is not None and not vois:
        raise OptionError(f"{image.name}: it has no label {label!r}. Leave out {option('label')} to trace them all.")
    return vois


def _labels_of(image: Image) -> Array:
    if image.volume_count > 1 or image.dtype.kind not in "iuf":
        raise OptionError(f"{image.name}: a mask is one volume of whole numbers. Give a 2D or 3D label image.")
    (stored,) = image.volumes()
    labels = image.scaling.apply(stored)
    if labels.dtype.kind == "f" and not ((labels == np.round(labels)) & np.isfinite(labels)).all():
        raise OptionError(f"{image.name}: a mask holds whole numbers, and this image does not. Threshold it first.")
    return labels


def _numbered(labels: Array) -> tuple[Array, Array]:
    """Rising values, and each voxel's place among them, counted from 1. The background stays 0."""
    if labels.min() >= 0 and labels.max() < _MOST_DIRECT_LABELS:
        return np.arange(1, _MOST_DIRECT_LABELS), labels.astype(np.uint16) if labels.dtype.kind == "f" else labels
    values = np.unique(labels[labels != 0])
    return values, np.where(labels != 0, np.searchsorted(values, labels) + 1, 0)
