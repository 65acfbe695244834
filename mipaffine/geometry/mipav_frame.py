"""An image's grid as MIPAV holds it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import MatrixError, warn
from mipaffine.geometry.coordinate_systems import mipav_reverses_y
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix

OpenedAs: TypeAlias = Literal["own", "dicom", "nifti", "analyze", "unknown"]
"""What MIPAV takes a file for. It opens any pair as Analyze; "unknown" is a format that we have not seen it read."""

_SAME_SPACING = 1e-5  # relative; a header's numbers are float32
_SAME_AFFINE = 1e-3  # voxels; a float32 quaternion is no better


@dataclass(frozen=True, eq=False)
class MipavFrame:
    grid: Grid
    reverses_y: bool
    """Whether MIPAV counts the second voxel axis from its far end."""
    spacing: Floats
    """The voxel size that MIPAV takes, in the file's own unit."""
    millimetres: float
    """The length of that unit."""
    doubt: str | None = None
    """A warning for whoever relies on the voxels' order."""

    def to_voxels(self) -> TransMatrix:
        """From world RAS to MIPAV's voxel indices."""
        if self.doubt:
            warn(self.doubt)
        to_stored = self.grid.affine.inv()
        if not self.reverses_y:
            return to_stored
        return TransMatrix.from_params((0, self.grid.shape[1] - 1, 0), zoom=(1, -1, 1)) @ to_stored

    def to_scaled_voxels(self) -> TransMatrix:
        """From world RAS to the frame in which MIPAV's matrices act: index times spacing."""
        return TransMatrix.from_params(zoom=self.spacing) @ self.to_voxels()

    def to_millimetres(self) -> TransMatrix:
        """From world RAS to that frame in mm."""
        return TransMatrix.from_params(zoom=[self.millimetres] * 3) @ self.to_scaled_voxels()


@dataclass(frozen=True, eq=False)
class MipavReading:
    """How MIPAV reads an image's file. `voxel_size` is what the header states apart from its affine, if anything."""

    opened_as: OpenedAs = "unknown"
    millimetres: float = 1.0
    """The length of the unit that it works in."""
    qform: Floats | None = None
    """In that unit. MIPAV prefers it to the sform."""

    @property
    def keeps_stored_order(self) -> bool:
        return self.opened_as in ("own", "dicom")

    def reverses_y(self, grid: Grid, voxel_size: Floats | None, is_oriented: bool) -> bool:
        """With its preference FlipNIFTIRead on."""
        if self.opened_as == "nifti":
            return is_oriented and mipav_reverses_y(self.header_grid(grid, voxel_size))
        if self.opened_as == "unknown":
            return mipav_reverses_y(grid)
        return not self.keeps_stored_order

    def spacing(self, grid: Grid, voxel_size: Floats | None) -> Floats:
        """In its unit. A stated size counts, whatever the affine's lengths."""
        spacing = grid.spacing / self.millimetres
        if voxel_size is None:
            return spacing
        is_usable = (voxel_size > 0) & np.isfinite(voxel_size) & (np.arange(3) < grid.ndim)
        differs = ~np.isclose(voxel_size, spacing, rtol=_SAME_SPACING, atol=0)
        return np.where(is_usable & differs, voxel_size, spacing)

    def header_grid(self, grid: Grid, voxel_size: Floats | None) -> Grid:
        """In its unit, by the qform if there is one."""
        spacing = self.spacing(grid, voxel_size)
        affine = np.asarray(grid.affine)
        affine[:3] /= self.millimetres
        if self.qform is not None and not np.allclose(self.qform, affine, atol=_SAME_AFFINE * spacing.min()):
            with suppress(MatrixError):
                TransMatrix(self.qform).inv()
                affine = self.qform.copy()
        affine[:3, :3] *= spacing / np.linalg.norm(affine[:3, :3], axis=0)
        return replace(grid, affine=TransMatrix(affine))
