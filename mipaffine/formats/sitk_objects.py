"""`to_sitk`, for transforms and images."""

from typing import Any

import numpy as np

from mipaffine._support.keywords import suggesting
from mipaffine.errors import NonlinearError, OptionError
from mipaffine.geometry.any_transform import chain_of, is_plain_matrix, matrix_of
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS, lps_pull
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.sampling.routes import Deformation
from mipaffine.warps.steps import Steps
from mipaffine.warps.warp import keeps_the_plane


@suggesting
def to_sitk(matrix: Any) -> Any:
    """Convert a transform or an image to SimpleITK's.

    Parameters
    ----------
    matrix : TransMatrix, Warp, str, list or nibabel image
        A transform as in `resample`, or an image such as it returns. A warp must be a displacement field that ITK can
        hold exactly, as ANTs' are. Write any other as one first, with `save_warp` and the format "itk".

    Returns
    -------
    SimpleITK.Transform or SimpleITK.Image
        The transform is the one that `SimpleITK.Resample` takes: an AffineTransform, a DisplacementFieldTransform, or
        a CompositeTransform of them. A 3x3 matrix gives a 2D one.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> ma.to_sitk(ma.TransMatrix.from_params(translate=(1, 2, 3))).GetTranslation()
    (1.0, 2.0, -3.0)
    >>> ma.to_sitk(ma.resample("fixed.nii.gz", spacing=4)).GetSpacing()
    (4.0, 4.0, 4.0)
    """
    if hasattr(matrix, "dataobj"):
        return _image(matrix)
    if hasattr(matrix, "GetPixelID") or (hasattr(matrix, "IsLinear") and not matrix.IsLinear()):
        return matrix
    if is_plain_matrix(matrix):
        return _affine(TransMatrix(matrix))
    chain = chain_of(matrix)
    if not chain.has_warp:
        return _affine(matrix_of(chain, "to_sitk"))
    chain.require_one("SimpleITK moves points")
    return _warp(chain)


def _affine(push: TransMatrix) -> Any:
    import SimpleITK as sitk

    pull = np.asarray(lps_pull(push) if push.ndim == 3 else lps_pull(push).to_2d())
    return sitk.AffineTransform(pull[:-1, :-1].ravel().tolist(), pull[:-1, -1].tolist())


def _warp(chain: Steps) -> Any:
    """Step by step. One field for the whole chain would be wrong beyond its grid."""
    import SimpleITK as sitk

    if not chain.linear.time.is_identity:
        raise OptionError(f"{chain.name}: SimpleITK has no time terms, so toff and tscale would be lost.")
    ndim = 2 if keeps_the_plane(chain) else 3
    parts = []
    for step in chain.steps:
        if not step.is_warp:
            push = step.linear.matrices[0]
            parts.append(_affine(push.to_2d() if ndim == 2 else push))
            continue
        pull = step.pull(0)
        if not isinstance(pull, Deformation) or not _is_as_in_itk(pull) or step.linear.planar != (ndim == 2):
            raise NonlinearError(
                f"{chain.name}: no displacement field of SimpleITK's equals this warp. Sample it on the reference's "
                'grid first, with save_warp(transform, "field.nii.gz", "itk", like=reference), and convert that file.'
            )
        parts.append(_displacement_field(pull, ndim))
    # ITK applies the last of a list first, as a pull does.
    return parts[0] if len(parts) == 1 else sitk.CompositeTransform(parts)


def _is_as_in_itk(field: Deformation) -> bool:
    """ITK blends displacements linearly up to its outer voxels' faces, and beyond them moves nothing."""
    ends_at_faces = np.allclose(field.low[:2], -0.5)
    is_dense = field.order == 1 and np.array_equal(field.matrix, np.eye(4))
    return is_dense and ends_at_faces and field.beyond == "unmoved" and bool(np.isfinite(field.values).all())


def _displacement_field(field: Deformation, ndim: int) -> Any:
    import SimpleITK as sitk

    to_lps = np.asarray(RAS_TO_LPS)[:ndim, :3]
    vectors = np.einsum("ij,xyzj->zyxi", to_lps @ field.gain[:3, :3], field.values)
    image = sitk.GetImageFromArray(vectors[0] if ndim == 2 else vectors, isVector=True)
    affine = to_lps @ np.linalg.inv(field.to_index)[:3]
    spacing = np.linalg.norm(affine[:, :ndim], axis=0)
    image.SetSpacing(spacing.tolist())
    image.SetDirection((affine[:, :ndim] / spacing).ravel().tolist())
    image.SetOrigin(affine[:, 3].tolist())
    return sitk.DisplacementFieldTransform(image)


def _image(source: Any) -> Any:
    from mipaffine.formats.images import itk
    from mipaffine.formats.images.registry import open_image

    image = open_image(source)
    if not itk.can_hold(image):
        raise OptionError(f"{image.name}: SimpleITK cannot hold an image of the shape {image.shape}. Split it.")
    return itk.to_object(image.with_lps_vectors())
