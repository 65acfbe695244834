"""A chain on a grid: as one field, or as its Jacobian determinant."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mipaffine._support.keywords import suggesting
from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array, GridLike, PathLike
from mipaffine.errors import MissingImageError, OptionError, option, warn
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.registry import ImageLike, check_output, save_image
from mipaffine.formats.transforms import unaliased
from mipaffine.formats.warps.registry import check_warp_output, write_warp
from mipaffine.formats.warps.vector_image import FieldToWrite, scalar_image
from mipaffine.geometry.boxes import shape_of
from mipaffine.jobs.options import TransformOptions
from mipaffine.jobs.transforms.arguments import require_transform
from mipaffine.jobs.transforms.building import build_chain, chain_ends
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.jobs.transforms.reading import TransformLike
from mipaffine.sampling.engine import choose_engine, thread_count
from mipaffine.sampling.positions import slabs
from mipaffine.sampling.routes import collapsed
from mipaffine.warps.jacobian import determinants, jacobians

if TYPE_CHECKING:
    from nibabel.nifti1 import Nifti1Image


@suggesting
def save_warp(
    transform: "TransformLike",
    path: PathLike,
    format: str,
    moving: "ImageLike | None" = None,
    reference: "ImageLike | GridLike | None" = None,
    *,
    like: "ImageLike | GridLike | None" = None,
    mipav_flip: bool = True,
    force: bool = False,
) -> None:
    """Write a chain of matrices and warps as one dense field, as `mipaffine warp convert` does.

    Parameters
    ----------
    transform : Warp, TransMatrix, str or list
        From `moving` to `reference`, as in `resample`.
    path : path
        The file to write.
    format : str
        The package whose field to write: "ants" or "itk", "fsl", "fsl-abs", "mrtrix", "niftyreg", "afni", "spm", "x5"
        or "ras".
    moving : path, nibabel image or SimpleITK image, optional
        The image that the transform moves. FSL's formats need it.
    reference : path, nibabel image, SimpleITK image or (shape, affine), optional
        The image on whose grid the field lies. By default, the grid that the chain's last file records.
    like : path, nibabel image, SimpleITK image or (shape, affine), optional
        The name of `reference` at the command and in `resample`. Give one of the two.
    mipav_flip : bool
        Set it to False for files from a MIPAV whose preference FlipNIFTIRead is off.
    force : bool
        Replace an existing output.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> chain = ["0GenericAffine.mat", "1Warp.nii.gz"]
    >>> ma.save_warp(chain, "for_applywarp.nii.gz", "fsl", moving="moving.nii.gz", reference="fixed.nii.gz")
    """
    if like is not None and reference is not None:
        raise OptionError("like= and reference= are two names for the same image. Keep one.")
    options = TransformOptions.from_keywords({"mipav_flip": mipav_flip})
    chain = chain_for_field(transform, moving, reference if like is None else like, options)
    require_transform(chain, "save_warp")
    save_field(chain, Path(path), unaliased(format), force=force)


@suggesting
def jacobian(
    transform: "TransformLike",
    like: "ImageLike | GridLike | None" = None,
    log: bool = False,
    *,
    moving: "ImageLike | None" = None,
    mipav_flip: bool = True,
) -> "Nifti1Image":
    """Map the Jacobian determinant of a whole chain, as `mipaffine warp jacobian` does. A warning reports folds.

    Parameters
    ----------
    transform : Warp, TransMatrix, str or list
        As in `resample`.
    like : path, nibabel image, SimpleITK image or (shape, affine), optional
        The reference image, whose grid the result gets. By default, the grid that the chain's last file records.
    log : bool
        Give the natural logarithm, which is NaN where the warp folds.
    moving : path, nibabel image or SimpleITK image, optional
        The image that the transform moves, for files that depend on it, as FSL's do.
    mipav_flip : bool
        Set it to False for files from a MIPAV whose preference FlipNIFTIRead is off.

    Returns
    -------
    nibabel.Nifti1Image
        The moving image's volume for each unit of the reference's, as float32: above 1 where the moving image is the
        larger.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> ma.jacobian("1Warp.nii.gz", like="fixed.nii.gz", log=True).shape
    (80, 104, 84)
    >>> float(ma.jacobian(ma.TransMatrix.from_params(zoom=0.5), like="fixed.nii.gz").get_fdata().mean())
    8.0
    """
    from mipaffine.formats.images.nifti.writer import to_object

    chain = chain_for_field(transform, moving, like, TransformOptions.from_keywords({"mipav_flip": mipav_flip}))
    require_transform(chain, "jacobian")
    return to_object(_jacobian_image(chain, "the Jacobian", log=log))


def chain_for_field(
    transform: TransformLike, moving: ImageLike | None, like: ImageLike | GridLike | None, options: TransformOptions
) -> Chain:
    return build_chain(transform, chain_ends(moving, like, options.mipav_flip, ("moving", "like")), options)


def save_field(chain: Chain, output: Path, format: str, *, force: bool) -> None:
    check_warp_output(output, format, force=force)
    write_warp(_on_grid(chain, str(output)), output, format, force=force)


def save_jacobian(chain: Chain, output: Path, *, log: bool, force: bool) -> None:
    check_output(output, force=force)
    save_image(_jacobian_image(chain, str(output), log=log), output, force=force, threads=thread_count())


def _jacobian_image(chain: Chain, name: str, *, log: bool) -> Image:
    field = _on_grid(chain, name)
    values = _determinants(field)
    lost = np.count_nonzero(np.isnan(values))
    if lost:
        warn(f"{name}: the chain has no value at {lost:,} of {values.size:,} voxels, which are NaN.")

    sign = -1 if chain.nearest_matrices[0].det() < 0 else 1
    if sign < 0:
        remark = ", and its size is taken" if log else ""
        warn(f"{name}: the chain mirrors, so its determinant is negative{remark}.")
    unfolded = -values if sign < 0 else values
    folds = np.count_nonzero(unfolded <= 0)
    if folds:
        remark = "; their logarithm is NaN" if log else ""
        warn(
            f"{name}: the warp folds at {folds:,} of {values.size:,} voxels, where the determinant reaches "
            f"{sign * np.nanmin(unfolded):.3g}{remark}."
        )
    if log:
        values = np.log(np.where(unfolded > 0, unfolded, np.nan))
    return scalar_image(name, values, field.grid, field.images)


def _determinants(field: FieldToWrite) -> Array:
    shape = field.grid.shape
    require_memory(8 * math.prod(shape), f"{field.name}: the determinants", "Choose a coarser grid.")
    affine = np.asarray(field.grid.affine)
    route = collapsed((affine, *field.route))
    values = np.empty(shape, np.float32, order="F")
    for box, indices in slabs(shape):
        found = determinants(jacobians(route, indices, affine[:3, :3], field.engine))
        values[box] = found.reshape(shape_of(box), order="F")
    return values


def _on_grid(chain: Chain, name: str) -> FieldToWrite:
    if chain.is_blank:
        raise OptionError(
            f"{name}: this is the output, and no transform was given. Give one with {option('transform')}."
        )
    chain.require_one("a field moves")
    chain.require_inverse()
    if not chain.linear.time.is_identity:
        raise OptionError(f"{name}: a field has no time terms, so toff and tscale would be lost. Take them out.")
    _, grid = chain.images.grids_or(chain.linear)
    if grid is None:
        raise MissingImageError(f"{name}: it needs the reference image's grid. {chain.images.hints[1]}")
    return FieldToWrite(name, chain.pull_route(), grid, chain.images, choose_engine())
