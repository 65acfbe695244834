"""MIPAV's frame as mipaffine 0.1 and 0.2 took it, so that the matrices and VOIs which they wrote can be upgraded.

Such a file belongs to its image's voxels. Where an image is placed otherwise today, the file goes with the voxels.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import warn
from mipaffine.geometry.mipav_frame import MipavFrame, MipavReading

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

MARK = "Written by mipaffine, format version 3"
"""Free text or a comment, in a file that 0.1 or 0.2 would have written with other numbers."""

_SAME_PLACE = 0.05  # of a voxel; rounded DICOM positions leave less


def as_read_by(release: str, image: Image) -> Image:
    """The same voxels in the same place, with the frame that "0.1" or "0.2" gave them."""
    former = _as_read_by_0_1(image) if release == "0.1" else _as_read_by_0_2(image)
    return replace(former, extra_shape=(), uneven=None)  # neither had a bearing


def _as_read_by_0_1(image: Image) -> Image:
    """It read a multi-frame file through ITK, which keeps the order of its frames."""
    if image.mipav.opened_as == "own":  # it did not know the format
        return _as_read_by_0_2(image)
    order = image.mipav_frame(flip=False).slices
    if order.depth == 1 or not order.by_number:
        return _as_plain_nifti(image)
    as_stored = np.asarray(image.grid.affine @ order.renumbering)
    reading = MipavReading("nifti", qform=as_stored, slices_by_frame=order.by_number)
    return replace(_as_plain_nifti(image), mipav=reading)


def _as_read_by_0_2(image: Image) -> Image:
    from mipaffine.formats.images.mipav.reader import MipavMetadata

    reading = image.mipav
    metadata = image.source_metadata
    if reading.opened_as in ("stored", "unknown"):
        return _as_plain_nifti(image)
    if reading.opened_as == "dicom":  # sorted, with the table's step, in true LPS
        return replace(image, mipav=MipavReading("own"))
    if isinstance(metadata, MipavMetadata) and metadata.path == image.path and metadata.by_axis_names is not None:
        reading = replace(reading, scanner=metadata.by_axis_names)
    return replace(image, mipav=replace(reading, has_further_matrices=False))


def _as_plain_nifti(image: Image) -> Image:
    from mipaffine.formats.images.header_fields import SCANNER_SPACE

    return replace(image, mipav=MipavReading("nifti"), voxel_size=None, space=SCANNER_SPACE)


def needs_mark(image: Image, flip: bool) -> bool:
    """Whether either release gave the image another frame. Files on all other images are as they always were."""
    now = image.mipav_frame(flip)
    return not all(_are_alike(now, as_read_by(release, image).mipav_frame(flip)) for release in ("0.1", "0.2"))


def _are_alike(now: MipavFrame, former: MipavFrame) -> bool:
    grid = now.grid
    if now.slices.is_shuffled or now.anchor != former.anchor or now.stacks_volumes:
        return False
    drift = np.abs(former.spacing / now.spacing - 1) * grid.shape
    same_scanner = replace(grid, affine=now.scanner).matches(replace(grid, affine=former.scanner))
    return same_scanner and bool(drift.max() < _SAME_PLACE)


def report_if_moved(path: Path, now: Floats, former: Floats, image: Image, reference: Image | None = None) -> None:
    """For a file that looks like an earlier release's: points as it places them now, and as it did in 0.2."""
    shifts = now - former
    if np.abs((reference or image).grid.affine.inv().apply_vectors(shifts)).max() <= _SAME_PLACE:
        return
    names = f"{path} NEW{path.suffix}"
    if reference:
        command = f"`mipaffine upgrade {names} --from 0.2 --moving {image.name} --reference {reference.name}`"
    else:
        command = f"`mipaffine upgrade {names} --from 0.2 --image {image.name}`"
    warn(
        f"{path}: mipaffine 0.1 or 0.2 seems to have written this, and they mistook MIPAV's frame for this kind of "
        f"image. It is read as MIPAV reads it, up to {np.linalg.norm(shifts, axis=1).max():.3g} mm from where 0.2 put "
        f"it. If it is theirs, run {command}, or the same with 0.1."
    )
