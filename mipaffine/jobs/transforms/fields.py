"""A chain on a grid: as one field, or as its Jacobian determinant."""

import math
from pathlib import Path

import numpy as np

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array
from mipaffine.errors import MissingImageError, OptionError, option, warn
from mipaffine.formats.images.registry import check_output, save_image
from mipaffine.formats.warps.registry import check_warp_output, write_warp
from mipaffine.formats.warps.vector_image import FieldToWrite, scalar_image
from mipaffine.geometry.boxes import shape_of
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.sampling.engine import choose_engine, thread_count
from mipaffine.sampling.positions import slabs
from mipaffine.sampling.routes import collapsed
from mipaffine.warps.jacobian import determinants, jacobians


def save_field(chain: Chain, output: Path, format: str, *, force: bool) -> None:
    check_warp_output(output, format, force=force)
    write_warp(_on_grid(chain, output), output, format, force=force)


def save_jacobian(chain: Chain, output: Path, *, log: bool, force: bool) -> None:
    check_output(output, force=force)
    field = _on_grid(chain, output)
    values = _determinants(field)
    lost = np.count_nonzero(np.isnan(values))
    if lost:
        warn(f"{output}: the chain has no value at {lost:,} of {values.size:,} voxels, which are NaN.")

    sign = -1 if chain.nearest_matrices[0].det() < 0 else 1
    if sign < 0:
        remark = ", and its size is taken" if log else ""
        warn(f"{output}: the chain mirrors, so its determinant is negative{remark}.")
    unfolded = -values if sign < 0 else values
    folds = np.count_nonzero(unfolded <= 0)
    if folds:
        remark = "; their logarithm is NaN" if log else ""
        warn(
            f"{output}: the warp folds at {folds:,} of {values.size:,} voxels, where the determinant reaches "
            f"{sign * np.nanmin(unfolded):.3g}{remark}."
        )
    if log:
        values = np.log(np.where(unfolded > 0, unfolded, np.nan))
    save_image(scalar_image(str(output), values, field.grid, field.images), output, force=force, threads=thread_count())


def _determinants(field: FieldToWrite) -> Array:
    shape = field.grid.shape
    require_memory(8 * math.prod(shape), f"{field.name}: the determinants", "Choose a coarser grid.")
    affine = np.asarray(field.grid.affine)
    route = collapsed((affine, *field.route))
    values = np.empty(shape, np.float32, order="F")
    for box, indices in slabs(shape):
        found = determinants(jacobians(route, indices, affine[:3, :3], field.engine))
        values[box] = found.reshape(shape_of(box), order="F")
    return values


def _on_grid(chain: Chain, output: Path) -> FieldToWrite:
    if chain.is_blank:
        raise OptionError(
            f"{output}: this is the output, and no transform was given. Give one with {option('transform')}."
        )
    chain.require_one("a field moves")
    chain.require_inverse()
    if not chain.linear.time.is_identity:
        raise OptionError(f"{output}: a field has no time terms, so toff and tscale would be lost. Take them out.")
    _, grid = chain.images.grids_or(chain.linear)
    if grid is None:
        raise MissingImageError(f"{output}: it needs the reference image's grid. {chain.images.hints[1]}")
    return FieldToWrite(str(output), chain.pull_route(), grid, chain.images, choose_engine())
