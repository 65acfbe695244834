"""Collapse files, matrices and parameters into one push in world RAS mm (or one per volume)."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._types import PathLike
from mipaffine.errors import MissingImageError, OptionError, blaming
from mipaffine.formats.transforms import FORMATS, TransformFile, known_format, open_transform
from mipaffine.formats.transforms.common import Images, Stored
from mipaffine.formats.transforms.itk_classes import from_sitk
from mipaffine.formats.transforms.mipav import frame_of
from mipaffine.formats.transforms.proj import stored_from
from mipaffine.geometry.factors import parameter_ndim
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.spacetime import SpaceTimeAffine, TimeMap
from mipaffine.options import TransformOptions, WorldPoint, choice, given

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

Step: TypeAlias = TransMatrix | TransformSeries | SpaceTimeAffine | ArrayLike | PathLike
TransformLike: TypeAlias = Step | Sequence[Step] | None
"""A matrix, a series, a SimpleITK transform, a file as `[inv:][FORMAT:]FILE`, or a list of these to apply in order."""

SPACES = ("world", "mipav")
LONGEST_CHAIN = 1000

_PARAMETERS = ("translate", "rotate", "skew", "zoom")
_MIDDLE_IMAGE_HINT = (
    "In a chain that image is unknown. Convert this step first: `mipaffine matrix convert step.txt --to ras "
    "-t {step} --moving IMG --reference IMG`, then chain ras:step.txt."
)


@dataclass(frozen=True)
class Chain:
    stored: Stored
    """The product, with the grids and settings that the files at its ends carry."""
    in_mipav_frame: bool
    """Whether new grids are anchored as MIPAV anchors them."""
    name: str
    """For messages."""

    def require_inverse(self) -> None:
        with blaming(self.name):
            self.matrices.inv()

    @property
    def matrices(self) -> TransformSeries:
        return self.stored.matrices


@dataclass(frozen=True)
class FileStep:
    file: TransformFile
    inverse: bool

    def __str__(self) -> str:
        return f"{'inv:' * self.inverse}{self.file.format}:{self.file.path}"

    def read(self, images: Images) -> Stored:
        if not self.inverse:
            return self.file.read(images)
        stored = self.file.read(images.swapped())
        # A .mtx's grid and pad describe its forward result only.
        settings = stored.settings and replace(stored.settings, pad=False)
        with blaming(self.file.path):
            return Stored(
                stored.matrices.inv(), stored.reference, stored.moving, settings, stored.planar, stored.time.inv()
            )


def file_step(name: PathLike, format: str | None = None) -> FileStep:
    """Open `[inv:][FORMAT:]FILE`. A path object has no prefixes."""
    inverse = False
    while isinstance(name, str) and ":" in name:
        prefix, _, rest = name.partition(":")
        if prefix.lower() == "inv":
            inverse = not inverse
        elif prefix.lower() in FORMATS or (len(prefix) > 1 and prefix.isalnum() and not os.path.lexists(name)):
            if format is not None and known_format(format) != known_format(prefix):
                raise OptionError(f"{rest}: two formats are named, {format} and {prefix}. Keep one.")
            format = prefix
        else:
            break
        name = rest
    return FileStep(open_transform(Path(name).expanduser(), format), inverse)


def build_chain(transform: TransformLike, options: TransformOptions, images: Images) -> Chain:
    """Steps act in the order given, then the parameters, then `proj`. `images` are the chain's two ends."""
    images = replace(images, mipav_flip=given(options.get("mipav_flip"), True))
    steps = [_opened(step) for step in steps_of(transform)]
    from_mipav = [isinstance(step, FileStep) and step.file.format == "mipav" for step in steps]
    # Between MIPAV matrices the middle frame cancels, and without a reference the output keeps the input's.
    if all(from_mipav) or images.reference is None:
        images = replace(images, default=images.moving)
    parts = [_read(step, images, i == 0, i == len(steps) - 1) for i, step in enumerate(steps)]
    if images.reference is None and any(from_mipav) and not from_mipav[-1] and parts[-1].reference:
        index = from_mipav.index(True)  # the chain ends on another grid after all
        _read(steps[index], replace(images, default=None), index == 0, False)

    product, time = TransformSeries([TransMatrix.identity()]), TimeMap()
    for part in parts:
        product, time = part.matrices @ product, part.time.after(time)
    space = choice("space", options.get("space"), SPACES)
    start = (images.reference or images.moving) if steps else images.moving
    planar = [part.planar for part in parts]
    parameters = {name: values for name in _PARAMETERS if (values := options.get(name)) is not None}
    if parameters:
        center = options.get("center")
        if isinstance(center, WorldPoint):
            center = WorldPoint(product[0].apply(center.position))
        product = _from_parameters(parameters, center, space, start, images) @ product
        planar.append(parameter_ndim(**parameters) == 2)  # type: ignore[arg-type]
    if (text := options.get("proj")) is not None:
        last = stored_from(SpaceTimeAffine.from_proj(text))
        product, time = last.matrices @ product, last.time.after(time)
        planar.append(False)
    stored = replace(parts[-1], matrices=product, moving=parts[0].moving) if parts else Stored(product)
    name = ", ".join(str(step.file.path) for step in steps if isinstance(step, FileStep)) or "the transform"
    return Chain(replace(stored, planar=set(planar) == {True}, time=time), space == "mipav" or any(from_mipav), name)


