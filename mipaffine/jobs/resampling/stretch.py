"""The Jacobian determinant of a chain, and its product with the voxels of a volume or of a block."""

from __future__ import annotations

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Array, DType, Floats
from mipaffine.errors import counted, warn
from mipaffine.geometry.boxes import shape_of
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.sampling.engine import Engine
from mipaffine.sampling.positions import slabs
from mipaffine.sampling.routes import Route, between_voxels
from mipaffine.sampling.sampler import channels
from mipaffine.warps.jacobian import determinants, jacobians

BYTES_A_VOXEL = 24
"""Of the working arrays: the determinant, its magnitude, and the fill's share."""


@record
class Stretch:
    nearest: float
    """The determinant of the matrix that is most like the chain."""
    scale: float
    """Makes a determinant negative only where a warp folds."""
    source_affine: Floats
    target_axes: Floats

    @classmethod
    def of(cls, nearest_push: TransMatrix, source: Grid, target: Grid) -> Stretch:
        pull = np.asarray(nearest_push.inv())[:3, :3]
        nearest = np.linalg.det(pull)
        scale = np.sign(nearest)
        if source.shape[2] == target.shape[2] == 1:  # a single slice has no thickness to stretch
            scale /= abs(_normal(source) @ pull @ _normal(target)) or 1
        return cls(nearest, scale, np.asarray(source.affine), np.asarray(target.affine)[:3, :3])

    def along(self, route: Route, shape: tuple[int, ...], dtype: DType, engine: Engine) -> Array:
        """One number; or with a `route` from the target's voxels to the source's, one for each voxel."""
        if not route:
            return np.asarray(self.nearest * self.scale)
        route = (*between_voxels(route), self.source_affine)
        stretch = np.empty(shape, np.finfo(dtype).dtype, order="F")
        for box, indices in slabs(shape):
            local = determinants(jacobians(route, indices, self.target_axes, engine))
            known = np.where(np.isfinite(local), local, self.nearest)
            stretch[box] = (known * self.scale).reshape(shape_of(box), order="F")
        return stretch


def modulate(values: Array, stretch: Array, fill: Array, cover: Array | None) -> int:
    """Multiply `values`, which were sampled with a fill of 0, and add the `fill` wherever their `cover` is short of 1.

    Returns the count of voxels that hold something where the warp folds.
    """
    folded = int(np.count_nonzero((stretch < 0) & (values != 0))) if stretch.ndim else 0
    for channel, value in zip(channels(values), channels(fill), strict=True):
        with np.errstate(invalid="ignore", over="ignore"):
            channel *= np.abs(stretch)
            if cover is not None:
                np.add(channel, (1 - cover) * value, out=channel, where=cover < 1)
    return folded


def report_folds(name: str, folded: int) -> None:
    if folded:
        warn(
            f"{name}: the warp folds over in {counted(folded, 'voxel')} of the result, so amounts "
            "there are counted more than once. `mipaffine warp jacobian` shows where; register more smoothly."
        )


def _normal(grid: Grid) -> Array:
    normal = np.cross(*np.asarray(grid.affine)[:3, :2].T)
    return np.asarray(normal / np.linalg.norm(normal))
