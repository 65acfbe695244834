"""An image's grid as MIPAV holds it."""

from dataclasses import dataclass

from mipaffine._support.types import Floats
from mipaffine.errors import warn
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix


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
