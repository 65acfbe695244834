"""An affine step of a chain, with all that its file said about it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.mtx_settings import MtxSettings
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.spacetime import SpaceTimeAffine, TimeMap, time_of


@dataclass(frozen=True)
class WorldAffine:
    matrices: TransformSeries
    """4x4 pushes in world RAS mm: one, or one for each volume."""
    moving: Grid | None = None
    reference: Grid | None = None
    """The grids that the file itself records."""
    settings: MtxSettings | None = None
    planar: bool = False
    """Whether the matrices were given in 2D."""
    time: TimeMap = field(default_factory=TimeMap)
    frames_of_reference: tuple[str | None, str | None] = (None, None)
    """DICOM's UIDs for the moving and the reference side."""
    subject: str | None = None
    """FreeSurfer's, by which its tools find the anatomy."""

    is_warp = False
    description = "affine"
    fields = ()

    @classmethod
    def in_space_and_time(cls, transform: SpaceTimeAffine) -> WorldAffine:
        return cls(TransformSeries([transform.matrix]), time=time_of(transform))

    @property
    def linear(self) -> WorldAffine:
        return self

    @property
    def nearest_matrices(self) -> TransformSeries:
        return self.matrices

    def with_linear(self, linear: WorldAffine) -> WorldAffine:
        return linear

    def push(self) -> Floats:
        return np.asarray(self.matrices[0])

    def pull(self, volume: int) -> Floats:
        return np.asarray(self.matrices[volume % len(self.matrices)].inv())

    def inv(self) -> WorldAffine:
        # A .mtx's grid and pad describe its forward result only.
        settings = self.settings and replace(self.settings, pad=False)
        ends = self.frames_of_reference[::-1]
        return WorldAffine(
            self.matrices.inv(), self.reference, self.moving, settings, self.planar, self.time.inv(), ends, self.subject
        )

    def after(self, first: WorldAffine) -> WorldAffine:
        """The product, which starts on `first`'s grid and ends on this one's."""
        return replace(
            self,
            matrices=self.matrices @ first.matrices,
            moving=first.moving,
            planar=self.planar and first.planar,
            subject=self.subject or first.subject,
            time=self.time.after(first.time),
            frames_of_reference=(first.frames_of_reference[0], self.frames_of_reference[1]),
        )
