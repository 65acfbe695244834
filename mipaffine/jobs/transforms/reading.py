"""Read what a transform argument names: files, matrices and other packages' objects."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.types import PathLike
from mipaffine.errors import OptionError, accessing, blaming
from mipaffine.formats import transforms, warps
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.parsing import NonlinearError
from mipaffine.formats.transforms.registry import TransformFile, open_transform
from mipaffine.formats.warps.registry import WarpFile, open_warp
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.spacetime import SpaceTimeAffine
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.warps.steps import Step, linear_part
from mipaffine.warps.warp import Warp

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

StepLike: TypeAlias = TransMatrix | TransformSeries | SpaceTimeAffine | Warp | ArrayLike | PathLike
TransformLike: TypeAlias = StepLike | Sequence[StepLike] | None
"""A matrix, a series, a `Warp`, a SimpleITK transform, a file as `[inv:][FORMAT:]FILE`, or a list to apply in order."""

LONGEST_CHAIN = 1000
PREFIXES = (
    *transforms.FORMATS,
    *(name for name in warps.FORMATS if name not in transforms.FORMATS),
    *transforms.ALIASES,
)

_FREESURFER = {".dat": "tkreg", ".xfm": "mni"}
_MIDDLE_IMAGE_HINT = (
    "In a chain that image is unknown. Convert this step first: `mipaffine matrix convert step.txt --to ras "
    "-t {step} --moving IMG --reference IMG`, then chain ras:step.txt."
)
_MIDDLE_IMAGE_HINT_FOR_WARPS = (
    "In a chain that image is unknown. Convert this step first: `mipaffine warp convert step.nii.gz --to itk "
    "-t {step} --moving IMG --like IMG`, then chain itk:step.nii.gz."
)


@dataclass(frozen=True)
class FileStep:
    file: TransformFile | WarpFile
    inverse: bool

    def __str__(self) -> str:
        return f"{'inv:' * self.inverse}{self.file.format}:{self.file.path}"

    def read(self, images: ImagePair) -> list[Step]:
        """A file with a warp may hold several steps."""
        file, images = self.file, images.swapped() if self.inverse else images
        try:
            steps: list[Step] = file.read(images) if isinstance(file, WarpFile) else [file.read(images)]
        except NonlinearError:
            if not isinstance(file, TransformFile) or len(file.sources) > 1:
                raise
            steps = WarpFile(file.path, file.sources[0], file.format).read(images)
        with blaming(file.path):
            return [step.inv() for step in reversed(steps)] if self.inverse else steps

    def read_affine(self, images: ImagePair) -> WorldAffine:
        if isinstance(self.file, WarpFile):
            raise NonlinearError.at(self.file.path, "this")
        affine = self.file.read(images.swapped() if self.inverse else images)
        with blaming(self.file.path):
            return affine.inv() if self.inverse else affine


def read_steps(transform: TransformLike, images: ImagePair) -> Chain:
    """Each step in the inside convention. `images` are at the chain's two ends."""
    opened = [_opened(step) for step in listed_steps(transform)]
    from_mipav = [isinstance(step, FileStep) and step.file.format == "mipav" for step in opened]
    # Between MIPAV matrices the middle frame cancels, and without a reference the output keeps the input's.
    if all(from_mipav) or images.reference is None:
        images = replace(images, default=images.moving)
    pairs = _image_pairs(opened, images)
    steps = tuple(part for step, pair in zip(opened, pairs, strict=True) for part in _read(step, pair))
    if images.reference is None and any(from_mipav) and not from_mipav[-1] and linear_part(steps[-1]).reference:
        index = from_mipav.index(True)  # the chain ends on another grid after all
        _read(opened[index], replace(pairs[index], default=None))
    names = (str(s.file.path) if isinstance(s, FileStep) else s._name for s in opened if not isinstance(s, WorldAffine))
    return Chain(steps, images, any(from_mipav), ", ".join(names) or "the transform")


