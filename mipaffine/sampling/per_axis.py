"""A kernel for each axis of the source, as one pass for each kernel. The grids' axes must be parallel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mipaffine._support.types import Box
from mipaffine.sampling.kernels import NEAREST, Kernel
from mipaffine.sampling.lattice import SampleLattice, edge_for, source_axes


class Pass(NamedTuple):
    kernel: Kernel
    lattice: SampleLattice
    """It leaves the other kernels' axes as they are."""
    shape: tuple[int, ...]


class Passes(NamedTuple):
    axes: list[int]
    """The target's, in the order of the source's. The rest counts in that order."""
    inside: Box
    """The part of the target that the last pass gives. No pass then mixes the fill into the next."""
    steps: list[Pass]


def passes_for(
    kernels: Sequence[Kernel], lattice: SampleLattice, source_shape: tuple[int, ...], target_shape: tuple[int, ...]
) -> Passes:
    runs_along = source_axes(lattice.pull)
    assert runs_along
    axes = [runs_along.index(axis) for axis in range(3)]
    lattice = replace(lattice, pull=lattice.pull[:, [*axes, 3]], target_start=lattice.target_start[axes])
    inside = tuple(_inside(lattice, axis, target_shape[axes[axis]], kernels[axis]) for axis in range(3))
    lattice = replace(lattice, target_start=lattice.target_start + [each.start for each in inside])
    counts = np.array([each.stop - each.start for each in inside])

    def turn(kernel: Kernel) -> tuple[int, float]:
        """Passes that shrink go first. An area is the last to blend, since it takes in the fill."""
        steps = [abs(lattice.pull[axis, axis]) or 1 for axis in range(3) if kernels[axis] is kernel]
        growth = 1 / float(np.prod(steps))
        if kernel is NEAREST:
            return (0 if growth < 1 else 3), growth
        return (2 if kernel.is_area else 1), growth

    steps = []
    shape = np.array(source_shape)
    for kernel in sorted(dict.fromkeys(kernels), key=turn):
        own = np.array([each is kernel for each in kernels])
        own_lattice = replace(
            lattice,
            pull=np.where(own[:, None], lattice.pull, np.eye(4)[:3]),
            low=np.where(own, lattice.low, -0.5),
            high=np.where(own, lattice.high, shape - 0.5),
            edge=edge_for(kernel),
            source_start=lattice.source_start * own,
            target_start=lattice.target_start * own,
            sigmas=lattice.sigmas * own * kernel.can_antialias,
            sides=np.ones(3) if kernel.is_area else None,
            slice_faces=lattice.slice_faces if own[2] else None,
        )
        shape = np.where(own, counts, shape)
        steps.append(Pass(kernel, own_lattice, tuple(shape.tolist())))
    return Passes(axes, inside, steps)


def _inside(lattice: SampleLattice, axis: int, count: int, kernel: Kernel) -> slice:
    step = lattice.pull[axis, axis]
    x = lattice.pull[axis, 3] + (lattice.target_start[axis] + np.arange(count)) * step
    reach = abs(step) / 2 if kernel.is_area else 0
    found = np.flatnonzero((x + reach >= lattice.low[axis]) & (x - reach <= lattice.high[axis]))
    return slice(int(found[0]), int(found[-1]) + 1) if len(found) else slice(0, 0)
