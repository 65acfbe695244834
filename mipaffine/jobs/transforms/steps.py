"""Read what a transform argument names: files, matrices and other packages' objects."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.types import PathLike
from mipaffine.errors import OptionError, blaming
from mipaffine.formats.transforms import FORMATS
from mipaffine.formats.transforms.files import TransformFile, known_format, open_transform
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.spacetime import SpaceTimeAffine
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.jobs.transforms.chain import Chain, Step

StepLike: TypeAlias = TransMatrix | TransformSeries | SpaceTimeAffine | ArrayLike | PathLike
TransformLike: TypeAlias = StepLike | Sequence[StepLike] | None
"""A matrix, a series, a SimpleITK transform, a file as `[inv:][FORMAT:]FILE`, or a list of these to apply in order."""

LONGEST_CHAIN = 1000

_MIDDLE_IMAGE_HINT = (
    "In a chain that image is unknown. Convert this step first: `mipaffine matrix convert step.txt --to ras "
    "-t {step} --moving IMG --reference IMG`, then chain ras:step.txt."
)


@dataclass(frozen=True)
class FileStep:
    file: TransformFile
    inverse: bool

    def __str__(self) -> str:
        return f"{'inv:' * self.inverse}{self.file.format}:{self.file.path}"

    def read(self, images: ImagePair) -> Step:
        if not self.inverse:
            return self.file.read(images)
        forward = self.file.read(images.swapped())
        with blaming(self.file.path):
            return forward.inv()


def read_steps(transform: TransformLike, images: ImagePair) -> Chain:
    """Each step in the inside convention. `images` are at the chain's two ends."""
    opened = [_opened(step) for step in listed_steps(transform)]
    from_mipav = [isinstance(step, FileStep) and step.file.format == "mipav" for step in opened]
    # Between MIPAV matrices the middle frame cancels, and without a reference the output keeps the input's.
    if all(from_mipav) or images.reference is None:
        images = replace(images, default=images.moving)
    steps = tuple(_read(step, images, i == 0, i == len(opened) - 1) for i, step in enumerate(opened))
    if images.reference is None and any(from_mipav) and not from_mipav[-1] and steps[-1].reference:
        index = from_mipav.index(True)  # the chain ends on another grid after all
        _read(opened[index], replace(images, default=None), index == 0, False)
    name = ", ".join(str(step.file.path) for step in opened if isinstance(step, FileStep)) or "the transform"
    return Chain(steps, images, any(from_mipav), name)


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


def listed_steps(transform: Any) -> list[Any]:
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


def _opened(step: Any) -> FileStep | Step:
    if isinstance(step, str | os.PathLike):
        return file_step(step)
    if isinstance(step, SpaceTimeAffine):
        return WorldAffine.in_space_and_time(step)
    if hasattr(step, "TransformPoint"):
        from mipaffine.formats.transforms.itk_classes import from_sitk

        return WorldAffine(TransformSeries([from_sitk(step)]), planar=step.GetDimension() == 2)
    is_stack = isinstance(step, TransformSeries) or (isinstance(step, np.ndarray) and step.ndim == 3)
    matrices = TransformSeries(step if is_stack else [step])
    return WorldAffine(matrices.to_3d(), planar=all(matrix.ndim == 2 for matrix in matrices))


def _read(step: FileStep | Step, images: ImagePair, first: bool, last: bool) -> Step:
    if not isinstance(step, FileStep):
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
