"""Load and save transforms in the inside convention: moving to reference, world RAS mm."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Unpack

import numpy as np

from mipaffine._types import Floats, PathLike
from mipaffine.chain import TransformLike, build_chain, file_step
from mipaffine.errors import FormatError, OptionError, warn
from mipaffine.formats.images import ImageLike, open_header
from mipaffine.formats.transforms import write_transform
from mipaffine.formats.transforms.common import Images, Stored
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.spacetime import SpaceTimeAffine, with_time
from mipaffine.options import TransformOptions, given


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
    Only a PROJ file with time terms gives a `SpaceTimeAffine`.
    """
    stored = file_step(path, format).read(images_for(moving, reference, mipav_flip))
    if len(stored.matrices) > 1:
        raise FormatError(f"{path}: this is a series of {len(stored.matrices)} matrices. Read it with load_transforms.")
    return stored.matrices[0] if stored.time.is_identity else with_time(stored.matrices[0], stored.time)


def load_transforms(
    path: PathLike,
    format: str | None = None,
    moving: ImageLike | None = None,
    reference: ImageLike | None = None,
    *,
    mipav_flip: bool = True,
) -> TransformSeries:
    """As `load_transform`, for a file that holds one matrix per volume."""
    stored = file_step(path, format).read(images_for(moving, reference, mipav_flip))
    if not stored.time.is_identity:
        raise FormatError(
            f"{path}: a series of matrices would lose this file's time terms. Read it with load_transform."
        )
    return stored.matrices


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
    resolve(transform, moving, reference, mipav_flip=mipav_flip).save(path, format, force=force)


@dataclass(frozen=True)
class Resolved:
    """A transform in the inside convention, and the images that it was given with."""

    stored: Stored
    images: Images

    @property
    def matrices(self) -> TransformSeries:
        return self.stored.matrices

    @property
    def center(self) -> Floats:
        """The moving image's centre, or else the origin."""
        return self.images.moving.grid.center if self.images.moving else np.zeros(3)

    def replaced(self, matrices: Iterable[TransMatrix]) -> Resolved:
        if not self.stored.time.is_identity:
            raise OptionError("this works in space alone, so the time terms would be lost. Take them out first.")
        return replace(self, stored=replace(self.stored, matrices=TransformSeries(matrices)))

    def save(self, path: PathLike, format: str | None, *, force: bool) -> None:
        write_transform(self.stored, Path(path), format, self.images, force=force)


def resolve(
    transform: TransformLike, moving: ImageLike | None, reference: ImageLike | None, **options: Unpack[TransformOptions]
) -> Resolved:
    images = images_for(moving, reference, given(options.get("mipav_flip"), True))
    turns = any(options.get(name) is not None for name in ("rotate", "skew", "zoom"))
    if turns and moving is None and options.get("center") is None and options.get("space") != "mipav":
        warn("with no image, the parameters act about the origin. Give --moving or --center to choose.")
        options["center"] = "origin"
    return Resolved(build_chain(transform, options, replace(images, default=None)).stored, images)


def images_for(moving: ImageLike | None, reference: ImageLike | None, mipav_flip: bool) -> Images:
    image = open_header(moving)
    return Images(image, open_header(reference), mipav_flip, default=image)
