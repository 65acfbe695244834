"""A resampled image as a folder with a derived DICOM series."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from mipaffine._support.types import Array
from mipaffine.errors import FormatError, OptionError, option
from mipaffine.formats.atomic import atomic_folder, check_folder, check_room
from mipaffine.formats.dicom.derived import CLASSES, Carried, DerivedSeries, holds_only_a_derived_series
from mipaffine.formats.dicom.frames import MOST_FRAMES, Frame
from mipaffine.formats.dicom.headers import Attributes
from mipaffine.formats.dicom.writing import new_uid
from mipaffine.formats.images import DICOM
from mipaffine.formats.images.image import Image
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.mipav_frame import MipavReading
from mipaffine.geometry.series import TransformSeries


def check_series_folder(folder: Path, *, force: bool) -> None:
    check_folder(folder, force=force, is_replaceable=holds_only_a_derived_series)


def grid_as_read(grid: Grid) -> Grid:
    """A series stores no order of slices. They are read along the normal, which makes the grid right-handed."""
    if grid.affine.det() > 0:
        return grid
    last_slice_first = np.diag([1.0, 1.0, -1.0, 1.0])
    last_slice_first[2, 3] = grid.shape[2] - 1
    return grid.reordered(last_slice_first)


def prepare_series(
    folder: Path, source: Image, result: Image, pushes: TransformSeries, frame_of_reference: str | None, *, force: bool
) -> tuple[Image, Callable[[], None]]:
    """`result` as it will be read back, and what writes it. Without a frame of reference it gets a new one."""
    if source.dicom is None:
        raise OptionError(
            f"{source.name}: {option('to', 'dicom')} takes the patient and the study from a DICOM input, and this is "
            f"{source.format}. Give the DICOM series, or write NIfTI."
        )
    modality = (Attributes(source.name, source.dicom.header).text("Modality") or "not stated")[:16]
    if modality not in CLASSES or result.dtype.kind not in "iuf":
        kind = "in colour" if modality in CLASSES else modality
        raise FormatError(
            f"{source.name}: {option('to', 'dicom')} writes grey CT, MR and PET, and this is {kind}. Write NIfTI."
        )
    if result.extra_shape != source.extra_shape or result.time.step != source.time.step:
        raise OptionError(
            f"{folder}: DICOM slices keep their times of acquisition. Leave out {option('tr')}, or write NIfTI."
        )
    if result.grid.shape[2] * result.volume_count > MOST_FRAMES:
        raise FormatError(f"{folder}: a series has at most {MOST_FRAMES:,} frames. Choose a coarser grid.")
    check_room(folder, 2 * result.total_bytes // result.dtype.itemsize)

    frame = frame_of_reference or new_uid()
    frames = [each for volume in source.dicom.volumes for each in volume]
    carried = Carried(frames, str(folder), frame == source.dicom.frame_of_reference)
    lps = np.asarray(RAS_TO_LPS @ result.grid.affine)
    series = DerivedSeries(folder, _donors(source, result, pushes), carried, result.grid.shape, lps, frame)

    def write() -> None:
        with atomic_folder(folder, force=force, is_replaceable=holds_only_a_derived_series) as staged:
            series.write(result.volumes(), staged)

    reading = MipavReading(DICOM.mipav_opens_as)
    written = replace(result, name=str(folder), path=folder, mipav=reading, dicom=series.identity, uneven=None)
    return _as_read(written), write


def _as_read(image: Image) -> Image:
    assert image.dicom
    grid = grid_as_read(image.grid)
    if grid == image.grid:
        return image

    def volumes() -> Iterator[Array]:
        return (volume[:, :, ::-1] for volume in image.volumes())

    return replace(image, grid=grid, volumes=volumes, dicom=replace(image.dicom, slices=image.dicom.slices[::-1]))


def _donors(source: Image, result: Image, pushes: TransformSeries) -> list[list[Frame]]:
    """For each volume, the frame that lies nearest to the middle of each new slice."""
    assert source.dicom
    columns, rows, depth = result.grid.shape
    middles = result.grid.affine.apply([((columns - 1) / 2, (rows - 1) / 2, k) for k in range(depth)])
    levels = np.arange(source.grid.shape[2]) if source.levels is None else source.levels
    donors = []
    for index, frames in enumerate(source.dicom.volumes):
        heights = (pushes[index % len(pushes)] @ source.grid.affine).inv().apply(middles)[:, 2]
        donors.append([frames[k] for k in np.searchsorted((levels[1:] + levels[:-1]) / 2, heights)])
    return donors
