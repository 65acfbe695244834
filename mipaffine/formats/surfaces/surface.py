"""A triangle mesh in the inside convention."""

from dataclasses import dataclass

import numpy as np

from mipaffine._support.types import Array, Floats
from mipaffine.errors import FormatError
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix


@dataclass(frozen=True, eq=False)
class Surface:
    name: str
    format: str
    points: Floats
    """In world RAS mm."""
    triangles: Array
    to_world: TransMatrix
    """From the file's own coordinates."""
    grid: Grid | None
    """Of the image that it was made from, if the file records that."""
    origin: object
    """What a format's reader leaves for its writer."""
    push: TransMatrix | None = None
    """The linear steps by which it has moved since."""

    def __post_init__(self) -> None:
        if not np.abs(self.points).max(initial=0) < 1e30:
            raise FormatError(f"{self.name}: some of its vertices are not finite. Export it again.")
        if self.triangles.size and not 0 <= self.triangles.min() <= self.triangles.max() < len(self.points):
            raise FormatError(f"{self.name}: its triangles name vertices that it does not have. Export it again.")
