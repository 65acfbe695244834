"""The intents by which FSL and NiftyReg mark warps, and which of those stop being true on another grid."""

import numpy as np

from mipaffine.formats.images.header_fields import NO_SPACE
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.nifti.header import NiftiMetadata, intent_of
from mipaffine.geometry.coordinate_systems import fsl_frame
from mipaffine.geometry.grid import Grid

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
    if name == NIFTYREG and header["intent_p1"] == NIFTYREG_CUBIC_GRID and not grid.matches(image.grid):
        return "NiftyReg's control points"
    if code != FSL_FIELD or is_fsl_absolute(image):
        return None
    if image.space == NO_SPACE:
        return "an FSL field that lies on its reference image"
    before = fsl_frame(image.grid, image.stated_spacing)
    after = before if grid.matches(image.grid) else fsl_frame(grid, grid.spacing)
    corners = grid.corners()
    is_same = np.allclose(before.apply(corners), after.apply(corners), rtol=0, atol=_SAME_FRAME_WITHIN)
    return None if is_same else "a relative FSL field"
