"""From stored numbers to values: each frame's own rescale, or its lookup table."""

from collections.abc import Iterator

import numpy as np
from pydicom.pixels.processing import apply_modality_lut

from mipaffine._support.types import Array, DType
from mipaffine.errors import warn
from mipaffine.formats.dicom.frames import Frame
from mipaffine.formats.dicom.headers import DicomFile, calling_pydicom, title
from mipaffine.formats.dicom.pixels import Pixels

_WHOLE_TYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32")
_SAME_RESCALE_WITHIN = 1e-5  # one is stored as a float, the other as decimal text


class Decoder:
    """Decodes a file once for all its frames, and holds it until the last has been asked for."""

    def __init__(self, frames: list[Frame], pixels: dict[DicomFile, Pixels]) -> None:
        self._pixels = pixels
        self._held: dict[DicomFile, Array] = {}
        self._left = dict.fromkeys(pixels, 0)
        for frame in frames:
            self._left[frame.file] += 1

    def stored(self, frame: Frame) -> Array:
        """Indexed by column, then row."""
        file = frame.file
        column, row = frame.corner
        if file not in self._held:
            self._held[file] = self._pixels[file].read()
        self._left[file] -= 1
        frames = self._held[file] if self._left[file] else self._held.pop(file)
        return frames[frame.number, row : row + frame.size[1], column : column + frame.size[0]].swapaxes(0, 1)


def value_type(frames: list[Frame], pixels: dict[DicomFile, Pixels]) -> DType:
    """The narrowest type that holds whatever the files could store."""
    stored = np.result_type(*{each.dtype for each in pixels.values()})
    if any(map(_has_table, pixels)):
        return np.dtype(np.uint16 if all(map(_has_table, pixels)) else np.float64)
    rescales = {(frame.slope, frame.intercept, pixels[frame.file].limits) for frame in frames}
    if frames[0].attributes.values("DoseGridScaling"):
        return np.dtype(np.float64)
    if all((slope, intercept) == (1, 0) for slope, intercept, _ in rescales):
        return stored
    if stored.kind != "f" and not any(slope % 1 or intercept % 1 for slope, intercept, _ in rescales):
        ends = [slope * end + intercept for slope, intercept, limits in rescales for end in limits]
        for dtype in map(np.dtype, _WHOLE_TYPES):
            if np.iinfo(dtype).min <= min(ends) and max(ends) <= np.iinfo(dtype).max:
                return dtype
    return np.dtype(np.float64)


def volumes_from(
    volumes: list[list[Frame]], pixels: dict[DicomFile, Pixels], dtype: DType, colour: int | None = None
) -> Iterator[Array]:
    decoder = Decoder([frame for frames in volumes for frame in frames], pixels)
    for frames in volumes:
        volume = np.empty((*frames[0].size, len(frames)), dtype, order="F")
        for index, frame in enumerate(frames):
            stored = decoder.stored(frame)
            _rescale(stored if colour is None else stored[..., colour], frame, volume[:, :, index])
        yield volume


def report_meaning(frame: Frame, name: str) -> None:
    """Say where the values, or the axes, do not mean what people take them to."""
    attributes = frame.attributes
    for mapping in attributes.items("RealWorldValueMappingSequence")[:1]:
        slope = mapping.hint("RealWorldValueSlope")
        intercept = mapping.hint("RealWorldValueIntercept") or 0
        units = "".join(code.text("CodeMeaning")[:64] for code in mapping.items("MeasurementUnitsCodeSequence")[:1])
        if slope is None or not np.allclose(
            (slope, intercept), (frame.slope, frame.intercept), rtol=_SAME_RESCALE_WITHIN, atol=0
        ):
            rule = "a table" if slope is None else f"stored value * {slope:g} + {intercept:g}"
            warn(
                f"{name}: it has a {title('RealWorldValueMappingSequence')}, which is not applied: {rule} gives "
                f"{units or 'its own units'!r}. The values here follow Rescale Slope and Intercept."
            )
    if attributes.values("DoseGridScaling") and (units := attributes.text("DoseUnits")) != "GY":
        warn(f"{name}: its {title('DoseUnits')} are {units[:16] or 'not stated'}, so the values are not in gray.")
    if attributes.text("AnatomicalOrientationType") == "QUADRUPED":
        warn(f"{name}: this is a quadruped, so world A stands for ventral and S for cranial.")


def _has_table(file: DicomFile) -> bool:
    return bool(file.attributes.values("ModalityLUTSequence"))


def _rescale(stored: Array, frame: Frame, into: Array) -> None:
    if into.dtype.names:
        for index, colour in enumerate(into.dtype.names):
            into[colour] = stored[..., index]
    elif _has_table(frame.file):
        indices = stored.astype(np.int64)
        with calling_pydicom(frame.file.path):
            looked_up = apply_modality_lut(indices, frame.file.dataset)
        into[...] = looked_up
    elif into.dtype.kind != "f" and frame.slope == 1 and np.iinfo(into.dtype).min <= frame.intercept < 2**7:
        # In the narrow type, where a wrap in the cast is undone by one in the sum.
        np.add(stored, int(frame.intercept), out=into, dtype=into.dtype, casting="unsafe")
    else:
        with np.errstate(all="ignore"):
            into[...] = stored * np.float64(frame.slope) + frame.intercept
