"""A TIFF file as an image: one picture, or an ImageJ or OME stack."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from tifffile import PHOTOMETRIC, TiffFile, TiffPage

from mipaffine._support.memory import require_memory
from mipaffine._support.records import record
from mipaffine._support.types import Array, DType
from mipaffine.formats.images import TIFF, raw_stream
from mipaffine.formats.images.header_fields import Timing, VoxelKind
from mipaffine.formats.images.image import UNSCALED, Image, damaged, grid_of, usable_type
from mipaffine.formats.images.pictures import pixels
from mipaffine.formats.images.pictures.pixels import BYTE_TO_16_BITS, Palette, PictureMetadata
from mipaffine.formats.images.pictures.tiff_page import PageLayout, library_errors, picture_of, samples_last
from mipaffine.formats.images.pictures.tiff_stack import stack_in

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

# For each Orientation, the stored axes that run backwards on the screen. From 5 on, rows are shown as columns.
_BACKWARDS = {1: (), 2: (1,), 3: (0, 1), 4: (0,), 5: (), 6: (0,), 7: (0, 1), 8: (1,)}
_FIRST_TRANSPOSED = 5


@record
class _Pages:
    """What it takes to read the voxels, once the file is closed."""

    path: Path
    layout: PageLayout
    numbers: Array
    start: int | None
    orientation: int
    dtype: DType

    def volumes(self) -> Iterator[Array]:
        """Each sample of each channel in turn. Only with several frames and samples is a page read more than once."""
        layout = self.layout
        size = self.numbers.shape[2] * layout.rows * layout.columns * layout.samples * layout.dtype.itemsize
        require_memory(size, f"{self.path}: one volume", "Check its header, or save it as OME-Zarr.")
        sample_count = 1 if self.dtype.names else layout.samples
        with _opened(self.path) as file:
            for frames in self.numbers:
                only = self._slices(file, frames[0]) if len(frames) == 1 else None
                for sample in range(sample_count):
                    for numbers in frames:
                        slices = self._slices(file, numbers) if only is None else only
                        yield slices[..., sample].T

    def _slices(self, file: TiffFile, numbers: Array) -> Array:
        """By slice, row, column and sample."""
        first = self._picture(file, int(numbers[0]))
        slices = np.empty((len(numbers), *first.shape), self.dtype)
        slices[0] = first
        for index in range(1, len(numbers)):
            slices[index] = self._picture(file, int(numbers[index]))
        return slices

    def _picture(self, file: TiffFile, number: int) -> Array:
        stored = self._tagged(file, number) if self.start is None else self._untagged(file, number, self.start)
        shown = np.flip(stored, _BACKWARDS[self.orientation])
        return pixels.packed(shown.swapaxes(0, 1) if self.orientation >= _FIRST_TRANSPOSED else shown, self.dtype)

    def _tagged(self, file: TiffFile, number: int) -> Array:
        with library_errors(self.path):
            page = file.pages[number].aspage()
        layout = PageLayout.of(page, self.path)
        if layout.content != self.layout.content:
            raise damaged(self.path, f"its page {number + 1} differs from the first in size or in type")
        return picture_of(page, layout, self.path)

    def _untagged(self, file: TiffFile, number: int, start: int) -> Array:
        layout = self.layout
        shape = (layout.segment_samples, layout.columns, layout.rows, layout.planes)
        stored = layout.dtype.newbyteorder(file.byteorder)
        with raw_stream.reading(self.path, self.path):
            file.filehandle.seek(start + number * layout.rows * layout.columns * layout.samples * stored.itemsize)
            return samples_last(raw_stream.read_array(self.path, file.filehandle, shape, stored).T)


def read(path: Path, header_only: bool) -> Image:
    name = str(path)
    with _opened(path) as file:
        stack = stack_in(file, path)
        layout = PageLayout.of(stack.page, path)
        metadata = _metadata(stack.page, layout, path)
        orientation = next((code for code in _BACKWARDS if code == stack.page.tags.valueof("Orientation")), 1)
    channel_count, frame_count, slice_count = stack.numbers.shape
    if channel_count > 1:
        metadata = replace(metadata, is_colour=False, palette=None, palette_shows_labels=False)
    dtype = metadata.packed_type(layout.dtype) or usable_type(name, layout.dtype)
    if not dtype.names:
        channel_count *= layout.samples
    extra_shape = pixels.extra_shape_of(frame_count, channel_count)

    calibration = stack.calibration
    axes = [1, 0, 2] if orientation >= _FIRST_TRANSPOSED else [0, 1, 2]
    shape = np.array([layout.columns, layout.rows, slice_count])[axes].tolist()
    spacing = np.nan_to_num(calibration.sizes, nan=1.0)[axes]
    affine = pixels.affine_of(spacing, -calibration.zero_at * spacing)
    is_mask = layout.bits == 1 and channel_count == 1
    return Image(
        name,
        TIFF.name,
        grid_of(name, tuple(shape if extra_shape or slice_count > 1 else shape[:2]), affine),
        extra_shape,
        dtype,
        _Pages(path, layout, stack.numbers, stack.start, orientation, dtype).volumes,
        path=path,
        scaling=UNSCALED if dtype.names or dtype.kind not in "iu" else calibration.scaling,
        kind=VoxelKind.LABELS if is_mask else metadata.kind(channel_count),
        time=Timing().at(calibration.time_step) if frame_count > 1 else Timing(),
        unit=calibration.unit,
        source_metadata=metadata,
    )


@contextmanager
def _opened(path: Path) -> Iterator[TiffFile]:
    """As plain pages, without tifffile's repairs for some microscopes' own formats."""
    with library_errors(path):
        file = TiffFile(path, is_shaped=False, is_lsm=False, is_ndpi=False, is_scanimage=False, is_mmstack=False)
    with file:
        yield file


def _metadata(page: TiffPage, layout: PageLayout, path: Path) -> PictureMetadata:
    with library_errors(path):
        extra_samples = tuple(map(int, page.extrasamples))
        colours = None
        if layout.photometric == PHOTOMETRIC.PALETTE and layout.samples == 1 and page.colormap is not None:
            colours = np.asarray(page.colormap, np.uint16).reshape(3, -1).T
        is_imagej = page.is_imagej  # whose palettes are its look-up tables for display
    palette = None
    if colours is not None:  # old files hold bytes there
        palette = Palette(colours if colours.max(initial=0) > 255 else colours * BYTE_TO_16_BITS)
    return PictureMetadata(
        layout.samples,
        layout.is_colour,
        extra_samples,
        zero_is_white=layout.photometric == PHOTOMETRIC.MINISWHITE and layout.bits > 1,
        palette=palette,
        palette_shows_labels=palette is not None and not (palette.is_grey_scale or is_imagej),
    )
