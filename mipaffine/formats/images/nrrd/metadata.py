"""What an NRRD file hands on to the next."""

from dataclasses import dataclass, field

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.formats.images.header_keys import named

LPS = "left-posterior-superior"
SIGNS = {"right-anterior-superior": (1, 1, 1), "left-anterior-superior": (-1, 1, 1), LPS: (-1, -1, 1)}
"""From each space to RAS."""


@dataclass(frozen=True)
class NrrdOrigin:
    space: str = LPS
    unit: str | None = None
    millimetres: float = 1.0
    """For that unit."""
    kind: str | None = None
    """Of the axis that holds components, or of one that holds a list."""
    list_comes_first: bool = False
    measurement_frame: Floats | None = None
    """Its columns are the axes of the components, in `space`."""
    pairs: dict[str, str] = field(default_factory=dict)
    sample_units: str | None = None
    is_oriented: bool = True
    """Whether the file named its space."""

    @property
    def lost(self) -> str:
        return named(self.pairs)

    def components_to_ras(self) -> Floats:
        frame = np.eye(3) if self.measurement_frame is None else self.measurement_frame
        return np.asarray(np.diag(SIGNS[self.space]) @ frame)
