"""Where each output voxel looks in the input, and what counts as inside."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from mipaffine._support.types import Array, Floats
from mipaffine.geometry.factors import translation
from mipaffine.sampling.kernels import Kernel
from mipaffine.sampling.routes import Route, collapsed

_ROUND_OFF = 1e-9
_SNAP_STEPS = 1024
_SNAP_WITHIN = np.array([1e-14, 1e-14, 1e-14, 2e-12])


@dataclass(frozen=True)
class VoxelMap:
    """How a target's voxels relate to a source's."""

    pull: Floats
    """4x4, from target voxels to source voxels."""
    header_noise: Floats = field(default_factory=lambda: np.zeros(3))
    """How far float32 headers may misplace a sample along each source axis, in voxels."""
    mipav_reverses_y: bool = False
    """MIPAV's border is lopsided, so it matters from which end MIPAV counts the source's second axis."""
    in_mipav_frame: bool = False
    """Whether ties go up as MIPAV counts."""
    slicewise: bool = False
    """Whether the transform is 2D. As in MIPAV, each slice is then clipped to its own range."""
    route: Route = ()
    """With a warp, this leads from target voxels to source voxels, and `pull` is only the nearest affine."""


@dataclass(frozen=True)
class SampleLattice:
    """The points at which a source is sampled, and which of them are inside it."""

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
    """As in `VoxelMap`. It takes whole arrays."""
    sigmas: Floats = field(default_factory=lambda: np.zeros(3))
    """Of a Gaussian that smooths the source first."""
    coordinates: tuple[Floats, ...] | None = None
    """For SciPy's own formulas, on the native engine: each axis's coordinates, or with a route each sample's."""

    @property
    def tie_margin(self) -> float:
        """How far round-off may part the scores of two labels that tie."""
        return 2 * float(np.abs(self.nudge).sum())

    def single_tap_axes(self, source_shape: tuple[int, ...]) -> Array:
        """The source axes along which there is nothing to interpolate."""
        on_voxels = (self.pull == np.round(self.pull)).all(axis=1) & (not self.route)
        return np.asarray(on_voxels | (np.array(source_shape) == 1))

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
        low, high = self.low + offset, self.high + offset
        return replace(self, pull=pull, low=low, high=high, route=route, coordinates=coordinates)


def make_lattice(
    voxel_map: VoxelMap, source_shape: tuple[int, ...], target_shape: tuple[int, ...], kernel: Kernel, border: str
) -> SampleLattice:
    pull, header_noise = _snapped(voxel_map.pull[:3]), voxel_map.header_noise
    pull[:, :3] *= np.array(target_shape) > 1

    # An axis-aligned row meets a tie or the border with a whole plane of samples at once, so it gets the
    # wide tolerance. An oblique row meets them by chance, where a wide tolerance would only add errors.
    travel = np.abs(pull[:, :3]) * (np.array(target_shape) - 1)
    aligned = np.sort(travel, axis=1)[:, :2].sum(axis=1) <= header_noise
    tolerance = _ROUND_OFF + aligned * header_noise

    size = np.array(source_shape, dtype=np.float64)
    if border == "voxel":
        low, high = -0.5 - tolerance, size - 0.5 + tolerance
    else:
        low, high = -tolerance if kernel.weights else tolerance - 0.5, size - tolerance
        if voxel_map.mipav_reverses_y:
            low[1], high[1] = size[1] - 1 - high[1], size[1] - 1 - low[1]
    y_ties_down = voxel_map.mipav_reverses_y and voxel_map.in_mipav_frame
    nudge = tolerance * (1, -1 if y_ties_down else 1, 1)
    return SampleLattice(
        pull, low, high, "mirror" if kernel.needs_prefilter else "nearest", nudge, route=voxel_map.route
    )


def _snapped(pull: Floats) -> Floats:
    """Undo the round-off that a product of affines leaves on whole numbers, halves and the like."""
    tidy = np.round(np.clip(pull, -1e15, 1e15) * _SNAP_STEPS) / _SNAP_STEPS
    return np.where(np.abs(pull - tidy) <= _SNAP_WITHIN, tidy, pull)
