"""An image as MIPAV holds it. That depends on its format, and for NIfTI on more of the header than its affine."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import warn
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS, mipav_reverses_y, mipav_scanner_frame
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.mipav_frame import MipavFrame

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

_AS_STORED = ("DICOM", "MIPAV XML")
_PAIRS = (".hdr", ".img", ".hdr.gz", ".img.gz")


def reverses_y(image: Image, flip: bool) -> bool:
    """`flip` is MIPAV's preference FlipNIFTIRead."""
    if image.format in _AS_STORED or not flip:
        return False
    if image.name.lower().endswith(_PAIRS):  # MIPAV opens any pair as Analyze
        return True
    if not _is_nifti(image):
        return mipav_reverses_y(image.grid)
    return bool(image.header["qform_code"] or image.header["sform_code"]) and mipav_reverses_y(_header_grid(image))


def millimetres_per_unit(image: Image) -> float:
    """MIPAV works in the file's own unit."""
    from mipaffine.formats.images.mipav.writer import unit_of
    from mipaffine.formats.images.nifti import header as nifti_header

    if image.format == "MIPAV XML":
        return unit_of(image)[1]
    return nifti_header.millimetres_per_unit(image.header) if _is_nifti(image) else 1.0


def spacing_of(image: Image) -> Floats:
    """In that unit. For NIfTI it is pixdim, whatever the sform's lengths."""
    spacing = image.grid.spacing / millimetres_per_unit(image)
    if not _is_nifti(image):
        return spacing
    stated = np.abs(image.header["pixdim"][1:4], dtype=np.float64)
    differs = (stated > 0) & np.isfinite(stated) & ~np.isclose(stated, spacing, rtol=1e-5, atol=0)
    return np.where(differs & (np.arange(3) < image.grid.ndim), stated, spacing)


def mipav_frame_of(image: Image, flip: bool) -> MipavFrame:
    is_reversed = reverses_y(image, flip)
    doubt = None
    if is_reversed and not _is_nifti(image) and not image.name.lower().endswith(_PAIRS):
        doubt = (
            f"{image.name}: reversing the second axis as MIPAV does for NIfTI files, but this is {image.format}. "
            "If MIPAV showed the image in its stored order, add --no-mipav-flip."
        )
    return MipavFrame(image.grid, is_reversed, spacing_of(image), millimetres_per_unit(image), doubt)


def scanner_frame(image: Image) -> TransMatrix:
    """World RAS to the "scanner" LPS of MIPAV's VOI files, in the image's unit."""
    true_lps = TransMatrix.from_params(zoom=[1 / millimetres_per_unit(image)] * 3) @ RAS_TO_LPS
    if image.format == "DICOM":
        return true_lps
    if image.format != "MIPAV XML":
        grid = _header_grid(image)
        return mipav_scanner_frame(grid) @ grid.affine @ image.grid.affine.inv()
    from mipaffine.formats.images.mipav.reader import MipavOrigin

    origin = image.origin
    if not isinstance(origin, MipavOrigin) or origin.grid != image.grid or origin.path != image.name:
        return true_lps  # as we write it
    if origin.scanner is None:
        warn(
            f"{image.name}: MIPAV multiplies this image's further matrices into its scanner space, so a VOI in that "
            "form may be misplaced; assuming true LPS. Save the VOI from MIPAV in voxel coordinates."
        )
    if origin.scanner is None or image.grid.ndim == 2:
        return true_lps
    return TransMatrix(origin.scanner) @ image.grid.affine.inv()


def _is_nifti(image: Image) -> bool:
    return image.format.startswith("NIfTI")


def _header_grid(image: Image) -> Grid:
    """In the file's unit, by the qform if there is one."""
    affine = np.asarray(image.grid.affine)
    affine[:3] /= millimetres_per_unit(image)
    if _is_nifti(image) and image.header["qform_code"]:
        with suppress(Exception):  # a quaternion that is none
            qform = TransMatrix(image.header.get_qform())
            qform.inv()
            affine = affine if np.allclose(qform, affine, atol=1e-3 * spacing_of(image).min()) else np.asarray(qform)
    affine[:3, :3] *= spacing_of(image) / np.linalg.norm(affine[:3, :3], axis=0)
    return replace(image.grid, affine=TransMatrix(affine))
