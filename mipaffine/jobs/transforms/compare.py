"""How far apart two transforms put an image."""

from typing import NamedTuple

import numpy as np

from mipaffine._support.keywords import suggesting
from mipaffine._support.types import Array, Floats
from mipaffine.errors import OptionError, option, warn
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.registry import ImageLike, open_image
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.grid import Grid
from mipaffine.jobs.options import TransformOptions
from mipaffine.jobs.transforms.arguments import require_no_time, require_transform
from mipaffine.jobs.transforms.building import build_chain, chain_ends
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.jobs.transforms.reading import TransformLike
from mipaffine.sampling.positions import slabs


class Displacement(NamedTuple):
    """In mm."""

    rms: float
    largest: float


@suggesting
def compare_transforms(
    first: "TransformLike",
    second: "TransformLike",
    image: "ImageLike | None" = None,
    *,
    mask: "ImageLike | None" = None,
    reference: "ImageLike | None" = None,
) -> Displacement:
    """Measure how far apart two transforms put the voxels of the moving image.

    Parameters
    ----------
    first, second : TransMatrix, Warp, str or list
        The transforms, as in `resample`. Voxels that a warp takes nowhere are left out, and a warning counts them.
    image : path, nibabel image or SimpleITK image, optional
        The moving image. Every voxel's centre counts.
    mask : path, nibabel image or SimpleITK image, optional
        An image in the moving image's space. Only its nonzero voxels count.
    reference : path, nibabel image or SimpleITK image, optional
        The fixed image. FSL's, MIPAV's and some of AFNI's files depend on it and on `image`.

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
    chosen = None if mask is None else _nonzero(region)
    images = chain_ends(region if mask is None else image, reference, True, ("image", "reference"))
    one, other = (_one_transform(transform, images) for transform in (first, second))
    if one.has_warp or other.has_warp:
        return _point_by_point(one, other, region.grid, chosen)
    difference = np.subtract(one.matrices[0], other.matrices[0])[:3]
    return _over_grid(difference, region.grid) if chosen is None else _over_mask(difference, region.grid, chosen)


def _one_transform(transform: TransformLike, images: ImagePair) -> Chain:
    chain = build_chain(transform, images, TransformOptions())
    require_transform(chain, "compare_transforms")
    chain.require_one("voxels are moved")
    require_no_time(chain, "compare_transforms")
    return chain


def _point_by_point(one: Chain, other: Chain, grid: Grid, chosen: Array | None) -> Displacement:
    total = largest = 0.0
    count = lost = 0
    for box, indices in slabs(grid.shape):
        voxels = indices.T if chosen is None else indices.T[chosen[box].ravel(order="F")]
        points = grid.affine.apply(voxels)
        squares = np.sum((one.pushed(points) - other.pushed(points)) ** 2, axis=1)
        count += len(squares)
        lost += int(np.isnan(squares).sum())
        total += np.nansum(squares)
        largest = np.nanmax(squares, initial=largest)
    if lost:
        warps = " or ".join(chain.name for chain in (one, other) if chain.has_warp)
        loss = f"{lost:,} of {count:,} voxels have no inverse in {warps}, or lie beyond its field"
        if lost == count:
            raise OptionError(f"{loss}. Check the direction (inv:), and that the image is the moving one.")
        warn(f"{loss}, and are left out. Choose where to measure with {option('mask')}.")
    return Displacement(float(np.sqrt(total / (count - lost))), float(np.sqrt(largest)))


def _over_grid(difference: Floats, grid: Grid) -> Displacement:
    """In closed form: the indices along an axis of n voxels have the variance (n² - 1) / 12."""
    step = (difference @ np.asarray(grid.affine))[:, :3]
    at_center = difference @ [*grid.center, 1]
    mean_square = at_center @ at_center + np.sum(step**2 * (np.square(grid.shape, dtype=float) - 1) / 12)
    largest = np.linalg.norm(grid.corners() @ difference[:, :3].T + difference[:, 3], axis=1).max()
    return Displacement(float(np.sqrt(mean_square)), float(largest))


def _nonzero(mask: Image) -> Array:
    if mask.volume_count > 1 or mask.dtype.names:
        raise OptionError(f"{mask.name}: a mask is one volume of numbers. Give a 2D or 3D image.")
    (stored,) = mask.volumes()
    chosen: Array = np.abs(mask.scaling.apply(stored)) > 0
    if not chosen.any():
        raise OptionError(f"{mask.name}: the mask has no nonzero voxel. Check the file.")
    return chosen


def _over_mask(difference: Floats, grid: Grid, chosen: Array) -> Displacement:
    step, offset = np.hsplit(difference @ np.asarray(grid.affine), [3])
    total = largest = 0.0
    for k in np.flatnonzero(chosen.any(axis=(0, 1))):
        squares = np.sum((step[:, :2] @ np.nonzero(chosen[:, :, k]) + k * step[:, 2:] + offset) ** 2, axis=0)
        total += squares.sum()
        largest = max(largest, squares.max())
    return Displacement(float(np.sqrt(total / chosen.sum())), float(np.sqrt(largest)))
