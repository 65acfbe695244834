"""`to_sitk`, for matrices and images."""

from typing import Any

import numpy as np

from mipaffine.errors import OptionError
from mipaffine.geometry.coordinate_systems import lps_pull
from mipaffine.geometry.matrix import TransMatrix


def to_sitk(matrix: Any) -> Any:
    """Convert a matrix or an image to SimpleITK's.

    Parameters
    ----------
    matrix : TransMatrix, array_like or nibabel image
        A transform in world RAS mm, or an image such as `resample` returns.

    Returns
    -------
    SimpleITK.AffineTransform or SimpleITK.Image
        The transform is the one that `SimpleITK.Resample` takes. A 3x3 matrix gives a 2D one.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> ma.to_sitk(ma.TransMatrix.from_params(translate=(1, 2, 3))).GetTranslation()
    (1.0, 2.0, -3.0)
    >>> ma.to_sitk(ma.resample("fixed.nii.gz", spacing=4)).GetSpacing()
    (4.0, 4.0, 4.0)
    """
    import SimpleITK as sitk

    if hasattr(matrix, "dataobj"):
        return _image(matrix)
    push = TransMatrix(matrix)
    pull = np.asarray(lps_pull(push) if push.ndim == 3 else lps_pull(push).to_2d())
    return sitk.AffineTransform(pull[:-1, :-1].ravel().tolist(), pull[:-1, -1].tolist())


def _image(source: Any) -> Any:
    from mipaffine.formats.images import itk
    from mipaffine.formats.images.registry import open_image

    image = open_image(source)
    if not itk.can_hold(image):
        raise OptionError(f"{image.name}: SimpleITK cannot hold an image of the shape {image.shape}. Split it.")
    return itk.to_object(image.with_lps_vectors())
