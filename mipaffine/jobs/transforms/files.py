"""Load and save transforms in the inside convention: moving to reference, world RAS mm."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mipaffine._support.types import Floats, PathLike
from mipaffine.errors import FormatError, OptionError, OutputExistsError, warn
from mipaffine.formats.images.files import ImageLike, open_header
from mipaffine.formats.transforms.files import write_transform
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.spacetime import SpaceTimeAffine, with_time
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.jobs.options import TransformOptions
from mipaffine.jobs.transforms.chain import Chain, compose
from mipaffine.jobs.transforms.steps import TransformLike, file_step, read_steps
from mipaffine.warps.steps import WarpStep, multiplied
from mipaffine.warps.warp import Warp


def load_transform(
    path: PathLike,
    format: str | None = None,
    moving: ImageLike | None = None,
    reference: ImageLike | None = None,
    *,
    mipav_flip: bool = True,
) -> TransMatrix | SpaceTimeAffine:
    """A file's one matrix, as a 4x4 push from `moving` to `reference` in world RAS mm.

    The format is recognised by content, except for a bare matrix. Formats whose frame depends on the
    images need them; only their headers are read. Set `mipav_flip` to False if MIPAV's FlipNIFTIRead is off.
    Only a PROJ file with time terms gives a `SpaceTimeAffine`. For a nonlinear file, use `load_warp`.
    """
    affine = file_step(path, format).read_affine(images_for(moving, reference, mipav_flip))
    if len(affine.matrices) > 1:
        raise FormatError(f"{path}: this is a series of {len(affine.matrices)} matrices. Read it with load_transforms.")
    return affine.matrices[0] if affine.time.is_identity else with_time(affine.matrices[0], affine.time)


def load_transforms(
    path: PathLike,
    format: str | None = None,
    moving: ImageLike | None = None,
    reference: ImageLike | None = None,
    *,
    mipav_flip: bool = True,
) -> TransformSeries:
    """As `load_transform`, for a file that holds one matrix per volume."""
    affine = file_step(path, format).read_affine(images_for(moving, reference, mipav_flip))
    if not affine.time.is_identity:
        raise FormatError(
            f"{path}: a series of matrices would lose this file's time terms. Read it with load_transform."
        )
    return affine.matrices


def load_warp(
    path: PathLike, format: str | None = None, moving: ImageLike | None = None, reference: ImageLike | None = None
) -> Warp:
    """A nonlinear registration's file, with any affine stages in it, as a push from `moving` to `reference`.

    FSL's warps need `moving`, and its coefficients `reference` too. AFNI's need both if one is oblique.
    """
    step = file_step(path, format)
    steps = multiplied(step.read(images_for(moving, reference, True)))
    if not any(isinstance(each, WarpStep) for each in steps):
        raise FormatError(f"{step.file.path}: this is an affine transform, not a warp. Read it with load_transform.")
    return Warp(steps, f"{'inv:' * step.inverse}{step.file.path}")


def save_transform(
    transform: TransformLike,
    path: PathLike,
    format: str | None = None,
    moving: ImageLike | None = None,
    reference: ImageLike | None = None,
    *,
    mipav_flip: bool = True,
    force: bool = False,
) -> None:
    """Write a push from `moving` to `reference` in another tool's frame and direction.

    `transform` is anything that `resample` takes: a list is multiplied out, a `TransformSeries` is kept.
    Without `format`, the ending of `path` must settle it.
    """
    options = TransformOptions({"mipav_flip": mipav_flip})
    read_registration(transform, moving, reference, options).save(path, format, force=force)


@dataclass(frozen=True)
class Registration:
    """A transform in the inside convention, and the images that it was given with."""

    affine: WorldAffine
    images: ImagePair
    is_blank: bool = False
    """Whether it is the identity only because no transform was given."""

    @property
    def matrices(self) -> TransformSeries:
        return self.affine.matrices

    @property
    def center(self) -> Floats:
        """The moving image's centre, or else the origin."""
        return self.images.moving.grid.center if self.images.moving else np.zeros(3)

    def inv(self) -> Registration:
        images = replace(self.images.swapped(), default=self.images.reference or self.images.moving)
        return replace(self, affine=self.affine.inv(), images=images)

    def replaced(self, matrices: Iterable[TransMatrix]) -> Registration:
        if not self.affine.time.is_identity:
            raise OptionError("this works in space alone, so the time terms would be lost. Take them out first.")
        return replace(self, affine=replace(self.affine, matrices=TransformSeries(matrices)))

    def protect(self, path: PathLike) -> None:
        """A file that is named with no transform was most likely meant as the input."""
        if self.is_blank and os.path.lexists(path):
            raise OutputExistsError(
                f"{path}: no transform was given, so an identity would replace this file. To read it, give it with "
                "-t and name another output."
            )

    def save(self, path: PathLike, format: str | None, *, force: bool) -> None:
        self.protect(path)
        write_transform(self.affine, Path(path), format, self.images, force=force)


def read_registration(
    transform: TransformLike, moving: ImageLike | None, reference: ImageLike | None, options: TransformOptions
) -> Registration:
    chain, is_blank = read_chain(transform, moving, reference, options)
    return Registration(chain.affine, replace(chain.images, default=chain.images.moving), is_blank)


def read_chain(
    transform: TransformLike, moving: ImageLike | None, reference: ImageLike | None, options: TransformOptions
) -> tuple[Chain, bool]:
    """And whether it is the identity only because no transform was given."""
    images = images_for(moving, reference, options.mipav_flip)
    turns = options.given("rotate", "skew", "zoom")
    if turns and moving is None and options.center is None and options.space != "mipav":
        warn("with no image, the parameters act about the origin. Give --moving or --center to choose.")
        options = options.changed(center="origin")
    chain = read_steps(transform, replace(images, default=None))
    is_blank = not (chain.steps or turns or options.given("translate", "proj"))
    return compose(chain, options), is_blank


def images_for(moving: ImageLike | None, reference: ImageLike | None, mipav_flip: bool) -> ImagePair:
    image = open_header(moving)
    return ImagePair(image, open_header(reference), mipav_flip, default=image)
