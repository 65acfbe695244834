"""`load_image`: any image's file as a nibabel image."""

from nibabel.nifti1 import Nifti1Image

from mipaffine._support.keywords import suggesting
from mipaffine.formats.images.registry import ImageLike, open_image
from mipaffine.jobs.resampling.resample import resample


@suggesting
def load_image(path: "ImageLike", series: int | str | None = None) -> Nifti1Image:
    """Read an image of any format, or a DICOM series, into memory.

    Parameters
    ----------
    path : path
        A file, a DICOM folder or a Zarr store. A SimpleITK image is converted too.
    series : int or str, optional
        The number, UID or description of a series in a DICOM folder.

    Returns
    -------
    nibabel.Nifti1Image
        The voxels in their stored order, with their values unchanged and an affine to world RAS.

    Notes
    -----
    It is the image that `mipaffine resample IN OUT.nii` writes. So slices that are unevenly spaced, which no affine can
    describe, are evened out with a warning, and vectors or tensors are given in NIfTI's frame. A nibabel image has no
    place for diffusion gradients; `resample_file` writes them.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> ct = ma.load_image("ct")
    >>> ct.ndim, float(ct.get_fdata().min())
    (3, -1000.0)
    """
    return resample(open_image(path, series=series), header_only=True)
