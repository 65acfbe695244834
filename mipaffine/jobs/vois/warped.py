"""Contours through a warp. Their planes bend, so the solid is moved, and traced in the new grid's slices."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mipaffine._support.types import Array, Box
from mipaffine.geometry.factors import homogeneous
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.jobs.transforms.placement import voxel_route
from mipaffine.jobs.vois.io import placed_on
from mipaffine.sampling.engine import choose_engine
from mipaffine.sampling.kernels import NEAREST
from mipaffine.sampling.lattice import VoxelMap
from mipaffine.sampling.sampler import Sampler
from mipaffine.voi.fill import filled
from mipaffine.voi.model import Voi, reaches_of
from mipaffine.voi.slices import drawn_on
from mipaffine.voi.trace import resliced
from mipaffine.warps.warp import Warp

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

_FINER = 3  # odd, so that the moving image's voxel centres are among the fine grid's
_MOST_FINE_VOXELS = 2**26
_PROBES = 8  # along each axis, to find where the solid goes


def warped_into_slices(voi: Voi, chain: Chain, image: Image) -> Voi:
    open_curves = replace(voi, curves=[curve for curve in voi.curves if curve.kind != "contour"])
    moved = open_curves.transform(Warp(chain.steps, chain.name))
    if not voi.contours():
        return moved
    moving = chain.images.moving
    if moving:
        voi = drawn_on(placed_on(voi, moving), moving.grid)
    voi = voi.transform(np.eye(4))  # settles its slice step
    fine = _fine_grid(voi, (moving or image).grid, image.grid)
    solid = np.zeros(fine.shape, np.uint8, order="F")
    for box, inside in filled(voi, fine):
        solid[box] |= inside
    return resliced(moved, image.grid, image.levels, partial(_pulled, solid, fine, chain))


def _fine_grid(voi: Voi, drawn: Grid, target: Grid) -> Grid:
    """Around the VOI, with its image's voxels divided until they are well below the target's."""
    thickness = np.abs(drawn.affine.inv().apply_vectors(voi.slice_step or (0, 0, 0))) * np.max(reaches_of(voi) or 1)
    voxels = drawn.affine.inv().apply(np.concatenate(voi.contours()))
    low = np.floor(voxels.min(axis=0) - thickness - 1)
    high = np.ceil(voxels.max(axis=0) + thickness + 1)
    parts = (_FINER * drawn.spacing / target.spacing.min()).clip(_FINER) // 2 * 2 + 1
    parts /= max(1, np.cbrt(np.prod((high - low) * parts) / _MOST_FINE_VOXELS))
    x, y, z = map(int, (high - low) * parts + 1)
    return Grid((x, y, z), drawn.affine @ TransMatrix(homogeneous(np.diag(1 / parts), low)))


def _pulled(solid: Array, fine: Grid, chain: Chain, _: Voi, grid: Grid) -> list[tuple[Box, Array]]:
    probes = np.indices((_PROBES,) * 3).reshape(3, -1).T / (_PROBES - 1) * fine.shape
    reached = grid.affine.inv().apply(chain.pushed(fine.affine.apply(probes)))
    low = np.zeros(3)
    high = np.array(grid.shape, np.float64)
    if np.isfinite(reached).all():
        margin = 2 + np.ptp(reached, axis=0) / _PROBES
        low, high = (np.clip(end, low, high) // 1 for end in (reached.min(0) - margin, reached.max(0) + margin + 1))
    x, y, z = map(int, high - low)
    inside = np.empty((x, y, z), np.uint8, order="F")
    if not inside.size:
        return []
    part = Grid((x, y, z), grid.affine.translate(*low))
    pull = np.asarray((chain.nearest_matrices[0] @ fine.affine).inv() @ part.affine)
    voxel_map = VoxelMap(pull, route=voxel_route(chain, part, fine))
    Sampler(choose_engine(), NEAREST).sample(solid, inside, voxel_map, np.zeros((), np.uint8))
    return [(tuple(slice(int(a), int(b)) for a, b in zip(low, high, strict=True)), inside.view(bool))]
