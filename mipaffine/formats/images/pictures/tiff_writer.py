"""Write TIFF, uncompressed: a picture as one plain page, and a stack as ImageJ's or else as OME's."""

import math
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from tifffile import EXTRASAMPLE, TiffWriter

from mipaffine._support.types import Array
from mipaffine.errors import FormatError, option
from mipaffine.formats.images import TIFF
from mipaffine.formats.images.header_fields import LengthUnit
from mipaffine.formats.images.image import RGB, Image
from mipaffine.formats.images.pictures import pixels
from mipaffine.formats.images.pictures.pixels import PictureMetadata

_Keywords: TypeAlias = dict[str, Any]
"""For `TiffWriter.write`."""

_IMAGEJ_TYPES = (np.uint8, np.uint16, np.float32, RGB)
_OME_ENDINGS = (".ome.tif", ".ome.tiff")
_CLASSIC_BYTES = 2**32 - 2**27  # the offsets have 32 bits, and the tags need room too
_MILLIMETRES_AN_INCH = 25.4
_LARGEST_RATIONAL = 2**32 - 1


def write(image: Image, path: Path, threads: int) -> None:
    image = image.unscaled()
    if len(image.extra_shape) > (1 if image.dtype.names else 2):
        raise FormatError(f"{path.name}: TIFF cannot hold {image.shape} voxels of {image.dtype}. Write NIfTI.")
    kept = PictureMetadata.of(image)
    is_big = image.total_bytes > _CLASSIC_BYTES
    is_named_ome = path.name.lower().endswith(_OME_ENDINGS)
    is_one_page = image.grid.shape[2] == 1 and (image.volume_count == 1 or image.extra_shape == (1, kept.samples))
    is_plain = is_one_page and not is_named_ome
    is_imagej = not (is_plain or is_named_ome or is_big) and image.dtype in _IMAGEJ_TYPES
    is_ome = not (is_plain or is_imagej)
    if is_ome:
        keywords = _ome(image, path)
    elif is_imagej:
        keywords = _imagej(image, path)
    else:
        keywords = _plain(image, path)
    pixels.report_lost_place(image, path, TIFF, keeps_origin=is_imagej)

    planes = pixels.as_planes(image)
    # By frame, slice and channel, and then a page's rows, columns and samples.
    pages = planes[:, :, None] if is_plain or image.dtype.names else np.moveaxis(planes, -1, 2)[..., None]
    keywords |= _samples(image, kept, pages)
    # Bytes, and a file of our own: NumPy's writing and tifffile's closing both let a failure pass.
    with path.open("wb") as file, TiffWriter(file, bigtiff=is_big, imagej=is_imagej, ome=is_ome) as writer:
        data = (pages[index].tobytes() for index in np.ndindex(pages.shape[:3]))
        # In ImageJ's format, tifffile would take a single column for the samples if those were left out.
        shape = pages.shape if is_imagej or pages.shape[-1] > 1 else pages.shape[:-1]
        writer.write(data, shape=shape[3:] if is_plain else shape, dtype=pages.dtype, software="mipaffine", **keywords)


def _samples(image: Image, kept: PictureMetadata, pages: Array) -> _Keywords:
    count = pages.shape[-1]
    if palette := kept.palette_for(image):
        return {"photometric": "palette", "colormap": palette.padded(256).T}
    grey = "miniswhite" if kept.zero_is_white else "minisblack"
    if count == 1:
        return {"photometric": grey}
    is_colour = bool(image.dtype.names) or kept.is_colour
    extra_count = count - (3 if is_colour else 1)
    extra_samples = kept.extra_samples
    if len(extra_samples) != extra_count or not set(extra_samples) <= set(EXTRASAMPLE):
        extra_samples = (EXTRASAMPLE.UNASSALPHA if image.dtype.names else EXTRASAMPLE.UNSPECIFIED,) * extra_count
    return {"photometric": "rgb" if is_colour else grey, "planarconfig": "contig", "extrasamples": extra_samples}


def _plain(image: Image, path: Path) -> _Keywords:
    return {"resolution": _resolution(image, _MILLIMETRES_AN_INCH, path), "resolutionunit": "inch", "metadata": None}


def _imagej(image: Image, path: Path) -> _Keywords:
    millimetres = _unit(image).millimetres
    keys: _Keywords = {
        "axes": "TZCYXS",
        "unit": "micron" if _unit(image) is LengthUnit.MICROMETER else "mm",
        "spacing": float(image.grid.spacing[2] / millimetres),
    }
    zero_at = -pixels.origin_of(image) / image.grid.spacing
    keys |= {f"{axis}origin": index for axis, index in zip("xyz", zero_at.tolist(), strict=True) if index}
    if step := _time_step(image):
        keys["finterval"] = step
    return {"resolution": _resolution(image, millimetres, path), "metadata": keys}


def _ome(image: Image, path: Path) -> _Keywords:
    if image.dtype in (np.int64, np.uint64):
        raise FormatError(f"{path.name}: OME-TIFF cannot hold {image.dtype}. Choose int32 with {option('dtype')}.")
    keys: _Keywords = {"axes": "TZCYXS" if image.dtype.names else "TZCYX"}
    for axis, size in zip("XYZ", image.grid.spacing.tolist(), strict=True):
        keys[f"PhysicalSize{axis}"] = size / _unit(image).millimetres
        keys[f"PhysicalSize{axis}Unit"] = "\u00b5m" if _unit(image) is LengthUnit.MICROMETER else "mm"
    if step := _time_step(image):
        keys["TimeIncrement"] = step
    return _plain(image, path) | {"metadata": keys}


def _unit(image: Image) -> LengthUnit:
    return LengthUnit.suiting(image.unit.millimetres)


def _time_step(image: Image) -> float:
    """0 for none."""
    has_frames = bool(image.extra_shape) and image.extra_shape[0] > 1
    return float(f"{max(image.time.step, 0):.7g}") if has_frames and image.time.is_time else 0.0


def _resolution(image: Image, millimetres: float, path: Path) -> list[tuple[int, int]]:
    """Pixels in so many millimetres, across and down, as the nearest fractions that TIFF holds."""
    fractions = []
    for size in image.grid.spacing[:2].tolist():
        count = millimetres / size
        if not 1 / _LARGEST_RATIONAL < count < _LARGEST_RATIONAL:
            raise FormatError(f"{path.name}: TIFF cannot state a pixel size of {size:g} mm. Write NIfTI.")
        fractions.append(Fraction(count).limit_denominator(_LARGEST_RATIONAL // math.ceil(count)).as_integer_ratio())
    return fractions
