"""FreeSurfer's .mgh and .mgz: a header, big-endian voxels, the scan's parameters, and tags."""

import math
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, header_dtype

from mipaffine._support.types import Array
from mipaffine.errors import FormatError, warn
from mipaffine.formats.images import raw_stream
from mipaffine.formats.images.image import UNSCALED, Image, damaged, grid_of
from mipaffine.formats.images.nifti import header as nifti_header
from mipaffine.geometry.factors import homogeneous

_TYPES = {0: "uint8", 4: "int16", 10: "uint16", 1: "int32", 3: "float32"}
_LIA = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
_SCAN = struct.Struct(">5f")  # TR in ms, flip angle, TE, TI, field of view
_LONGEST_FOOTER = 2**26
# Newer files put their intent above the version's lowest byte.
_LABELS, _WARPS = 1, (3, 4)
_COLOUR_TABLE, _OLD_TRANSFORM = 1, 30
_WITHOUT_LENGTH = (2, 20)
_STILL_TRUE = {_COLOUR_TABLE: "the colour table", 3: "the command history", 43: "the field strength"}
_HARMLESS = (31, 41, _OLD_TRANSFORM)  # the path of talairach.xfm and the phase encoding direction, mostly "UNKNOWN"


@dataclass(frozen=True)
class MghOrigin:
    version: int
    dof: int
    scan: tuple[float, ...]
    tags: list[tuple[int, bytes]]
    """Each with all its bytes."""

    @property
    def lost(self) -> str:
        parts = ["flip angle, TE and TI"] * any(self.scan[1:4])
        return " and ".join(parts + [_STILL_TRUE[_COLOUR_TABLE]] * any(tag == _COLOUR_TABLE for tag, _ in self.tags))


def read(path: Path, header_only: bool) -> Image:
    name, compression = str(path), "gzip" if path.suffix.lower() in raw_stream.GZIP_SUFFIXES else None
    with raw_stream.reading(name, path), path.open("rb") as raw, raw_stream.decompressing(raw, compression) as file:
        if len(start := file.read(DATA_OFFSET)) < DATA_OFFSET:
            raise damaged(name, "it ends within its header")
        fields: Any = np.frombuffer(start, header_dtype, 1)[0]
        version, (*shape, count) = int(fields["version"]), fields["dims"].tolist()
        if version & 0xFF != 1 or count < 1:
            raise damaged(name, f"its version is {version}, and it has {count} frames")
        if (intent := version >> 8 & 0xFFFF) in _WARPS or int(fields["type"]) not in _TYPES:
            what = "a warp" if intent in _WARPS else f"the type {fields['type']}"
            raise FormatError(f"{name}: {what} is not supported in MGH files. Give an image, as mri_convert writes it.")
        dtype, grid = np.dtype(_TYPES[int(fields["type"])]), grid_of(name, tuple(shape), _affine(fields, name))
        footer = b""
        if not header_only:
            end = DATA_OFFSET + math.prod(shape) * count * dtype.itemsize
            raw_stream.check_length(name, path, end, gzipped=bool(compression))
            file.seek(end)
            footer = file.read(_LONGEST_FOOTER)

    def volumes() -> Iterator[Array]:
        with raw_stream.reading(name, path), path.open("rb") as raw, raw_stream.decompressing(raw, compression) as file:
            file.seek(DATA_OFFSET)
            for _ in range(count):
                yield raw_stream.read_array(name, file, grid.shape, dtype.newbyteorder(">")).astype(dtype, copy=False)

    origin = MghOrigin(version, int(fields["dof"]), _SCAN.unpack_from(footer.ljust(_SCAN.size, b"\0")), _tags(footer))
    header = nifti_header.scanner_header()
    header["pixdim"][4] = origin.scan[0] / 1000
    if intent == _LABELS or (dtype.kind != "f" and any(tag == _COLOUR_TABLE for tag, _ in origin.tags)):
        header.set_intent("label")
    return Image(name, "MGH", grid, (count,) * (count > 1), dtype, header, volumes, origin=origin)


