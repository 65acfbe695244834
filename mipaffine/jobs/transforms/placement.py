"""Place a chain: settle the output grid, and where its voxels lie in the input."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.types import Floats
from mipaffine.errors import MatrixError, OptionError
from mipaffine.formats.images.registry import ImageLike, is_folder, open_header, open_image
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.coordinate_systems import mipav_anchor, mipav_reverses_y, snapped_axes
from mipaffine.geometry.factors import homogeneous, positive_numbers
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.jobs.options import GridOptions, InputOptions
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.sampling.lattice import VoxelMap
from mipaffine.sampling.routes import Route, for_voxels
from mipaffine.warps.steps import pull_route

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

_FLOAT32_EPSILON = float(np.finfo(np.float32).eps)
_MOST_HEADER_NOISE = 1e-3
_HINTS = ("Give it with --image.", "Give it with --like.")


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
        chain, noise = self.chain, self._header_noise()
        counts_as_mipav = mipav_border or chain.in_mipav_frame
        shared = counts_as_mipav and _reverses_y(chain.images.moving, self.source, chain), chain.in_mipav_frame
        if not chain.has_warp:
            return [VoxelMap(self._pull(matrix), noise, *shared, chain.affine.planar) for matrix in chain.matrices]
        return [
            VoxelMap(self._pull(matrix), noise, *shared, route=voxel_route(chain, self.target, self.source, volume))
            for volume, matrix in enumerate(chain.nearest)
        ]

    def _pull(self, matrix: TransMatrix) -> Floats:
        if self.source.affine == self.before_reordering.affine and matrix.is_identity(0):
            return self.reordering
        return np.asarray(
            np.asarray((matrix @ self.source.affine).inv() @ self.before_reordering.affine) @ self.reordering
        )

    def _header_noise(self) -> Floats:
        reach = max(np.abs(grid.corners()).max() for grid in {self.source, self.before_reordering})
        noise = _FLOAT32_EPSILON * (reach / self.source.spacing + self.source.shape)
        return np.asarray(np.minimum(noise, _MOST_HEADER_NOISE))


def voxel_route(chain: Chain, target: Grid, source: Grid, volume: int = 0) -> Route:
    legs = np.asarray(target.affine), *pull_route(chain.steps, volume), np.asarray(source.affine.inv())
    return for_voxels(legs, target.shape)


def open_inputs(image: ImageLike, grid: GridOptions, options: InputOptions) -> tuple[Image, GridOptions]:
    """The image, and the options with `like` opened if the series is meant for it: only `like` is a folder."""
    if options.series is None or is_folder(image) or not is_folder(grid.like):
        return open_image(image, series=options.series), grid
    return open_image(image), grid.changed(like=open_header(grid.like, options.series))


def chain_ends(image: Image | None, like: ImageLike | None, mipav_flip: bool) -> ImagePair:
    return ImagePair(image, open_header(like), mipav_flip, hints=_HINTS)


def place(chain: Chain, source: Grid, options: GridOptions, upright: bool = False) -> PlacedChain:
    """With `upright`, a fitted grid's axes are the world's nearest, for a format that holds no others."""
    reference = chain.images.reference
    grid = reference.grid if reference else chain.linear.reference or source

    if source.ndim == grid.ndim == 2 and chain.has_warp:
        shift = _onto_plane(chain.nearest[0], source, grid) @ chain.nearest[0].inv()
        last = WorldAffine(TransformSeries([TransMatrix.from_params(np.asarray(shift)[:3, 3])]), reference=grid)
        chain = replace(chain, steps=(*chain.steps, last))
    elif source.ndim == grid.ndim == 2:
        matrices = TransformSeries(_onto_plane(matrix, source, grid) for matrix in chain.matrices)
        chain = replace(chain, steps=(replace(chain.affine, matrices=matrices),))

    spacing = _per_axis("spacing", options.spacing, grid, grid.spacing[2])
    shape = _per_axis("shape", options.shape, grid, 1)
    if shape is not None and (shape % 1).any():
        raise OptionError(f"shape takes whole numbers; got {options.shape!r}.")
    if spacing is not None or shape is not None:
        anchor = (
            mipav_anchor(_reverses_y(reference or chain.images.moving, grid, chain))
            if chain.in_mipav_frame
            else (0.5,) * 3
        )
        grid = grid.resized(spacing, shape, anchor)

    settings = chain.linear.settings
    for flag in ("fit", "deoblique", "pad"):
        if getattr(options, flag):
            chain.refuse_warp(f"--{flag}")
    moved = (source.moved(matrix) for matrix in chain.nearest)
    if options.fit or options.deoblique:
        if upright or options.deoblique:
            grid = replace(grid, affine=TransMatrix(homogeneous(snapped_axes(grid))))
        grid = grid.fitted(moved)
    elif (settings and settings.pad and not reference) if options.pad is None else options.pad:
        grid = grid.padded(moved)
    return PlacedChain(chain, source, grid, reordering_of(grid, options.orientation))


def reordering_of(grid: Grid, orientation: str | None) -> Floats:
    if orientation is None:
        return np.eye(4)
    codes = str(orientation).upper()
    if sorted("RLAPSI".find(code) // 2 for code in codes) != [0, 1, 2]:
        raise OptionError(
            f"--orientation takes one each of R or L, A or P, and S or I, such as RAS or LPI; got {orientation!r}."
        )
    return grid.reordering(codes)


def _reverses_y(image: Image | None, grid: Grid, chain: Chain) -> bool:
    """As MIPAV holds `image`, or a grid that a transform file records in its place."""
    flip = chain.images.mipav_flip
    return (
        image.mipav_frame(flip).reverses_y
        if image and image.grid.axis_codes == grid.axis_codes
        else mipav_reverses_y(grid, flip)
    )


def _per_axis(name: str, values: ArrayLike | None, grid: Grid, across_slice: float) -> Floats | None:
    if values is None:
        return None
    if name == "spacing" and isinstance(values, tuple | list | np.ndarray) and np.ndim(values) == 1:
        kept = [value is None or value == 0 for value in values]
        if any(kept) and not all(kept) and len(kept) <= 3:
            values = [own if keep else value for value, keep, own in zip(values, kept, grid.spacing, strict=False)]
    numbers, one_slice = positive_numbers(name, values), grid.shape[2] == 1
    if name == "spacing" and len(numbers) == 1:
        numbers = numbers.repeat(2 if one_slice else 3)
    if one_slice and len(numbers) == 2:
        numbers = np.append(numbers, across_slice)
    if len(numbers) != 3:
        raise OptionError(f"{name} takes {'2 or 3' if one_slice else 3} numbers for this grid; got {len(numbers)}.")
    return numbers


def _onto_plane(matrix: TransMatrix, source: Grid, target: Grid) -> TransMatrix:
    """Two parallel 2D images have no depth to disagree about, unless the matrix itself moves along z."""
    try:
        matrix.to_2d()
    except MatrixError:
        return matrix
    depths = target.affine.inv().apply(source.moved(matrix).corners())[:, 2]
    if np.ptp(depths) > 1e-6:
        return matrix
    return TransMatrix.from_params(target.affine.apply_vectors([0, 0, -depths[0]])) @ matrix
