"""Images that need other treatment than they are getting, and do not say so: label maps and FODs."""

import math
from dataclasses import dataclass

import numpy as np

from mipaffine._support.types import Array
from mipaffine.formats.images.image import Scaling

_SAMPLED_VOXELS = 2**13
_FEWEST_MARKED = 64  # voxels among those, or else the marked rows are sought out
_MOST_ROWS = 256
_LEAST_FLAT = 0.6  # the share of voxels that equal the next along a row; a scan's noise leaves it far lower
_FEW_LABELS = 32

HARMONIC_COUNTS = frozenset((order + 1) * (order + 2) // 2 for order in range(4, 18, 2))
"""Of the even spherical harmonics up to each order. The six of order 2 are more often a tensor."""
_LEAST_NEGATIVE = 0.2  # of the later coefficients that are not 0
_MOST_NEGATIVE_MEANS = 0.02  # likewise, as ringing from an earlier resampling leaves them


def looks_like_labels(volume: Array) -> bool:
    """Whole numbers, none negative, wide areas of one value, and either few values or jumps between them."""
    sample = _some_rows(volume)
    if not sample.size or not np.isfinite(sample).all() or sample.min() < 0 or (sample % 1).any():
        return False
    here = sample[:-1]
    following = sample[1:]
    marked = here != 0
    changes = here != following
    if not changes.any() or np.count_nonzero(marked & changes) > (1 - _LEAST_FLAT) * np.count_nonzero(marked):
        return False
    jumps = np.abs(here[changes].astype(np.float64) - following[changes])
    return len(np.unique(here[changes])) <= _FEW_LABELS or bool(np.median(jumps) > 2)


def looks_like_a_mask(volume: Array) -> bool:
    return len(np.unique(_some_rows(volume))) <= 2


@dataclass
class HarmonicsWatch:
    """An FOD's first coefficient is its mean, which is positive. The others are negative about as often as not.

    A series in time or of gradients is positive throughout, or has both signs from its first volume on.
    """

    scaling: Scaling
    is_possible: bool = True
    negative: int = 0
    nonzero: int = 0

    def is_shown_by(self, stored: Array, index: int) -> bool:
        """Takes each volume in turn, and is true once at most."""
        if not self.is_possible or index >= min(HARMONIC_COUNTS):
            return False
        sample = self.scaling.apply(_some_rows(stored))
        negative = np.count_nonzero(sample < 0)
        nonzero = negative + np.count_nonzero(sample > 0)
        if index == 0:
            self.is_possible = bool(negative < _MOST_NEGATIVE_MEANS * nonzero)
        else:
            self.negative += int(negative)
            self.nonzero += int(nonzero)
        return index == min(HARMONIC_COUNTS) - 1 and self.negative > _LEAST_NEGATIVE * self.nonzero


def _some_rows(volume: Array) -> Array:
    rows = volume.transpose(sorted(range(3), key=lambda axis: (volume.shape[axis] == 1, abs(volume.strides[axis]))))
    stride = math.ceil((rows.size / _SAMPLED_VOXELS) ** (0.5 if rows.shape[2] > 1 else 1))
    sample = rows[:, min(stride, rows.shape[1]) // 2 :: stride, min(stride, rows.shape[2]) // 2 :: stride]
    if np.count_nonzero(sample) < _FEWEST_MARKED:  # a small lesion lies between the sampled rows
        j, k = np.nonzero(rows.any(axis=0))
        some = slice(None, None, len(j) // _MOST_ROWS + 1)
        sample = rows[:, j[some], k[some]]
    return sample
