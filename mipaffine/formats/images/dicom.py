"""A folder that holds one DICOM series.

The grid comes from the slices' own positions. ITK's series reader would square up a tilted gantry, spread
the slices evenly over a gap, and cut every slice to the first one's type, all without an error.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from mipaffine._support.types import Array
from mipaffine.errors import FormatError
from mipaffine.formats.images import itk
from mipaffine.formats.images.image import Image, damaged, grid_of
from mipaffine.formats.itk_calls import calling_itk

_MISPLACED_BY = 0.05  # of a voxel; scanners round positions to as few as two decimals


def series_files(folder: Path) -> list[Path]:
    """The files of the folder's one image series, in slice order."""
    with calling_itk(partial(damaged, folder)):
        identifiers = sitk.ImageSeriesReader.GetGDCMSeriesIDs(str(folder))
        if len(identifiers) != 1:
            raise FormatError(
                f"{folder}: this folder holds {len(identifiers) or 'no'} DICOM series. "
                "Give an image file, or a folder with the slices of one series."
            )
        return list(map(Path, sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder), identifiers[0])))


def read(folder: Path, header_only: bool) -> Image:
    slices = [itk.read(path, header_only) for path in series_files(folder)]
    first, last = slices[0], slices[-1]
    if len(slices) == 1:
        return replace(first, name=str(folder), format="DICOM")
    affine = np.asarray(first.grid.affine)
    affine[:3, 2] = (last.grid.center - first.grid.center) / (len(slices) - 1)
    uneven = FormatError(
        f"{folder}: the slices are not one evenly spaced stack: one is missing, damaged, repeated or turned. "
        "Complete the series, or convert it to NIfTI with a DICOM converter."
    )
    if not affine[:3, 2].any() or any(part.shape != (*first.shape[:2], 1) for part in slices):
        raise uneven
    grid = grid_of(str(folder), (*first.shape[:2], len(slices)), affine)
    to_voxels = grid.affine.inv()
    expected = to_voxels.apply(first.grid.corners())
    for index, part in enumerate(slices):
        if np.abs(to_voxels.apply(part.grid.corners()) - expected - (0, 0, index)).max() > _MISPLACED_BY:
            raise uneven
    dtype = np.result_type(*{part.dtype for part in slices})

    def volumes() -> Iterator[Array]:
        volume = np.empty(grid.shape, dtype, order="F")
        for index, part in enumerate(slices):
            volume[:, :, index : index + 1] = part.stored()
        yield volume

    return Image(str(folder), "DICOM", grid, (), dtype, first.header, volumes)
