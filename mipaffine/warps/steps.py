"""A warp as a step of a chain, and the routes that points take through such steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import TypeAlias

import numpy as np

from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.sampling.routes import Deformation, Inverse, Leg, Route
from mipaffine.warps.fields import IDENTITY, nearest_pull
from mipaffine.warps.inverse import inverse_of


@dataclass(frozen=True, eq=False)
class WarpStep:
    field: Deformation
    """The pull that its file holds."""
    linear: WorldAffine
    """The grids that its file records, and the affine that it states apart from the field, if any."""
    is_inverted: bool = False

    @classmethod
    def of(
        cls, field: Deformation, reference: Grid | None, moving: Grid | None = None, push: TransMatrix | None = None
    ) -> WarpStep:
        matrices = TransformSeries([IDENTITY if push is None else push])
        return cls(field, WorldAffine(matrices, moving, reference, planar=bool(np.isinf(field.low[2]))))

    def inv(self) -> WarpStep:
        return replace(self, linear=self.linear.inv(), is_inverted=not self.is_inverted)

    @property
    def pull(self) -> Leg:
        return self._inverse if self.is_inverted else self.field

    @property
    def push(self) -> Leg:
        return self.field if self.is_inverted else self._inverse

    @cached_property
    def nearest(self) -> TransMatrix:
        """The push that is most like it."""
        pull = TransMatrix(nearest_pull(self.field))
        return pull if self.is_inverted else pull.inv()

    @cached_property
    def _inverse(self) -> Inverse:
        return inverse_of(self.field)


Step: TypeAlias = WorldAffine | WarpStep


def linear_part(step: Step) -> WorldAffine:
    return step.linear if isinstance(step, WarpStep) else step


def linear_product(steps: Sequence[Step]) -> WorldAffine:
    """The product of the matrices alone, with all else that the files said."""
    return reduce(lambda product, step: step.after(product), map(linear_part, steps))


def multiplied(steps: Sequence[Step]) -> tuple[Step, ...]:
    """With neighbouring matrices as one."""
    result: list[Step] = []
    for step in steps:
        if result and isinstance(step, WorldAffine) and isinstance(last := result[-1], WorldAffine):
            result[-1] = step.after(last)
        else:
            result.append(step)
    return tuple(result)


def pull_route(steps: Sequence[Step], volume: int = 0) -> Route:
    """From the reference to the moving image. The `steps` are in the order in which the image moves."""
    return tuple(
        step.pull if isinstance(step, WarpStep) else np.asarray(step.matrices[volume % len(step.matrices)].inv())
        for step in reversed(steps)
    )


def push_route(steps: Sequence[Step]) -> Route:
    return tuple(step.push if isinstance(step, WarpStep) else np.asarray(step.matrices[0]) for step in steps)


def nearest_matrices(steps: Sequence[Step]) -> TransformSeries:
    """The pushes that are most like the steps together."""
    parts = (TransformSeries([step.nearest]) if isinstance(step, WarpStep) else step.matrices for step in steps)
    return reduce(lambda product, part: part @ product, parts)
