"""Load and save transforms in the inside convention: moving to reference, world RAS mm."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from mipaffine._support.keywords import suggesting
from mipaffine._support.types import PathLike
from mipaffine.errors import FormatError, NonlinearError, OptionError, OutputExistsError, option
from mipaffine.formats.images.registry import ImageLike
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.matrices import not_a_matrix, only_affine
from mipaffine.formats.transforms.registry import write_transform
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.spacetime import with_time
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.jobs.options import TransformOptions
from mipaffine.jobs.transforms.building import build_chain, chain_ends
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.jobs.transforms.reading import FileStep, TransformLike, opened_steps, read_opened
from mipaffine.warps.steps import Steps, multiplied
from mipaffine.warps.warp import Warp

_ENDS = ("moving", "reference")


@suggesting
def load_transform(
    path: TransformLike,
    format: str | None = None,
    moving: ImageLike | None = None,
    reference: ImageLike | None = None,
    *,
    mipav_flip: bool = True,
) -> TransMatrix | Any:  # naming the rare SpaceTimeAffine would make type checkers reject everyday code
    """Read a registration's matrix, in any package's format.

    For a matrix for each volume, use `load_transforms`, and for a nonlinear file, `load_warp`.

    Parameters
    ----------
    path : path or list
        The file, as its package wrote it. A list is a chain, as in `resample`, and is multiplied out.
    format : str, optional
        The package that wrote the file, such as "fsl", "ants" or "mrtrix". It is recognised by content, except for a
        bare matrix.
    moving, reference : path, nibabel image or SimpleITK image, optional
        The two images of the registration. FSL's, MIPAV's and some of AFNI's files depend on them. Only their headers
        are read.
    mipav_flip : bool
        Set it to False for files from a MIPAV whose preference FlipNIFTIRead is off.

    Returns
    -------
    TransMatrix or SpaceTimeAffine
        A 4x4 from `moving` to `reference`, in world RAS mm. Only a PROJ file with time terms gives the second type.

    Examples
    --------
    In the `examples` folder:

    >>> import numpy as np
    >>> import mipaffine as ma
    >>> ants = ma.load_transform("0GenericAffine.mat")
    >>> fsl = ma.load_transform("flirt.mat", "fsl", moving="moving.nii.gz", reference="fixed.nii.gz")
    >>> np.allclose(ants, fsl, atol=1e-4)
    True
    """
    affine = _read_affine(path, format, _file_ends(moving, reference, mipav_flip))
    if len(affine.matrices) > 1:
        raise FormatError(f"{path}: this is a series of {len(affine.matrices)} matrices. Read it with load_transforms.")
    return affine.matrices[0] if affine.time.is_identity else with_time(affine.matrices[0], affine.time)


@suggesting
def load_transforms(
    path: TransformLike,
    format: str | None = None,
    moving: ImageLike | None = None,
    reference: ImageLike | None = None,
    *,
    mipav_flip: bool = True,
) -> TransformSeries:
    """Read a file that holds a matrix for each volume, such as that of a motion correction.

    Parameters
    ----------
    path : path or list
        The file, or MCFLIRT's folder. A list is a chain, as in `resample`, and is multiplied out.
    format : str, optional
        The package that wrote the file, such as "fsl", "ants" or "mrtrix". It is recognised by content, except for a
        bare matrix.
    moving, reference : path, nibabel image or SimpleITK image, optional
        The two images of the registration. FSL's, MIPAV's and some of AFNI's files depend on them. Only their headers
        are read.
    mipav_flip : bool
        Set it to False for files from a MIPAV whose preference FlipNIFTIRead is off.

    Returns
    -------
    TransformSeries
        Each matrix takes its volume to `reference`, in world RAS mm.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> ma.load_transforms("hmc_xfm.txt")
    <TransformSeries: 5 matrices>
    """
    affine = _read_affine(path, format, _file_ends(moving, reference, mipav_flip))
    if not affine.time.is_identity:
        raise FormatError(
            f"{path}: a series of matrices would lose this file's time terms. Read it with load_transform."
        )
    return affine.matrices


@suggesting
def load_warp(
    path: TransformLike, format: str | None = None, moving: ImageLike | None = None, reference: ImageLike | None = None
) -> Warp:
    """Read a nonlinear registration, with any affine stages in its file.

    Parameters
    ----------
    path : path or list
        A displacement field, a deformation or a B-spline, as its package wrote it. A list is a chain, as in `resample`,
        and "ants:PREFIX" is all the files of one run.
    format : str, optional
        The package that wrote the file, such as "ants", "elastix", "fsl", "fsl-abs", "mrtrix" or "afni". It may be left
        out where the file says what it is.
    moving, reference : path, nibabel image or SimpleITK image, optional
        FSL's warps need `moving`, and its coefficients `reference` too. AFNI's need both if one is oblique.

    Returns
    -------
    Warp
        From `moving` to `reference`, in world RAS mm.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> warp = ma.load_warp("1Warp.nii.gz")
    >>> ma.resample("moving.nii.gz", ["0GenericAffine.mat", warp], like="fixed.nii.gz").shape
    (80, 104, 84)
    """
    opened = _opened_files(path, format)
    chain = read_opened(opened, _file_ends(moving, reference, True))
    if not chain.has_warp:
        raise FormatError(f"{chain.name}: this is an affine transform, not a warp. Read it with load_transform.")
    first = opened[0]
    name = str(first.listed) if len(opened) == 1 and isinstance(first, FileStep) else chain.name
    return Warp(multiplied(chain.steps), name)


@suggesting
def save_transform(
    transform: TransformLike,
    path: PathLike,
    format: str | None = None,
    moving: ImageLike | None = None,
    reference: ImageLike | None = None,
    *,
    mipav_flip: bool = True,
    force: bool = False,
) -> None:
    """Write an affine transform in another package's frame and direction. For a warp, use `save_warp`.

    Parameters
    ----------
    transform : TransMatrix, TransformSeries, str or list
        From `moving` to `reference`, in world RAS mm, as in `resample`. A list is multiplied out.
    path : path
        The file to write.
    format : str, optional
        Such as "fsl", "ants" or "mrtrix". The endings .tfm, .h5, .lta, .xfm, .1D, .mtx and .proj need none.
    moving, reference : path, nibabel image or SimpleITK image, optional
        The two images of the registration, for the formats that depend on them or record them.
    mipav_flip : bool
        Set it to False for files from a MIPAV whose preference FlipNIFTIRead is off.
    force : bool
        Replace an existing output.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> ma.save_transform("0GenericAffine.mat", "for_fsl.mat", "fsl", moving="moving.nii.gz", reference="fixed.nii.gz")
    """
    options = TransformOptions.from_keywords({"mipav_flip": mipav_flip})
    chain = chain_between(transform, moving, reference, options)
    if chain.has_warp:
        raise NonlinearError(f"{chain.name}: a nonlinear warp has no matrix. Write it as a field with save_warp.")
    save_chain(chain, Path(path), format, force=force)


def chain_between(
    transform: TransformLike, moving: ImageLike | None, reference: ImageLike | None, options: TransformOptions
) -> Chain:
    """A registration by itself, which moves nothing yet."""
    return build_chain(transform, chain_ends(moving, reference, options.mipav_flip, _ENDS), options)


def save_chain(chain: Chain, path: Path, format: str | None, *, force: bool) -> None:
    affine = chain.affine
    protect_input(chain, path)
    images = replace(chain.images, default=chain.images.default or chain.images.moving)
    write_transform(affine, path, format, images, force=force)


def protect_input(chain: Chain, path: Path) -> None:
    """A file that is named with no transform was most likely meant as the input."""
    if chain.is_blank and os.path.lexists(path):
        raise OutputExistsError(
            f"{path}: no transform was given, so an identity would replace this file. To read it, give it with "
            f"{option('transform')} and name another output."
        )


def _read_affine(path: TransformLike, format: str | None, images: ImagePair) -> WorldAffine:
    opened = _opened_files(path, format)
    for step in opened:
        if isinstance(step, FileStep) and step.file.is_field:  # before it asks for the images that it needs
            raise not_a_matrix(step.name, "this")
    chain = read_opened(opened, images)
    return only_affine(multiplied(chain.steps), chain.name)


def _opened_files(path: TransformLike, format: str | None) -> list[FileStep | Steps]:
    opened = opened_steps(path, format)
    if not opened:
        raise OptionError("no transform was given. Give the path of its file.")
    return opened


def _file_ends(moving: ImageLike | None, reference: ImageLike | None, mipav_flip: bool) -> ImagePair:
    images = chain_ends(moving, reference, mipav_flip, _ENDS)
    return replace(images, default=images.moving)
