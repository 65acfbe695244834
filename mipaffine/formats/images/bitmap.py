"""PNG and TIFF, through ITK and placed as it places them: from the top left pixel, along LPS's x and y."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mipaffine.errors import FormatError, warn
from mipaffine.formats.images import itk
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.nifti import header as nifti_header
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix

_TYPES = {"PNG": ("uint8", "uint16"), "TIFF": ("uint8", "int8", "uint16", "int16", "float32")}


def read(path: Path, header_only: bool) -> Image:
    image = itk.read(path, header_only, _format_of(path))
    if image.grid.shape[2] > 1:
        raise FormatError(
            f"{path}: it has {image.grid.shape[2]} pages, which may be slices, channels or times. Save the stack as "
            "NIfTI or OME-Zarr."
        )
    return image


def write(image: Image, path: Path, threads: int) -> None:
    format, image = _format_of(path), image.unscaled()
    if image.grid.shape[2] > 1 or image.volume_count > 1:
        raise FormatError(f"{path.name}: {format} holds one slice, and this image is {image.shape}. Write NIfTI.")
    if not image.dtype.names and image.dtype.name not in _TYPES[format]:
        raise FormatError(
            f"{path.name}: {format} cannot hold {image.dtype}. Choose {' or '.join(_TYPES[format])} with --dtype, "
            "or write NIfTI."
        )
    plain = Grid(image.grid.shape, TransMatrix(np.diag([*image.grid.spacing * (-1, -1, 1), 1])), 2)
    if not np.allclose(plain.affine, image.grid.affine, atol=1e-4):
        warn(f"{path.name}: {format} keeps the pixel size, but not the image's position or orientation.")
    itk.write(replace(image, grid=plain, extra_shape=(), header=nifti_header.scanner_header()), path, {})


def _format_of(path: Path) -> str:
    return "PNG" if path.suffix.lower() == ".png" else "TIFF"
