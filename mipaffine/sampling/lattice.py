"""Where each output voxel looks in the input, and what counts as inside, and what lies beyond the edge."""

from __future__ import annotations

import math
from dataclasses import field, replace

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Array, Box, Floats
from mipaffine.geometry.boxes import start_of
from mipaffine.geometry.factors import translation
from mipaffine.sampling.kernels import Kernel
from mipaffine.sampling.routes import Route, between_voxels, collapsed

SIGMAS_KEPT = 3  # where the Gaussian of antialiasing is cut off

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_ROUND_OFF = 1e-9  # of a voxel
_SNAP_STEPS = 1024  # a voxel is divided into these
_SNAP_WITHIN = np.array([1e-14, 1e-14, 1e-14, 2e-12])  # for a pull's columns: offsets are larger, as are their errors
_PARALLEL_WITHIN = 2e-3  # of a voxel over the whole grid: DICOM's six decimals state a direction no better
_LARGEST_SNAPPED = 1e15  # larger numbers have no fraction to tidy, and scaling them could overflow


@record
class VoxelMap:
    """How a target's voxels relate to a source's."""

    pull: Floats
    """4x4, from target voxels to source voxels."""
    header_noise: Floats = field(default_factory=lambda: np.zeros(3))
    """How far float32 headers may misplace a sample along each source axis, in voxels."""
    mipav_reverses: tuple[bool, ...] = (False, False, False)
    """MIPAV's border is lopsided, so it matters which of the source's axes MIPAV counts from the far end."""
    in_mipav_frame: bool = False
    """Whether ties go up as MIPAV counts."""
    slicewise: bool = False
    """Whether the transform is 2D. As in MIPAV, each slice is then clipped to its own range."""
    route: Route = ()
    """With a warp, this leads from target voxels to source voxels, and `pull` is only the nearest affine."""
    slice_faces: Floats | None = None
    """For an area over uneven slices: where each of the source's begins, and where the last ends."""

    def squared_up(self, target_shape: tuple[int, ...]) -> Floats | None:
        """The 3x4 pull without the slant that rounded headers leave; None unless the grids' axes are parallel."""
        linear = self.pull[:3, :3]
        straight = np.where(np.arange(3)[:, None] == np.abs(linear).argmax(axis=0), linear, 0)
        slant = linear - straight
        if self.route or not straight.any(axis=1).all() or (np.abs(slant) @ target_shape).max() > _PARALLEL_WITHIN:
            return None
        return np.column_stack([straight, self.pull[:3, 3] + slant @ (np.array(target_shape) - 1) / 2])


