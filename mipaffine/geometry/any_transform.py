"""Lets the functions of every layer take all that `resample` takes as a transform.

This module is the one exception to the layers. Only a job can read a file or a chain, but `Voi.transform`,
`nearest_rigid` and their like are public where they stand, and users' pickles name them there. So they hand anything
but a plain matrix up to jobs/transforms/arguments.py, which is imported only then.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.argument_kinds import is_listing
from mipaffine._support.types import Floats, PathLike
from mipaffine.errors import MatrixError
from mipaffine.geometry.landmarks import LandmarkFit
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries

if TYPE_CHECKING:
    from mipaffine.jobs.transforms.arguments import Chain


class _Warp(Protocol):
    def apply(self, points: ArrayLike) -> Floats: ...


class _SimpleItkTransform(Protocol):
    def IsLinear(self) -> bool: ...


StepLike: TypeAlias = TransMatrix | TransformSeries | LandmarkFit | _Warp | _SimpleItkTransform | ArrayLike | PathLike
TransformLike: TypeAlias = StepLike | Sequence[object] | None  # type checkers see a mixed list as one of objects
"""A matrix, a series, a `Warp`, a fit, a SimpleITK transform, `[inv:][FORMAT:]FILE`, or a list to apply in order."""


def is_plain_matrix(transform: object) -> bool:
    return isinstance(transform, TransMatrix) or (isinstance(transform, np.ndarray) and transform.ndim == 2)


def chain_of(transform: TransformLike | Chain) -> Chain:
    """For a function that is given no images."""
    from mipaffine.jobs.transforms.arguments import chain_without_images

    return chain_without_images(transform)


def matrices_of(transform: TransformLike | Chain, function: str) -> TransformSeries:
    """One, or one for each volume. They are 3x3 if the transform is 2D."""
    if isinstance(transform, TransformSeries):
        return transform
    if is_plain_matrix(transform):
        return TransformSeries([TransMatrix(cast("ArrayLike", transform))])
    from mipaffine.jobs.transforms.arguments import matrices_in

    return matrices_in(chain_of(transform), function)


def matrix_of(transform: TransformLike | Chain, function: str) -> TransMatrix:
    if isinstance(transform, TransMatrix):
        return transform
    matrices = matrices_of(transform, function)
    if len(matrices) > 1:
        raise MatrixError(
            f"{function} takes one matrix, not a series of {len(matrices)}. Give it those of load_transforms in turn."
        )
    return matrices[0]


def matrices_of_each(transforms: TransformLike | Iterable[TransformLike], function: str) -> list[TransformSeries]:
    """Where a list holds separate transforms, and is no chain."""
    is_one = not is_listing(transforms) or isinstance(transforms, LandmarkFit) or is_plain_matrix(transforms)
    listed = cast("Iterable[TransformLike]", [transforms] if is_one else transforms)
    return [matrices_of(transform, function) for transform in listed]
