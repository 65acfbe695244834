"""Head motion from one matrix per volume."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.keywords import suggesting
from mipaffine._support.types import Floats
from mipaffine.errors import OptionError
from mipaffine.geometry import factors
from mipaffine.geometry.algebra import nearest_rigid
from mipaffine.geometry.any_transform import TransformLike, matrices_of_each
from mipaffine.geometry.series import TransformSeries


class Motion(NamedTuple):
    translations: Floats
    """(n, 3), in mm along R, A and S."""
    rotations: Floats
    """(n, 3), in radians about those axes, for `Rz Ry Rx`."""
    framewise_displacement: Floats
    """(n,), in mm; NaN for the first volume."""

    def __repr__(self) -> str:
        return f"<Motion of {len(self.translations)} volumes: {', '.join(self._fields)}>"

    def to_tsv(self) -> str:
        """A table with the column names of BIDS confounds files."""
        names = [*(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"), "framewise_displacement"]
        rows = (
            ["n/a" if np.isnan(value) else f"{round(value, 12) + 0.0:.9g}" for value in row]
            for row in np.column_stack(self)
        )
        return "".join("\t".join(row) + "\n" for row in (names, *rows))


@suggesting
def motion_parameters(
    matrices: "Iterable[TransformLike] | TransformLike", center: ArrayLike = (0, 0, 0), radius: float = 50.0
) -> Motion:
    """Compute each volume's rigid motion, and Power's framewise displacement.

    That displacement sums the six absolute changes from the volume before, with each angle as an arc on a sphere.

    Parameters
    ----------
    matrices : TransformSeries, str or iterable of transforms
        For each volume, the transform to the reference volume: a series or its file, or a list with one for each.
    center : sequence of float
        The point that the rotations are about, in world RAS mm.
    radius : float
        That of the sphere, in mm.

    Returns
    -------
    Motion
        It has `translations` (mm) and `rotations` (radians) of shape (n, 3), `framewise_displacement` (mm), and
        `to_tsv()`.

    Examples
    --------
    >>> import mipaffine as ma
    >>> steps = [ma.TransMatrix.from_params(translate=(x, 0, 0)) for x in (0, 0.5, 2)]
    >>> ma.motion_parameters(steps).framewise_displacement.tolist()
    [nan, 0.5, 1.5]
    """
    if not 0 < radius < np.inf:
        raise OptionError(f"the head's radius must be a positive number of mm; got {radius}.")
    point = factors.parameter("center", center, 3)
    parts = [nearest_rigid(matrix, point).about(-point).decompose() for matrix in _by_volume(matrices).to_3d()]
    translations = np.array([part.translate for part in parts])
    rotations = np.radians([part.rotate for part in parts])
    steps = np.abs(np.diff(np.hstack([translations, radius * np.unwrap(rotations, axis=0)]), axis=0))
    return Motion(translations, rotations, np.append(np.nan, steps.sum(axis=1)))


def _by_volume(matrices: Iterable[TransformLike] | TransformLike) -> TransformSeries:
    parts = matrices_of_each(matrices, "motion_parameters")
    if len(parts) > 1 and any(len(part) > 1 for part in parts):
        raise OptionError(
            "a list has one transform for each volume here, but this one holds a series. If it is a chain, multiply it "
            "out with load_transforms first."
        )
    return TransformSeries(matrix for part in parts for matrix in part)
