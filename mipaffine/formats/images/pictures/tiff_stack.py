"""Which page of a TIFF file is which slice, frame and channel. Only ImageJ's and OME's descriptions say."""

import math
import struct
from collections.abc import Mapping
from itertools import islice
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from tifffile import TIFF, TiffFile, TiffPage

from mipaffine._support.records import record
from mipaffine._support.types import Array
from mipaffine.errors import FormatError
from mipaffine.formats.images.image import damaged
from mipaffine.formats.images.pictures.tiff_calibration import Calibration, from_imagej, from_ome, from_tags, ome_pixels
from mipaffine.formats.images.pictures.tiff_page import library_errors

MOST_PAGES = 1_000_000

_AXES = "CTZ"
_SET_THE_SIZES = "Set them in Fiji under Image > Properties, and save it as TIFF."


@record
class Stack:
    page: TiffPage
    """The first, whose tags stand for all."""
    calibration: Calibration
    numbers: Array
    """Of the page, for each channel, frame and slice."""
    start: int | None = None
    """Of pages that follow each other with no tags of their own, as in ImageJ's large files."""


def stack_in(file: TiffFile, path: Path) -> Stack:
    pages = _full_pages(file, path)
    with library_errors(path):
        first = file.pages[pages[0]].aspage()
        description = first.description if first.is_ome else None
        keys = file.imagej_metadata
        depth = int(first.imagedepth)
    if depth > 1:
        raise _unnamed(path, f"an ImageDepth of {depth}")
    if description and (elements := ome_pixels(description, path)):
        return _ome_stack(file, first, pages, elements, path)
    if keys:
        return _imagej_stack(file, first, pages, keys, path)
    if len(pages) > 1:
        raise _unnamed(path, f"{len(pages)} pages")
    return Stack(first, from_tags(first), np.reshape(pages, (1, 1, 1)))


def _full_pages(file: TiffFile, path: Path) -> list[int]:
    """The numbers of those that are not thumbnails or masks."""
    are_full: dict[int, bool] = {}  # by each page's place in the file
    with library_errors(path):
        for page in (each.aspage() for each in islice(file.pages, MOST_PAGES + 1)):
            if page.offset in are_full:
                raise damaged(path, "its list of pages runs in a circle")
            are_full[page.offset] = not (page.is_reduced or page.is_mask)
        if len(are_full) > MOST_PAGES:
            raise FormatError(f"{path}: it has more pages than the limit of {MOST_PAGES:,}. Save it as OME-Zarr.")
        if not are_full:
            raise damaged(path, "it has no page")
        file.filehandle.seek(file.pages.next_page_offset or 0)
        (following,) = struct.unpack(file.tiff.offsetformat, file.filehandle.read(file.tiff.offsetsize))
    if following:  # tifffile only logs that, and stops
        raise damaged(path, f"its list of pages breaks off after page {len(are_full)}")
    return [number for number, is_full in enumerate(are_full.values()) if is_full] or [0]


