"""Open, recognise and write warp files."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Generic

import numpy as np

from mipaffine._support.records import record
from mipaffine.errors import FormatError, OptionError, accessing, blaming, collecting_warnings, option, warn
from mipaffine.formats import transforms
from mipaffine.formats.atomic import atomic_output, check_writable
from mipaffine.formats.dicom.identity import is_dicom_file
from mipaffine.formats.format import by_ending
from mipaffine.formats.images import FORMATS as IMAGE_FORMATS
from mipaffine.formats.images import MGH, MRTRIX, NIFTI, NIFTI_PAIR, ImageFormat, modules
from mipaffine.formats.images.registry import check_output, looks_like_image, open_image, save_image
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.registry import require_plausible
from mipaffine.formats.warps import (
    FORMATS,
    IN_IMAGES,
    IN_OWN_FILES,
    WRITTEN,
    Source,
    WarpFormat,
    Writer,
    afni,
    unread,
    world,
)
from mipaffine.formats.warps.vector_image import FIFTH_AXIS, FOURTH_AXIS, IN_A_PLANE, FieldToWrite, intent_of
from mipaffine.sampling.engine import thread_count
from mipaffine.sampling.routes import Deformation
from mipaffine.warps.fields import trend_of
from mipaffine.warps.steps import Step

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

_BY_NAME = {row.name: row for row in FORMATS}
_IN_IMAGES = {row.name: row for row in IN_IMAGES}
_IN_OWN_FILES = {row.name: row for row in IN_OWN_FILES}
_LAYOUTS = (FOURTH_AXIS, FIFTH_AXIS, IN_A_PLANE)

# In mm per mm, along the direction in which the vectors change least. Positions change as fast as the point does, give
# or take the ratio of two heads' sizes. Displacements hardly change along some direction, even under a rotation.
_RATES_OF_POSITIONS = (0.7, 1.4)
_HIGHEST_RATE_OF_DISPLACEMENTS = 0.15


@record
class WarpFile(Generic[Source]):
    """A file whose format is settled. Its meaning may still depend on images."""

    path: Path
    source: Source
    format: WarpFormat[Source]

    is_field = True
    """Whether it is known to be a warp before it is read."""
    in_mipav_frame = False

    @property
    def depends_on_images(self) -> bool:
        return self.format.cancelling_frame is not None

    def included_files(self) -> list[Path]:
        return []

    @property
    def as_reference(self) -> Image | None:
        """An image that lies on the reference's grid, if the file is one."""
        return None

    def read(self, images: ImagePair) -> list[Step]:
        with blaming(self.path), np.errstate(over="ignore", invalid="ignore"):  # what overflows is refused next
            steps = self.format.reader().read(self.source, images)
        require_plausible(steps, self.path)
        return steps


class _WarpImage(WarpFile["Image"]):
    """An image says little of what its vectors mean, so they are checked against its prefix."""

    @property
    def as_reference(self) -> Image | None:
        return self.source if self.format.is_on_reference_grid(self.source) else None

    def read(self, images: ImagePair) -> list[Step]:
        steps = super().read(images)
        if self.format.states_its_kind:
            return steps
        for step in steps:
            for field in step.fields:
                if field.order == 1 and min(field.values.shape) > 1:
                    self._check_kind(field)
        return steps

    def _check_kind(self, field: Deformation) -> None:
        rate = np.linalg.norm(field.gain @ (trend_of(field) @ field.to_index)[:3, :3], -2)
        means_positions = not field.matrix[:3, :3].any()
        slowest, fastest = _RATES_OF_POSITIONS
        prefix = f"{self.path}: {self.format.name}:"
        if means_positions and rate < _HIGHEST_RATE_OF_DISPLACEMENTS:
            warn(f"{prefix} means positions, but its vectors look like displacements. Check the prefix.")
        if not means_positions and slowest < rate < fastest:
            warn(f"{prefix} means displacements, but its vectors look like positions. Check the prefix.")


def open_warp(path: Path, format: str | None) -> WarpFile[Image] | WarpFile[FileContent] | None:
    """None for what formats/transforms reads, though that may hold a warp too."""
    unread.refuse_by_name(path)
    with accessing(path):
        is_image = afni.head_of(path) or (looks_like_image(path) and path.exists() and not is_dicom_file(path))
        is_file = path.is_file()
    if is_image:
        return _open_image(path, format)
    return _open_file(path, format) if is_file else None


def open_image_or_warp(path: Path) -> Image:
    """As `open_image`, which refuses FreeSurfer's warps."""
    if by_ending([MGH], path):
        return modules.mgh.read_image_or_warp(path, False)
    return open_image(path)


