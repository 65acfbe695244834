"""Made-up scans for the races. Arrays are row-major, with the slices first."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import mipaffine as ma
from mipaffine import ndimage

Shape = tuple[int, ...]

TURN = Rotation.from_euler("xyz", (10, 15, 20), degrees=True).as_matrix()


def smooth(shape: Shape, knots: Shape, seed: int) -> np.ndarray:
    coarse = np.random.default_rng(seed).random(knots, np.float32)
    return ndimage.zoom(coarse, np.divide(shape, knots), order=1, mode="nearest", grid_mode=True)


def body(shape: Shape) -> np.ndarray:
    """An ellipse in the plane of the slices."""
    y, x = np.ogrid[: shape[1], : shape[2]]
    return (y / shape[1] - 0.5) ** 2 / 0.6 + (x / shape[2] - 0.5) ** 2 < 0.42**2


def ct(shape: Shape) -> np.ndarray:
    """Whole Hounsfield units, as float32."""
    noise = 15 * np.random.default_rng(0).standard_normal(shape, np.float32)
    return np.rint(np.where(body(shape), smooth(shape, (12, 40, 40), 1) * 1200 - 400, -1000) + noise)


def organs(shape: Shape, count: int) -> np.ndarray:
    """Compact regions that touch each other inside a body, with 0 around it."""
    coarse = [-(-size // 4) for size in shape]
    seeds = np.random.default_rng(2).random((count, 3)) * (1, 0.5, 0.6) + (0, 0.25, 0.2)
    nearest = KDTree(seeds).query(np.indices(coarse).reshape(3, -1).T / coarse)[1].reshape(coarse) + 1
    return ma.resample(nearest.astype(np.uint8).T, shape=shape[::-1], interp="label").T * body(shape)


def turn_about_centre(shape: Shape) -> np.ndarray:
    """The offset with which `TURN` leaves the centre in place."""
    centre = (np.array(shape) - 1) / 2
    return centre - TURN @ centre


def clear_of_border(shape: Shape) -> np.ndarray:
    """The samples of that turn that lie away from the border, where the peers' rules differ."""
    core = np.pad(np.ones(np.subtract(shape, 4), np.uint8), 2)
    return ndimage.affine_transform(core, TURN, turn_about_centre(shape), order=0).astype(bool)
