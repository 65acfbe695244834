"""What a job's result inherits from the images that it came from."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from mipaffine._support.types import Array, DType, Floats
from mipaffine.formats.images.image import Image, Scaling
from mipaffine.formats.images.nifti import header as nifti_header
from mipaffine.geometry.grid import Grid

Volumes = Callable[[], Iterator[Array]]


def resampled(
    image: Image, reference: Image | None, volumes: Volumes, grid: Grid, dtype: DType, scaling: Scaling, *, blends: bool
) -> Image:
    header = nifti_header.resampled_header(image.header, reference.header if reference else None)
    if image.is_labels and blends:
        header.set_intent("none")
    return image.with_voxels(volumes, grid=grid, dtype=dtype, scaling=scaling, header=header)


def with_moved_header(image: Image, reference: Image | None, volumes: Volumes, grid: Grid) -> Image:
    header = nifti_header.copy_of(image.header)
    if reference:
        header["sform_code"] = reference.header["sform_code"] or reference.header["qform_code"]
    return image.with_voxels(volumes, grid=grid, header=header)


def with_acquisition_axes(result: Image, image: Image, reordering: Floats) -> Image:
    """For a `result` that holds `image`'s own voxels. `reordering` takes its indices to theirs."""
    header = nifti_header.copy_of(result.header)
    nifti_header.follow_axes(header, image.header, reordering, image.grid.shape)
    return replace(result, header=header)


def as_if_saved_on(image: Image, grid: Grid) -> Image:
    """The header that `image` would have after resampling, as far as writing a VOI needs it."""
    format = "MIPAV XML" if image.format == "MIPAV XML" else "NIfTI-1"
    saved = replace(image, grid=grid, format=format, dicom=None, uneven=None)
    return replace(saved, header=nifti_header.header_for(saved))