@record
class SampleLattice:
    """The points at which a source is sampled, which of them are inside it, and how it is smoothed first.

    All of it is settled for the whole volume, so that any block comes out the same.
    """

    pull: Floats
    """3x4, from target voxels to source voxels."""
    low: Floats
    high: Floats
    """A sample is inside from `low` to `high` on every source axis, both included."""
    edge: str
    """What taps find beyond the edge, by SciPy's names: "nearest", "mirror" or "reflect"."""
    nudge: Floats
    """For each source axis, how far round-off may have moved a sample; signed, the way that ties go."""
    source_start: Floats = field(default_factory=lambda: np.zeros(3))
    target_start: Floats = field(default_factory=lambda: np.zeros(3))
    """Where the arrays start, if they are windows of the larger ones in which all the above counts."""
    route: Route = ()
    """As in `VoxelMap`. It ends in the whole source's indices."""
    sigmas: Floats = field(default_factory=lambda: np.zeros(3))
    """Of a Gaussian that smooths the source first; all zero if it would reach no neighbour."""
    slicewise: bool = False
    """As in `VoxelMap`, unless smoothing mixes the slices."""
    coordinates: tuple[Floats, ...] | None = None
    """For SciPy's own formulas, on the native engine: each axis's coordinates, or with a route each sample's."""
    sides: Floats | None = None
    """For an area, a box's length along each target axis: 1, or 0 from one single slice to another."""
    slice_faces: Floats | None = None
    """As in `VoxelMap`. It takes the whole source."""

    @property
    def tie_margin(self) -> float:
        """How far round-off may part the scores of two labels that tie."""
        return 2 * float(np.abs(self.nudge).sum())

    @property
    def smooths(self) -> bool:
        return bool(self.sigmas.any())

    @property
    def blur(self) -> Array:
        """How many voxels the smoothing, or an area's box, reaches along each source axis."""
        radius = smoothing_radius(self.sigmas)
        if self.sides is None:
            return radius
        return np.asarray(radius + np.ceil(np.abs(self.pull[:, :3]) @ self.sides / 2).astype(int))

    @property
    def boxes_are_voxels(self) -> bool:
        """Whether each box of an area is just one of the source's voxels."""
        if self.route or self.slice_faces is not None or (self.pull % 1).any():
            return False
        return source_axes(self.pull) is not None and np.abs(self.pull[:, :3]).max() <= 1

    def single_tap_axes(self, source_shape: tuple[int, ...], within: float = 0.0) -> Array:
        """The source axes along which there is nothing to interpolate, if a pull may be `within` of whole numbers."""
        on_voxels = (np.abs(self.pull - np.round(self.pull)) <= within).all(axis=1) & (not self.route)
        return np.asarray(on_voxels | (np.array(source_shape) == 1))

    def between(self, window: Box, block: Box) -> SampleLattice:
        """For a window of the source and a block of the target. A route must start from the block's own indices."""
        source_start = np.array(start_of(window), np.float64)
        target_start = np.zeros(3) if self.route else np.array(start_of(block), np.float64)
        return replace(self, source_start=source_start, target_start=target_start)

    def unsmoothed(self) -> SampleLattice:
        return replace(self, sigmas=np.zeros(3))

    def with_ties_settled(self) -> SampleLattice:
        """Nudged, so that rounding to the nearest voxel takes every tie the same way."""
        return self.shifted(self.nudge)

    def slice_by_slice(self, source_slices: int, target_slices: int) -> list[tuple[int, SampleLattice]] | None:
        """For each target slice, its source slice and its samples in that one; None if slices mix."""
        if self.pull[2, :2].any() or (self.pull[2] % 1).any():
            return None
        pairs = []
        for index in range(target_slices):
            pull = self.pull.copy()
            pull[:, 3] += index * pull[:, 2]
            z = pull[2, 3] + pull[2, 2] * self.target_start[2] - self.source_start[2]
            nearest = int(np.clip(z, 0, source_slices - 1))
            pairs.append((nearest, replace(self, pull=pull).shifted(np.array([0.0, 0.0, -nearest]))))
        return pairs

    def shifted(self, offset: Floats) -> SampleLattice:
        """The same samples in a source whose voxels are numbered `offset` higher."""
        pull = self.pull.copy()
        pull[:, 3] += offset
        route = self.route and collapsed((*self.route, translation(offset)))
        coordinates = self.coordinates
        if coordinates and not route:
            coordinates = tuple(x + shift for x, shift in zip(coordinates, offset, strict=True))
        return replace(
            self, pull=pull, low=self.low + offset, high=self.high + offset, route=route, coordinates=coordinates
        )


def make_lattice(
    voxel_map: VoxelMap,
    source_shape: tuple[int, ...],
    target_shape: tuple[int, ...],
    kernel: Kernel,
    border: str,
    smooths: bool,
) -> SampleLattice:
    header_noise = voxel_map.header_noise
    squared = voxel_map.squared_up(target_shape) if kernel.is_area or kernel.per_axis else None
    pull = _snapped(voxel_map.pull[:3] if squared is None else squared)
    sides = _box_sides(pull, source_shape, target_shape) if kernel.has_area else None
    pull[:, :3] *= np.array(target_shape) > 1 if sides is None else sides

    # An axis-aligned row meets a tie or the border with a whole plane of samples at once, so it gets the
    # wide tolerance. An oblique row meets them by chance, where a wide tolerance would only add errors.
    travel = np.abs(pull[:, :3]) * (np.array(target_shape) - 1)
    aligned = np.sort(travel, axis=1)[:, :2].sum(axis=1) <= header_noise
    tolerance = _ROUND_OFF + aligned * header_noise

    size = np.array(source_shape, dtype=np.float64)
    if border == "voxel" or kernel.has_area:
        low = -0.5 - tolerance
        high = size - 0.5 + tolerance
    else:
        low = -tolerance if kernel.weights else tolerance - 0.5
        high = size - tolerance
        low, high = np.where(voxel_map.mipav_reverses, (size - 1 - high, size - 1 - low), (low, high))
    nudge = tolerance * [-1 if flipped and voxel_map.in_mipav_frame else 1 for flipped in voxel_map.mipav_reverses]
    sigmas = _antialiasing(voxel_map.pull, source_shape) if smooths else np.zeros(3)
    return SampleLattice(
        pull,
        low,
        high,
        edge=edge_for(kernel),
        nudge=nudge,
        route=between_voxels(voxel_map.route) if kernel.is_area else voxel_map.route,
        sigmas=sigmas if smooths and smoothing_radius(sigmas).any() else np.zeros(3),
        slicewise=voxel_map.slicewise and not sigmas[2] and not kernel.per_axis,
        sides=sides,
        slice_faces=voxel_map.slice_faces,
    )


