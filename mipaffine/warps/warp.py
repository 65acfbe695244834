"""`Warp`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.types import Floats
from mipaffine.errors import OptionError, warn
from mipaffine.geometry.factors import as_floats
from mipaffine.warps.steps import Step, Steps, inverted


@dataclass(frozen=True, eq=False, repr=False)
class Warp:
    """A nonlinear transform, as `load_warp` returns it.

    Like a matrix, it takes the moving image's points to the reference, in world RAS mm. It serves wherever a transform
    is taken, alone or in a list.
    """

    _steps: tuple[Step, ...]
    _name: str

    def __repr__(self) -> str:
        return f"<Warp: {self._name}>"

    def inv(self) -> Warp:
        """Invert the warp exactly. Each point is solved for when it is needed, so no new field is made.

        Returns
        -------
        Warp
            The transform from the reference to the moving image.

        Examples
        --------
        In the `examples` folder:

        >>> import mipaffine as ma
        >>> ma.load_warp("1Warp.nii.gz").inv()
        <Warp: inv:1Warp.nii.gz>
        """
        name = self._name.removeprefix("inv:") if self._name.startswith("inv:") else f"inv:{self._name}"
        return Warp(inverted(self._steps), name)

    def apply(self, points: ArrayLike) -> Floats:
        """Move points.

        Parameters
        ----------
        points : array_like of shape (..., 3)
            In world RAS mm.

        Returns
        -------
        ndarray
            The moved points. Those that the warp takes nowhere become NaN, and a warning counts them.

        Examples
        --------
        In the `examples` folder:

        >>> import mipaffine as ma
        >>> warp = ma.load_warp("1Warp.nii.gz")
        >>> warp.inv().apply(warp.apply([10, -4, 7])).round(2).tolist()
        [10.0, -4.0, 7.0]
        """
        array = as_floats(points, "points")
        if array.shape[-1:] != (3,):
            raise OptionError(f"a warp takes points of shape (..., 3); got {array.shape}. In 2D, add a z of 0.")
        steps = steps_of(self)
        moved = steps.pushed(array.reshape(-1, 3))
        lost = np.count_nonzero(np.isnan(moved[:, 0]))
        if lost:
            warn(f"{steps.loss(int(lost), len(moved))}, and are NaN.")
        return moved.reshape(array.shape)


def steps_of(warp: Warp) -> Steps:
    """A warp as the package's own code uses it."""
    return Steps(warp._steps, warp._name)
