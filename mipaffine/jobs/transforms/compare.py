"""How far apart two transforms put an image."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.keywords import suggesting
from mipaffine._support.types import Floats
from mipaffine.errors import OptionError
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.registry import ImageLike, open_image
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix


class Displacement(NamedTuple):
    """In mm."""

    rms: float
    largest: float


@suggesting
def compare_transforms(
    first: ArrayLike, second: ArrayLike, image: ImageLike | None = None, *, mask: ImageLike | None = None
) -> Displacement:
    """Measure how far apart two matrices put the voxels of the moving image.

    Parameters
    ----------
    first, second : TransMatrix or array_like
        The transforms, in world RAS mm.
    image : path, nibabel image or SimpleITK image, optional
        The moving image. Every voxel's centre counts.
    mask : path, nibabel image or SimpleITK image, optional
        An image in the moving image's space. Only its nonzero voxels count.

    Returns
    -------
    Displacement
        The distance's `rms` and `largest` value, in mm.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> shift = ma.TransMatrix.from_params(translate=(3, 4, 0))
    >>> ma.compare_transforms(shift, ma.TransMatrix.identity(), "moving.nii.gz")
    Displacement(rms=5.0, largest=5.0)
    """
    where = image if mask is None else mask
    if where is None:
        raise OptionError("a displacement depends on where it is measured. Give image= or mask=.")
    region = open_image(where, header_only=mask is None)
    difference = np.subtract(TransMatrix(first).to_3d(), TransMatrix(second).to_3d())[:3]
    return _over_grid(difference, region.grid) if mask is None else _over_mask(difference, region)


def _over_grid(difference: Floats, grid: Grid) -> Displacement:
    """In closed form: the indices along an axis of n voxels have the variance (n² - 1) / 12."""
    step = (difference @ np.asarray(grid.affine))[:, :3]
    at_center = difference @ [*grid.center, 1]
    mean_square = at_center @ at_center + np.sum(step**2 * (np.square(grid.shape, dtype=float) - 1) / 12)
    largest = np.linalg.norm(grid.corners() @ difference[:, :3].T + difference[:, 3], axis=1).max()
    return Displacement(float(np.sqrt(mean_square)), float(largest))


def _over_mask(difference: Floats, mask: Image) -> Displacement:
    if mask.volume_count > 1 or mask.dtype.names:
        raise OptionError(f"{mask.name}: a mask is one volume of numbers. Give a 2D or 3D image.")
    (stored,) = mask.volumes()
    chosen = np.abs(mask.scaling.apply(stored)) > 0
    if not chosen.any():
        raise OptionError(f"{mask.name}: the mask has no nonzero voxel. Check the file.")
    step, offset = np.hsplit(difference @ np.asarray(mask.grid.affine), [3])
    total = largest = 0.0
    for k in np.flatnonzero(chosen.any(axis=(0, 1))):
        squares = np.sum((step[:, :2] @ np.nonzero(chosen[:, :, k]) + k * step[:, 2:] + offset) ** 2, axis=0)
        total += squares.sum()
        largest = max(largest, squares.max())
    return Displacement(float(np.sqrt(total / chosen.sum())), float(np.sqrt(largest)))
