"""Read what a transform argument names: files, matrices and other packages' objects."""

from __future__ import annotations

import copy
import os
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import PathLike
from mipaffine.errors import ArgumentError, OptionError, accessing, blaming, is_in_the_command, option
from mipaffine.formats import transforms, warps
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.any_transform import TransformLike as TransformLike
from mipaffine.geometry.landmarks import LandmarkFit
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.spacetime import SpaceTimeAffine
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.jobs.transforms.habits import (
    Listed,
    ants_run,
    refuse_brackets,
    refuse_part_of_a_run,
    report_given_twice,
    report_order,
    report_swapped,
)
from mipaffine.warps.steps import Step, Steps, inverted, with_saved_inverses
from mipaffine.warps.warp import Warp, steps_of

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image
    from mipaffine.formats.transforms.content import FileContent
    from mipaffine.formats.transforms.registry import TransformFile
    from mipaffine.formats.warps.registry import WarpFile

LONGEST_CHAIN = 1000
PREFIXES = tuple(dict.fromkeys([*transforms.BY_NAME, *warps.READ, *transforms.ALIASES]))
"""Every word that may stand for FORMAT, from the formats' rows."""
READ_IT_FIRST = (
    "Read the file first, with load_transform, load_transforms or load_warp, which take its two images as moving= and "
    "reference=; then give the result."
)


@record
class FileStep:
    file: TransformFile | WarpFile[Image] | WarpFile[FileContent]
    inverse: bool
    way_back: Path | None = None
    """As in `Listed`."""

    def __str__(self) -> str:
        forward = f"{self.file.format.name}:{self.file.path}"
        return f"inv:{forward}" if self.inverse else forward

    @property
    def name(self) -> str:
        return str(self.file.path)

    @property
    def listed(self) -> Listed:
        return Listed(self.file.path, self.inverse)

    def read(self, images: ImagePair) -> list[Step]:
        """A file with a warp may hold several steps."""
        if not self.inverse:
            return self._as_stored(images)
        steps = self._as_stored(images.swapped())
        with blaming(self.file.path):
            return list(inverted(steps))

    def _as_stored(self, images: ImagePair) -> list[Step]:
        steps = self.file.read(images)
        if self.way_back is None:
            return steps
        read_back = partial(_read_file, self.way_back.absolute(), self.file.format.name, images.swapped())
        return with_saved_inverses(steps, read_back)


_Opened: TypeAlias = FileStep | Steps


def read_steps(transform: TransformLike, images: ImagePair, between: ImagePair | None = None) -> Chain:
    """Each step in the inside convention. `images` are at the chain's two ends, and `between` were registered."""
    return read_opened(opened_steps(transform), images, between)


def opened_steps(transform: TransformLike, format: str | None = None) -> list[_Opened]:
    """With each file's format settled. `format` serves those that have no prefix."""
    opened: list[_Opened] = []
    for step in listed_steps(transform):
        if isinstance(step, str | os.PathLike):
            files, named = named_files(step, format)
            opened += [_file_step(file, named) for file in files]
        else:
            opened.append(_from_object(step))
    report_order([step.listed if isinstance(step, FileStep) else None for step in opened])
    _report_repeated_stages([step for step in opened if isinstance(step, FileStep)])
    return opened


def read_opened(opened: Sequence[_Opened], images: ImagePair, between: ImagePair | None = None) -> Chain:
    from_mipav = [_is_in_mipav_frame(step) for step in opened]
    # Between MIPAV matrices the middle frame cancels, and without a reference the output keeps the input's.
    if all(from_mipav) or images.reference is None:
        images = replace(images, default=images.moving)
    pairs = _image_pairs(opened, images, between)
    steps = tuple(part for step, pair in zip(opened, pairs, strict=True) for part in _read(step, pair))
    if images.reference is None and any(from_mipav) and not from_mipav[-1] and steps[-1].linear.reference:
        # The chain ends on another grid after all. Read without the default, the matrix asks for its image.
        index = from_mipav.index(True)
        _read(opened[index], replace(pairs[index], default=None))
    names = ", ".join(step.name for step in opened if step.name)
    is_from_files = bool(opened) and all(step.name for step in opened)
    return Chain(steps, names or "the transform", images, any(from_mipav), is_from_files)


