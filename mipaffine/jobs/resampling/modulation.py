"""Keep amounts under a stretch: multiply by the magnitude of the chain's Jacobian determinant."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mipaffine._support.types import Array, DType
from mipaffine.errors import OptionError, counted, option, warn
from mipaffine.formats.images.header_fields import VoxelKind
from mipaffine.formats.images.image import Image
from mipaffine.geometry.boxes import shape_of
from mipaffine.geometry.grid import Grid
from mipaffine.jobs.resampling.by_volume import VolumeJob
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.sampling.positions import slabs
from mipaffine.sampling.sampler import channels
from mipaffine.warps.jacobian import determinants, jacobians


def modulated_type(image: Image, dtype: DType | None, *, holds_labels: bool, holds_directions: bool) -> DType:
    """The result's type. An image that holds no amounts is refused."""
    asked = option("modulate", True)
    if holds_labels:
        raise OptionError(
            f"{image.name}: {asked} multiplies the values, and labels are no amounts. Leave it out; or for the volume "
            f"of a mask, give {option('data', 'scalar')} and {option('interp', 'area')}."
        )
    if holds_directions or image.dtype.names:
        held = "directions" if holds_directions else "colours"
        raise OptionError(f"{image.name}: {asked} multiplies the values, and {held} are no amounts. Leave it out.")
    if dtype is None:
        return image.dtype if image.dtype.kind in "fc" else np.dtype(np.float32)
    if dtype.kind not in "fc":
        raise OptionError(f"{asked} gives fractions, which {dtype} would round. Give {option('dtype', 'float32')}.")
    return dtype


@dataclass(frozen=True)
class Modulation:
    """Samples an image with its `job`, whose type is a float, and multiplies all but the fill.

    Notes
    -----
    If T takes an output point to the input, in mm, the result is input(T(x)) |det dT/dx|. By the rule for a change of
    variables, its integral is the input's. The size of the voxels does not enter, so their plain sum is not kept.
    """

    job: VolumeJob
    chain: Chain

    def __call__(self, result: Image) -> Image:
        kind = VoxelKind.VALUES if result.is_labels else result.kind
        return result.with_voxels(lambda: self._volumes(result.grid), kind=kind)

    def _volumes(self, grid: Grid) -> Iterator[Array]:
        fill = self.job.output_type.fill
        unfilled = replace(self.job, output_type=replace(self.job.output_type, fill=np.zeros_like(fill)))
        matrices = len(self.job.voxel_maps)
        folded = 0
        for index, volume in enumerate(unfilled.volumes()):
            if index < matrices:
                stretch = self._stretch(grid, index)
                outside = 1 - self.job.cover(index) if fill != 0 else None
                if stretch.ndim:
                    folded = max(folded, int(np.count_nonzero((stretch < 0) & (volume != 0))))
                magnitude = np.abs(stretch)
            for channel, value in zip(channels(volume), channels(fill), strict=True):
                with np.errstate(invalid="ignore", over="ignore"):
                    channel *= magnitude
                    if outside is not None:
                        np.add(channel, outside * value, out=channel, where=outside > 0)
            yield volume
        if folded:
            warn(
                f"{self.job.image.name}: the warp folds over in {counted(folded, 'voxel')} of the result, so amounts "
                "there are counted more than once. `mipaffine warp jacobian` shows where; register more smoothly."
            )

    def _stretch(self, grid: Grid, volume: int) -> Array:
        """The determinant: one number, or under a warp one for each voxel. It is negative only where that folds."""
        pull = np.asarray(self.chain.nearest_matrices[volume].inv())[:3, :3]
        nearest = np.linalg.det(pull)
        scale = np.sign(nearest)
        source = self.job.image.grid
        if source.shape[2] == grid.shape[2] == 1:  # a single slice has no thickness to stretch
            scale /= abs(_normal(source) @ pull @ _normal(grid)) or 1
        if not self.chain.has_warp:
            return np.asarray(nearest * scale)
        affine = np.asarray(grid.affine)
        route = (affine, *self.chain.pull_route(volume))
        stretch = np.empty(grid.shape, np.finfo(self.job.output_type.dtype).dtype, order="F")
        for box, indices in slabs(grid.shape):
            local = determinants(jacobians(route, indices, affine[:3, :3], self.job.engine))
            stretch[box] = (np.where(np.isfinite(local), local, nearest) * scale).reshape(shape_of(box), order="F")
        return stretch


def _normal(grid: Grid) -> Array:
    normal = np.cross(*np.asarray(grid.affine)[:3, :2].T)
    return np.asarray(normal / np.linalg.norm(normal))
