"""Place a chain: settle the output grid, and where its voxels lie in the input."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mipaffine._support.choices import PointSpace
from mipaffine._support.records import record
from mipaffine._support.types import Floats, GridLike
from mipaffine.errors import MatrixError, option, warn
from mipaffine.formats.images.registry import ImageLike, is_folder, open_header, open_image
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.jobs.options import GridOptions, ResampleOptions
from mipaffine.jobs.transforms.building import chain_ends
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.jobs.transforms.grids import OutputGrid, mipav_corner, output_grid
from mipaffine.sampling.lattice import VoxelMap
from mipaffine.sampling.routes import Route, for_voxels

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

_FLOAT32_EPSILON = float(np.finfo(np.float32).eps)
_MOST_HEADER_NOISE = 1e-3  # of a voxel
_PROBES = 16  # along each axis
_MUCH = 0.1  # head motion, and a turn about the middle, lose far less
_PARALLEL_WITHIN = 1e-6  # of a slice


@record
class PlacedChain:
    """A chain with the grid that it starts from and the one that it is sampled on."""

    chain: Chain
    source: Grid
    output: OutputGrid

    @property
    def target(self) -> Grid:
        return self.output.grid

    @property
    def only_reorders(self) -> bool:
        is_still = not self.chain.has_warp and all(each.is_identity(0) for each in self.chain.matrices)
        return is_still and self.output.is_whole_lattice and self.source == self.output.lattice

    def report_cut_off(self, name: str, options: GridOptions) -> None:
        """A registration leads to another image's grid. With none given, the result stays on the input's.

        No voxel is read. The subject is taken to fill the ellipsoid within the image, as corners hold little.
        """
        chain = self.chain
        has_grid = chain.images.reference or chain.linear.reference or chain.in_mipav_frame
        if not chain.is_from_files or has_grid or options.given("fit", "deoblique", "pad", "crop", "size", "conform"):
            return
        steps = (np.arange(_PROBES) + 0.5) / _PROBES
        shares = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
        probes = shares[np.linalg.norm(shares - 0.5, axis=1) < 0.5] * self.source.shape - 0.5
        probes[:, np.array(self.source.shape) == 1] = 0
        reached = (self.target.affine.inv() @ chain.nearest_matrices[0] @ self.source.affine).apply(probes)
        lost = np.mean(((reached < -0.5) | (reached > np.array(self.target.shape) - 0.5)).any(axis=1))
        if _MUCH < lost < 1:  # a result that is all fill has its own warning
            warn(
                f"{name}: with no reference, the result keeps the input's field of view, and {chain.name} moves about "
                f"{lost:.0%} of the image out of it. Give the image that it was registered to with {option('like')}."
            )

    def voxel_maps(self, mipav_border: bool) -> list[VoxelMap]:
        """One for each matrix of the chain."""
        chain = self.chain
        noise = self._header_noise()
        counts_as_mipav = mipav_border or chain.in_mipav_frame
        corner = mipav_corner(chain.images.moving, self.source, chain) if counts_as_mipav else (0.0, 0.0, 0.0)
        maps = []
        for volume, matrix in enumerate(chain.nearest_matrices):
            voxel_map = VoxelMap(self._pull(matrix), noise, tuple(map(bool, corner)), chain.in_mipav_frame)
            if chain.has_warp:
                maps.append(replace(voxel_map, route=voxel_route(chain, self.target, self.source, volume)))
            else:
                maps.append(replace(voxel_map, slicewise=chain.linear.planar))
        return maps

    def _pull(self, matrix: TransMatrix) -> Floats:
        if self.source.affine == self.output.lattice.affine and matrix.is_identity(0):
            return self.output.indexing
        pull = (matrix @ self.source.affine).inv() @ self.output.lattice.affine
        return np.asarray(np.asarray(pull) @ self.output.indexing)

    def _header_noise(self) -> Floats:
        reach = max(np.abs(grid.corners()).max() for grid in {self.source, self.output.lattice})
        noise = _FLOAT32_EPSILON * (reach / self.source.spacing + self.source.shape)
        return np.asarray(np.minimum(noise, _MOST_HEADER_NOISE))


def voxel_route(chain: Chain, target: Grid, source: Grid, volume: int = 0) -> Route:
    legs = (np.asarray(target.affine), *chain.pull_route(volume), np.asarray(source.affine.inv()))
    return for_voxels(legs, target.shape)


def shared_series(
    series: str | None, image: ImageLike | None, like: ImageLike | GridLike | None
) -> tuple[str | None, ImageLike | GridLike | None]:
    """The image's series, and the reference. The series is meant for that if only it is a folder."""
    if series is not None and isinstance(like, str | os.PathLike) and is_folder(like) and not is_folder(image):
        return None, open_header(like, series)
    return series, like


def open_inputs(image: ImageLike, options: ResampleOptions) -> tuple[Image, ImagePair]:
    """The image to resample, and the two ends of its chain."""
    own_series, like = shared_series(options.input.series, image, options.grid.like)
    moving = open_image(image, series=own_series)
    return moving, chain_ends(moving, like, options.transform.mipav_flip)


def place(
    chain: Chain, source: Grid, options: GridOptions, points_space: PointSpace | None, *, upright: bool = False
) -> PlacedChain:
    """With `upright`, a fitted grid's axes are the world's nearest, for a format that holds no others."""
    reference = chain.images.reference
    start = reference.grid if reference else chain.linear.reference or source
    if source.ndim == start.ndim == 2:
        chain = _between_planes(chain, source, start)
    region = None
    if options.crop is not None:
        from mipaffine.jobs.transforms.cropping import open_region

        region = open_region(options.crop, chain.images, points_space)
    return PlacedChain(chain, source, output_grid(start, source, chain, options, region, upright=upright))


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
