"""TrackVis's .trk: points in mm from the corner of a grid. nibabel knows the header; the records stream from here."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Literal

import numpy as np
from nibabel.streamlines import trk

from mipaffine._support.records import record
from mipaffine._support.types import Array
from mipaffine.errors import FormatError, MatrixError, MissingImageError, accessing, option, warn
from mipaffine.formats.images.image import grid_of
from mipaffine.formats.tracts import BATCH_BYTES, LONGEST_STREAMLINE, TRK, Batch, Tracts, damaged
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix

_HEADER = trk.header_2_dtype.newbyteorder("<")
_HEADER_BYTES = 1000
_BYTE_ORDERS: tuple[Literal["<", ">"], ...] = ("<", ">")
_LONGEST_AXIS = 2**15 - 1
_SCALARS = "nb_scalars_per_point"
_PROPERTIES = "nb_properties_per_streamline"
_COUNT = "nb_streamlines"


@record
class Header:
    record: Array
    """Of length one, in nibabel's layout, little-endian."""


def read(path: Path, image: Grid | None) -> Tracts:
    """`image` serves a file that does not record its grid's affine."""
    with accessing(path), path.open("rb") as file:
        start = file.read(_HEADER_BYTES)
    if not start.startswith(b"TRACK"):
        raise FormatError(f"{path}: a .trk starts with TRACK, and this does not. Check the path.")
    order = next((order for order in _BYTE_ORDERS if start[-4:] == struct.pack(f"{order}i", _HEADER_BYTES)), None)
    if order is None or len(start) < _HEADER_BYTES:
        raise damaged(path, "its header is cut off")
    header = np.frombuffer(start, _HEADER.newbyteorder(order)).astype(_HEADER)
    fields = header[0]
    if fields["version"] not in (1, 2, 3) or min(fields[_SCALARS], fields[_PROPERTIES], fields[_COUNT]) < 0:
        raise FormatError(f"{path}: its version {fields['version']} or its counts are not supported. Save it again.")
    if fields["version"] == 1 or not fields["voxel_to_rasmm"][3, 3]:
        if image is None:
            raise MissingImageError(
                f"{path}: it records no vox_to_ras, so its place in the world is unknown. Give the image that it was "
                f"tracked on with {option('image')}."
            )
        fields["voxel_to_rasmm"] = image.affine
        fields["version"] = 2
    if not fields["voxel_order"]:
        warn(f"{path}: it records no voxel_order, so left and right are unknown; assuming LPS, as TrackVis does.")
        fields["voxel_order"] = b"LPS"
    grid = grid_of(str(path), tuple(np.maximum(fields["dimensions"], 1).tolist()), fields["voxel_to_rasmm"])
    to_world = _to_world(fields, path)
    names = (
        *_names(fields["scalar_name"], fields[_SCALARS], "scalars"),
        *_names(fields["property_name"], fields[_PROPERTIES], "properties"),
    )
    return Tracts(str(path), TRK.name, lambda: _batches(path, fields, order, to_world), grid, Header(header), names)


def _names(stored: Array, count: int, otherwise: str) -> list[str]:
    names = [name.partition(b"\0")[0].decode("latin-1") for name in stored.tolist() if name]
    return (names or [otherwise]) if count else []


def _to_world(fields: np.void, path: Path) -> TransMatrix:
    by_name = {name: fields[name] for name in _HEADER.names or ()}
    unusable = damaged(path, "its voxel_size or voxel_order is not usable")
    with np.errstate(all="ignore"):
        try:
            affine = trk.get_affine_trackvis_to_rasmm(by_name)
        except (ValueError, TypeError, IndexError) as error:
            raise unusable from error
        try:
            matrix = TransMatrix(affine)
            matrix.inv()
        except MatrixError as error:
            raise unusable from error
    return matrix


