"""Load and save transforms in the inside convention: moving to reference, world RAS mm."""

from pathlib import Path

from mipaffine._types import PathLike
from mipaffine.chain import TransformLike, build_chain, file_step
from mipaffine.errors import FormatError
from mipaffine.formats.images import ImageLike, open_header
from mipaffine.formats.transforms import write_transform
from mipaffine.formats.transforms.common import Images
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries


def load_transform(
    path: PathLike,
    format: str | None = None,
    moving: ImageLike | None = None,
    reference: ImageLike | None = None,
    *,
    mipav_flip: bool = True,
) -> TransMatrix:
    """A file's one matrix, as a 4x4 push from `moving` to `reference` in world RAS mm.

    The format is recognised by content, except for a bare matrix. Formats whose frame depends on the
    images need them; only their headers are read. Set `mipav_flip` to False if MIPAV's FlipNIFTIRead is off.
    """
    matrices = load_transforms(path, format, moving, reference, mipav_flip=mipav_flip)
    if len(matrices) > 1:
        raise FormatError(f"{path}: this is a series of {len(matrices)} matrices. Read it with load_transforms.")
    return matrices[0]


def load_transforms(
    path: PathLike,
    format: str | None = None,
    moving: ImageLike | None = None,
    reference: ImageLike | None = None,
    *,
    mipav_flip: bool = True,
) -> TransformSeries:
    """As `load_transform`, for a file that holds one matrix per volume."""
    return file_step(path, format).read(images_for(moving, reference, mipav_flip)).matrices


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
    images = images_for(moving, reference, mipav_flip)
    chain = build_chain(transform, {"mipav_flip": mipav_flip}, images)
    write_transform(chain.stored, Path(path), format, images, force=force)


def images_for(moving: ImageLike | None, reference: ImageLike | None, mipav_flip: bool) -> Images:
    image = open_header(moving)
    return Images(image, open_header(reference), mipav_flip, mipav_default=image)