def steps_of(transform: Any) -> list[Any]:
    if transform is None:
        return []
    if not isinstance(transform, list | tuple) or isinstance(transform, TransformSeries):
        return [transform]
    if len(transform) > LONGEST_CHAIN:
        raise OptionError(
            f"a chain has at most {LONGEST_CHAIN} steps. For one matrix per volume, use a TransformSeries."
        )
    is_rows = transform and all(_is_row(item) for item in transform)
    return [transform] if is_rows else list(transform)


def _is_row(item: Any) -> bool:
    return isinstance(item, list | tuple | np.ndarray) and all(np.isscalar(value) for value in item)


def _opened(step: Any) -> FileStep | Stored:
    if isinstance(step, str | os.PathLike):
        return file_step(step)
    if isinstance(step, SpaceTimeAffine):
        return stored_from(step)
    if hasattr(step, "TransformPoint"):
        return Stored(TransformSeries([from_sitk(step)]), planar=step.GetDimension() == 2)
    is_stack = isinstance(step, TransformSeries) or (isinstance(step, np.ndarray) and step.ndim == 3)
    matrices = TransformSeries(step if is_stack else [step])
    return Stored(matrices.to_3d(), planar=all(matrix.ndim == 2 for matrix in matrices))


def _read(step: FileStep | Stored, images: Images, first: bool, last: bool) -> Stored:
    if isinstance(step, Stored):
        return step
    middle = _MIDDLE_IMAGE_HINT.format(step=step)
    return step.read(
        replace(
            images,
            moving=images.moving if first else None,
            reference=images.reference if last else None,
            hints=(images.hints[0] if first else middle, images.hints[1] if last else middle),
        )
    )


def _from_parameters(
    parameters: dict[str, Any], center: Any, space: str, start: Image | None, images: Images
) -> TransMatrix:
    """`start` is the image in whose MIPAV frame the points are by now."""
    if center is None or isinstance(center, str):
        center = choice("center", center, ("image", "origin"))
    numbers = None if isinstance(center, str | WorldPoint) else center
    matrix = TransMatrix.from_params(**parameters, center=numbers).to_3d()
    matrix.inv()
    only_translates = np.array_equal(np.asarray(matrix)[:3, :3], np.eye(3))
    about_image = isinstance(center, str) and center == "image" and not only_translates

    into = back = TransMatrix.identity()
    if space == "mipav" or about_image:
        if images.moving is None or start is None:
            needs = "--space mipav" if space == "mipav" else "turning about the image's centre (or give --center)"
            raise MissingImageError(f"{needs} needs the moving image. {images.hints[0]}")
        if about_image:
            center = WorldPoint((start if space == "mipav" else images.moving).grid.center)
        if space == "mipav":
            into, back = (
                frame_of(start, images.mipav_flip),
                frame_of(images.reference or start, images.mipav_flip).inv(),
            )
    if isinstance(center, WorldPoint):
        matrix = matrix.about(into.apply(center.position))
    return back @ matrix @ into
