"""Resample from file to file: in memory, or in blocks if that is too little."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, overload

from numpy.typing import ArrayLike, DTypeLike

from mipaffine._support.choices import (
    Border,
    Convention,
    DataKind,
    EngineName,
    OutputKind,
    ParameterSpace,
    PointSpace,
    Strain,
    TimeKernel,
)
from mipaffine._support.keywords import suggesting
from mipaffine._support.types import GridLike, PathLike
from mipaffine.formats.images.registry import ImageLike
from mipaffine.formats.vois.registry import RegionLike
from mipaffine.jobs.files.job import prepare
from mipaffine.jobs.options import Progress
from mipaffine.jobs.transforms.reading import TransformLike
from mipaffine.sampling.kernels import KernelName


@overload  # type: ignore[misc]  # see `suggesting`
def resample_file(
    image: "ImageLike",
    output: PathLike,
    transform: "TransformLike" = None,
    *,
    series: int | str | None = None,
    between: "tuple[ImageLike, ImageLike] | None" = None,
    translate: "ArrayLike | None" = None,
    rotate: "ArrayLike | None" = None,
    skew: "ArrayLike | None" = None,
    zoom: "ArrayLike | None" = None,
    center: "Literal['image', 'origin', 'voi'] | ArrayLike | None" = "image",
    space: ParameterSpace | None = "world",
    proj: str | None = None,
    mipav_flip: bool | None = True,
    like: "ImageLike | GridLike | None" = None,
    spacing: "ArrayLike | Sequence[float | None] | None" = None,
    shape: "ArrayLike | None" = None,
    crop: "RegionLike | None" = None,
    margin: "ArrayLike | None" = None,
    size: "ArrayLike | None" = None,
    conform: bool | None = False,
    fit: bool | None = False,
    pad: bool | None = None,
    orientation: str | None = None,
    deoblique: bool | None = False,
    interp: KernelName | Sequence[KernelName] | None = None,
    fill: float | Literal["min", "nan"] | None = 0,
    border: Border | None = "voxel",
    clip: bool | None = None,
    antialias: bool | None = False,
    modulate: bool | None = False,
    argmax: bool | None = False,
    dtype: "DTypeLike | None" = None,
    header_only: bool | None = False,
    data: DataKind | None = None,
    convention: Convention | None = None,
    strain: Strain | None = "ppd",
    bvec: "PathLike | None" = None,
    bval: "PathLike | None" = None,
    grad: "PathLike | None" = None,
    gradients: bool | None = True,
    tr: float | None = None,
    time_interp: TimeKernel | None = None,
    engine: EngineName | None = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
    voi: "PathLike | Sequence[PathLike] | None" = None,
    reslice: bool | None = False,
    points_space: PointSpace | None = None,
    to: OutputKind | None = None,
    preview: "PathLike | None" = None,
    levels: int | None = None,
    memory: int | str | None = None,
    scheduler: Any = None,
    force: bool | None = False,
) -> list[Path]: ...
@suggesting
def resample_file(
    image: "ImageLike", output: PathLike, transform: "TransformLike" = None, **keywords: Any
) -> list[Path]:
    """Resample an image to a file, together with its VOIs and diffusion gradients.

    The outputs appear whole and together, or not at all. A series is streamed a volume at a time.

    Parameters
    ----------
    image : path, nibabel image or SimpleITK image
        The moving image. A path may be a DICOM folder.
    output : path
        Its extension gives the format: .nii, .nii.gz, .nrrd, .mha, .mgz, .mif, .xml, .zarr, .png or .tif.
    transform : TransMatrix, Warp, str or list, optional
        As in `resample`.
    voi : path or sequence of paths, optional
        Contours or points that move with the image. With out.nii, roi.xml is written to out_roi.xml.
    reslice : bool
        Draw the moved contours anew in the output's slices.
    points_space : {"ras", "lps", "voxel"}, optional
        The coordinates of a file of points that declares none.
    bvec, bval, grad : path, optional
        FSL's or MRtrix's gradient table. By default, the files with the stem of `image`. It is rotated and written with
        the stem of `output`.
    gradients : bool
        Set it to False to leave the gradients behind.
    to : "dicom", optional
        Write a derived series into the folder `output`.
    preview : path, optional
        Also draw the image before and after, in this picture.
    levels : int, optional
        Write an OME-Zarr pyramid of so many levels. Each is half the last, by the mean or for labels by the majority.
    memory : int or str, optional
        A limit in bytes, or such as "2GB". From .nii or Zarr to either, a larger job is done in blocks.
    scheduler : str or distributed.Client, optional
        A Dask cluster on which the blocks run.
    force : bool
        Replace an existing output.

    Returns
    -------
    list of Path
        The files of the moved VOIs.

    Other Parameters
    ----------------
    between, translate, rotate, skew, zoom, center, space, proj, mipav_flip
        A further transform, as in `resample`.
    like, spacing, shape, crop, margin, size, conform, fit, pad, orientation, deoblique, header_only
        The output's grid, as in `resample`.
    interp, fill, border, clip, antialias, modulate, argmax, dtype
        Its values, as in `resample`.
    series, data, convention, strain, tr, time_interp, engine, threads, progress
        As in `resample`.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> moved = ma.resample_file("moving.nii.gz", "out.nii.gz", "reg.lta", voi="moving.fcsv")
    >>> moved[0].name
    'out_moving.fcsv'
    """
    return prepare(image, Path(output), transform, keywords)()
