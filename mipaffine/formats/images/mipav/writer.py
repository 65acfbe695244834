"""Write MIPAV's own images. MIPAV refuses a header whose elements are in another order."""

import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from mipaffine._support.types import Array
from mipaffine.errors import FormatError, option, warn
from mipaffine.formats.images import raw_stream
from mipaffine.formats.images.header_fields import LengthUnit, Timing, VoxelKind
from mipaffine.formats.images.image import Image, series_shape
from mipaffine.formats.images.mipav.reader import COLOURS, DIRECTIONS, TRUE_DIRECTIONS, TYPES, MipavMetadata, members
from mipaffine.formats.text.xml import escaped
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS

_UNITS = {LengthUnit.MICROMETER: "Micrometers", LengthUnit.METER: "Meters"}
_PLANES = ("Sagittal", "Coronal", "Axial")


def unit_of(image: Image) -> tuple[str, float]:
    """The unit that the image is written in, and its millimetres."""
    if kept := _kept(image):
        return kept.unit, kept.millimetres
    return _UNITS.get(image.unit, "Millimeters"), image.unit.millimetres


def _kept(image: Image) -> MipavMetadata | None:
    return image.source_metadata if isinstance(image.source_metadata, MipavMetadata) else None


def write(image: Image, path: Path, threads: int) -> None:
    image = image.unscaled()
    kept = _kept(image)
    is_wide_colour = kept is not None and image.kind is VoxelKind.CHANNELS
    kinds = COLOURS if is_wide_colour or image.dtype.names else TYPES
    code = "u1" if image.dtype.names else image.dtype.str[1:]
    kind = next((name for name, each in kinds.items() if each == code), None)
    frames = series_shape(image.extra_shape[0]) if is_wide_colour else image.extra_shape
    if kind is None or len(frames) > 2:
        raise FormatError(f"{path.name}: MIPAV cannot hold {image.shape} voxels of {image.dtype}. Write NIfTI.")
    if len(image.dtype.names or ()) == 4:
        warn(f"{path.name}: dropped the alpha channel, which carries nothing in MIPAV.")
    if kept and kept.unread:
        warn(f"{path.name}: dropped {kept.unread}.")
    path.write_bytes(_header(image, kind, frames).encode())
    with raw_stream.writing(members(path)[1], threads) as file:
        if is_wide_colour:
            raw_stream.write_array(file, _interleaved(np.moveaxis(image.stored(), -1, 0)))
            return
        for volume in image.volumes():
            raw_stream.write_array(file, _interleaved([volume[c] for c in "RGB"]) if image.dtype.names else volume)


def _interleaved(colours: Iterable[Array]) -> Array:
    red, green, blue = colours
    return np.stack([np.full_like(red, 255), red, green, blue])


def _header(image: Image, kind: str, frames: tuple[int, ...]) -> str:
    grid = image.grid
    unit, millimetres = unit_of(image)
    lps = np.asarray(RAS_TO_LPS @ grid.affine)
    codes = grid.axis_codes
    world_axes = ["RLAPSI".index(code) // 2 for code in codes]
    starts = lps[world_axes, 3] / millimetres
    directions = np.eye(4)
    directions[:3, :3] = lps[:3, :3] / grid.spacing
    if (np.abs(directions[world_axes, range(3)]) <= 0.5).any():
        raise FormatError(
            f"{image.name}: MIPAV's format cannot hold so sheared a grid. Add {option('deoblique', True)}."
        )
    is_upright = np.abs(directions[world_axes, range(3)]).min() > 1 - 1e-12
    ndim = 2 if grid.ndim == 2 and not frames and is_upright and not starts[2] else 3  # a 2D file has no third origin

    time = image.time
    count = ndim + len(frames)
    steps = [*(grid.spacing / millimetres)[:ndim], time.step if time.step > 0 else 1, 1][:count]
    lines = [
        *_elements("Image-offset", [0]),
        *_elements("Data-type", [kind]),
        *_elements("Endianess", [sys.byteorder.title()]),
        *_elements("Extents", (*grid.shape[:ndim], *frames)),
        *_nested("Resolutions", _elements("Resolution", map(_decimal, steps))),
        *_elements("Units", [*[unit] * ndim, _time_unit(time), "Unknown"][:count]),
        *_elements("Compression", ["none"]),
        *_elements("Orientation", [_PLANES[world_axes[2]]]),
        *_elements("Subject-axis-orientation", (DIRECTIONS[code] for code in codes[:ndim])),
        *_elements("Origin", map(_decimal, [*starts[:ndim], time.start][:count])),  # MIPAV refuses a fifth
    ]
    if ndim == 3:
        numbers = _elements("Data", map(_decimal, directions.flat))
        lines += _nested("Matrix", [*_elements("Transform-ID", [TRUE_DIRECTIONS]), *numbers])
    kept = _kept(image)
    if kept and kept.modality:
        lines += _elements("Modality", [escaped(kept.modality)])
    body = "".join(f"\t{line}\n" for line in _nested("Dataset-attributes", lines))
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<!-- MIPAV header file -->\n'
        f'<image xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" nDimensions="{count}">\n{body}</image>\n'
    )


def _time_unit(time: Timing) -> str:
    if time.is_time and time.step > 0:
        return "Seconds"
    return "Hertz" if time.unit == "hertz" else "Unknown"


def _decimal(number: float) -> str:
    return np.format_float_positional(float(f"{number:.12g}") + 0.0, trim="0")


def _elements(tag: str, values: Iterable[object]) -> list[str]:
    return [f"<{tag}>{value}</{tag}>" for value in values]


def _nested(tag: str, lines: list[str]) -> list[str]:
    return [f"<{tag}>", *(f"\t{line}" for line in lines), f"</{tag}>"]
