"""`Warp`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.types import Floats
from mipaffine.errors import OptionError, warn
from mipaffine.geometry.factors import as_floats
from mipaffine.sampling.engine import choose_engine
from mipaffine.warps.jacobian import jacobians
from mipaffine.warps.steps import Step, push_route

_DIFFERENCE = 0.1  # mm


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
        return Warp(tuple(step.inv() for step in reversed(self._steps)), name)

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
        moved = self._pushed(array.reshape(-1, 3))
        if lost := int(np.isnan(moved[:, 0]).sum()):
            warn(f"{self._loss(lost, len(moved))}, and are NaN.")
        return moved.reshape(array.shape)

    def _pushed(self, points: Floats) -> Floats:
        moved = choose_engine().follow(push_route(self._steps), points.T).T
        moved[~np.isfinite(moved).all(axis=1)] = np.nan
        return moved

    def _all_pushed(self, points: Floats, what: str) -> Floats:
        """For a file that has no place for a lost point."""
        moved = self._pushed(points)
        if len(lost := np.flatnonzero(np.isnan(moved[:, 0]))):
            first = ", ".join(f"{number:.1f}" for number in points[lost[0]])
            raise OptionError(
                f"{what}: {self._loss(len(lost), len(moved))}; the first is at RAS ({first}). Check the direction "
                "(inv:), remove those points, or give a warp that covers them."
            )
        return moved

    def _jacobians(self, points: Floats) -> Floats:
        """Of the push, of shape (3, 3, n)."""
        scale = np.diag([_DIFFERENCE] * 3 + [1])
        route = (scale, *push_route(self._steps))
        return jacobians(route, points.T / _DIFFERENCE, scale[:3, :3], choose_engine())

    def _loss(self, lost: int, total: int) -> str:
        return f"{lost:,} of {total:,} points have no inverse in {self._name}, or lie beyond its field"
