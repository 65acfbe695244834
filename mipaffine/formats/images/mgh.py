"""FreeSurfer's .mgh and .mgz: a header, big-endian voxels, the scan's parameters, and tags."""

import math
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import field
from pathlib import Path

import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, header_dtype

from mipaffine._support.records import record
from mipaffine._support.types import Array
from mipaffine.errors import FormatError, option, warn
from mipaffine.formats.images import MGH, ImageFormat, raw_stream
from mipaffine.formats.images.header_fields import SourceMetadata, Timing, VoxelKind
from mipaffine.formats.images.image import UNSCALED, Image, damaged, grid_of, series_shape
from mipaffine.geometry.factors import homogeneous

_TYPES = {0: "uint8", 4: "int16", 10: "uint16", 1: "int32", 3: "float32"}
_LIA = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
_SCAN = struct.Struct(">5f")  # TR in ms, flip angle, TE, TI, field of view
_LONGEST_FOOTER = 2**26
# Newer files put their intent above the version's lowest byte.
_LABELS = 1
_WARP = 3
_INVERSE_WARP = 4
_COLOUR_TABLE = 1
_OLD_TRANSFORM = 30
_WITHOUT_LENGTH = (2, 20)
_STILL_TRUE = {_COLOUR_TABLE: "the colour table", 3: "the command history", 43: "the field strength"}
_HARMLESS = (31, 41, _OLD_TRANSFORM)  # the path of talairach.xfm and the phase encoding direction, mostly "UNKNOWN"

WARP_GRIDS_TAG = 10
"""It has no length, and holds two of `WARP_GRID`."""
WARP_GRID = np.dtype(
    [
        ("valid", ">i4"),
        ("dims", ">i4", 3),
        ("delta", ">f4", 3),
        ("Mdc", ">f4", (3, 3)),
        ("Pxyz_c", ">f4", 3),
        ("name", "S512"),
    ]
)


@record
class MghMetadata(SourceMetadata):
    version: int = 1
    dof: int = 0
    scan: tuple[float, ...] = (0, 0, 0, 0, 0)
    tags: list[tuple[int, bytes]] = field(default_factory=list)
    """Each with all its bytes."""

    @property
    def intent(self) -> int:
        return self.version >> 8 & 0xFFFF

    @property
    def is_warp(self) -> bool:
        return self.intent in (_WARP, _INVERSE_WARP)

    @property
    def is_inverse_warp(self) -> bool:
        return self.intent == _INVERSE_WARP

    @property
    def has_colour_table(self) -> bool:
        return any(tag == _COLOUR_TABLE for tag, _ in self.tags)

    def lost_in(self, format: ImageFormat) -> str:
        parts = []
        if any(self.scan[1:4]):
            parts.append("flip angle, TE and TI")
        if self.has_colour_table:
            parts.append(_STILL_TRUE[_COLOUR_TABLE])
        return "" if format is MGH else " and ".join(parts)


def read(path: Path, header_only: bool) -> Image:
    image = read_image_or_warp(path, header_only)
    if not header_only and isinstance(image.source_metadata, MghMetadata) and image.source_metadata.is_warp:
        raise FormatError(
            f"{path}: this is a warp of FreeSurfer's, whose vectors depend on the grids that it records. Apply it with "
            f"{option('transform')}, or put it on another grid with `mipaffine warp convert`."
        )
    return image


def read_image_or_warp(path: Path, header_only: bool) -> Image:
    name = str(path)
    compression = "gzip" if path.suffix.lower() in raw_stream.GZIP_SUFFIXES else None
    with raw_stream.reading(name, path), path.open("rb") as raw, raw_stream.decompressing(raw, compression) as file:
        start = file.read(DATA_OFFSET)
        if len(start) < DATA_OFFSET:
            raise damaged(name, "it ends within its header")
        fields = np.frombuffer(start, header_dtype, 1)[0]
        version = int(fields["version"])
        *shape, count = fields["dims"].tolist()
        if version & 0xFF != 1 or count < 1:
            raise damaged(name, f"its version is {version}, and it has {count} frames")
        if int(fields["type"]) not in _TYPES:
            raise FormatError(
                f"{name}: the type {fields['type']} is not supported in MGH files. Give an image, as mri_convert "
                "writes it."
            )
        dtype = np.dtype(_TYPES[int(fields["type"])])
        grid = grid_of(name, tuple(shape), _affine(fields, name))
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

    scan = _SCAN.unpack_from(footer.ljust(_SCAN.size, b"\0"))
    metadata = MghMetadata(version, int(fields["dof"]), scan, _tags(footer))
    is_labels = metadata.intent == _LABELS or (dtype.kind != "f" and metadata.has_colour_table)
    return Image(
        name,
        MGH.name,
        grid,
        series_shape(count),
        dtype,
        volumes,
        path=path,
        kind=VoxelKind.LABELS if is_labels else VoxelKind.VALUES,
        time=Timing().at(scan[0] / 1000),
        source_metadata=metadata,
    )


