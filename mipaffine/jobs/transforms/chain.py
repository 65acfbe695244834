"""`Chain`: a job's transform, with the images at its two ends."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Floats
from mipaffine.errors import FormatError, OptionError, blaming
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.matrix_checks import require_invertible
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.steps import Steps, inverted

_STILL_WITHIN = 1e-7  # what is left of a matrix times its inverse after both were saved as text


@record
class Chain(Steps):
    images: ImagePair
    in_mipav_frame: bool = False
    """Whether new grids are anchored as MIPAV anchors them."""
    is_from_files: bool = False
    """Whether every step came from a file, so that the user typed none of the motion."""
    is_blank: bool = False
    """Whether it is the identity only because no transform was given."""

    @property
    def affine(self) -> WorldAffine:
        """The chain as one step. Whatever needs a matrix gets it here."""
        if self.has_warp:
            raise FormatError(
                f"{self.name}: a nonlinear warp has no matrix. Give the affine steps alone, or use `mipaffine warp`."
            )
        return self.linear

    @property
    def matrices(self) -> TransformSeries:
        return self.affine.matrices

    @property
    def moves(self) -> bool:
        return self.has_warp or not all(matrix.is_identity(_STILL_WITHIN) for matrix in self.matrices)

    @property
    def moving_center(self) -> Floats:
        """With no moving image, the origin."""
        return self.images.moving.grid.center if self.images.moving else np.zeros(3)

    @property
    def frame_of_reference(self) -> str | None:
        """The UID of the DICOM space in which the chain ends, if that is known."""
        moving = self.images.moving
        reference = self.images.reference
        if reference and reference.dicom:
            return reference.dicom.frame_of_reference
        named = self.linear.frames_of_reference[1]
        if named and named[0].isdigit():
            return named
        return moving.dicom.frame_of_reference if moving and moving.dicom and not self.moves else None

    def inv(self) -> Chain:
        images = replace(self.images.swapped(), default=self.images.reference or self.images.moving)
        return replace(self, steps=inverted(self.steps), images=images)

    def with_matrices(self, matrices: Iterable[TransMatrix]) -> Chain:
        """Other matrices between the same images."""
        if not self.affine.time.is_identity:
            raise OptionError("this works in space alone, so the time terms would be lost. Take them out first.")
        return replace(self, steps=(replace(self.affine, matrices=TransformSeries(matrices)),))

    def require_inverse(self) -> None:
        with blaming(self.name):
            for step in self.steps:
                for matrix in step.linear.matrices:
                    require_invertible(np.asarray(matrix))

    def require_one(self, what: str) -> None:
        count = len(self.linear.matrices)
        if count > 1:
            raise OptionError(f"{what} by one matrix, not by a series of {count}. Give a single transform.")

    def refuse_warp(self, asked: str) -> None:
        if self.has_warp:
            raise OptionError(f"{self.name}: {asked} needs an affine, and this is a nonlinear warp. Leave it out.")
