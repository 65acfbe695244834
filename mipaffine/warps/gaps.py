"""Voxels of a dense field that have no source. Inside they are NaN; several packages store a huge vector instead.

ANTs' ComposeMultiTransform writes the largest float, and the Spinal Cord Toolbox 100,000 mm. ITK then samples far
outside the image, and gets the fill value. Taken as numbers, they would spoil every inverse, trend and derivative.
"""

import numpy as np

from mipaffine._support.types import Array
from mipaffine.geometry.grid import Grid

_LONGEST_IN_A_BODY = 1e4  # mm
_LONGEST_IN_REACHES = 10  # microscopy is often registered in microns, under a header that says mm


def longest_vector(grid: Grid) -> float:
    """The most that a true vector on this grid can have in one component. It depends on no voxel."""
    reach = float(np.abs(grid.corners()).max())
    return max(_LONGEST_IN_A_BODY, _LONGEST_IN_REACHES * reach)


def mark_gaps(values: Array, longest: float) -> None:
    """Make the vectors beyond `longest` NaN, in place. `values` (x, y, z, components) may be any part of a field."""
    for plane in np.moveaxis(values, 2, 0):
        gaps = ~(np.abs(plane) <= np.float64(longest)).all(axis=-1)  # also a NaN that signals, of which NumPy warns
        if gaps.any():
            plane[gaps] = np.nan