def named_files(name: PathLike, format: str | None = None) -> tuple[list[Listed], str | None]:
    """What `[inv:][FORMAT:]FILE` or `[inv:]ants:PREFIX` stands for, and its format. A path object has no prefixes."""
    inverse = False
    while isinstance(name, str) and ":" in name:
        prefix, _, rest = name.partition(":")
        is_misspelt = len(prefix) > 1 and prefix.isalnum() and not os.path.lexists(name)  # one letter is a drive
        if prefix.lower() == "inv":
            inverse = not inverse
        elif prefix.lower() in PREFIXES or is_misspelt:
            if format is not None and _format_name(format) != _format_name(prefix):
                raise OptionError(f"{rest}: two formats are named, {format} and {prefix}. Keep one.")
            format = prefix
        else:
            break
        name = rest
    refuse_brackets(os.fspath(name))
    path = Path(name).expanduser()
    if format is not None:
        format = _format_name(format, path.suffix)
    is_from_ants = format == transforms.unaliased("ants")
    if (is_from_ants or format is None) and not os.path.isfile(path):  # noqa: PTH113 (it raises for a long name)
        run = ants_run(os.fspath(name), inverse) if is_from_ants else []
        if run:
            return run, format
        refuse_part_of_a_run(os.fspath(name), inverse)
    return [Listed(path, inverse)], format


def _file_step(file: Listed, format: str | None) -> FileStep:
    from mipaffine.formats.transforms.registry import open_transform
    from mipaffine.formats.warps.registry import open_warp

    if format not in (None, *transforms.BY_NAME):  # or a missing field would be blamed on its prefix
        with accessing(file.path):
            file.path.stat()
    return FileStep(open_warp(file.path, format) or open_transform(file.path, format), file.inverse, file.way_back)


def _read_file(path: Path, format: str | None, images: ImagePair) -> list[Step]:
    return _file_step(Listed(path, False), format).read(images)


def _report_repeated_stages(steps: Sequence[FileStep]) -> None:
    if len(steps) < 2:
        return
    for step in steps:
        included = {os.path.realpath(path) for path in step.file.included_files()}
        for other in steps:
            if other.inverse == step.inverse and os.path.realpath(other.file.path) in included:
                report_given_twice(other.listed, step.listed)


def _format_name(word: str, suffix: str = "") -> str:
    if word.lower() not in PREFIXES:
        raise OptionError(f"unknown transform format {word!r}. Choose from: {', '.join(PREFIXES)}.")
    return transforms.unaliased(word, suffix)


def listed_steps(transform: object) -> list[object]:
    """A list is a chain, unless it is the rows of one matrix."""
    if transform is None:
        return []
    if not isinstance(transform, list | tuple) or isinstance(transform, TransformSeries | LandmarkFit):
        return [transform]
    if len(transform) > LONGEST_CHAIN:
        raise OptionError(
            f"a chain has at most {LONGEST_CHAIN} steps. For one matrix per volume, use a TransformSeries."
        )
    is_rows = transform and all(_is_row(item) for item in transform)
    return [transform] if is_rows else list(transform)


def _is_row(item: object) -> bool:
    return isinstance(item, list | tuple | np.ndarray) and all(np.isscalar(value) for value in item)


def _from_object(step: Any) -> Steps:
    """Other packages' objects are told by what they answer, so that those packages need not be imported."""
    if isinstance(step, Warp):
        return steps_of(step)
    if isinstance(step, LandmarkFit):
        step = step.matrix
    if hasattr(step, "dataobj") or hasattr(step, "GetPixelID"):
        raise ArgumentError(
            "an image was given as the transform. Check the order of the arguments; resample takes a reference image "
            f"as {option('like')}. If the image holds a warp, give its file."
        )
    if isinstance(step, SpaceTimeAffine):
        return _unnamed(WorldAffine.in_space_and_time(step))
    if hasattr(step, "TransformPoint"):
        from mipaffine.formats.transforms.itk_classes import from_sitk

        if not step.IsLinear():
            return _warp_from_sitk(step)
        return _unnamed(WorldAffine(TransformSeries([from_sitk(step)]), planar=step.GetDimension() == 2))
    if not isinstance(step, list | tuple) and not hasattr(step, "__array__"):
        raise ArgumentError(
            f"a transform is a matrix, a Warp, a file's name, SimpleITK's, or a list of them; got {step!r:.60}."
        )
    is_stack = isinstance(step, TransformSeries) or (isinstance(step, np.ndarray) and step.ndim == 3)
    matrices = TransformSeries(step if is_stack else [step])
    return _unnamed(WorldAffine(matrices.to_3d(), planar=all(matrix.ndim == 2 for matrix in matrices)))


def _unnamed(affine: WorldAffine) -> Steps:
    return Steps((affine,), "")