def _affine(fields: Any, name: str) -> Array:
    if fields["goodRASFlag"] > 0:
        with np.errstate(all="ignore"):
            axes, centre = fields["Mdc"].T.astype(np.float64) * fields["delta"], fields["Pxyz_c"]
            return homogeneous(axes, centre - axes @ (fields["dims"][:3] / 2))
    warn(
        f"{name}: its goodRASFlag is off, so the orientation and which side is left are unknown; assuming 1 mm LIA "
        "about the image's centre, as FreeSurfer does. Convert it with mri_convert to be sure."
    )
    return homogeneous(_LIA, -_LIA @ (fields["dims"][:3] / 2))


def _tags(footer: bytes) -> list[tuple[int, bytes]]:
    """As many as are whole. FreeSurfer too stops at one that is not."""
    tags, at = [], _SCAN.size
    with suppress(struct.error):
        while at < len(footer):
            (tag,) = struct.unpack_from(">i", footer, at)
            if tag == _COLOUR_TABLE:
                end = _end_of_colour_table(footer, at + 4)
            elif tag == _OLD_TRANSFORM:
                end = at + 8 + struct.unpack_from(">I", footer, at + 4)[0]
            else:
                end = at + 8 if tag in _WITHOUT_LENGTH else at + 12 + struct.unpack_from(">Q", footer, at + 4)[0]
            if end > len(footer) or not tag:
                break
            tags.append((tag, footer[at:end]))
            at = end
    return tags


def _end_of_colour_table(data: bytes, at: int) -> int:
    """A count, or a negative version and a count; a name; then entries of a name and four numbers."""

    def after_text(at: int) -> int:
        return int(at + 4 + struct.unpack_from(">I", data, at)[0])

    (count,) = struct.unpack_from(">i", data, at)
    is_numbered = count < 0
    at = after_text(at + 4 + 4 * is_numbered)
    if is_numbered:
        (count,), at = struct.unpack_from(">i", data, at), at + 4
    for _ in range(count):
        at = after_text(at + 4 * is_numbered) + 16
    return at


def write(image: Image, path: Path, threads: int) -> None:
    scaled = image.scaling != UNSCALED and image.dtype.kind != "c"
    code = 3 if scaled else next((code for code, name in _TYPES.items() if np.can_cast(image.dtype, name)), None)
    if code is None or len(image.extra_shape) > 1:
        raise FormatError(
            f"{path.name}: MGZ holds up to four axes of {', '.join(_TYPES.values())}, not {len(image.shape)} of "
            f"{image.dtype}. Write NIfTI, or choose one of those with --dtype."
        )
    origin = image.origin if isinstance(image.origin, MghOrigin) else MghOrigin(1, 0, (0,) * 5, [])
    if stale := sorted({tag for tag, _ in origin.tags} - {*_STILL_TRUE, *_HARMLESS}):
        warn(f"{path.name}: dropped FreeSurfer's tags {', '.join(map(str, stale))}, which may describe the old grid.")
    grid, fields = image.grid, np.zeros((), header_dtype)
    fields["version"], fields["dof"], fields["type"], fields["goodRASFlag"] = origin.version, origin.dof, code, 1
    fields["dims"], fields["delta"] = (*grid.shape, image.volume_count), grid.spacing
    fields["Mdc"] = (np.asarray(grid.affine)[:3, :3] / grid.spacing).T
    fields["Pxyz_c"] = grid.affine.apply(np.array(grid.shape) / 2)
    tr = float(image.header["pixdim"][4]) * (nifti_header.seconds_per_unit(image.header) or 0) * 1000
    if not image.extra_shape and image.format != "MGH":
        tr = 0
    with raw_stream.writing(path, threads) as file, np.errstate(over="ignore"):
        file.write(fields.tobytes().ljust(DATA_OFFSET, b"\0"))
        for volume in image.volumes():
            raw_stream.write_array(file, image.scaling.apply(volume).astype(np.dtype(_TYPES[code]).newbyteorder(">")))
        file.write(np.array([tr, *origin.scan[1:4], (grid.spacing * grid.shape).max()], ">f4").tobytes())
        file.write(b"".join(data for tag, data in origin.tags if tag in _STILL_TRUE))
