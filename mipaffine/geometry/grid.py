"""A voxel lattice in world space."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.types import Floats, Shape3
from mipaffine.errors import TooLargeError
from mipaffine.geometry.factors import homogeneous, translation
from mipaffine.geometry.matrix import TransMatrix

# In voxels: float32 headers must not add or drop a row.
_SIZE_TOLERANCE = 1e-3
_CLEARLY_NEAREST = 0.9  # a cosine; closer calls are left to nibabel
_LEAST_OBLIQUITY = 0.001  # degrees; float32 headers leave less
_COINCIDE_WITHIN = 0.05  # of a voxel
_HALF_UP = 1e-6  # of a voxel, so that round-off does not decide a half
LONGEST_AXIS = 2**31 - 1


@dataclass(frozen=True)
class Grid:
    """`affine` takes zero-based voxel centres to RAS mm. A 2D grid has one slice and `ndim` 2."""

    shape: Shape3
    affine: TransMatrix
    ndim: int = 3

    @property
    def spacing(self) -> Floats:
        return np.asarray(np.hypot.reduce(np.asarray(self.affine)[:3, :3], axis=0))

    @property
    def center(self) -> Floats:
        return self.affine.apply((np.array(self.shape) - 1) / 2)

    @property
    def axis_codes(self) -> str:
        """Where each voxel axis points most nearly, such as 'RAS'."""
        directions = np.asarray(self.affine)[:3, :3] / self.spacing
        nearest = np.abs(directions).argmax(axis=0)
        cosines = directions[nearest, range(3)]
        if (np.abs(cosines) > _CLEARLY_NEAREST).all() and len(set(nearest)) == 3:
            return "".join("RLAPSI"[index] for index in 2 * nearest + (cosines < 0))
        from nibabel.orientations import aff2axcodes

        return "".join(aff2axcodes(homogeneous(directions)))

    @property
    def obliquity(self) -> float:
        """The largest angle between a voxel axis and its nearest world axis, in degrees; 0 for round-off."""
        cosines = np.abs(np.asarray(self.affine)[:3, :3] / self.spacing).max(axis=0)
        angle = float(np.degrees(np.arccos(min(cosines.min(), 1))))
        return angle if angle > _LEAST_OBLIQUITY else 0.0

    def matches(self, other: Grid) -> bool:
        """Whether the voxels coincide, to a twentieth of one. Two 2D grids may differ in z."""
        gaps = self.affine.inv().apply_vectors(self.corners() - other.corners())[:, : max(self.ndim, other.ndim)]
        return self.shape == other.shape and bool(np.abs(gaps).max() < _COINCIDE_WITHIN)

    def corners(self, margin: float = 0.0) -> Floats:
        """World positions of the eight corner voxels' centres, moved out by `margin` voxels."""
        return self.affine.apply(list(itertools.product(*((-margin, n - 1 + margin) for n in self.shape))))

    def moved(self, transform: TransMatrix) -> Grid:
        return Grid(self.shape, transform.to_3d() @ self.affine, self.ndim)

    def resized(self, spacing: Floats | None, shape: Floats | None, anchor: ArrayLike = (0.5,) * 3) -> Grid:
        """The same axes with a new spacing, shape or both; the one left out keeps the field of view.

        `anchor` is the point that stays put, as a fraction of each axis from its first to its last centre.
        """
        extent = self.spacing * self.shape
        if shape is None:
            spacing = self.spacing if spacing is None else spacing
            with np.errstate(over="ignore"):
                shape = np.maximum(np.floor(extent / spacing + 0.5 + _SIZE_TOLERANCE), 1)
        if spacing is None:
            spacing = extent / shape
        new_shape = _whole(shape)
        step = spacing / self.spacing
        start = np.asarray(anchor) * (np.array(self.shape) - 1 - (shape - 1) * step)
        return self._with(new_shape, homogeneous(np.diag(step), start))

    def reordering(self, codes: str) -> Floats:
        """From the indices of these voxels, with their axes permuted and flipped to `codes`, to their own."""
        matrix = np.diag([0.0, 0, 0, 1])
        own = self.axis_codes
        for new, code in enumerate(codes):
            old = next(axis for axis in range(3) if "RLAPSI".index(own[axis]) // 2 == "RLAPSI".index(code) // 2)
            if own[old] == code:
                matrix[old, new] = 1
            else:
                matrix[old, new] = -1
                matrix[old, 3] = self.shape[old] - 1
        return matrix

    def reordered(self, reordering: Floats) -> Grid:
        return self._with(_whole(np.abs(reordering[:3, :3].T) @ self.shape), reordering)

    def fitted(self, sources: Iterable[Grid]) -> Grid:
        """The smallest grid of these axes and this spacing that holds every voxel of `sources` whole."""
        low, high = self._bounds(source.corners(0.5) for source in sources)
        shape = np.maximum(np.ceil(high - low - _SIZE_TOLERANCE), 1)
        return self._with(_whole(shape), translation((low + high - (shape - 1)) / 2))

    def padded(self, sources: Iterable[Grid], limits: tuple[Floats, Floats] | None = None) -> Grid:
        """MIPAV's pad: each side grows by the overshoot of the sources' corner centres, rounded half up.

        It counts from the lower and the upper `limits`, which are indices; by default, from the first and last voxel.
        """
        low, high = self._bounds(source.corners() for source in sources)
        first, last = limits or (np.zeros(3), np.array(self.shape) - 1)
        overshoot = np.array([first - low, high - last])
        before, after = np.maximum(np.floor(overshoot + 0.5 + _HALF_UP), 0)
        return self._with(_whole(before + self.shape + after), translation(-before))

    def _bounds(self, corner_sets: Iterable[Floats]) -> tuple[Floats, Floats]:
        voxels = self.affine.inv().apply(np.concatenate(list(corner_sets)))
        return voxels.min(axis=0), voxels.max(axis=0)

    def _with(self, shape: Shape3, new_to_old_voxels: Floats) -> Grid:
        return Grid(shape, self.affine @ TransMatrix(new_to_old_voxels), 3 if shape[2] > 1 else self.ndim)


def _whole(shape: Floats) -> Shape3:
    if not (shape <= LONGEST_AXIS).all():
        raise TooLargeError(
            f"the output grid would be {' x '.join(f'{n:.4g}' for n in shape)} voxels, too large for any "
            "memory. Check the spacing (mm), the shape and the zoom."
        )
    return int(shape[0]), int(shape[1]), int(shape[2])
