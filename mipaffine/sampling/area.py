"""How much of each target voxel's box lies in each source voxel. The source is constant within its voxels.

Notes
-----
Where the grids' axes are parallel, a box's share of a voxel is the product of three overlaps, and is exact.

Under a rotation or a warp, each box is cut into sub-samples, four for each source voxel along each of its edges. Under
a warp the edges are measured for each box, between the middles of its faces, and each sub-sample follows the warp.
Counting a sub-sample as a point would miss a small lesion's integral by several per cent, since the number of points
that fall in a voxel varies. So one that lies across a face is shared between the voxels on its two sides. Its spread
along each source axis is taken as a trapezoid with the right variance, which is exact under a rotation about one axis,
and the three spreads are taken as independent. As a rotation vanishes, the result tends to the exact one.
"""

import math
from typing import NamedTuple

import numpy as np

from mipaffine._support.types import Array, Floats
from mipaffine.errors import TooLargeError
from mipaffine.sampling.lattice import SampleLattice, source_axes

SAMPLES_PER_VOXEL = 4  # the fewest that keep a single voxel's integral within 1 %; three miss it by up to 1.5 %

# cpp/area.h has the same two.
WHOLE_WITHIN = 1e-3  # so that round-off adds no row of samples
WIDEST_SPREAD = 0.5  # of a voxel: a sub-sample then crosses one face on each axis at most

NEGLIGIBLE = 1e-9  # of a box or a voxel: no more than round-off

_MOST_STRETCH = 4  # over the nearest affine's; where a field ends, a box would otherwise be measured across the jump
_MOST_SAMPLES = 2**27  # in one box, which then takes seconds


class Overlaps(NamedTuple):
    """Along one source axis, for the boxes that reach into the source."""

    start: int
    """The first such box. The others follow it."""
    first: Array
    """The first voxel of each."""
    weights: Floats
    """A row for that voxel and for each that follows. They sum to 1 for each box."""
    cover: Floats
    """The share of each box that lies inside the source."""
    centre: Array
    """The voxel at each box's centre, or -1."""


class Boxes(NamedTuple):
    """What sub-samples are placed by."""

    pull: Floats
    sides: Floats
    most_samples: Floats
    """Along each edge of a box."""


def parallel_axes(lattice: SampleLattice) -> list[int] | None:
    """For each source axis, the target axis that runs along it; None where sub-samples are needed."""
    axes = None if lattice.route else source_axes(lattice.pull)
    return [axes.index(axis) for axis in range(3)] if axes else None


def overlaps(lattice: SampleLattice, axis: int, along: int, count: int, length: int) -> Overlaps:
    """For the `count` boxes on target axis `along`, in a source `axis` of `length` voxels."""
    faces = np.arange(length + 1) + (lattice.source_start[axis] - 0.5)
    if axis == 2 and lattice.slice_faces is not None:
        faces = lattice.slice_faces
    step = lattice.pull[axis, along]
    centres = lattice.pull[axis, 3] + (lattice.target_start[along] + np.arange(count)) * step
    half = max(abs(step), NEGLIGIBLE) / 2
    tolerance = min(abs(lattice.nudge[axis]), half / 2)
    low = _onto_faces(centres - half, faces, tolerance)
    high = _onto_faces(centres + half, faces, tolerance)

    reached = np.flatnonzero((high > faces[0]) & (low < faces[-1]) & (high > low))
    inner_low = np.maximum(low[reached], faces[0])
    inner_high = np.minimum(high[reached], faces[-1])
    first = np.searchsorted(faces, inner_low, "right") - 1
    taps = int((np.searchsorted(faces, inner_high, "left") - first).max(initial=1))
    first = np.minimum(first, length - taps)
    cuts = np.clip(faces[first + np.arange(taps + 1)[:, None]], inner_low, inner_high)
    centre = np.searchsorted(faces, centres[reached] + lattice.nudge[axis], "right") - 1
    return Overlaps(
        start=int(reached[0]) if len(reached) else 0,
        first=first,
        weights=np.diff(cuts, axis=0) / (inner_high - inner_low),
        cover=(inner_high - inner_low) / (high - low)[reached],
        centre=np.where(centre < length, centre, -1),
    )


def boxes_of(lattice: SampleLattice) -> Boxes:
    assert lattice.sides is not None
    lengths = np.hypot.reduce(lattice.pull[:, :3], axis=0) * lattice.sides
    counts = np.maximum(np.ceil(SAMPLES_PER_VOXEL * lengths), 1)
    if math.prod(counts.tolist()) > _MOST_SAMPLES:
        raise TooLargeError(
            f"each output voxel spans {lengths.max():.3g} of the input's, which is too many to average under a "
            "rotation or a warp. Check the spacing (mm) and the zoom, or downsample first."
        )
    return Boxes(lattice.pull, lattice.sides, _MOST_STRETCH * counts)


def tie_margin(lattice: SampleLattice) -> float:
    """How far round-off may part the shares of two labels that tie."""
    extents = np.maximum(np.abs(lattice.pull[:, :3]).sum(axis=1), 1)
    return 2 * float((np.abs(lattice.nudge) / extents).sum())


def _onto_faces(x: Floats, faces: Floats, tolerance: float) -> Floats:
    """So that a header's round-off gives a box no sliver of the next voxel, or of the fill."""
    nearest = faces[np.searchsorted((faces[1:] + faces[:-1]) / 2, x)]
    return np.where(np.abs(x - nearest) <= tolerance, nearest, x)
