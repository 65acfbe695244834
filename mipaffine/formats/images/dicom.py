"""A DICOM folder or file as an image: classic, enhanced, mosaic, dose or segmentation."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array
from mipaffine.errors import FormatError, OptionError, option, warn
from mipaffine.formats.dicom.diffusion import gradients_of, has_gradients
from mipaffine.formats.dicom.folders import Export, listed, scan
from mipaffine.formats.dicom.frames import Frame
from mipaffine.formats.dicom.headers import DicomFile
from mipaffine.formats.dicom.identity import SeriesIdentity, SliceReference
from mipaffine.formats.dicom.parts import Part, parts_of
from mipaffine.formats.dicom.pixels import Pixels, report_meaning, value_type, volumes_from
from mipaffine.formats.dicom.segments import Segmentation
from mipaffine.formats.dicom.stacks import Stack, report_uneven, stack_of
from mipaffine.formats.dicom.storage_order import has_only_shared_orientation, slices_by_frame
from mipaffine.formats.dicom.timing import lacks_volumes, time_step
from mipaffine.formats.dicom.volumes import volumes_of
from mipaffine.formats.images import DICOM
from mipaffine.formats.images.header_fields import LARGEST_TIME, GradientTable, Timing, VoxelKind
from mipaffine.formats.images.image import RGB, Image, InSlabs, UnevenSlices, grid_of, series_shape
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.mipav_frame import MipavReading
from mipaffine.sampling.uneven import evened

_SERIES_AND_PART = re.compile(r"(.*):([0-9]{1,6})")
_SLAB_SLICES = 8


def read(path: Path, header_only: bool, series: str | None = None, preferred: Collection[str] = ()) -> Image:
    """`series` is as `--series` takes it. Without it, a series whose UID is `preferred` comes first."""
    return read_from(scan(path), header_only, series, preferred)


def read_from(export: Export, header_only: bool, series: str | None = None, preferred: Collection[str] = ()) -> Image:
    name = str(export.path)
    frames = _chosen_frames(export, series, preferred)
    pixels = {file: Pixels(file) for file in dict.fromkeys(frame.file for frame in frames)}
    if not header_only:
        for each in pixels.values():
            each.check()
        report_meaning(frames[0], name)
    if assumed := dict.fromkeys(note for frame in frames for note in (*frame.assumed, *frame.acquisition.assumed)):
        warn(f"{name}: the geometry is incomplete, and the result may be misplaced. It has {'; '.join(assumed)}.")
    is_segmentation = frames[0].attributes.text("Modality") == "SEG"
    stack, image = (_segmentation if is_segmentation else _series)(frames, pixels, name)
    image = replace(image, path=export.path)

    def stored() -> Iterator[Array]:
        require_memory(image.volume_bytes, f"{name}: one volume", "Check its header.")
        return image.volumes()

    levels = stack.levels
    if levels is None:
        volumes = replace(image.volumes, whole=stored) if isinstance(image.volumes, InSlabs) else stored
        return replace(image, volumes=volumes)
    return replace(
        image,
        volumes=lambda: (evened(volume, levels, stack.depth, image.dtype, image.is_labels) for volume in stored()),
        uneven=UnevenSlices(levels, stored),
    )


def _series(frames: list[Frame], pixels: dict[DicomFile, Pixels], name: str) -> tuple[Stack, Image]:
    if len({(each.is_colour, each.has_wide_colours) for each in pixels.values()}) > 1:
        raise FormatError(f"{name}: the series mixes grey and colour frames. Give a folder with one kind.")
    stack = stack_of(frames, name)
    first = frames[0]
    volumes = volumes_of(stack.slices, name)
    report_uneven(stack, name)
    axes = series_shape(len(volumes))
    time = _timing(volumes, name) if axes else Timing()
    is_dose = first.file.is_dose and first.attributes.text("DoseUnits") == "GY"
    kind = VoxelKind.VALUES
    dtype = value_type(frames, pixels)
    colours: Sequence[int | None] = [None]
    if pixels[first.file].has_wide_colours:  # RGB has only 8 bits
        axes = (len(volumes), 3)
        colours = range(3)
        kind = VoxelKind.CHANNELS
    elif pixels[first.file].is_colour:
        dtype = RGB

    def stream() -> Iterator[Array]:
        for colour in colours:
            yield from volumes_from(volumes, pixels, dtype, colour)

    def slabs() -> Iterator[Array]:
        (slices,) = volumes
        groups = [slices[start : start + _SLAB_SLICES] for start in range(0, len(slices), _SLAB_SLICES)]
        return volumes_from(groups, pixels, dtype)

    return stack, Image(
        name,
        DICOM.name,
        _grid(stack, name),
        axes,
        dtype,
        stream if axes else InSlabs(stream, slabs),
        kind=kind,
        time=time,
        description=b"dose in Gy" if is_dose else b"",
        gradients=partial(_table, volumes, name) if kind is VoxelKind.VALUES and has_gradients(volumes) else None,
        mipav=_mipav_reading(stack, volumes[0][0].file),
        dicom=_identity(stack, volumes),
    )


def _mipav_reading(stack: Stack, file: DicomFile) -> MipavReading:
    """MIPAV sorts the files of a series by position, but never the frames of one file."""
    return MipavReading(
        DICOM.mipav_opens_as,
        slices_by_frame=slices_by_frame(stack, file),
        finds_orientation=not has_only_shared_orientation(file),
    )


def _timing(volumes: list[list[Frame]], name: str) -> Timing:
    if lacks_volumes(volumes):
        warn(f"{name}: by their temporal positions, volumes are missing; there are {len(volumes)}.")
    step = time_step(volumes)
    if step.remark:
        warn(f"{name}: {step.remark}.")
    return Timing().at(min(step.seconds, LARGEST_TIME))


def _table(volumes: list[list[Frame]], name: str) -> GradientTable:
    directions, b_values = gradients_of(volumes, name)
    return GradientTable(directions @ np.asarray(RAS_TO_LPS)[:3, :3], b_values)


def _segmentation(frames: list[Frame], pixels: dict[DicomFile, Pixels], name: str) -> tuple[Stack, Image]:
    found = Segmentation(frames, pixels, name)
    return found.stack, Image(
        name,
        DICOM.name,
        _grid(found.stack, name),
        series_shape(found.volume_count),
        found.dtype,
        found.volumes,
        kind=VoxelKind.VALUES if found.kind == "FRACTIONAL" else VoxelKind.LABELS,
        time=Timing().at(0),
        mipav=MipavReading(DICOM.mipav_opens_as),
        dicom=_identity(found.stack, None),
    )


def _grid(stack: Stack, name: str) -> Grid:
    return grid_of(name, stack.shape, np.asarray(RAS_TO_LPS) @ stack.affine)


def listing(export: Export) -> list[dict[str, object]]:
    """A row for each series, or for each part of one that has several."""
    rows: list[dict[str, object]] = []
    for series in export.series:
        try:
            parts = parts_of(series, str(export.path)) if series.has_pixels else []
        except FormatError as error:
            parts = []
            if len(export.candidates()) > 1 or series not in export.candidates():
                warn(str(error))
        for index, part in enumerate(parts or [Part([])], start=1):
            rows.append(
                {
                    "number": f"{series.number}:{index}" if len(parts) > 1 else series.number,
                    "modality": series.text("Modality"),
                    "description": ", ".join(filter(None, (series.text("SeriesDescription"), *part.differences))),
                    "files": len({frame.file for frame in part.frames} if len(parts) > 1 else series.files),
                    "frames": len(part.frames),
                    "uid": series.uid,
                }
            )
    return rows


def _chosen_frames(export: Export, wanted: str | None, preferred: Collection[str]) -> list[Frame]:
    """`5:2` is the second part of series 5."""
    number = None
    is_description = any(
        each.text("SeriesDescription").casefold() == (wanted or "").casefold() for each in export.series
    )
    if wanted and not is_description and (match := _SERIES_AND_PART.fullmatch(wanted)):
        wanted = match[1] or None
        number = int(match[2])
    series = export.chosen(wanted, preferred)
    export.account_for_damage(series)
    parts = parts_of(series, str(export.path))
    if number is None and len(parts) == 1:
        return parts[0].frames
    if number is not None and 0 < number <= len(parts):
        return parts[number - 1].frames
    choices = [
        f"{wanted or series.number}:{index} ({', '.join((*part.differences, f'{len(part.frames)} frames'))})"
        for index, part in enumerate(parts, start=1)
    ]
    problem = "is not one stack of slices" if number is None else f"has no part {number}"
    raise (FormatError if number is None else OptionError)(
        f"{export.path}: series {series} {problem}. Choose a part with {option('series')}: {listed(choices)}."
    )


def _identity(stack: Stack, volumes: list[list[Frame]] | None) -> SeriesIdentity:
    def reference(frame: Frame) -> SliceReference:
        number = frame.number + 1 if "NumberOfFrames" in frame.file.dataset else None
        return SliceReference(frame.file.sop_class, frame.file.attributes.text("SOPInstanceUID"), number)

    file = stack.first.file
    firsts = volumes[0] if volumes else [frames[0] if frames else None for frames in stack.slices]
    series, frame_of_reference = map(file.attributes.text, ("SeriesInstanceUID", "FrameOfReferenceUID"))
    return SeriesIdentity(
        file.dataset, series, frame_of_reference, [reference(f) if f else None for f in firsts], volumes
    )
