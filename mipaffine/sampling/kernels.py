"""The interpolation kernels: a row of `KERNELS` each. NumPy is imported late, since --help reads this table."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

from mipaffine.errors import OptionError

if TYPE_CHECKING:
    from mipaffine._support.types import Floats


class Kernel(NamedTuple):
    name: str
    taps: int
    """Voxels weighed along each axis."""
    spline_order: int | None = None
    """The `order` of scipy.ndimage, for the kernels that it has."""
    weights: Callable[[Floats], Floats] | None = None
    """For the others: from n fractions in [0, 1) to weights of shape (taps, n)."""
    copies: bool = False
    """Whether every result is one of the input's values."""
    is_area: bool = False
    """Whether it weighs all that lies in an output voxel, and not what lies around its centre."""
    per_axis: tuple[Kernel, ...] = ()
    """If the source's axes have different kernels. The fields above are then those of the widest."""

    @property
    def axes(self) -> tuple[Kernel, ...]:
        """The kernel along each axis of the source. Across a single slice it may have been left out."""
        return (*self.per_axis, NEAREST)[:3] if self.per_axis else (self,) * 3

    @property
    def votes(self) -> bool:
        """Whether it takes the values for labels."""
        return self.copies and self is not NEAREST

    @property
    def has_area(self) -> bool:
        return any(each.is_area for each in self.axes)

    @property
    def can_antialias(self) -> bool:
        return any(not each.copies and not each.is_area for each in self.axes)

    def on_labels(self) -> Kernel:
        """The same, with the majority in place of the mean."""
        if self.per_axis:
            return combined([each.on_labels() for each in self.per_axis])
        return MAJORITY if self is AREA else self

    @property
    def needs_prefilter(self) -> bool:
        return (self.spline_order or 0) > 1

    def weights_at(self, fractions: Floats) -> Floats:
        """Of shape (taps, n), for n fractions in [0, 1). A B-spline's are for its coefficients."""
        return self.weights(fractions) if self.weights else _spline_weights(self.taps, fractions)

    def __reduce__(self) -> tuple[object, ...]:
        # Kernels are compared by identity, on a cluster's workers too.
        if self.per_axis:
            return combined, (self.per_axis,)
        return (Kernel.on_labels, (AREA,)) if self is MAJORITY else (kernel_named, (self.name,))


def _spline_weights(taps: int, fraction: Floats) -> Floats:
    """De Boor's recurrence."""
    import numpy as np

    weights = np.ones((1, len(fraction)))
    for degree in range(1, taps):
        rising = (fraction + np.arange(degree - 1, -1, -1)[:, None]) / degree * weights
        weights = np.concatenate([weights - rising, rising[-1:]])
        weights[1:-1] += rising[:-1]
    return weights


def _lagrange_weights(taps: int, fraction: Floats) -> Floats:
    import numpy as np

    nodes = range(1 - taps // 2, 1 + taps // 2)
    return np.array([math.prod((fraction - j) / (k - j) for j in nodes if j != k) for k in nodes])


def _sinc_weights(fraction: Floats) -> Floats:
    import numpy as np

    distance = fraction - np.arange(-3, 5)[:, None]
    weights = np.sinc(distance) * (1 + np.cos(np.pi * distance / 4))
    # MIPAV leaves out this division, and a constant image gains up to 3.5 %.
    return np.asarray(weights / weights.sum(axis=0))


# The table's names again, for editors, which cannot read a table.
KernelName: TypeAlias = Literal[
    "nearest", "linear", "cubic", "bspline2", "bspline3", "bspline4", "bspline5",
    "lagrange3", "lagrange5", "lagrange7", "sinc", "label", "area",
    "trilinear", "bilinear", "nearestneighbour", "nearestneighbor",
]  # fmt: skip
KERNELS: dict[str, Kernel] = {
    kernel.name: kernel
    for kernel in (
        Kernel("nearest", 1, spline_order=0, copies=True),
        Kernel("linear", 2, spline_order=1),
        Kernel("bspline2", 3, spline_order=2),
        Kernel("bspline3", 4, spline_order=3),
        Kernel("bspline4", 5, spline_order=4),
        Kernel("bspline5", 6, spline_order=5),
        Kernel("lagrange3", 4, weights=partial(_lagrange_weights, 4)),
        Kernel("lagrange5", 6, weights=partial(_lagrange_weights, 6)),
        Kernel("lagrange7", 8, weights=partial(_lagrange_weights, 8)),
        Kernel("sinc", 8, weights=_sinc_weights),
        Kernel("label", 2, copies=True),
    )
}
NEAREST = KERNELS["nearest"]
LINEAR = KERNELS["linear"]
LABEL = KERNELS["label"]
KERNELS = {"nearest": NEAREST, "linear": LINEAR, "cubic": KERNELS["bspline3"]} | KERNELS
ALIASES = {"trilinear": "linear", "bilinear": "linear", "nearestneighbour": "nearest", "nearestneighbor": "nearest"}
SPLINES = {kernel.spline_order: kernel for kernel in KERNELS.values()}
"""By SciPy's `order`."""
AREA = Kernel("area", 2, is_area=True)
MAJORITY = Kernel("majority", 2, copies=True, is_area=True)
CHOICES = KERNELS | {"area": AREA}
"""All that a user can name: those that interpolate at a point, and the area."""


def kernel_named(name: str) -> Kernel:
    lowered = str(name).lower()
    try:
        return CHOICES[ALIASES.get(lowered, lowered)]
    except KeyError:
        raise OptionError(f"unknown kernel {name!r}. Choose from: {', '.join(CHOICES)}.") from None


def combined(kernels: Sequence[Kernel]) -> Kernel:
    """One kernel for each of the source's axes."""
    if all(each is kernels[0] for each in kernels):
        return kernels[0]
    name = ",".join(each.name for each in kernels)
    copies = all(each.copies for each in kernels)
    if not copies and any(each.votes for each in kernels):
        raise OptionError(
            f"the kernels {name} would keep labels along one axis and blend them along another. "
            "Give label or nearest for each axis of a label map."
        )
    order = max(each.spline_order or 0 for each in kernels)
    return Kernel(name, max(each.taps for each in kernels), order, copies=copies, per_axis=tuple(kernels))
