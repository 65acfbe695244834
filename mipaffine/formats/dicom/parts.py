"""The frames of a series that go together. One series may hold several orientations, echoes or kinds of value."""

from collections import defaultdict
from collections.abc import Callable, Hashable

import numpy as np
from pydicom import uid

from mipaffine._support.records import record
from mipaffine.errors import FormatError, option
from mipaffine.formats.dicom.diffusion import without_mean_images
from mipaffine.formats.dicom.folders import Series
from mipaffine.formats.dicom.frames import MOST_FRAMES, Frame, frame_count
from mipaffine.formats.dicom.headers import DicomFile, title
from mipaffine.formats.dicom.makers import slices_of
from mipaffine.formats.dicom.pixels import Pixels

MISPLACED_BY = 0.05  # of a voxel; scanners round positions to as few as two decimals

_MOST_PLANES = 100


@record
class Part:
    frames: list[Frame]
    differences: tuple[str, ...] = ()
    """What sets it apart from the series' other parts."""


def parts_of(series: Series, name: str) -> list[Part]:
    """Without repeated files, and without localizers or mean diffusion images unless there is nothing else."""
    for file in series.files:
        if file.pixels is None:
            file.require_whole()
    files = [file for file in series.files if file.pixels]
    if not files:
        raise FormatError(
            f"{name}: this is a DICOM {series.files[0].kind}, which holds no image. {_use_of(series.files[0])}"
        )
    if sum(map(frame_count, files)) > MOST_FRAMES:
        raise FormatError(f"{name}: more than the limit of {MOST_FRAMES:,} frames for a series. Split it.")
    frames = [frame for file in _without_copies(files) for frame in slices_of(file)]
    frames = [frame for frame in frames if "LOCALIZER" not in frame.image_type] or frames
    parts = [Part(without_mean_images(frames))]
    for key in (_whole_object, _frame_of_reference, _size):
        parts = [piece for part in parts for piece in _split(part, key)]
    parts = [piece for part in parts for piece in _split(part, _planes(name))]
    parts = [piece for part in parts for piece in (_split(part, _type) if _repeats(part) else [part])]
    return [piece for part in parts for piece in _by_echo(part)]


def echo_of(frame: Frame) -> float | None:
    hint = frame.attributes.hint
    return hint("EffectiveEchoTime") or hint("EchoTime")


def _use_of(file: DicomFile) -> str:
    if file.sop_class == uid.RTStructureSetStorage:
        return f"Fill it with `mipaffine voi mask`, or move it with {option('voi')}."
    if file.sop_class == uid.SpatialRegistrationStorage:
        return f"Give it with {option('transform')}."
    return "Give an image series."


def _without_copies(files: list[DicomFile]) -> list[DicomFile]:
    """An anonymiser may give all slices one UID, so a copy must also have the same place and number."""
    kept: dict[Hashable, DicomFile] = {}
    for file in files:
        texts = tuple(map(file.attributes.text, ("SOPInstanceUID", "ImagePositionPatient", "InstanceNumber")))
        first = kept.setdefault(texts if texts[0] else file, file)
        if first is not file and not np.array_equal(Pixels(first).read(), Pixels(file).read()):
            raise FormatError(
                f"{file.path}: it has the {title('SOPInstanceUID')} of {first.path}, but other pixels. Keep one."
            )
    return list(kept.values())


def _split(part: Part, key: Callable[[Frame], str]) -> list[Part]:
    groups = defaultdict(list)
    for frame in part.frames:
        groups[key(frame)].append(frame)
    ordered = sorted(groups.items(), key=lambda group: (-len(group[1]), len(group[0]), group[0]))
    return [Part(frames, (*part.differences, label)) for label, frames in ordered] if len(groups) > 1 else [part]


def _whole_object(frame: Frame) -> str:
    """Doses of one series are those of several beams or plans, not a series in time."""
    file = frame.file
    stands_alone = file.sop_class == uid.SegmentationStorage or (
        file.is_dose and len(frame.attributes.values("GridFrameOffsetVector")) > 1
    )
    return file.attributes.text("ConcatenationUID") or str(file.path) if stands_alone else "the slices"


def _frame_of_reference(frame: Frame) -> str:
    return f"frame of reference {frame.file.attributes.text('FrameOfReferenceUID')[:64] or 'none'}"


def _size(frame: Frame) -> str:
    size = f"{frame.size[0]} x {frame.size[1]} pixels"
    return size if frame.is_placed else f"{size} without a position"


def _planes(name: str) -> Callable[[Frame], str]:
    """Labels frames alike if their far corners agree, in orientation and pixel spacing."""
    known: dict[bytes, str] = {}
    firsts: list[Frame] = []

    def label(frame: Frame) -> str:
        key = frame.steps.tobytes()
        if key not in known:
            spacing = np.linalg.norm(frame.steps, axis=1)
            gaps = (np.linalg.norm(frame.size @ np.abs(frame.steps - other.steps)) for other in firsts)
            same = next((f for f, gap in zip(firsts, gaps, strict=True) if gap < MISPLACED_BY * spacing.min()), None)
            if same is None and len(firsts) == _MOST_PLANES:
                raise FormatError(f"{name}: its frames have over {_MOST_PLANES} orientations. Give a stack of slices.")
            if same is None:
                firsts.append(frame)
            cosines = " ".join(f"{cosine + 0.0:g}" for cosine in (frame.steps / spacing[:, None]).round(5).flat)
            own = f"orientation {cosines} with pixel spacing {spacing[0]:g} x {spacing[1]:g} mm"
            known[key] = own if same is None else known[same.steps.tobytes()]
        return known[key]

    return label


def _type(frame: Frame) -> str:
    return f"image type {' '.join((*frame.image_type, frame.attributes.text('ComplexImageComponent')))[:80].strip()}"


def _repeats(part: Part) -> bool:
    return len({tuple(frame.position.round(2).tolist()) for frame in part.frames}) < len(part.frames)


def _by_echo(part: Part) -> list[Part]:
    """Echoes alone make a fourth axis, but cannot share it with time."""
    if not _repeats(part):
        return [part]
    echoes = _split(part, lambda frame: f"echo time {echo_of(frame) or 0:g} ms")
    return echoes if any(map(_repeats, echoes)) else [part]