def _warp_from_sitk(transform: Any) -> Steps:
    """Through a file, whose reader knows each of ITK's classes."""
    import SimpleITK as sitk

    flat = sitk.CompositeTransform(transform)
    flat.FlattenTransform()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"{transform.GetName()}.h5"
        sitk.WriteTransform(flat, str(path))
        return Steps(tuple(_read_file(path, None, ImagePair())), f"the {transform.GetName()}")


def _read(step: _Opened, images: ImagePair) -> Sequence[Step]:
    return step.read(images) if isinstance(step, FileStep) else step.steps


def _is_in_mipav_frame(step: _Opened) -> bool:
    return isinstance(step, FileStep) and step.file.in_mipav_frame


def _image_pairs(steps: Sequence[_Opened], images: ImagePair, between: ImagePair | None) -> list[ImagePair]:
    """What each step knows of the images on its two sides."""
    end = between.moving if between else images.moving or images.reference
    stand_in = copy.copy(end)  # a reader tells it from the real ends by identity
    middles = [_middle_image(first, second, stand_in) for first, second in pairwise(steps)]
    known = [images.moving, *middles, images.reference]
    if between:
        for place, image in _registered_ends(steps, between).items():
            known[place] = image
    pairs = []
    for index, step in enumerate(steps):
        before = images.other_hints[0] if index == 0 else _middle_image_hint(step, images)
        after = images.other_hints[1] if index == len(steps) - 1 else _middle_image_hint(step, images)
        pairs.append(
            replace(
                images, moving=known[index], reference=known[index + 1], other_hints=(before, after), stand_in=stand_in
            )
        )
    return pairs


def _registered_ends(steps: Sequence[_Opened], between: ImagePair) -> dict[int, Image | None]:
    """The two images by their places among the steps: around the files that depend on images, or else all files."""
    files = {index: step for index, step in enumerate(steps) if isinstance(step, FileStep)}
    dependent = {index: step for index, step in files.items() if step.file.depends_on_images}
    registration = dependent or files
    directions = {step.inverse for step in registration.values()}
    if len(directions) > 1 and dependent:
        raise OptionError(
            f"{option('between')} names the images of one registration, but only some of "
            f"{', '.join(map(str, dependent.values()))} are inverted. Convert each with its own images first."
        )
    if len(directions) != 1:
        return {}
    is_inverted = directions.pop()
    last = registration[min(registration) if is_inverted else max(registration)]
    if dependent and last.file.as_reference:
        report_swapped(last.file.as_reference, between)
    ends = between.swapped() if is_inverted else between
    return {min(registration): ends.moving, max(registration) + 1: ends.reference}


def _middle_image_hint(step: _Opened, images: ImagePair) -> str:
    if not isinstance(step, FileStep):
        return ""  # it needs no image
    takes_between = is_in_the_command() or images.options == ("image", "like")
    if not takes_between:
        return f"In a chain that image is unknown. {READ_IT_FIRST}"
    if step.file.is_field:
        command = f"`mipaffine warp convert step.nii.gz --to itk -t {step} --moving IMG --like IMG`"
        converted = "itk:step.nii.gz"
    else:
        command = f"`mipaffine matrix convert step.txt --to ras -t {step} --moving IMG --reference IMG`"
        converted = "ras:step.txt"
    return (
        f"In a chain that image is unknown. Name this file's two images with {option('between')}. Or convert it first: "
        f"{command}, then chain {converted}."
    )


def _middle_image(first: _Opened, second: _Opened, stand_in: Image | None) -> Image | None:
    """An image that serves for the unknown one between two steps, or None if only the real one would do.

    FSL's and AFNI's files act between frames that depend on the images. If A and B are two such files, and F is the
    middle image's frame, the first step ends in inv(F) A and the second begins with B F. In their product F cancels,
    so any image gives the same chain, provided that both steps are given the same one: `stand_in`. This is how
    applywarp takes --premat, and convert_xfm -concat two matrices, with no middle image.

    A dense field is the exception. It lies on its reference's grid, and FSL's takes that frame from its own header.
    Where that side faces the middle, as the first step's does, or an inverted second step's, the field itself must
    serve.
    """
    if not isinstance(first, FileStep) or not isinstance(second, FileStep):
        return None
    frame = first.file.format.cancelling_frame
    if frame is None or frame != second.file.format.cancelling_frame:
        return None
    for step, faces_middle in ((first, not first.inverse), (second, second.inverse)):
        if faces_middle and step.file.as_reference:
            return step.file.as_reference
    return stand_in
