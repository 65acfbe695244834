"""Settle where an image goes: the chain of transforms and the output grid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._types import Floats
from mipaffine.chain import Chain, TransformLike, build_chain
from mipaffine.errors import MatrixError, OptionError
from mipaffine.formats.images import open_header
from mipaffine.formats.transforms.common import Images
from mipaffine.geometry.factors import homogeneous
from mipaffine.geometry.frames import mipav_anchor, mipav_reverses_y, snapped_axes
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.options import PlacementOptions, given, positive_numbers
from mipaffine.sampling.mapping import Lookup

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

_FLOAT32_EPSILON = float(np.finfo(np.float32).eps)
_MOST_HEADER_NOISE = 1e-3
_HINTS = ("Give it with --image.", "Give it with --like.")


@dataclass(frozen=True)
class Placement:
    chain: Chain
    source: Grid
    target: Grid
    reference: Image | None
    mipav_flip: bool

    def lookups(self) -> list[Lookup]:
        """One for each matrix of the chain."""
        shared = self._header_noise(), mipav_reverses_y(self.source, self.mipav_flip), self.chain.in_mipav_frame
        return [Lookup(self._pull(matrix), *shared, self.chain.stored.planar) for matrix in self.chain.matrices]

    def _pull(self, matrix: TransMatrix) -> Floats:
        return np.asarray((matrix @ self.source.affine).inv() @ self.target.affine)

    def _header_noise(self) -> Floats:
        reach = max(np.abs(grid.corners()).max() for grid in (self.source, self.target))
        noise = _FLOAT32_EPSILON * (reach / self.source.spacing + self.source.shape)
        return np.asarray(np.minimum(noise, _MOST_HEADER_NOISE))


def chain_for(image: Image | None, transform: TransformLike, options: PlacementOptions) -> tuple[Chain, Image | None]:
    """The chain from `image` to the `like` image, and that image."""
    reference = open_header(options.get("like"))
    return build_chain(transform, options, Images(image, reference, hints=_HINTS)), reference


def place(image: Image, transform: TransformLike, options: PlacementOptions, upright: bool = False) -> Placement:
    """With `upright`, a fitted grid's axes are the world's nearest, for a format that holds no others."""
    if options.get("fit"):
        for name in ("like", "shape", "pad"):
            if options.get(name) is not None and options.get(name) is not False:
                raise OptionError(f"--fit chooses the output's extent, and so does --{name}. Keep one of them.")
    chain, reference = chain_for(image, transform, options)
    grid = reference.grid if reference else chain.stored.reference or image.grid

    if image.grid.ndim == grid.ndim == 2:
        matrices = TransformSeries(_onto_plane(matrix, image.grid, grid) for matrix in chain.matrices)
        chain = replace(chain, stored=replace(chain.stored, matrices=matrices))

    spacing = _per_axis("spacing", options.get("spacing"), grid, grid.spacing[2])
    shape = _per_axis("shape", options.get("shape"), grid, 1)
    if shape is not None and (shape % 1).any():
        raise OptionError(f"shape takes whole numbers; got {options['shape']!r}.")
    flip = given(options.get("mipav_flip"), True)
    if spacing is not None or shape is not None:
        grid = grid.resized(spacing, shape, mipav_anchor(grid, flip) if chain.in_mipav_frame else (0.5,) * 3)

    settings = chain.stored.settings
    moved = (image.grid.moved(matrix) for matrix in chain.matrices)
    if options.get("fit"):
        grid = replace(grid, affine=TransMatrix(homogeneous(snapped_axes(grid)))) if upright else grid
        grid = grid.fitted(moved)
    elif given(options.get("pad"), settings and settings.pad and not reference):
        grid = grid.padded(moved)
    return Placement(chain, image.grid, grid, reference, flip)


def _per_axis(name: str, values: ArrayLike | None, grid: Grid, across_slice: float) -> Floats | None:
    if values is None:
        return None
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
