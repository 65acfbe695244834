"""A Segmentation (C.8.20): frames that each mark one segment in one plane. Empty ones are usually left out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mipaffine._support.types import Array, Floats
from mipaffine.errors import FormatError, warn
from mipaffine.formats.dicom.folders import listed
from mipaffine.formats.dicom.frames import MOST_FRAMES, Frame
from mipaffine.formats.dicom.headers import DicomFile, title
from mipaffine.formats.dicom.parts import MISPLACED_BY
from mipaffine.formats.dicom.pixels import Decoder, Pixels
from mipaffine.formats.dicom.stacks import MOST_SLICES_FOR_ONE, Stack, by_position, on_grid

_GAP_BEYOND = 1.5  # slices: halfway between neighbours, and planes that have one left out between them


class Segmentation:
    """Its frames as one volume of labels, or as a volume of shares for each segment."""

    def __init__(self, frames: list[Frame], pixels: dict[DicomFile, Pixels], name: str) -> None:
        attributes = frames[0].file.attributes
        self.frames = frames
        self.pixels = pixels
        self.name = name
        self.kind = attributes.text("SegmentationType")
        if self.kind not in ("BINARY", "FRACTIONAL", "LABELMAP") or pixels[frames[0].file].is_colour:
            raise attributes.error(
                f"the {title('SegmentationType')} {self.kind[:16]!r} is not supported. Export BINARY."
            )
        self.names = {
            int(item.number("SegmentNumber") or 0): item.text("SegmentLabel")
            for item in attributes.items("SegmentSequence")
        }
        self.stack = _with_empty_planes(*by_position(frames, name), name)
        self.segment = {
            f: 0 if self.kind == "LABELMAP" else f.attributes.count("ReferencedSegmentNumber") for f in frames
        }
        if any(len({self.segment[frame] for frame in plane}) < len(plane) for plane in self.stack.slices):
            raise FormatError(f"{name}: a segment has several frames at one position, as over time. Export one volume.")
        self.numbers = sorted(set(self.segment.values()))
        self.dtype = pixels[frames[0].file].dtype if self.kind == "LABELMAP" else np.min_scalar_type(self.numbers[-1])
        if self.kind == "FRACTIONAL":
            self.dtype = np.dtype(np.float32)
            self.whole = attributes.count("MaximumFractionalValue")
            order = f", a volume for each of the segments {listed(self.numbers)}" if len(self.numbers) > 1 else ""
            warn(f"{name}: this segmentation is FRACTIONAL, so it is read as fractions{order}, not as labels.")

    @property
    def volume_count(self) -> int:
        return len(self.numbers) if self.kind == "FRACTIONAL" else 1

    def volumes(self) -> Iterator[Array]:
        decoder = Decoder(self.frames, self.pixels)
        shape = (*self.stack.first.size, len(self.stack.slices))
        overlaps: set[tuple[int, int]] = set()
        for wanted in self.numbers if self.kind == "FRACTIONAL" else [None]:
            volume = np.zeros(shape, self.dtype, order="F")
            for index, frames in enumerate(self.stack.slices):
                plane = volume[:, :, index]
                for frame in sorted(frames, key=self.segment.__getitem__):
                    number = self.segment[frame]
                    if self.kind == "BINARY":
                        inside = decoder.stored(frame) > 0
                        overlaps |= {(under, number) for under in np.unique(plane[inside]).tolist() if under}
                        plane[inside] = number
                    elif wanted in (None, number):
                        plane[...] = decoder.stored(frame) / (self.whole if wanted else 1)
            if overlaps:
                pairs = [
                    " and ".join(f"{n} ({self.names.get(n, '')[:64]!r})" for n in pair) for pair in sorted(overlaps)
                ]
                warn(f"{self.name}: segments overlap, and the higher number takes the voxels: {listed(pairs)}.")
            yield volume


def _with_empty_planes(slices: list[list[Frame]], heights: Floats, name: str) -> Stack:
    """The stack with the planes that were left out because they are empty.

    The step between the slices that were drawn on is not stored reliably. The stated spacing, the stated thickness and
    the least gap are tried in turn: a step fits if every gap is a whole number of it, and then the planes lie on an
    even grid whose other slices are empty. If none fits, the slices were uneven.
    """
    if len(slices) == 1:
        return on_grid(slices, heights, 1, name)
    hint = slices[0][0].attributes.hint
    gaps = np.diff(heights)
    stated = [abs(step) for step in (hint("SpacingBetweenSlices"), hint("SliceThickness")) if step]
    for step in (*stated, gaps.min()):
        counts = np.round(gaps / step)
        if counts.min() >= 1 and counts.sum() < MOST_FRAMES and np.abs(gaps / step - counts).max() <= 2 * MISPLACED_BY:
            stack = on_grid(slices, heights, int(counts.sum()) + 1, name)
            planes = dict(zip([0, *np.cumsum(counts).astype(int).tolist()], slices, strict=True))
            if stack.levels is None or not (stack.levels % 1).any():
                return replace(stack, slices=[planes.get(index, []) for index in range(stack.depth)], levels=None)
    return _on_uneven_slices(slices, heights, max([*stated, float(np.median(gaps))]), name)


def _on_uneven_slices(slices: list[list[Frame]], heights: Floats, thickness: float, name: str) -> Stack:
    """The planes at their true levels, to be interpolated onto a grid as fine as the least gap.

    An empty plane one `thickness` into each side of a gap keeps the segments out of it.
    """
    extent = heights[-1] - heights[0]
    depth = min(round(extent / np.diff(heights).min()) + 1, MOST_SLICES_FOR_ONE * len(slices))
    stack = on_grid(slices, heights, depth, name)
    reach = thickness / extent * (depth - 1)
    levels = stack.levels
    if levels is None:
        return stack
    planes = dict(zip(levels.tolist(), slices, strict=True))
    for low, high in zip(levels[:-1].tolist(), levels[1:].tolist(), strict=True):
        if high - low > _GAP_BEYOND * reach:
            planes |= {min(low + reach, (low + high) / 2): [], max(high - reach, (low + high) / 2): []}
    return replace(stack, slices=[planes[level] for level in sorted(planes)], levels=np.array(sorted(planes)))
