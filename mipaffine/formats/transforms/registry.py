"""Open, recognise and write transform files."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mipaffine._support.records import record
from mipaffine.errors import FormatError, OptionError, accessing, blaming, option, warn
from mipaffine.formats.atomic import atomic_output
from mipaffine.formats.format import by_ending
from mipaffine.formats.transforms import BY_NAME, FORMATS, WRITTEN, TransformFormat, bare, folders, unaliased
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.matrices import only_affine
from mipaffine.geometry.matrix_checks import MOST_EXTREME
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.fields import trend_of
from mipaffine.warps.steps import Step

_LONGEST_VECTOR_MM = 1e6  # a kilometre: no registration that worked moves anything so far


@record
class TransformFile:
    """A file or folder whose format is settled. Its meaning may still depend on images."""

    path: Path
    sources: list[FileContent]
    format: TransformFormat

    is_field = False
    as_reference = None

    @property
    def depends_on_images(self) -> bool:
        return self.format.needs_images or self.format.cancelling_frame is not None

    @property
    def in_mipav_frame(self) -> bool:
        return self.format.in_mipav_frame

    def included_files(self) -> list[Path]:
        """Those that it applies before itself."""
        return self.format.included_files(self.sources[0]) if self.format.included_files else []

    def read(self, images: ImagePair) -> list[Step]:
        first, *others = self.sources
        steps = self._steps_in(first, images)
        if not others and any(step.is_warp for step in steps):
            require_plausible(steps, self.path)
            return steps
        affine = only_affine(steps, first.path)
        matrices = list(affine.matrices)
        for source in others:
            matrices += only_affine(self._steps_in(source, images), source.path).matrices
        if not self.format.in_mipav_frame:
            self._check_grids(affine, images)
        return [replace(affine, matrices=TransformSeries(matrices))]

    def _steps_in(self, source: FileContent, images: ImagePair) -> list[Step]:
        with blaming(source.path):
            return self.format.reader().read(source, images)

    def _check_grids(self, affine: WorldAffine, images: ImagePair) -> None:
        for role, image, grid, other_grid in (
            ("moving", images.moving, affine.moving, affine.reference),
            ("reference", images.reference, affine.reference, affine.moving),
        ):
            if image and grid and not grid.matches(image.grid):
                advice = "Check that the file belongs to this image."
                if other_grid and other_grid.matches(image.grid):
                    advice = "It is on the file's other grid: check the direction (inv:)."
                warn(f"{self.path}: {image.name} is not on the {role} grid that this file records. {advice}")


def open_transform(path: Path, format: str | None) -> TransformFile:
    named = None if format is None else _format_named(format)
    with accessing(path):
        is_folder = path.is_dir()
    files = folders.members(path) if is_folder else [path]
    sources = [FileContent.read(file) for file in files]
    row = named or recognised_format(sources[0])
    if row is None:
        raise _unrecognised(sources[0], path)
    return TransformFile(path, sources, row)


def recognised_format(source: FileContent) -> TransformFormat | None:
    return next((row for row in FORMATS if row.reader().recognises(source)), None)


def require_plausible(steps: Sequence[Step], path: Path) -> None:
    if any(step.is_warp for step in steps) and not all(map(_has_plausible_geometry, steps)):
        raise FormatError(
            f"{path}: its grid or its matrices hold numbers too large or too small for any image. Export it again."
        )
    for step in steps:
        if not all(np.abs(trend_of(field)).max() < _LONGEST_VECTOR_MM for field in step.fields):
            raise FormatError(f"{path}: its vectors are NaN or kilometres long. The registration probably failed.")


def _has_plausible_geometry(step: Step) -> bool:
    invertible = [*map(np.asarray, step.linear.matrices), *(field.to_index for field in step.fields)]
    others = [matrix for field in step.fields for matrix in (field.matrix, field.gain)]
    if not all((np.abs(matrix) < MOST_EXTREME).all() for matrix in (*invertible, *others)):
        return False
    return all(np.linalg.norm(matrix[:3, :3], axis=1).min() > 1 / MOST_EXTREME for matrix in invertible)


def write_transform(affine: WorldAffine, path: Path, format: str | None, images: ImagePair, *, force: bool) -> None:
    row = by_ending(FORMATS, path) if format is None else _format_named(format)
    if row is None:
        raise FormatError(
            f"{path}: the name does not settle the format. "
            f"Choose one with {option('to', keyword='format')}: {', '.join(WRITTEN)}."
        )
    if row.writer is None:
        raise OptionError(f"{path}: the {row.name} format is only read. Choose from: {', '.join(WRITTEN)}.")
    with blaming(path):
        _require_room(affine, row, path)
        content = row.writer().render(affine, images, str(path))
    if isinstance(content, list):
        folders.write(path, content, force=force)
        return
    with atomic_output(path, force=force) as staged:
        staged.write_bytes(content.encode() if isinstance(content, str) else content)


def _require_room(affine: WorldAffine, row: TransformFormat, path: Path) -> None:
    """Refuse what the format cannot hold."""
    if not (row.holds_time or affine.time.is_identity):
        choices = " or ".join(option("to", other.name, keyword="format") for other in FORMATS if other.holds_time)
        raise FormatError(
            f"{path}: the {row.name} format has no time terms, so toff and tscale would be lost. "
            f"Write {choices}, or take them out."
        )
    if not row.holds_singular:
        affine.matrices.inv()  # raises if there is none
    if len(affine.matrices) > 1 and not row.holds_series:
        *choices_but_one, last = sorted(other.name for other in FORMATS if other.holds_series)
        raise FormatError(
            f"{path}: the {row.name} format holds one matrix, not a series of {len(affine.matrices)}. "
            f"Choose {', '.join(choices_but_one)} or {last}."
        )


def _format_named(word: str) -> TransformFormat:
    row = BY_NAME.get(unaliased(word))
    if row is None:
        raise OptionError(f"unknown transform format {word!r}. Choose from: {', '.join(BY_NAME)}.")
    return row


def _unrecognised(source: FileContent, path: Path) -> FormatError:
    if not bare.is_bare(source):
        return source.error(f"not a transform in a known format ({', '.join(BY_NAME)}). Check the path.")
    candidates = bare.possible_formats(source)
    return FormatError(
        f"{path}: a bare matrix does not say its frame or direction, and a guess could mirror the image. Name the "
        f"tool that wrote it with a FORMAT: prefix, as in {candidates[0]}:{path}. Candidates: {', '.join(candidates)}."
    )
