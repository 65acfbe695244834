"""Other tools' coordinate frames, each as a matrix from world RAS mm."""

import numpy as np

from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix

RAS_TO_LPS = TransMatrix(np.diag([-1.0, -1.0, 1.0, 1.0]))


def scaled_voxel_frame(grid: Grid, reversed_axis: int | None = None) -> TransMatrix:
    """World RAS to voxel index times spacing, with one axis counted from its far end."""
    scaled = np.diag([*grid.spacing, 1.0])
    if reversed_axis is not None:
        scaled[reversed_axis, 3] = (grid.shape[reversed_axis] - 1) * grid.spacing[reversed_axis]
        scaled[reversed_axis, reversed_axis] *= -1
    return TransMatrix(scaled) @ grid.affine.inv()


def mipav_reverses_y(grid: Grid, flip: bool = True) -> bool:
    """Whether MIPAV reverses the second voxel axis on reading; `flip` is its FlipNIFTIRead preference."""
    return flip and grid.axis_codes[1] in "AS"


def mipav_frame(grid: Grid, flip: bool = True) -> TransMatrix:
    """World RAS to the frame in which MIPAV's matrices act."""
    return scaled_voxel_frame(grid, 1 if mipav_reverses_y(grid, flip) else None)


def mipav_anchor(grid: Grid, flip: bool = True) -> tuple[float, float, float]:
    """MIPAV's voxel 0, as an anchor for `Grid.resized`."""
    return 0.0, float(mipav_reverses_y(grid, flip)), 0.0
