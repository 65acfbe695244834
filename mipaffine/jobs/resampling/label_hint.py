"""Notice a label map that does not say that it is one, before it is blended."""

import math

import numpy as np

from mipaffine._support.types import Array
from mipaffine.errors import warn
from mipaffine.formats.images.image import UNSCALED, Image
from mipaffine.sampling.kernels import Kernel
from mipaffine.sampling.lattice import VoxelMap

_SAMPLED_VOXELS = 2**13
_LEAST_FLAT = 0.6  # the share of voxels that equal the next along a row; a scan's noise leaves it far lower
_FEW = 32


def report_blended_labels(image: Image, volume: Array, kernel: Kernel, voxel_maps: list[VoxelMap]) -> None:
    could_be = volume.dtype.kind in "iu" and image.scaling == UNSCALED and image.dicom is None and not kernel.copies
    if (
        could_be
        and _looks_like_labels(volume)
        and any(m.route or np.abs(m.pull - m.pull.round()).max() > 1e-6 for m in voxel_maps)
    ):
        warn(f"{image.name}: this looks like a label map, and {kernel.name} blends labels. If so, use --interp label.")


def _looks_like_labels(volume: Array) -> bool:
    """No negative values, wide areas of one value, and either few values or jumps between them."""
    rows = volume.transpose(np.argsort(np.abs(volume.strides) + 2**62 * (np.array(volume.shape) == 1)))
    stride = math.ceil((rows.size / _SAMPLED_VOXELS) ** (0.5 if rows.shape[2] > 1 else 1))
    sample = rows[:, min(stride, rows.shape[1]) // 2 :: stride, min(stride, rows.shape[2]) // 2 :: stride]
    if np.count_nonzero(sample) < 64:  # a small lesion lies between the sampled rows
        j, k = np.nonzero(rows.any(axis=0))
        some = slice(None, None, len(j) // 256 + 1)
        sample = rows[:, j[some], k[some]]
    if not sample.size or sample.min() < 0:
        return False
    here, following = sample[:-1], sample[1:]
    marked, changes = here != 0, here != following
    if not changes.any() or np.count_nonzero(marked & changes) > (1 - _LEAST_FLAT) * np.count_nonzero(marked):
        return False
    jumps = np.abs(here[changes].astype(np.float64) - following[changes])
    return len(np.unique(here[changes])) <= _FEW or bool(np.median(jumps) > 2)