def _imagej_stack(file: TiffFile, first: TiffPage, pages: list[int], keys: Mapping[str, object], path: Path) -> Stack:
    calibration = from_imagej(first, keys, path)
    counts = {axis: _count(keys, key, path) for axis, key in zip(_AXES, ("channels", "frames", "slices"), strict=True)}
    if first.samplesperpixel == counts["C"] and len(pages) == counts["T"] * counts["Z"]:
        counts["C"] = 1  # Bio-Formats counts a colour's samples
    total = math.prod(counts.values())
    with library_errors(path):
        start = int(first.dataoffsets[0])
        held = (file.filehandle.size - start) // first.nbytes if first.is_final else 1
    if len(pages) == 1 and (held < 2 or max(total, _count(keys, "images", path)) == 1):
        return Stack(first, calibration, np.reshape(pages, (1, 1, 1)))  # perhaps a stack's page, with its description
    if total == 1:
        raise _unnamed(path, f"{max(len(pages), _count(keys, 'images', path))} pages")
    is_untagged = len(pages) == 1 and held >= total
    if len(pages) != total and not is_untagged:
        raise damaged(path, f"its ImageJ description claims {total} pages, and it has {len(pages)}")
    order = str(keys.get("order", "czt")).upper()[::-1]
    if sorted(order) != sorted(_AXES):
        raise damaged(path, f"its ImageJ description has the order {order[::-1][:20]!r}")
    if counts["Z"] > 1 and np.isnan(calibration.sizes[:2]).any():
        raise FormatError(f"{path}: this ImageJ stack gives no 'unit' and size for its pixels. {_SET_THE_SIZES}")
    if counts["Z"] > 1 and np.isnan(calibration.sizes[2]):
        raise FormatError(
            f"{path}: this ImageJ stack gives no 'spacing' for its slices. {_SET_THE_SIZES} "
            "ImageJ leaves out a spacing of exactly 1; then save it as NRRD or OME-TIFF."
        )
    numbers = np.arange(total) if is_untagged else np.array(pages)
    numbers = _by_channel_frame_and_slice(numbers.reshape([counts[axis] for axis in order]), order)
    return Stack(first, calibration, numbers, start if is_untagged else None)


def _ome_stack(file: TiffFile, first: TiffPage, pages: list[int], elements: list[Element], path: Path) -> Stack:
    calibration = from_ome(first, elements[0], path)
    if len(pages) == 1:  # perhaps one file of a set
        return Stack(first, calibration, np.reshape(pages, (1, 1, 1)))
    if len(elements) > 1:
        raise FormatError(f"{path}: it holds {len(elements)} OME images. Save one, as with `bfconvert -series`.")
    if len({source.text for source in elements[0].findall("{*}TiffData/{*}UUID")}) > 1:
        raise FormatError(f"{path}: by its 'TiffData' its planes lie in several files. Join them, as with `bfconvert`.")
    total = math.prod(_count(elements[0].attrib, f"Size{axis}", path) for axis in _AXES)
    if total not in (len(pages), len(pages) * first.samplesperpixel):
        raise damaged(path, f"its OME description claims {total} planes, and it has {len(pages)} pages")
    with library_errors(path):
        series = file.series[0]
        lengths = dict.fromkeys(series.axes + _AXES, 1)  # a series leaves out its axes of length 1
        lengths.update(zip(series.axes, series.shape, strict=True))
        numbers = [page.index for page in series if page is not None and page.parent is file]
    if others := [axis for axis in lengths if axis not in f"{_AXES}YXS" and lengths[axis] > 1]:
        raise _unnamed(path, f"an axis of the kind {TIFF.AXES_NAMES.get(others[0], others[0])!r}")
    if series.kind != "ome" or sorted(numbers) != pages:
        raise damaged(path, "the 'TiffData' of its OME description do not fit its pages")
    missing = [f"PhysicalSize{axis}" for axis, size in zip("XYZ", calibration.sizes, strict=True) if np.isnan(size)]
    if lengths["Z"] > 1 and missing:
        raise FormatError(f"{path}: this OME stack gives no {' or '.join(missing)} for its voxels. {_SET_THE_SIZES}")
    order = "".join(axis for axis in lengths if axis in _AXES)
    shaped = np.reshape(numbers, [lengths[axis] for axis in order])
    return Stack(first, calibration, _by_channel_frame_and_slice(shaped, order))


def _by_channel_frame_and_slice(numbers: Array, order: str) -> Array:
    return numbers.transpose([order.index(axis) for axis in _AXES])


def _count(keys: Mapping[str, object], key: str, path: Path) -> int:
    text = str(keys.get(key, 1)).strip()[:20]
    if not text.isdecimal() or int(text) < 1:
        raise damaged(path, f"its description gives {key} as {text!r}")
    return int(text)


def _unnamed(path: Path, what: str) -> FormatError:
    return FormatError(
        f"{path}: it has {what}, and does not name its axes as slices, channels or times, with their spacing. "
        + _SET_THE_SIZES
    )
