"""A chain on a grid: as one field, or as its Jacobian determinant."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mipaffine._support.memory import require_memory
from mipaffine.errors import MissingImageError, OptionError, warn
from mipaffine.formats.images.registry import ImageLike, check_output, save_image
from mipaffine.formats.warps.registry import check_warp_output, write_warp
from mipaffine.formats.warps.vector_image import FieldToWrite, scalar_image
from mipaffine.geometry.boxes import shape_of
from mipaffine.jobs.options import TransformOptions
from mipaffine.jobs.transforms.io import read_chain
from mipaffine.jobs.transforms.reading import TransformLike
from mipaffine.sampling.engine import choose_engine, thread_count
from mipaffine.sampling.positions import slabs
from mipaffine.sampling.routes import collapsed
from mipaffine.warps.jacobian import determinants, jacobians
from mipaffine.warps.steps import pull_route


def save_field(
    output: Path,
    format: str,
    transform: TransformLike,
    moving: ImageLike | None,
    like: ImageLike | None,
    options: TransformOptions,
    *,
    force: bool,
) -> None:
    check_warp_output(output, format, force=force)
    write_warp(_on_grid(output, transform, moving, like, options)[0], output, format, force=force)


def save_jacobian(
    output: Path,
    transform: TransformLike,
    moving: ImageLike | None,
    like: ImageLike | None,
    options: TransformOptions,
    *,
    log: bool,
    force: bool,
) -> None:
    check_output(output, force=force)
    field, mirrors = _on_grid(output, transform, moving, like, options)
    grid, affine = field.grid, np.asarray(field.grid.affine)
    require_memory(8 * int(np.prod(grid.shape, dtype=float)), f"{output}: the determinants", "Choose a coarser grid.")
    values, route = np.empty(grid.shape, np.float32, order="F"), collapsed((affine, *field.route))
    for box, indices in slabs(grid.shape):
        values[box] = determinants(jacobians(route, indices, affine[:3, :3], field.engine)).reshape(
            shape_of(box), order="F"
        )
    if lost := np.count_nonzero(np.isnan(values)):
        warn(f"{output}: the chain has no value at {lost:,} of {values.size:,} voxels, which are NaN.")
    if mirrors:
        warn(f"{output}: the chain mirrors, so its determinant is negative{', and its size is taken' * log}.")
    unfolded = -values if mirrors else values
    if folds := np.count_nonzero(unfolded <= 0):
        warn(
            f"{output}: the warp folds at {folds:,} of {values.size:,} voxels, where the determinant reaches "
            f"{np.nanmin(unfolded) * (-1) ** mirrors:.3g}{'; their logarithm is NaN' * log}."
        )
    if log:
        values = np.log(np.where(unfolded > 0, unfolded, np.nan))
    image = scalar_image(str(output), values, grid, field.images)
    save_image(image, output, force=force, threads=thread_count())


def _on_grid(
    output: Path, transform: TransformLike, moving: ImageLike | None, like: ImageLike | None, options: TransformOptions
) -> tuple[FieldToWrite, bool]:
    """And whether the chain mirrors."""
    chain, is_blank = read_chain(transform, moving, like, options)
    if is_blank:
        raise OptionError(f"{output}: this is the output, and no transform was given. Give one with -t.")
    chain.require_one("a field moves")
    chain.require_inverse()
    if not chain.linear.time.is_identity:
        raise OptionError(f"{output}: a field has no time terms, so toff and tscale would be lost. Take them out.")
    images = replace(chain.images, hints=(chain.images.hints[0], "Give it with --like."))
    if (grid := images.grids_or(chain.linear)[1]) is None:
        raise MissingImageError(f"{output}: it needs the reference image's grid. Give it with --like.")
    return FieldToWrite(str(output), pull_route(chain.steps), grid, images, choose_engine()), chain.nearest[0].det() < 0
