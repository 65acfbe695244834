"""Type aliases that every layer uses."""

import os
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
DType: TypeAlias = np.dtype[Any]
PathLike: TypeAlias = str | os.PathLike[str]
Box: TypeAlias = tuple[slice, ...]
Shape3: TypeAlias = tuple[int, int, int]
GridLike: TypeAlias = tuple[Sequence[int], ArrayLike]
"""A shape, and the affine from its indices to world RAS mm."""