def recognised_warp(source: FileContent) -> WarpFormat[FileContent] | None:
    return next((row for row in IN_OWN_FILES if row.reader().recognises(source)), None)


def stated_format(image: Image) -> str | None:
    """The name of the format that the image's own header claims."""
    return next((row.name for row in reversed(IN_IMAGES) if row.reader().recognises(image)), None)


def check_warp_output(path: Path, format: str, *, force: bool) -> None:
    _writer(format, path)
    row = _BY_NAME[format]
    if row in IN_OWN_FILES:
        if looks_like_image(path):
            raise FormatError(f"{path}: {row.name.upper()} is not an image format. End the name in {row.endings[0]}.")
        check_writable(path, force=force)
        return
    containers = [each for each in IMAGE_FORMATS if each.writer and _holds(each, row)]
    if by_ending(containers, path) is None:
        endings = ", ".join(ending for each in containers if each is not NIFTI_PAIR for ending in each.endings)
        raise FormatError(f"{path}: a field for {format} is an image. End the name in one of: {endings}.")
    check_output(path, force=force)


def write_warp(field: FieldToWrite, path: Path, format: str, *, force: bool) -> None:
    content = _writer(format, path).render(field)
    if isinstance(content, bytes):
        with atomic_output(path, force=force) as staged:
            staged.write_bytes(content)
    else:
        save_image(content, path, force=force, threads=thread_count())


def _holds(container: ImageFormat, row: WarpFormat[Image] | WarpFormat[FileContent]) -> bool:
    if container in MRTRIX:
        return row.in_mif
    return container in NIFTI or (row.in_any_itk_image and container.holds_itk_fields)


def _writer(format: str, path: Path) -> Writer:
    row = _BY_NAME.get(format)
    if row is None or row.writer is None:
        raise OptionError(f"{path}: a field cannot be written as {format!r}. Choose from: {', '.join(WRITTEN)}.")
    return row.writer()


def _open_file(path: Path, format: str | None) -> WarpFile[FileContent] | None:
    if format in _IN_OWN_FILES:
        return WarpFile(path, FileContent.read(path), _IN_OWN_FILES[format])
    if format in _IN_IMAGES and format not in transforms.BY_NAME:
        package = _IN_IMAGES[format].variant_of
        advice = f"For a matrix, give {package}:." if package else "Check the path."
        raise FormatError(f"{path}: {format}: names a field, and this is no image. {advice}")
    if by_ending(IN_OWN_FILES, path) is None:
        return None
    source = FileContent.read(path)
    row = recognised_warp(source)
    return None if row is None else WarpFile(path, source, row)


def _open_image(path: Path, format: str | None) -> WarpFile[Image]:
    head = afni.head_of(path)
    with collecting_warnings() as doubts:
        image = afni.open_dataset(head) if head else open_image_or_warp(path)
    unread.refuse_velocities(image)
    row = _format_of(image, format)
    if row.is_on_reference_grid(image):  # else they are about a geometry that is not used as such
        for doubt in doubts:
            warn(doubt)
    return _WarpImage(path, image, row)


def _format_of(image: Image, named: str | None) -> WarpFormat[Image]:
    stated = stated_format(image)
    if stated is None and image.extra_shape not in _LAYOUTS:
        raise FormatError(
            f"{image.name}: this is an image of the shape {image.shape}, not a matrix or a nonlinear warp. Check the "
            f"path; a reference image goes after {option('like')}."
        )
    name = named or stated
    if name is None:
        raise _needs_prefix(image)
    row = _IN_IMAGES.get(name)
    if row is None:
        raise FormatError(f"{image.name}: {name}: names no warp in an image. Choose from: {', '.join(_IN_IMAGES)}.")
    is_settled = stated is not None and intent_of(image) != (world.VECTORS, "")  # anyone may write plain vectors
    if is_settled and stated not in (row.name, row.variant_of):
        raise FormatError(
            f"{image.name}: by its intent this is a warp of {stated}, not of {name}. Give it as {stated}:."
        )
    return row


def _needs_prefix(image: Image) -> FormatError:
    if world.is_from_workbench(image):
        return FormatError(
            f"{image.name}: Workbench's fields do not say their kind, and a guess could mirror the image. Name it with "
            "a prefix: itk: if it was written with -to-itk, ras: if with -to-world, or fsl: if with -to-fnirt."
        )
    if image.extra_shape == FOURTH_AXIS:
        candidates = "fsl: (relative), fsl-abs: or mrtrix: (positions)"
    else:
        candidates = "itk:, afni: or spm:"
    return FormatError(
        f"{image.name}: this warp does not say its package, and a guess could mirror the image. Name it with a "
        f"prefix: {candidates}; or ras: for displacements in RAS."
    )
