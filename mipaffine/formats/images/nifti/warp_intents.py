"""The marks of FSL's, NiftyReg's and AFNI's warps, and which of those stop being true on another grid."""

import numpy as np

from mipaffine.formats.images.header_fields import NO_SPACE
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.nifti.header import NiftiMetadata, intent_of
from mipaffine.geometry.coordinate_systems import afni_frame, fsl_frame
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix

FSL_FIELD = 2006
"""FSL takes such a field as relative, even under --abs."""
FSL_CUBIC = 2007
FSL_COEFFICIENTS = {
    FSL_CUBIC: "cubic coefficients",
    2008: "DCT coefficients",
    2009: "quadratic coefficients",
    **dict.fromkeys((2016, 2017, 2018), "topup's output"),
}
FSL_ABSOLUTE = "absolute"
"""Our intent_name for a field of positions. Its code is 0, as in FSL's own; version 0.2 wrote `FSL_FIELD`."""

NIFTYREG = "NREG_TRANS"
NIFTYREG_DEFORMATION, NIFTYREG_DISPLACEMENT, NIFTYREG_CUBIC_GRID = range(3)  # in intent_p1
_NIFTYREG_GRIDS = (NIFTYREG_CUBIC_GRID, 5, 6)  # also those of velocities, and the linear ones

_AFNI_SHAPE = (1, 3)
_AFNI_SUFFIX = "_WARP"  # and _WARPINV

_SAME_FRAME_WITHIN = 1e-3  # mm; float32 headers place one grid no better


def is_fsl_absolute(image: Image) -> bool:
    return intent_of(image) in ((0, FSL_ABSOLUTE), (FSL_FIELD, FSL_ABSOLUTE))


def warp_lost_on(image: Image, grid: Grid) -> str | None:
    """The kind of warp that `image` is, in words, if its numbers would mean another one on `grid`."""
    header = NiftiMetadata.of(image).header
    if header is None:
        return None
    code, name = intent_of(image)
    if code in FSL_COEFFICIENTS:  # any new header loses the numbers that FSL keeps in the qform
        return f"FSL's {FSL_COEFFICIENTS[code]}"
    if name == NIFTYREG and header["intent_p1"] in _NIFTYREG_GRIDS and not grid.matches(image.grid):
        return "NiftyReg's control points"
    if _is_from_afni(image) and not _agree_on(grid, afni_frame(image.grid), afni_frame(grid)):
        return "an AFNI warp"
    if code == FSL_FIELD or is_fsl_absolute(image):
        return _fsl_field_lost_on(image, grid)
    return None


def _fsl_field_lost_on(image: Image, grid: Grid) -> str | None:
    """Positions hold for a reference on any grid. Displacements start from that reference's scaled voxels."""
    if image.space == NO_SPACE:  # the result would get an orientation, which is not the reference's
        return "an FSL field that lies on its reference image"
    if is_fsl_absolute(image) or grid.matches(image.grid):
        return None
    is_same = _agree_on(grid, fsl_frame(image.grid, image.stated_spacing), fsl_frame(grid, grid.spacing))
    return None if is_same else "a relative FSL field"


def _is_from_afni(image: Image) -> bool:
    """Its warps have no intent, so only the name that 3dQwarp gives tells them from other vectors."""
    is_named = image.path is not None and _AFNI_SUFFIX in image.path.name
    return is_named and image.extra_shape == _AFNI_SHAPE and intent_of(image) == (0, "")


def _agree_on(grid: Grid, one: TransMatrix, other: TransMatrix) -> bool:
    corners = grid.corners()
    return np.allclose(one.apply(corners), other.apply(corners), rtol=0, atol=_SAME_FRAME_WITHIN)
