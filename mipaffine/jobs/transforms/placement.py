"""Place a chain: settle the output grid, and where its voxels lie in the input."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import MatrixError, OptionError
from mipaffine.formats.images.registry import ImageLike, is_folder, open_header, open_image
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.coordinate_systems import mipav_anchor, mipav_reverses_y, snapped_axes
from mipaffine.geometry.factors import homogeneous
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.jobs.option_checks import Numbers
from mipaffine.jobs.options import GridOptions, ResampleOptions
from mipaffine.jobs.transforms.building import chain_ends
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.sampling.lattice import VoxelMap
from mipaffine.sampling.routes import Route, for_voxels

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

_FLOAT32_EPSILON = float(np.finfo(np.float32).eps)
_MOST_HEADER_NOISE = 1e-3  # of a voxel
_PARALLEL_WITHIN = 1e-6  # of a slice


@dataclass(frozen=True)
class PlacedChain:
    """A chain with the grid that it starts from and the one that it is sampled on."""

    chain: Chain
    source: Grid
    before_reordering: Grid
    reordering: Floats
    """From the output's indices to that grid's. It is kept apart so that it stays exact."""

    @property
    def target(self) -> Grid:
        is_same = np.array_equal(self.reordering, np.eye(4))
        return self.before_reordering if is_same else self.before_reordering.reordered(self.reordering)

    @property
    def only_reorders(self) -> bool:
        is_still = not self.chain.has_warp and all(each.is_identity(0) for each in self.chain.matrices)
        return is_still and self.source == self.before_reordering

    def voxel_maps(self, mipav_border: bool) -> list[VoxelMap]:
        """One for each matrix of the chain."""
        chain = self.chain
        noise = self._header_noise()
        counts_as_mipav = mipav_border or chain.in_mipav_frame
        reverses_y = counts_as_mipav and _reverses_y(chain.images.moving, self.source, chain)
        maps = []
        for volume, matrix in enumerate(chain.nearest_matrices):
            voxel_map = VoxelMap(self._pull(matrix), noise, reverses_y, chain.in_mipav_frame)
            if chain.has_warp:
                maps.append(replace(voxel_map, route=voxel_route(chain, self.target, self.source, volume)))
            else:
                maps.append(replace(voxel_map, slicewise=chain.linear.planar))
        return maps

    def _pull(self, matrix: TransMatrix) -> Floats:
        if self.source.affine == self.before_reordering.affine and matrix.is_identity(0):
            return self.reordering
        pull = (matrix @ self.source.affine).inv() @ self.before_reordering.affine
        return np.asarray(np.asarray(pull) @ self.reordering)

    def _header_noise(self) -> Floats:
        reach = max(np.abs(grid.corners()).max() for grid in {self.source, self.before_reordering})
        noise = _FLOAT32_EPSILON * (reach / self.source.spacing + self.source.shape)
        return np.asarray(np.minimum(noise, _MOST_HEADER_NOISE))


def voxel_route(chain: Chain, target: Grid, source: Grid, volume: int = 0) -> Route:
    legs = (np.asarray(target.affine), *chain.pull_route(volume), np.asarray(source.affine.inv()))
    return for_voxels(legs, target.shape)


def shared_series(series: str | None, image: ImageLike | None, like: ImageLike | None) -> tuple[str | None, str | None]:
    """The series for the image and for the reference. It is meant for the second if only that is a folder."""
    if series is not None and is_folder(like) and not is_folder(image):
        return None, series
    return series, None


def open_inputs(image: ImageLike, options: ResampleOptions) -> tuple[Image, ImagePair]:
    """The image to resample, and the two ends of its chain."""
    own_series, reference_series = shared_series(options.input.series, image, options.grid.like)
    moving = open_image(image, series=own_series)
    return moving, chain_ends(moving, open_header(options.grid.like, reference_series), options.transform.mipav_flip)


def place(chain: Chain, source: Grid, options: GridOptions, upright: bool = False) -> PlacedChain:
    """With `upright`, a fitted grid's axes are the world's nearest, for a format that holds no others."""
    reference = chain.images.reference
    grid = reference.grid if reference else chain.linear.reference or source
    if source.ndim == grid.ndim == 2:
        chain = _between_planes(chain, source, grid)
    grid = _resized(grid, chain, options)
    grid = _around_result(grid, chain, source, options, upright)
    return PlacedChain(chain, source, grid, reordering_of(grid, options.orientation))


def reordering_of(grid: Grid, orientation: str | None) -> Floats:
    return np.eye(4) if orientation is None else grid.reordering(orientation)


def _resized(grid: Grid, chain: Chain, options: GridOptions) -> Grid:
    if options.spacing is None and options.shape is None:
        return grid
    spacing = shape = None
    if options.spacing is not None:
        steps = options.spacing
        if len(steps) == 1:
            steps *= 2 if grid.shape[2] == 1 else 3
        spacing = _per_axis("spacing", steps, grid, across_slice=0)
        spacing = np.where(spacing > 0, spacing, grid.spacing)
    if options.shape is not None:
        shape = _per_axis("shape", options.shape, grid, across_slice=1)
    if not chain.in_mipav_frame:
        return grid.resized(spacing, shape)
    reverses_y = _reverses_y(chain.images.reference or chain.images.moving, grid, chain)
    return grid.resized(spacing, shape, mipav_anchor(reverses_y))


def _around_result(grid: Grid, chain: Chain, source: Grid, options: GridOptions, upright: bool) -> Grid:
    for name in options.given("fit", "deoblique", "pad"):
        chain.refuse_warp(options.typed(name))
    if options.fit or options.deoblique:
        if upright or options.deoblique:
            grid = replace(grid, affine=TransMatrix(homogeneous(snapped_axes(grid))))
        return grid.fitted(map(source.moved, chain.matrices))
    pads = options.pad
    if pads is None:
        settings = chain.linear.settings
        pads = settings is not None and settings.pad and not chain.images.reference
    return grid.padded(map(source.moved, chain.nearest_matrices)) if pads else grid


def _reverses_y(image: Image | None, grid: Grid, chain: Chain) -> bool:
    """As MIPAV holds `image`, or a grid that a transform file records in its place."""
    flip = chain.images.mipav_flip
    if image and image.grid.axis_codes == grid.axis_codes:
        return image.mipav_frame(flip).reverses_y
    return mipav_reverses_y(grid, flip)


def _per_axis(name: str, numbers: Numbers, grid: Grid, across_slice: float) -> Floats:
    is_one_slice = grid.shape[2] == 1
    if is_one_slice and len(numbers) == 2:
        numbers = (*numbers, across_slice)
    if len(numbers) != 3:
        raise OptionError(f"{name} takes {'2 or 3' if is_one_slice else 3} numbers for this grid; got {len(numbers)}.")
    return np.array(numbers, np.float64)


def _between_planes(chain: Chain, source: Grid, target: Grid) -> Chain:
    if not chain.has_warp:
        matrices = TransformSeries(_onto_plane(matrix, source, target) for matrix in chain.matrices)
        return replace(chain, steps=(replace(chain.affine, matrices=matrices),))
    nearest = chain.nearest_matrices[0]
    shift = _onto_plane(nearest, source, target) @ nearest.inv()
    last = WorldAffine(TransformSeries([TransMatrix.from_params(np.asarray(shift)[:3, 3])]), reference=target)
    return replace(chain, steps=(*chain.steps, last))


def _onto_plane(matrix: TransMatrix, source: Grid, target: Grid) -> TransMatrix:
    """Two parallel 2D images have no depth to disagree about, unless the matrix itself moves along z."""
    try:
        matrix.to_2d()
    except MatrixError:
        return matrix
    depths = target.affine.inv().apply(source.moved(matrix).corners())[:, 2]
    if np.ptp(depths) > _PARALLEL_WITHIN:
        return matrix
    return TransMatrix.from_params(target.affine.apply_vectors([0, 0, -depths[0]])) @ matrix
