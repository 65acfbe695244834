"""What SciPy's five interpolations have in common."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from mipaffine._support.types import Array


class Options(NamedTuple):
    """The arguments that all five functions end with, as the caller gave them."""

    output: Array | DTypeLike | None
    order: int
    mode: str
    cval: float
    prefilter: bool

    @property
    def array(self) -> Array | None:
        return self.output if isinstance(self.output, np.ndarray) else None
