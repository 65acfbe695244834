"""Build the chain of any job: its files, then its parameters about their centre, then PROJ's affine."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Floats, GridLike
from mipaffine.errors import MissingImageError, OptionError, option, warn
from mipaffine.formats.images.image import Image, grid_of
from mipaffine.formats.images.registry import ImageLike, open_header
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.factors import parameter_ndim
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.spacetime import SpaceTimeAffine
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.jobs.options import TransformOptions
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.jobs.transforms.reading import TransformLike, read_steps
from mipaffine.warps.steps import multiplied

if TYPE_CHECKING:
    from mipaffine.voi.model import Voi


@record
class Cargo:
    """What a chain moves besides an image, as far as it bears on the centre."""

    vois: Sequence[Voi] | None = None
    """They may give the centre. They go with their image, so the origin never stands in for its centre."""
    recorded_grid: Grid | None = None
    """The image's grid, as a surface or a file of tracts records it. It gives a centre, but no frame for a matrix."""


def chain_ends(
    moving: ImageLike | None,
    reference: ImageLike | GridLike | None,
    mipav_flip: bool,
    names: tuple[str, str] = ("image", "like"),
) -> ImagePair:
    """The two images' headers. `names` are the options by which a missing one would be given."""
    start = open_header(moving)
    end = _on_grid(start, reference) if isinstance(reference, tuple | list) else open_header(reference)
    return ImagePair(start, end, mipav_flip, options=names)


def _on_grid(moving: Image | None, grid: GridLike) -> Image:
    """A bare grid says nothing of its space or unit, so those stay the moving image's."""
    from mipaffine.formats.images.nifti.reader import from_array
    from mipaffine.formats.images.results import as_if_saved_on

    try:
        lengths, affine = grid
        shape = tuple(map(operator.index, lengths))
    except (TypeError, ValueError):
        shape = ()
    if len(shape) < 2 or min(shape) < 1:
        raise OptionError(f"a grid is a pair (shape, affine), with the voxel counts as its shape; got {grid!r:.80}.")
    name = "the grid"
    stand_in = moving or from_array(np.zeros((1, 1, 1), np.uint8))
    return replace(
        as_if_saved_on(stand_in, grid_of(name, shape[:3], np.asarray(TransMatrix(affine).to_3d()))), name=name
    )


def read_files(transform: TransformLike, images: ImagePair, options: TransformOptions) -> Chain:
    """The first part of `build_chain`, for a job that builds several chains on the same files."""
    between = None if options.between is None else chain_ends(*options.between, options.mipav_flip)
    return read_steps(transform, images, between)


def build_chain(
    transform: TransformLike | Chain, images: ImagePair, options: TransformOptions, cargo: Cargo | None = None
) -> Chain:
    """With neighbouring matrices as one. `transform` may be what `read_files` gave for the same `images`."""
    chain = transform if isinstance(transform, Chain) else read_files(transform, images, options)
    chain = replace(
        chain, steps=multiplied(chain.steps), in_mipav_frame=chain.in_mipav_frame or options.space == "mipav"
    )
    if options.parameters:
        chain = _extended(chain, _parameter_step(chain, options, cargo or Cargo()))
    if options.proj is not None:
        chain = _extended(chain, WorldAffine.in_space_and_time(SpaceTimeAffine.from_proj(options.proj)))
    if not chain.steps:
        return replace(chain, steps=(WorldAffine(TransformSeries([TransMatrix.identity()])),), is_blank=True)
    return chain


def _extended(chain: Chain, last: WorldAffine) -> Chain:
    """`last` names no grid or settings, so those of the file before it still hold."""
    if chain.steps:
        before = chain.steps[-1].linear
        last = replace(last, reference=before.reference, settings=before.settings)
    return replace(chain, steps=multiplied((*chain.steps, last)), is_from_files=False)


def _parameter_step(chain: Chain, options: TransformOptions, cargo: Cargo) -> WorldAffine:
    images = chain.images
    grid = images.moving.grid if images.moving else cargo.recorded_grid
    point = None if isinstance(options.center, str) else options.center
    if point is None and _zooms_a_picture(options, grid, chain):
        options = replace(options, zoom=options.parameters["zoom"] * 2)
    matrix = TransMatrix.from_params(
        options.translate, options.rotate, options.skew, options.zoom, center=point
    ).to_3d()
    matrix.inv()

    into = back = TransMatrix.identity()
    if options.space == "mipav":
        if images.moving is None:
            raise MissingImageError(f"{option('space', 'mipav')} needs the moving image. {images.hints[0]}")
        end = images.reference or images.moving
        start = end if chain.steps else images.moving  # in whose frame the points are by now
        into = start.mipav_frame(images.mipav_flip).to_millimetres()
        back = end.mipav_frame(images.mipav_flip).to_millimetres().inv()
        grid = start.grid

    center = None
    if options.center == "voi":
        center = _voi_center(cargo.vois or (), chain)
    elif options.center == "image" and not np.array_equal(np.asarray(matrix)[:3, :3], np.eye(3)):
        center = _image_center(grid, images, may_be_origin=cargo.vois is None and "center" not in options.named)
    if center is not None:
        matrix = matrix.about(into.apply(center))
    return WorldAffine(TransformSeries([back @ matrix @ into]), planar=parameter_ndim(**options.parameters) == 2)


def _zooms_a_picture(options: TransformOptions, grid: Grid | None, chain: Chain) -> bool:
    """Then one factor acts in its plane, and does not make it two slices thick."""
    is_one_zoom = list(options.parameters) == ["zoom"] and len(options.parameters["zoom"]) == 1
    if not is_one_zoom or grid is None or grid.ndim == 3:
        return False
    return not grid.obliquity and grid.axis_codes[2] in "SI" and all(step.linear.planar for step in chain.steps)


def _image_center(grid: Grid | None, images: ImagePair, *, may_be_origin: bool) -> Floats | None:
    """It is a place in the world, which the chain's files do not move."""
    if grid:
        return grid.center
    if not may_be_origin:
        raise MissingImageError(
            f"rotating about the image's centre (or give {option('center')}) needs the moving image. {images.hints[0]}"
        )
    warn(
        f"with no image, the parameters act about the origin. Give {option(images.options[0])} or {option('center')} "
        "to choose."
    )
    return None


def _voi_center(vois: Sequence[Voi], chain: Chain) -> Floats | None:
    """It belongs to the VOI, and so goes through the chain's files with it."""
    if len(vois) != 1:
        raise OptionError(
            f"{option('center', 'voi')} needs one VOI to rotate about, but there are {len(vois)}. Give a point instead."
        )
    if not vois[0].curves:
        return None
    centroid = vois[0].centroid
    return np.asarray(chain.all_pushed(centroid[None], "the centre")[0]) if chain.steps else centroid
