"""`Warp`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.keywords import suggesting
from mipaffine._support.types import Array, Floats
from mipaffine.errors import MatrixError, OptionError, warn
from mipaffine.geometry.any_transform import TransformLike, chain_of
from mipaffine.geometry.factors import as_floats
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.spacetime import SpaceTimeAffine
from mipaffine.warps.steps import Step, Steps, inverted, multiplied, read_saved_inverses


@dataclass(frozen=True, eq=False, repr=False)
class Warp:
    """A nonlinear transform, as `load_warp` returns it.

    Like a matrix, it takes the moving image's points to the reference, in world RAS mm. It serves wherever a transform
    is taken, alone or in a list. `warp @ matrix`, `matrix @ warp` and `warp @ warp` are warps too, in which the right
    one acts first.
    """

    _steps: tuple[Step, ...]
    _name: str

    __array_ufunc__ = None  # so that NumPy leaves `array @ warp` to us

    def __post_init__(self) -> None:
        read_saved_inverses(self._steps)  # it may be pickled, or outlive its files

    def __repr__(self) -> str:
        return f"<Warp: {self._name}>"

    def inv(self) -> Warp:
        """Invert the warp exactly. Each point is solved for when it is needed, so no new field is made.

        A warp from "ants:PREFIX" takes its run's InverseWarp instead, as ANTs does.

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

    @suggesting
    def apply(self, points: ArrayLike) -> Floats:
        """Move points.

        Parameters
        ----------
        points : array_like of shape (..., 3)
            In world RAS mm. For a 2D warp they may have the shape (..., 2).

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
        return moved_points(points, steps_of(self))

    def __matmul__(self, other: Warp | TransMatrix | SpaceTimeAffine | Array) -> Warp:
        """The composition: `other` acts first."""
        return _product(self, other) if isinstance(other, _FACTORS) else NotImplemented

    def __rmatmul__(self, other: TransMatrix | SpaceTimeAffine | Array) -> Warp:
        return _product(other, self) if isinstance(other, _FACTORS) else NotImplemented


_FACTORS = (Warp, TransMatrix, SpaceTimeAffine, TransformSeries, np.ndarray)


def _product(last: TransformLike, first: TransformLike) -> Warp:
    steps = multiplied((*chain_of(first).steps, *chain_of(last).steps))
    names = (factor._name if isinstance(factor, Warp) else "matrix" for factor in (last, first))
    return Warp(steps, f"({' @ '.join(names)})")


def moved_points(points: ArrayLike, steps: Steps) -> Floats:
    """In the same shape. Those that a warp takes nowhere are NaN, and a warning counts them."""
    array = as_floats(points, "points")
    count = len(steps.linear.matrices)
    if count > 1:
        raise OptionError(f"points move by one matrix, not by a series of {count}. Give a single transform.")
    is_2d = array.shape[-1:] == (2,) and keeps_the_plane(steps)
    if array.shape[-1:] != (3,) and not is_2d:
        raise OptionError(
            f"points have the shape (..., 3), or (..., 2) under a 2D transform; got {array.shape}. "
            "Transpose them, or add a z of 0."
        )
    rows = array.reshape(-1, array.shape[-1])
    moved = steps.pushed(np.pad(rows, ((0, 0), (0, 1))))[:, :2] if is_2d else steps.pushed(rows)
    if steps.has_warp:
        lost = np.count_nonzero(np.isnan(moved[:, 0]) & np.isfinite(rows).all(axis=1))
        if lost:
            warn(f"{steps.loss(int(lost), len(moved))}, and are NaN.")
    return moved.reshape(array.shape)


def keeps_the_plane(steps: Steps) -> bool:
    """Whether z neither changes nor bears on x and y."""
    try:
        for step in steps.steps:
            step.linear.matrices[0].to_2d()
    except MatrixError:
        return False
    return all(step.linear.planar for step in steps.steps if step.is_warp)


def steps_of(warp: Warp) -> Steps:
    """A warp as the package's own code uses it."""
    return Steps(warp._steps, warp._name)
