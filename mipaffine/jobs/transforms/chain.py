"""Compose a chain's steps and the parameters into pushes in world RAS mm, with neighbouring matrices as one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mipaffine._support.choices import Center, ParameterSpace, choice
from mipaffine.errors import FormatError, MissingImageError, OptionError, blaming
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.factors import parameter_ndim
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.spacetime import SpaceTimeAffine
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.jobs.options import TransformOptions, WorldPoint
from mipaffine.warps.steps import Step, WarpStep, linear_part, linear_product, multiplied, nearest_matrices
from mipaffine.warps.warp import Warp

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

_STILL_WITHIN = 1e-7
_PARAMETERS = ("translate", "rotate", "skew", "zoom")


@dataclass(frozen=True)
class Chain:
    steps: tuple[Step, ...]
    """In the order in which the image moves."""
    images: ImagePair
    in_mipav_frame: bool
    """Whether new grids are anchored as MIPAV anchors them."""
    name: str
    """For messages."""

    @property
    def has_warp(self) -> bool:
        return any(isinstance(step, WarpStep) for step in self.steps)

    @cached_property
    def linear(self) -> WorldAffine:
        return linear_product(self.steps)

    @property
    def affine(self) -> WorldAffine:
        """A composed chain as one step. Whatever needs a matrix gets it here."""
        if self.has_warp:
            raise FormatError(
                f"{self.name}: a nonlinear warp has no matrix. Give the affine steps alone, or use `mipaffine warp`."
            )
        return self.linear

    @cached_property
    def nearest(self) -> TransformSeries:
        """The matrices that are most like it."""
        return nearest_matrices(self.steps)

    @property
    def warp(self) -> Warp:
        """For moving points."""
        return Warp(self.steps, self.name)

    @property
    def matrices(self) -> TransformSeries:
        return self.affine.matrices

    @property
    def moves(self) -> bool:
        return self.has_warp or not all(matrix.is_identity(_STILL_WITHIN) for matrix in self.matrices)

    @property
    def frame_of_reference(self) -> str | None:
        """The UID of the DICOM space in which the chain ends, if that is known."""
        moving, reference = self.images.moving, self.images.reference
        if reference and reference.dicom:
            return reference.dicom.frame_of_reference
        if (named := self.linear.frames_of_reference[1]) and named[0].isdigit():
            return named
        return moving.dicom.frame_of_reference if moving and moving.dicom and not self.moves else None

    def require_inverse(self) -> None:
        with blaming(self.name):
            for step in self.steps:
                linear_part(step).matrices.inv()

    def require_one(self, what: str) -> None:
        if (count := len(self.linear.matrices)) > 1:
            raise OptionError(f"{what} by one matrix, not by a series of {count}. Give a single transform.")

    def refuse_warp(self, flag: str) -> None:
        if self.has_warp:
            raise OptionError(f"{self.name}: {flag} needs an affine, and this is a nonlinear warp. Leave it out.")


def compose(chain: Chain, options: TransformOptions) -> Chain:
    """The steps act in their order, then the parameters, then `proj`."""
    images, steps = chain.images, multiplied(chain.steps)
    space = choice("space", options.space, ParameterSpace)
    if parameters := {name: values for name in _PARAMETERS if (values := getattr(options, name)) is not None}:
        center = options.center
        if isinstance(center, WorldPoint) and steps:
            center = WorldPoint(
                Warp(steps, chain.name)._all_pushed(center.position[None], "the centre")[0]
                if chain.has_warp
                else linear_part(steps[0]).matrices[0].apply(center.position)
            )
        start = (images.reference or images.moving) if steps else images.moving
        matrix = _from_parameters(parameters, center, space, start, images)
        steps = _extended(steps, WorldAffine(TransformSeries([matrix]), planar=parameter_ndim(**parameters) == 2))
    if options.proj is not None:
        steps = _extended(steps, WorldAffine.in_space_and_time(SpaceTimeAffine.from_proj(options.proj)))
    steps = steps or (WorldAffine(TransformSeries([TransMatrix.identity()])),)
    return replace(chain, steps=steps, in_mipav_frame=chain.in_mipav_frame or space == "mipav")


def _extended(steps: tuple[Step, ...], last: WorldAffine) -> tuple[Step, ...]:
    """`last` names no grid or settings, so those of the file before it still hold."""
    if steps:
        before = linear_part(steps[-1])
        last = replace(last, reference=before.reference, settings=before.settings)
    return multiplied((*steps, last))


def _from_parameters(
    parameters: dict[str, Any], center: Any, space: str, start: Image | None, images: ImagePair
) -> TransMatrix:
    """`start` is the image in whose MIPAV frame the points are by now."""
    if center is None or isinstance(center, str):
        center = choice("center", center, Center)
    numbers = None if isinstance(center, str | WorldPoint) else center
    matrix = TransMatrix.from_params(**parameters, center=numbers).to_3d()
    matrix.inv()
    only_translates = np.array_equal(np.asarray(matrix)[:3, :3], np.eye(3))
    about_image = isinstance(center, str) and center == "image" and not only_translates

    into = back = TransMatrix.identity()
    if space == "mipav" or about_image:
        if images.moving is None or start is None:
            needs = "--space mipav" if space == "mipav" else "rotating about the image's centre (or give --center)"
            raise MissingImageError(f"{needs} needs the moving image. {images.hints[0]}")
        if about_image:
            center = WorldPoint((start if space == "mipav" else images.moving).grid.center)
        if space == "mipav":
            into, back = (
                start.mipav_frame(images.mipav_flip).to_millimetres(),
                (images.reference or start).mipav_frame(images.mipav_flip).to_millimetres().inv(),
            )
    if isinstance(center, WorldPoint):
        matrix = matrix.about(into.apply(center.position))
    return back @ matrix @ into