def stated_affine(fields: np.void) -> Array:
    """Of a header, or of a `WARP_GRID`."""
    with np.errstate(all="ignore"):
        axes = fields["Mdc"].T.astype(np.float64) * fields["delta"]
        return homogeneous(axes, fields["Pxyz_c"] - axes @ (fields["dims"][:3] / 2))


def _affine(fields: np.void, name: str) -> Array:
    if fields["goodRASFlag"] > 0:
        return stated_affine(fields)
    warn(
        f"{name}: its goodRASFlag is off, so the orientation and which side is left are unknown; assuming 1 mm LIA "
        "about the image's centre, as FreeSurfer does. Convert it with mri_convert to be sure."
    )
    return homogeneous(_LIA, -_LIA @ (fields["dims"][:3] / 2))


def _tags(footer: bytes) -> list[tuple[int, bytes]]:
    """As many as are whole. FreeSurfer too stops at one that is not."""
    tags = []
    at = _SCAN.size
    with suppress(struct.error):
        while at < len(footer):
            (tag,) = struct.unpack_from(">i", footer, at)
            if tag == _COLOUR_TABLE:
                end = _end_of_colour_table(footer, at + 4)
            elif tag == WARP_GRIDS_TAG:
                end = at + 4 + 2 * WARP_GRID.itemsize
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
        (count,) = struct.unpack_from(">i", data, at)
        at += 4
    for _ in range(count):
        at = after_text(at + 4 * is_numbered) + 16
    return at


def write(image: Image, path: Path, threads: int) -> None:
    scaled = image.scaling != UNSCALED and image.dtype.kind != "c"
    code = 3 if scaled else next((code for code, name in _TYPES.items() if np.can_cast(image.dtype, name)), None)
    if code is None or len(image.extra_shape) > 1:
        raise FormatError(
            f"{path.name}: MGZ holds up to four axes of {', '.join(_TYPES.values())}, not {len(image.shape)} of "
            f"{image.dtype}. Write NIfTI, or choose one of those with {option('dtype')}."
        )
    own = image.source_metadata if isinstance(image.source_metadata, MghMetadata) else None
    kept = own or MghMetadata()
    if stale := sorted({tag for tag, _ in kept.tags} - {*_STILL_TRUE, *_HARMLESS}):
        warn(f"{path.name}: dropped FreeSurfer's tags {', '.join(map(str, stale))}, which may describe the old grid.")
    grid = image.grid
    fields = np.zeros((), header_dtype)
    fields["version"] = kept.version
    fields["dof"] = kept.dof
    fields["type"] = code
    fields["goodRASFlag"] = 1
    fields["dims"] = (*grid.shape, image.volume_count)
    fields["delta"] = grid.spacing
    fields["Mdc"] = (np.asarray(grid.affine)[:3, :3] / grid.spacing).T
    fields["Pxyz_c"] = grid.affine.apply(np.array(grid.shape) / 2)
    has_tr = image.time.is_time and (own or image.extra_shape)  # only MGH states one for a single volume
    tr = image.time.step * 1000 if has_tr else 0
    with raw_stream.writing(path, threads) as file, np.errstate(over="ignore"):
        file.write(fields.tobytes().ljust(DATA_OFFSET, b"\0"))
        for volume in image.volumes():
            raw_stream.write_array(file, image.scaling.apply(volume).astype(np.dtype(_TYPES[code]).newbyteorder(">")))
        file.write(np.array([tr, *kept.scan[1:4], (grid.spacing * grid.shape).max()], ">f4").tobytes())
        file.write(b"".join(data for tag, data in kept.tags if tag in _STILL_TRUE))
