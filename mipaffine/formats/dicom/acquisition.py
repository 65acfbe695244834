"""How an MR frame was acquired, in terms that are no maker's own."""

import math
from dataclasses import dataclass
from typing import NamedTuple

_SAME_B_WITHIN = 0.02  # of it; some scanners add each slice's imaging gradients
_SAME_DIRECTION_WITHIN = 0.02  # about a degree, for the same reason

NO_DIRECTION = (0.0, 0.0, 0.0)


class Gradient(NamedTuple):
    b_value: float
    direction: tuple[float, ...] | None
    """In LPS, unless there is a doubt."""
    doubt: str | None = None
    """Why it is not fit for a table. It still tells one volume from another."""
    is_mean: bool = False
    """Whether the scanner computed the frame from those of all directions."""
    is_stated: bool = True
    """False if the file says nothing of diffusion."""

    @property
    def is_directed(self) -> bool:
        return self.b_value > 0 and any(self.direction or ())

    def agrees_with(self, other: "Gradient") -> bool:
        apart = math.dist(self.direction or NO_DIRECTION, other.direction or NO_DIRECTION)
        return math.isclose(self.b_value, other.b_value, rel_tol=_SAME_B_WITHIN) and apart <= _SAME_DIRECTION_WITHIN


UNWEIGHTED = Gradient(0.0, None)
UNSTATED = Gradient(0.0, None, is_stated=False)


@dataclass(frozen=True, slots=True)
class Acquisition:
    gradient: Gradient = UNSTATED
    contrast: str = ""
    """What else all the slices of its volume share, such as being a control or a label."""
    order: float | None = None
    """Its volume's place in the scan."""
    pause: float = 0.0
    """The seconds between volumes that the Repetition Time leaves out."""
    has_several_shots: bool = False
    """Whether its volume is known to take more than one Repetition Time."""
    upside_down: tuple[bool, bool] = (False, False)
    """Whether the rows are stored in reverse: in the 1st, 3rd, ... volume, and in the 2nd, 4th, ..."""
    assumed: tuple[str, ...] = ()
    """What leaves its geometry in doubt."""

    def fits(self, other: "Acquisition") -> bool:
        """Whether two frames can be slices of one volume."""
        return self is other or (self.contrast == other.contrast and self.gradient.agrees_with(other.gradient))


ORDINARY = Acquisition()