def file_step(name: PathLike, format: str | None = None) -> FileStep:
    """Open `[inv:][FORMAT:]FILE`. A path object has no prefixes."""
    inverse = False
    while isinstance(name, str) and ":" in name:
        prefix, _, rest = name.partition(":")
        if prefix.lower() == "inv":
            inverse = not inverse
        elif prefix.lower() in PREFIXES or (len(prefix) > 1 and prefix.isalnum() and not os.path.lexists(name)):
            if format is not None and _known(format) != _known(prefix):
                raise OptionError(f"{rest}: two formats are named, {format} and {prefix}. Keep one.")
            format = prefix
        else:
            break
        name = rest
    path = Path(name).expanduser()
    if format is not None:
        format = _FREESURFER.get(path.suffix.lower(), "lta") if format.lower() == "freesurfer" else _known(format)
    if format not in (None, *transforms.FORMATS):
        with accessing(path):
            path.stat()
    return FileStep(open_warp(path, format) or open_transform(path, format), inverse)


def _known(format: str) -> str:
    if format.lower() not in PREFIXES:
        raise OptionError(f"unknown transform format {format!r}. Choose from: {', '.join(PREFIXES)}.")
    return transforms.ALIASES.get(format.lower(), format.lower())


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


def _opened(step: Any) -> FileStep | Warp | WorldAffine:
    if isinstance(step, Warp):
        return step
    if isinstance(step, str | os.PathLike):
        return file_step(step)
    if hasattr(step, "dataobj") or hasattr(step, "GetPixelID"):
        raise OptionError("an image was given as the transform. Give a reference image with --like.")
    if isinstance(step, SpaceTimeAffine):
        return WorldAffine.in_space_and_time(step)
    if hasattr(step, "TransformPoint"):
        from mipaffine.formats.transforms.itk_classes import from_sitk

        if not step.IsLinear():
            return _warp_from_sitk(step)
        return WorldAffine(TransformSeries([from_sitk(step)]), planar=step.GetDimension() == 2)
    is_stack = isinstance(step, TransformSeries) or (isinstance(step, np.ndarray) and step.ndim == 3)
    matrices = TransformSeries(step if is_stack else [step])
    return WorldAffine(matrices.to_3d(), planar=all(matrix.ndim == 2 for matrix in matrices))


def _warp_from_sitk(transform: Any) -> Warp:
    import SimpleITK as sitk

    flat = sitk.CompositeTransform(transform)
    flat.FlattenTransform()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"{transform.GetName()}.h5"
        sitk.WriteTransform(flat, str(path))
        return Warp(tuple(file_step(path).read(ImagePair())), f"the {transform.GetName()}")


def _read(step: FileStep | Warp | WorldAffine, images: ImagePair) -> Sequence[Step]:
    return step.read(images) if isinstance(step, FileStep) else step._steps if isinstance(step, Warp) else [step]


def _image_pairs(steps: Sequence[object], images: ImagePair) -> list[ImagePair]:
    """What each step knows of the images on its two sides."""
    end = images.moving or images.reference
    stand_in, pairs = end and replace(end), []
    known = [images.moving, *(_middle_image(*both, stand_in) for both in pairwise(steps)), images.reference]
    for index, step in enumerate(steps):
        is_warp = isinstance(step, FileStep) and isinstance(step.file, WarpFile)
        middle = (_MIDDLE_IMAGE_HINT_FOR_WARPS if is_warp else _MIDDLE_IMAGE_HINT).format(
            step=step if isinstance(step, FileStep) else ""
        )
        hints = images.hints[0] if index == 0 else middle, images.hints[1] if index == len(steps) - 1 else middle
        pairs.append(replace(images, moving=known[index], reference=known[index + 1], hints=hints, stand_in=stand_in))
    return pairs


def _middle_image(first: object, second: object, stand_in: Image | None) -> Image | None:
    """Between a warp and another file of its package, the image's frame cancels; unless a field records it."""
    if not isinstance(first, FileStep) or not isinstance(second, FileStep):
        return None
    packages = {step.file.format.removesuffix("-abs") for step in (first, second)}
    if packages not in ({"fsl"}, {"afni"}) or not any(isinstance(step.file, WarpFile) for step in (first, second)):
        return None
    facing = (step.file for step, faces in ((first, not first.inverse), (second, second.inverse)) if faces)
    return next((file.own_grid for file in facing if isinstance(file, WarpFile) and file.own_grid), stand_in)
