"""The table of interpolation kernels."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mipaffine._types import Floats
from mipaffine.errors import OptionError


@dataclass(frozen=True)
class Kernel:
    name: str
    taps: int
    """Voxels weighed along each axis."""
    spline_order: int | None = None
    """The `order` of scipy.ndimage, for the kernels that it has."""
    weights: Callable[[Floats], Floats] | None = None
    """For the others: from n fractions in [0, 1) to weights of shape (taps, n)."""
    copies: bool = False
    """Whether every result is one of the input's values."""

    @property
    def needs_prefilter(self) -> bool:
        return (self.spline_order or 0) > 1

    def __reduce__(self) -> tuple[object, ...]:
        return kernel_named, (self.name,)  # kernels are compared by identity, on a cluster's workers too


def _lagrange_weights(taps: int, fraction: Floats) -> Floats:
    nodes = range(1 - taps // 2, 1 + taps // 2)
    return np.array([math.prod((fraction - j) / (k - j) for j in nodes if j != k) for k in nodes])


def _sinc_weights(fraction: Floats) -> Floats:
    distance = fraction - np.arange(-3, 5)[:, None]
    weights = np.sinc(distance) * (1 + np.cos(np.pi * distance / 4))
    # MIPAV leaves out this division, and a constant image gains up to 3.5 %.
    return np.asarray(weights / weights.sum(axis=0))


NEAREST = Kernel("nearest", 1, spline_order=0, copies=True)
LINEAR = Kernel("linear", 2, spline_order=1)
LABEL = Kernel("label", 2, copies=True)
KERNELS = {
    kernel.name: kernel
    for kernel in (
        NEAREST,
        LINEAR,
        *(Kernel(f"bspline{order}", order + 1, spline_order=order) for order in (2, 3, 4, 5)),
        *(Kernel(f"lagrange{n - 1}", n, weights=partial(_lagrange_weights, n)) for n in (4, 6, 8)),
        Kernel("sinc", 8, weights=_sinc_weights),
        LABEL,
    )
}
KERNELS["cubic"] = KERNELS["bspline3"]
SPLINES = {kernel.spline_order: kernel for kernel in KERNELS.values()}
"""By SciPy's `order`."""


def kernel_named(name: str) -> Kernel:
    try:
        return KERNELS[str(name).lower()]
    except KeyError:
        raise OptionError(f"unknown kernel {name!r}. Choose from: {', '.join(KERNELS)}.") from None