def _batches(path: Path, fields: np.void, order: str, to_world: TransMatrix) -> Iterator[Batch]:
    width = 3 + int(fields[_SCALARS])
    extra = int(fields[_PROPERTIES])
    announced = int(fields[_COUNT])
    offset = _HEADER_BYTES
    size = BATCH_BYTES
    count = 0
    with accessing(path), path.open("rb") as file:
        while True:
            file.seek(offset)
            data = file.read(size)
            if not data:
                break
            words = np.frombuffer(data, f"{order}i4", len(data) // 4).astype(np.int32, copy=False)
            lengths, at = _whole_records(words, width, extra)
            if not lengths:
                if len(data) < size or 2 * size > LONGEST_STREAMLINE:
                    raise damaged(path, f"streamline {count + 1:,} is cut off")
                size *= 2
                continue
            values = words[:at].view(np.float32)
            heads, tails, is_point = _layout(np.array(lengths), width, extra)
            rows = values[is_point].reshape(-1, width)
            with np.errstate(invalid="ignore"):
                yield Batch(to_world.apply(rows[:, :3]), words[heads], rows[:, 3:], values[tails])
            offset += 4 * at
            count += len(lengths)
            size = BATCH_BYTES
    if count < announced:
        raise damaged(path, f"it holds {count:,} of its {announced:,} streamlines")


def _whole_records(words: Array, width: int, extra: int) -> tuple[list[int], int]:
    """The lengths of the streamlines that end within `words`, and how many words they take."""
    numbers = words.data  # a memoryview gives Python's integers, which is quicker
    lengths = []
    at = 0
    while at < len(numbers):
        length = numbers[at]
        end = at + 1 + length * width + extra
        if length < 0 or end > len(numbers):
            break
        lengths.append(length)
        at = end
    return lengths, at


def _layout(lengths: Array, width: int, extra: int) -> tuple[Array, Array, Array]:
    """Where the records' counts are, where their properties are, and which words belong to points."""
    ends = np.cumsum(1 + lengths * width + extra)
    heads = np.insert(ends[:-1], 0, 0)
    tails = ends[:, None] - extra + np.arange(extra)
    is_point = np.ones(ends[-1], bool)
    is_point[heads] = is_point[tails] = False
    return heads, tails, is_point


def write(tracts: Tracts, file: IO[bytes], path: Path) -> None:
    if tracts.grid is None:
        raise MissingImageError(f"{path}: a .trk records the grid of an image. Give that with {option('like')}.")
    header = _header(tracts, tracts.grid, path)
    fields = header[0]
    count = 0
    outside = False
    to_file = _to_world(fields, path).inv()
    extent = fields["dimensions"] * fields["voxel_sizes"]
    file.seek(_HEADER_BYTES)
    for batch in tracts.batches():
        points = to_file.apply(batch.points).astype("<f4")
        outside = outside or bool(len(points) and (points.min() < 0 or (points > extent).any()))
        rows = points if batch.scalars is None or not batch.scalars.size else np.hstack([points, batch.scalars])
        heads, tails, is_point = _layout(batch.lengths, 3 + int(fields[_SCALARS]), int(fields[_PROPERTIES]))
        values = np.empty(len(is_point), "<f4")
        values[is_point] = rows.ravel()
        values.view("<i4")[heads] = batch.lengths
        if batch.properties is not None:
            values[tails] = batch.properties
        file.write(values.data)
        count += len(batch.lengths)
    fields[_COUNT] = count
    file.seek(0)
    file.write(header.tobytes())
    if outside:
        warn(
            f"{path}: some points lie outside the grid that it records, which DIPY refuses. "
            f"Give another with {option('like')}."
        )


def _header(tracts: Tracts, grid: Grid, path: Path) -> Array:
    if isinstance(tracts.source_header, Header):
        header = tracts.source_header.record.copy()
        if np.array_equal(header[0]["voxel_to_rasmm"], grid.affine) and tuple(header[0]["dimensions"]) == grid.shape:
            return header
    else:
        header = np.zeros(1, _HEADER)
        header["magic_number"] = b"TRACK"
        header["version"] = 2
        header["hdr_size"] = _HEADER_BYTES
    if max(grid.shape) > _LONGEST_AXIS:
        raise FormatError(f"{path}: a .trk cannot record over {_LONGEST_AXIS:,} voxels an axis. Write .tck.")
    header["voxel_to_rasmm"] = np.asarray(grid.affine)
    header["dimensions"] = grid.shape
    header["voxel_sizes"] = grid.spacing
    header["voxel_order"] = grid.axis_codes.encode()
    header["image_orientation_patient"] = 0
    return header
