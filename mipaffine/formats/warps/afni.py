"""AFNI's _WARP files, as NIfTI or as .HEAD and .BRIK: displacements in LPS, between grids with no obliquity."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mipaffine.errors import FormatError, collecting_warnings
from mipaffine.formats.images import nifti_modules
from mipaffine.formats.images.image import Image, grid_of
from mipaffine.formats.text.decoder import check_size
from mipaffine.formats.transforms.afni import afni_frames
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.warps.vector_image import FIFTH_AXIS, FOURTH_AXIS, FieldToWrite, vectors_of
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS, afni_frame
from mipaffine.geometry.grid import Grid
from mipaffine.warps.fields import displacement_field
from mipaffine.warps.steps import Step, WarpStep

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage

LARGEST_HEAD = 16 * 2**20

# AFNI's programs also take a dataset's name up to its view.
_DATASET = re.compile(r"(.+)\.(?:HEAD|BRIK|BRIK\.gz|BRIK\.bz2)|(.+\+(?:orig|acpc|tlrc))\.?")


def recognises(source: Image) -> bool:
    """As NIfTI, nothing says that it is AFNI's."""
    return source.path is not None and head_of(source.path) is not None and source.extra_shape == FOURTH_AXIS


def read(source: Image, images: ImagePair) -> list[Step]:
    values = vectors_of(source, "AFNI", FIFTH_AXIS, FOURTH_AXIS)
    moving, reference = afni_frames(replace(images, reference=images.reference or source), source.name)
    to_index = _upright(source.grid).affine.inv() @ reference
    back = moving.inv()
    field = displacement_field(values, to_index, "continued", gain=back @ RAS_TO_LPS, matrix=back @ reference)
    return [WarpStep.of(field, source.grid)]


def render(field: FieldToWrite) -> Image:
    moving, _ = afni_frames(field.images, field.name)
    return field.as_image(field.vectors(RAS_TO_LPS @ moving, RAS_TO_LPS @ afni_frame(field.grid)), FIFTH_AXIS)


def head_of(path: Path) -> Path | None:
    """The .HEAD of the dataset that `path` names, if it names one."""
    match = _DATASET.fullmatch(path.name)
    return path.with_name(f"{match[1] or match[2]}.HEAD") if match else None


def open_dataset(head: Path) -> Image:
    """nibabel places it by IJK_TO_DICOM_REAL, but AFNI's warps go by ORIGIN and DELTA, which may have been changed."""
    check_size(head, LARGEST_HEAD)
    loaded = nifti_modules.reader.load(head)
    with collecting_warnings():  # that nibabel's positions are unchecked: they are checked here
        image = nifti_modules.reader.from_object(loaded, False, head)
    stated = _stated_grid(loaded, image)
    with np.errstate(over="ignore", invalid="ignore"):  # a grid that overflows matches none
        is_unchanged = stated.matches(_upright(image.grid))
    return image if is_unchanged else replace(image, grid=stated)


def _upright(grid: Grid) -> Grid:
    return grid.moved(afni_frame(grid))


def _stated_grid(loaded: SpatialImage, image: Image) -> Grid:
    """ORIENT_SPECIFIC has two codes for each of LPS's axes. ORIGIN and DELTA are signed, along the voxel axes."""
    attributes = getattr(loaded.header, "info", {})
    rows = [attributes.get(name, []) for name in ("ORIENT_SPECIFIC", "ORIGIN", "DELTA")]
    if not all(isinstance(row, list) and len(row) == 3 for row in rows) or {code // 2 for code in rows[0]} != {0, 1, 2}:
        raise FormatError(f"{image.name}: its ORIENT_SPECIFIC, ORIGIN and DELTA describe no grid. Export it again.")
    affine = np.diag([0.0, 0, 0, 1])
    for axis, (code, origin, step) in enumerate(zip(*rows, strict=True)):
        world_axis = int(code // 2)
        sign = RAS_TO_LPS[world_axis, world_axis]
        affine[world_axis, [axis, 3]] = sign * step, sign * origin
    return grid_of(image.name, image.grid.shape, affine)
