"""Move an array of points."""

from numpy.typing import ArrayLike

from mipaffine._support.keywords import suggesting
from mipaffine._support.types import Floats
from mipaffine.formats.images.registry import ImageLike
from mipaffine.jobs.options import TransformOptions
from mipaffine.jobs.transforms.io import chain_between
from mipaffine.jobs.transforms.reading import TransformLike
from mipaffine.warps.warp import moved_points


@suggesting
def transform_points(
    points: ArrayLike,
    transform: "TransformLike",
    moving: "ImageLike | None" = None,
    reference: "ImageLike | None" = None,
    *,
    mipav_flip: bool = True,
) -> Floats:
    """Move coordinates to where `resample` puts their image, with the same transform.

    Parameters
    ----------
    points : array_like of shape (..., 3)
        In the moving image's world, in RAS mm. Under a 2D transform they may have the shape (..., 2).
    transform : TransMatrix, Warp, str or list
        As in `resample`. Unlike ANTs' and ITK's tools for points, it needs no inverting. To take points from the
        reference back to native space, invert it, as in "inv:ants:PREFIX".
    moving, reference : path, nibabel image or SimpleITK image, optional
        The images that the points come from and go to. FSL's, MIPAV's and some of AFNI's files depend on them.
    mipav_flip : bool
        Set it to False for files from a MIPAV whose preference FlipNIFTIRead is off.

    Returns
    -------
    ndarray
        The moved points, in the same shape. Those that a warp takes nowhere become NaN, and a warning counts them.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> in_fixed = ma.transform_points([[10, -4, 7]], ["0GenericAffine.mat", "1Warp.nii.gz"])
    >>> ma.transform_points(in_fixed, ["inv:1Warp.nii.gz", "inv:0GenericAffine.mat"]).round(2).tolist()
    [[10.0, -4.0, 7.0]]
    """
    options = TransformOptions.from_keywords({"mipav_flip": mipav_flip})
    return moved_points(points, chain_between(transform, moving, reference, options))
