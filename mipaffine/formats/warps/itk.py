"""ITK and ANTs: fields as images, and fields or B-splines among the blocks of a transform file. Vectors are LPS."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.types import Array
from mipaffine.errors import FormatError
from mipaffine.formats.transforms import itk
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.itk_classes import Block, pull_of, warp_class
from mipaffine.formats.transforms.parsing import matrix_from
from mipaffine.formats.warps.vector_image import (
    FIFTH_AXIS,
    IN_A_PLANE,
    FieldToWrite,
    intent_of,
    require_lps_vectors,
    vectors_of,
)
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS, lps_pull
from mipaffine.geometry.factors import homogeneous
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.sampling.routes import Deformation
from mipaffine.warps.fields import IDENTITY, control_grid, displacement_field
from mipaffine.warps.steps import Step, WarpStep

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

RAS_VECTORS, VECTORS = 1006, 1007


def read(source: Image | FileContent, images: ImagePair) -> list[Step]:
    if not isinstance(source, FileContent):
        return [_from_image(source)]
    blocks = itk.blocks_of(source, with_warps=True)
    if len(blocks) > 1 and not blocks[0].is_composite:
        raise source.error("a list of transforms with a warp in it is not supported. Save one, or a composite.")
    return [step_of(block, source.path) for block in blocks if not block.is_composite]


def render(field: FieldToWrite) -> Image:
    layout = IN_A_PLANE if field.grid.ndim == 2 else FIFTH_AXIS
    return field.as_image(field.vectors(RAS_TO_LPS, RAS_TO_LPS)[..., : layout[1]], layout, VECTORS)


def step_of(block: Block, place: object) -> Step:
    if not (found := warp_class(block.type)):
        pull = pull_of(block, place)
        return WorldAffine(TransformSeries([lps_pull(pull)]), planar=pull.ndim == 2)
    (is_spline, ndim), fixed, parameters = found, np.asarray(block.fixed), np.asarray(block.parameters, np.float32)
    if len(fixed) != ndim * (ndim + 3) or not all(n.is_integer() and n > 3 * is_spline for n in fixed[:ndim].tolist()):
        raise FormatError(f"{place}: the FixedParameters of its {block.type} describe no grid. Export it again.")
    size, origin, spacing, *direction = fixed.reshape(-1, ndim)
    x, y, z = (*map(int, size), 1)[:3]
    if len(parameters) != ndim * math.prod((x, y, z)):
        raise FormatError(
            f"{place}: its {block.type} has {len(parameters):,} parameters, which do not fill its grid of "
            f"{x} x {y} x {z}; the file may be cut off. Export it again."
        )
    with np.errstate(all="ignore"):
        affine = RAS_TO_LPS @ matrix_from(homogeneous(direction * spacing, origin), f"{place}: its grid").to_3d()
    if is_spline:
        values = parameters.reshape((x, y, z, ndim), order="F")
        return WarpStep.of(control_grid(values, affine.inv(), "unmoved", gain=RAS_TO_LPS), None)
    return WarpStep.of(
        _dense(parameters.reshape(z, y, x, ndim).transpose(2, 1, 0, 3), affine, RAS_TO_LPS),
        Grid((x, y, z), affine, ndim),
    )


def _from_image(image: Image) -> WarpStep:
    require_lps_vectors(image)
    values, grid = vectors_of(image, "ITK", FIFTH_AXIS, IN_A_PLANE), image.grid
    affine, gain = grid.affine, IDENTITY if intent_of(image)[0] == RAS_VECTORS else RAS_TO_LPS
    if image.extra_shape == IN_A_PLANE:
        grid = Grid(grid.shape, affine, 2)
        affine = matrix_from(np.asarray(affine)[np.ix_((0, 1, 3), (0, 1, 3))], f"{image.name}: its plane").to_3d()
    return WarpStep.of(_dense(values, affine, gain), grid)


def _dense(values: Array, affine: TransMatrix, gain: ArrayLike) -> Deformation:
    return displacement_field(values, affine.inv(), "unmoved", gain=gain, half_voxel=True)
