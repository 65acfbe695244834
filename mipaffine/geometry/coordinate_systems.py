"""Other tools' coordinate frames, each as a matrix from world RAS mm."""

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.geometry.factors import homogeneous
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


def mipav_anchor(reverses_y: bool, reverses_z: bool = False) -> tuple[float, float, float]:
    """MIPAV's voxel 0, as an anchor for `Grid.resized`."""
    return 0.0, float(reverses_y), float(reverses_z)


def lps_pull(push: TransMatrix) -> TransMatrix:
    """A push in RAS as a pull in LPS, the way ITK, elastix and AFNI store it. It is its own inverse."""
    return RAS_TO_LPS @ push.to_3d().inv() @ RAS_TO_LPS


def fsl_frame(grid: Grid, pixdim: Floats) -> TransMatrix:
    """World RAS to FSL's scaled voxels, whose first axis is reversed if the affine's determinant is positive."""
    scaled = scaled_voxel_frame(grid, 0 if grid.affine.det() > 0 else None)
    return TransMatrix.from_params(zoom=pixdim / grid.spacing) @ scaled


def tkregister_frame(grid: Grid) -> TransMatrix:
    """World RAS to FreeSurfer's surface RAS, which takes any image for LIA about its voxel n / 2."""
    axes = np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]]) * grid.spacing
    return TransMatrix(homogeneous(axes, -axes @ (np.array(grid.shape) / 2))) @ grid.affine.inv()


def snapped_axes(grid: Grid) -> Floats:
    """The affine's 3x3 part with each voxel axis on its nearest world axis, at its own spacing."""
    axes = np.zeros((3, 3))
    for column, code in enumerate(grid.axis_codes):
        row, backwards = divmod("RLAPSI".index(code), 2)
        axes[row, column] = -grid.spacing[column] if backwards else grid.spacing[column]
    return axes


def afni_frame(grid: Grid) -> TransMatrix:
    """World RAS to AFNI's RAS, which ignores obliquity: the axes are snapped about voxel (0, 0, 0)."""
    return TransMatrix(homogeneous(snapped_axes(grid), grid.affine.apply([0, 0, 0]))) @ grid.affine.inv()


def mipav_scanner_frame(grid: Grid) -> TransMatrix:
    """World RAS to MIPAV's "scanner" LPS, which is true LPS only for an axis-aligned image around the origin."""
    axes = snapped_axes(grid)
    origin = -np.sign(axes.sum(axis=1)) * np.abs(grid.affine.apply([0, 0, 0]))
    if grid.axis_codes[2] == "A":
        origin[1] -= 2 * (grid.shape[2] - 1) * grid.spacing[2]
    return RAS_TO_LPS @ TransMatrix(homogeneous(axes, origin)) @ grid.affine.inv()
