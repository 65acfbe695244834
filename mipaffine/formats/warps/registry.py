"""Open, recognise and write warp files."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from mipaffine.errors import FormatError, OptionError, accessing, blaming, collecting_warnings, warn
from mipaffine.formats.atomic import atomic_output, check_writable
from mipaffine.formats.dicom.marks import is_dicom_file
from mipaffine.formats.images import NIFTI
from mipaffine.formats.images.registry import check_output, looks_like_image, open_image, output_format, save_image
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.warps import FORMATS, WRITTEN, fsl, itk, niftyreg, spm, x5
from mipaffine.formats.warps.vector_image import FIFTH_AXIS, FOURTH_AXIS, IN_A_PLANE, FieldToWrite, intent_of
from mipaffine.sampling.engine import thread_count
from mipaffine.warps.fields import trend_of
from mipaffine.warps.steps import Step, WarpStep

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

_IN_IMAGES = [name for name in FORMATS if name not in ("elastix", "x5")]
_FARTHEST = 1e6  # mm


@dataclass(frozen=True)
class WarpFile:
    """A file whose format is settled. Its meaning may still depend on images."""

    path: Path
    source: Image | FileContent
    format: str

    @property
    def own_grid(self) -> Image | None:
        """A dense field lies on its reference's grid, and can stand for that image."""
        return None if isinstance(self.source, FileContent) or intent_of(self.source)[0] == fsl.CUBIC else self.source

    def read(self, images: ImagePair) -> list[Step]:
        with blaming(self.path):
            steps: list[Step] = _module(self.format).read(self.source, images)
        for step in steps:
            if isinstance(step, WarpStep):
                self._check(step)
        return steps

    def _check(self, step: WarpStep) -> None:
        field = step.field
        if not np.abs(trend := trend_of(field)).max() < _FARTHEST:
            raise FormatError(f"{self.path}: its vectors are NaN or kilometres long. The registration probably failed.")
        if not isinstance(self.source, FileContent) and field.order == 1 and min(field.values.shape) > 1:
            # Positions change as fast as the point does; displacements hardly, along some direction.
            rate = np.linalg.norm(field.gain @ (trend @ field.to_index)[:3, :3], -2)
            are_positions = not field.matrix[:3, :3].any()
            if rate < 0.15 if are_positions else 0.7 < rate < 1.4:
                named, seen = ("positions", "displacements")[:: 1 if are_positions else -1]
                warn(f"{self.path}: {self.format}: means {named}, but its vectors look like {seen}. Check the prefix.")


def open_warp(path: Path, format: str | None) -> WarpFile | None:
    """None for a file that is no image and not X5, though ITK's and elastix's may still turn out to hold a warp."""
    format = format and format.lower()
    with accessing(path):
        is_image = looks_like_image(path) and path.exists() and not is_dicom_file(path)
        if not is_image and not path.is_file():
            return None
    if not is_image:
        if format == "fsl-abs":
            raise FormatError(f"{path}: fsl-abs: names a field, and this is no image. For a matrix, give fsl:.")
        source = FileContent.read(path) if format == "x5" or path.suffix.lower() in (".x5", ".h5", ".hdf5") else None
        return WarpFile(path, source, "x5") if source and (format == "x5" or x5.recognises(source)) else None
    with collecting_warnings() as doubts:
        image = open_image(path)
    for doubt in doubts if intent_of(image)[0] <= fsl.FIELD else ():  # FNIRT's coefficients have no geometry
        warn(doubt)
    return WarpFile(path, image, _format_of(image, format))


def stated_format(image: Image) -> str | None:
    code, name = intent_of(image)
    if name in (niftyreg.INTENT_NAME, spm.INTENT_NAME):
        return "spm" if name == spm.INTENT_NAME else "niftyreg"
    if code in (fsl.FIELD, fsl.CUBIC, *fsl.UNSUPPORTED):
        return "fsl-abs" if name == fsl.ABSOLUTE else "fsl"
    return "itk" if code in (itk.RAS_VECTORS, itk.VECTORS) and image.extra_shape in (FIFTH_AXIS, IN_A_PLANE) else None


def check_warp_output(path: Path, format: str, *, force: bool) -> None:
    if format not in WRITTEN:
        raise OptionError(f"{path}: a field cannot be written as {format!r}. Choose from: {', '.join(WRITTEN)}.")
    if format == "x5":
        if looks_like_image(path):
            raise FormatError(f"{path}: X5 is not an image format. End the name in .x5.")
        return check_writable(path, force=force)
    row = output_format(path) if looks_like_image(path) else None
    if row not in NIFTI and not (format == "itk" and row and row.holds_itk_fields):
        raise FormatError(f"{path}: a field for {format} is a NIfTI image. End the name in .nii or .nii.gz.")
    check_output(path, force=force)


def write_warp(field: FieldToWrite, path: Path, format: str, *, force: bool) -> None:
    content = _module(format).render(field)
    if not isinstance(content, bytes):
        return save_image(content, path, force=force, threads=thread_count())
    with atomic_output(path, force=force) as staged:
        staged.write_bytes(content)


def _format_of(image: Image, named: str | None) -> str:
    stated = stated_format(image)
    if stated is None and image.extra_shape not in (FOURTH_AXIS, FIFTH_AXIS, IN_A_PLANE, (3, 4)):
        raise FormatError(
            f"{image.name}: this is an image of the shape {image.shape}, not a matrix or a nonlinear warp. Check the "
            "path; a reference image goes after --like."
        )
    if named is None and stated is None:
        candidates = "itk:, afni: or spm:" if image.extra_shape[0] == 1 else "fsl: (relative), fsl-abs: or mrtrix:"
        raise FormatError(
            f"{image.name}: this warp does not say its package, and a guess could mirror the image. Name it with a "
            f"prefix: {candidates}."
        )
    if named is not None and named not in _IN_IMAGES:
        raise FormatError(f"{image.name}: {named}: names no warp in an image. Choose from: {', '.join(_IN_IMAGES)}.")
    is_settled = stated is not None and intent_of(image) != (itk.VECTORS, "")  # anyone may write plain vectors
    if named and is_settled and stated not in (named, named.removesuffix("-abs")):
        raise FormatError(
            f"{image.name}: by its intent this is a warp of {stated}, not of {named}. Give it as {stated}:."
        )
    return str(named or stated)


def _module(format: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.{FORMATS[format]}")