def edge_for(kernel: Kernel) -> str:
    return "mirror" if kernel.needs_prefilter else "nearest"


def source_axes(pull: Floats) -> list[int] | None:
    """For each target axis, the source axis that it runs along; None unless each has its own."""
    moves = (pull[:, :3] != 0).T.tolist()
    used = [column.index(True) for column in moves if any(column)]
    if len(set(used)) != sum(map(sum, moves)):
        return None
    spare = (axis for axis in range(3) if axis not in used)
    return [column.index(True) if any(column) else next(spare) for column in moves]


def folded(indices: Array, length: int, edge: str) -> Array:
    """The voxels that these indices stand for, on an axis that goes on past its ends. cpp/edges.h does the same."""
    if edge == "nearest" or length == 1:
        return np.asarray(np.minimum(np.maximum(indices, 0), length - 1))
    if edge == "mirror":
        phase = indices % (2 * length - 2)
        return np.where(phase < length, phase, 2 * length - 2 - phase)
    phase = indices % (2 * length)
    return np.where(phase < length, phase, 2 * length - 1 - phase)


def folded_coordinates(x: Floats, length: int, edge: str, taps: int) -> Floats:
    """Brought near the source as SciPy brings them, which settles ties. Their taps must still be `folded`."""
    if edge == "nearest":
        return np.minimum(np.maximum(x, -taps), length + taps)
    if edge == "reflect":
        phase = np.where(np.abs(x) <= 2 * length, x, np.fmod(x, 2 * length))
        below = np.where(phase < -length, phase + 2 * length, -phase - 1)
        above = np.where(phase >= length, 2 * length - phase - 1, phase)
        return np.where(phase < 0, below, above)
    if length == 1:
        return np.zeros_like(x)
    period = 2 * length - 2
    phase = np.fmod(np.abs(x), period)
    return np.where((phase >= length) | ((x < 0) & (phase > length - 1)), period - phase, phase)


def smoothing_radius(sigmas: Floats) -> Array:
    return np.floor(SIGMAS_KEPT * sigmas + 0.5).astype(int)


def _box_sides(pull: Floats, source_shape: tuple[int, ...], target_shape: tuple[int, ...]) -> Floats:
    """Between two single slices the mean is over an area: their thickness does not count."""
    sides = np.ones(3)
    across = np.abs(pull[2, :3]).argmax()
    if source_shape[2] == target_shape[across] == 1:
        sides[across] = 0
    return sides


def _antialiasing(pull: Floats, source_shape: tuple[int, ...]) -> Floats:
    """Gaussian sigmas along the source's axes that widen one source voxel to one target voxel."""
    scale = np.minimum(np.hypot.reduce(pull[:3, :3], axis=1), source_shape)
    return np.asarray(np.sqrt(np.maximum(scale**2 - 1, 0)) / _FWHM_PER_SIGMA)


def _snapped(pull: Floats) -> Floats:
    """Undo the round-off that a product of affines leaves on whole numbers, halves and the like."""
    tidy = np.round(np.clip(pull, -_LARGEST_SNAPPED, _LARGEST_SNAPPED) * _SNAP_STEPS) / _SNAP_STEPS
    return np.where(np.abs(pull - tidy) <= _SNAP_WITHIN, tidy, pull)
