"""A resampled image as a folder with a derived DICOM series."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from mipaffine.errors import FormatError, OptionError, accessing, option
from mipaffine.formats.atomic import atomic_folder, check_folder, check_room
from mipaffine.formats.dicom.derived import CLASSES, Carried, DerivedSeries, holds_only_a_derived_series
from mipaffine.formats.dicom.frames import MOST_FRAMES, Frame
from mipaffine.formats.dicom.headers import Attributes
from mipaffine.formats.dicom.writing import new_uid
from mipaffine.formats.images.image import Image
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS
from mipaffine.geometry.series import TransformSeries


def check_series_folder(folder: Path, *, force: bool) -> None:
    check_folder(folder, force=force or _is_empty(folder), is_replaceable=holds_only_a_derived_series)


def prepare_series(
    folder: Path, source: Image, result: Image, pushes: TransformSeries, frame_of_reference: str | None, *, force: bool
) -> tuple[Image, Callable[[], None]]:
    """`result` as the series that it will be, and what writes it. Without a frame of reference it gets a new one."""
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
        with atomic_folder(
            folder, force=force or _is_empty(folder), is_replaceable=holds_only_a_derived_series
        ) as staged:
            series.write(result.volumes(), staged)

    return replace(result, name=str(folder), path=folder, dicom=series.identity, uneven=None), write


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


def _is_empty(folder: Path) -> bool:
    with accessing(folder, "write"):
        return folder.is_dir() and not any(folder.iterdir())
