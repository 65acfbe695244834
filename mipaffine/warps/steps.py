"""The steps of a chain: what each one answers, a warp as one, and several in a row."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Protocol, Self

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Floats
from mipaffine.errors import OptionError
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.sampling.engine import choose_engine
from mipaffine.sampling.routes import Deformation, Inverse, Leg, Route
from mipaffine.warps.fields import IDENTITY, inverse_of, nearest_pull
from mipaffine.warps.jacobian import jacobians

_DIFFERENCE = 0.1  # mm; far below any field's voxels, and far above float32's round-off


class Step(Protocol):
    """A push in world RAS mm. `WorldAffine` and `WarpStep` are the two kinds."""

    @property
    def is_warp(self) -> bool: ...

    @property
    def description(self) -> str: ...

    @property
    def fields(self) -> tuple[Deformation, ...]:
        """Its field, or none."""

    @property
    def linear(self) -> WorldAffine:
        """What its file states apart from any field: matrices, grids, time terms."""

    @property
    def nearest_matrices(self) -> TransformSeries:
        """The matrices that are most like it."""

    def with_linear(self, linear: WorldAffine) -> Step: ...

    def inv(self) -> Step: ...

    def push(self) -> Leg: ...

    def pull(self, volume: int) -> Leg: ...


class SavedInverse:
    """The field that a package saved for a warp's other direction. An image needs only one, so it is read on demand."""

    def __init__(self, read: Callable[[], Deformation | None]) -> None:
        self._read: Callable[[], Deformation | None] | None = read
        self._field: Deformation | None = None

    def field(self) -> Deformation | None:
        """None if its file turns out to hold no such field."""
        if self._read:
            self._field = self._read()
            self._read = None
        return self._field


@record
class WarpStep:
    field: Deformation
    """The pull that its file holds."""
    linear: WorldAffine
    is_inverted: bool = False
    saved_inverse: SavedInverse | None = None
    """Without it, the inverse of `field` is solved for."""

    is_warp = True

    @classmethod
    def of(
        cls, field: Deformation, reference: Grid | None, moving: Grid | None = None, push: TransMatrix | None = None
    ) -> WarpStep:
        matrices = TransformSeries([IDENTITY if push is None else push])
        return cls(field, WorldAffine(matrices, moving, reference, planar=bool(np.isinf(field.low[2]))))

    @property
    def description(self) -> str:
        kind = "B-spline" if self.field.order == 3 else "field"
        return f"{kind} of {' x '.join(map(str, self.field.values.shape[:3]))}"

    @property
    def fields(self) -> tuple[Deformation, ...]:
        return (self.field,)

    @cached_property
    def nearest_matrices(self) -> TransformSeries:
        pull = TransMatrix(nearest_pull(self.field))
        return TransformSeries([pull if self.is_inverted else pull.inv()])

    def with_linear(self, linear: WorldAffine) -> WarpStep:
        return replace(self, linear=linear)

    def inv(self) -> WarpStep:
        return replace(self, linear=self.linear.inv(), is_inverted=not self.is_inverted)

    def push(self) -> Leg:
        return self.field if self.is_inverted else self._inverse

    def pull(self, volume: int) -> Leg:
        return self._inverse if self.is_inverted else self.field

    @cached_property
    def _inverse(self) -> Deformation | Inverse:
        saved = self.saved_inverse and self.saved_inverse.field()
        return saved or inverse_of(self.field)


@record
class Steps:
    """Several in a row, as one transform."""

    steps: tuple[Step, ...]
    """In the order in which the image moves."""
    name: str
    """For messages."""

    @property
    def has_warp(self) -> bool:
        return any(step.is_warp for step in self.steps)

    @cached_property
    def linear(self) -> WorldAffine:
        """The product of the matrices alone, with all else that the files said."""
        return reduce(lambda product, later: later.after(product), (step.linear for step in self.steps))

    @cached_property
    def nearest_matrices(self) -> TransformSeries:
        return reduce(lambda product, later: later @ product, (step.nearest_matrices for step in self.steps))

    def inv(self) -> Self:
        return replace(self, steps=inverted(self.steps))

    def pull_route(self, volume: int = 0) -> Route:
        """From the reference to the moving image."""
        return tuple(step.pull(volume) for step in reversed(self.steps))

    def push_route(self) -> Route:
        return tuple(step.push() for step in self.steps)

    def pushed(self, points: Floats) -> Floats:
        """Where points of shape (n, 3) go. Those that a warp takes nowhere are NaN."""
        if not self.has_warp:
            return self.linear.matrices[0].apply(points)
        moved = choose_engine().follow(self.push_route(), points.T).T
        moved[~np.isfinite(moved).all(axis=1)] = np.nan
        return moved

    def all_pushed(self, points: Floats, what: str) -> Floats:
        """For a file that has no place for a lost point."""
        moved = self.pushed(points)
        lost = np.flatnonzero(np.isnan(moved[:, 0]))
        if self.has_warp and len(lost):
            first = ", ".join(f"{number:.1f}" for number in points[lost[0]])
            raise OptionError(
                f"{what}: {self.loss(len(lost), len(moved))}; the first is at RAS ({first}). Check the direction "
                "(inv:), remove those points, or give a warp that covers them."
            )
        return moved

    def push_jacobians(self, points: Floats) -> Floats:
        """Of shape (3, 3, n)."""
        scale = np.diag([_DIFFERENCE, _DIFFERENCE, _DIFFERENCE, 1])
        return jacobians((scale, *self.push_route()), points.T / _DIFFERENCE, scale[:3, :3], choose_engine())

    def loss(self, lost: int, total: int) -> str:
        return f"{lost:,} of {total:,} points have no inverse in {self.name}, or lie beyond its field"


def inverted(steps: Iterable[Step]) -> tuple[Step, ...]:
    return tuple(step.inv() for step in reversed(tuple(steps)))


def with_saved_inverses(steps: Sequence[Step], read_back: Callable[[], Sequence[Step]]) -> list[Step]:
    """`read_back` gives the steps that the same package saved for the way back."""

    def field_for(index: int) -> Deformation | None:
        back = read_back()[::-1]
        if [step.is_warp for step in back] != [step.is_warp for step in steps]:
            return None
        pull = back[index].pull(0)
        return pull if isinstance(pull, Deformation) else None

    return [
        replace(step, saved_inverse=SavedInverse(partial(field_for, index)))
        if isinstance(step, WarpStep) and not step.is_inverted
        else step
        for index, step in enumerate(steps)
    ]


def read_saved_inverses(steps: Iterable[Step]) -> None:
    """After this the steps need no file."""
    for step in steps:
        if isinstance(step, WarpStep) and step.saved_inverse:
            step.saved_inverse.field()


def multiplied(steps: Iterable[Step]) -> tuple[Step, ...]:
    """With neighbouring matrices as one."""
    result: list[Step] = []
    for step in steps:
        if result and not step.is_warp and not result[-1].is_warp:
            result[-1] = step.linear.after(result[-1].linear)
        else:
            result.append(step)
    return tuple(result)
