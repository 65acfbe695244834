"""FLIRT's matrices: bare pushes between two images' scaled voxels."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mipaffine.formats.transforms import bare
from mipaffine.formats.transforms.common import Images, Source, Stored, format_rows
from mipaffine.geometry.frames import fsl_frame
from mipaffine.geometry.matrix import TransMatrix

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image


def read(source: Source, images: Images) -> Stored:
    matrices = bare.parse(source)
    moving, reference = map(_frame, images.both(f"{source.path}: an FSL matrix"))
    return Stored(reference.inv() @ matrices @ moving)


def render(stored: Stored, images: Images, name: str) -> str | list[str]:
    """A series becomes a folder, as MCFLIRT writes it."""
    moving, reference = map(_frame, images.both(f"{name}: an FSL matrix"))
    files = [format_rows(matrix) for matrix in reference @ stored.matrices @ moving.inv()]
    return files if len(files) > 1 else files[0]


def _frame(image: Image) -> TransMatrix:
    """FSL scales by the header's pixdim, even where the sform's columns have other lengths."""
    from mipaffine.formats.images.nifti_header import millimetres_per_unit

    pixdim = image.grid.spacing
    if image.format.startswith("NIfTI"):
        stated = np.abs(image.header["pixdim"][1:4], dtype=np.float64) * millimetres_per_unit(image.header)
        pixdim = np.where((stated > 0) & np.isfinite(stated), stated, pixdim)
    return fsl_frame(image.grid, pixdim)
