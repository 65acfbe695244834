"""TrackVis's .trk: points in mm from the corner of a grid. nibabel knows the header; the records stream from here."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from nibabel.streamlines import trk

from mipaffine._support.types import Array
from mipaffine.errors import FormatError, MissingImageError, accessing, warn
from mipaffine.formats.images.image import grid_of
from mipaffine.formats.tracts.tracts import BATCH_BYTES, LONGEST_STREAMLINE, Batch, Tracts, damaged
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix

_HEADER: Any = trk.header_2_dtype.newbyteorder("<")
_HEADER_BYTES = 1000
_LONGEST_AXIS = 2**15 - 1
_SCALARS, _PROPERTIES, _COUNT = "nb_scalars_per_point", "nb_properties_per_streamline", "nb_streamlines"


def read(path: Path, image: Grid | None) -> Tracts:
    """`image` serves a file that does not record its grid's affine."""
    with accessing(path), path.open("rb") as file:
        start = file.read(_HEADER_BYTES)
    if not start.startswith(b"TRACK"):
        raise FormatError(f"{path}: a .trk starts with TRACK, and this does not. Check the path.")
    order = next((order for order in "<>" if start[-4:] == struct.pack(f"{order}i", _HEADER_BYTES)), None)
    if order is None or len(start) < _HEADER_BYTES:
        raise damaged(path, "its header is not whole")
    header = np.frombuffer(start, _HEADER.newbyteorder(order)).astype(_HEADER)
    fields = header[0]
    if fields["version"] not in (1, 2, 3) or min(fields[_SCALARS], fields[_PROPERTIES], fields[_COUNT]) < 0:
        raise FormatError(f"{path}: its version {fields['version']} or its counts are not supported. Save it again.")
    if fields["version"] == 1 or not fields["voxel_to_rasmm"][3, 3]:
        if image is None:
            raise MissingImageError(
                f"{path}: it records no vox_to_ras, so its place in the world is unknown. Give the image that it was "
                "tracked on with --image."
            )
        fields["voxel_to_rasmm"], fields["version"] = image.affine, 2
    if not fields["voxel_order"]:
        warn(f"{path}: it records no voxel_order, so left and right are unknown; assuming LPS, as TrackVis does.")
        fields["voxel_order"] = b"LPS"
    grid = grid_of(str(path), tuple(np.maximum(fields["dimensions"], 1).tolist()), fields["voxel_to_rasmm"])
    to_world = _to_world(fields, path)
    names = (
        *_names(fields["scalar_name"], fields[_SCALARS], "scalars"),
        *_names(fields["property_name"], fields[_PROPERTIES], "properties"),
    )
    return Tracts(str(path), "TrackVis", lambda: _batches(path, fields, order, to_world), grid, header, names)


def _names(stored: Array, count: int, otherwise: str) -> list[str]:
    names = [name.partition(b"\0")[0].decode("latin-1") for name in stored.tolist() if name]
    return (names or [otherwise]) if count else []


def _to_world(fields: Any, path: Path) -> TransMatrix:
    try:
        with np.errstate(all="ignore"):
            matrix = TransMatrix(trk.get_affine_trackvis_to_rasmm({name: fields[name] for name in fields.dtype.names}))
            matrix.inv()
    except (ValueError, TypeError, IndexError):
        raise damaged(path, "its voxel_size or voxel_order is not usable") from None
    return matrix


def _batches(path: Path, fields: Any, order: str, to_world: TransMatrix) -> Iterator[Batch]:
    width, extra, announced = 3 + int(fields[_SCALARS]), int(fields[_PROPERTIES]), int(fields[_COUNT])
    offset, size, count = _HEADER_BYTES, BATCH_BYTES, 0
    with accessing(path), path.open("rb") as file:
        while file.seek(offset) and (data := file.read(size)):
            words = np.frombuffer(data, f"{order}i4", len(data) // 4).astype(np.int32, copy=False)
            numbers, lengths, at = words.data, [], 0
            while at < len(numbers) and 0 <= (length := numbers[at]) <= (len(numbers) - at - 1 - extra) / width:
                lengths.append(length)
                at += 1 + length * width + extra
            if not lengths:
                if len(data) < size or (size := 2 * size) > LONGEST_STREAMLINE:
                    raise damaged(path, f"streamline {count + 1:,} is not whole")
                continue
            values = words[:at].view(np.float32)
            heads, tails, is_point = _layout(np.array(lengths), width, extra)
            rows = values[is_point].reshape(-1, width)
            with np.errstate(invalid="ignore"):
                yield Batch(to_world.apply(rows[:, :3]), words[heads], rows[:, 3:], values[tails])
            offset, size, count = offset + 4 * at, BATCH_BYTES, count + len(lengths)
    if count < announced:
        raise damaged(path, f"it holds {count:,} of its {announced:,} streamlines")


def _layout(lengths: Array, width: int, extra: int) -> tuple[Array, Array, Array]:
    """Where the records' counts are, where their properties are, and which words belong to points."""
    ends = np.cumsum(1 + lengths * width + extra)
    heads, tails = np.insert(ends[:-1], 0, 0), ends[:, None] - extra + np.arange(extra)
    is_point = np.ones(ends[-1], bool)
    is_point[heads] = is_point[tails] = False
    return heads, tails, is_point


def write(tracts: Tracts, file: IO[bytes], path: Path) -> None:
    if tracts.grid is None:
        raise MissingImageError(f"{path}: a .trk records the grid of an image. Give that with --like.")
    header = _header(tracts, tracts.grid, path)
    fields, count, outside = header[0], 0, 0
    to_file, extent = _to_world(fields, path).inv(), fields["dimensions"] * fields["voxel_sizes"]
    file.seek(_HEADER_BYTES)
    for batch in tracts.batches():
        points = to_file.apply(batch.points).astype("<f4")
        outside = outside or bool(len(points) and (points.min() < 0 or (points > extent).any()))
        rows = points if batch.scalars is None or not batch.scalars.size else np.hstack([points, batch.scalars])
        heads, tails, is_point = _layout(batch.lengths, 3 + int(fields[_SCALARS]), int(fields[_PROPERTIES]))
        values = np.empty(len(is_point), "<f4")
        values[is_point], values.view("<i4")[heads] = rows.ravel(), batch.lengths
        if batch.properties is not None:
            values[tails] = batch.properties
        file.write(values.data)
        count += len(batch.lengths)
    fields[_COUNT] = count
    file.seek(0)
    file.write(header.tobytes())
    if outside:
        warn(f"{path}: some points lie outside the grid that it records, which DIPY refuses. Give another with --like.")


def _header(tracts: Tracts, grid: Grid, path: Path) -> Any:
    if isinstance(tracts.header, np.ndarray):
        header = tracts.header.copy()
        if np.array_equal(header[0]["voxel_to_rasmm"], grid.affine) and tuple(header[0]["dimensions"]) == grid.shape:
            return header
    else:
        header = np.zeros(1, _HEADER)
        header["magic_number"], header["version"], header["hdr_size"] = b"TRACK", 2, _HEADER_BYTES
    if max(grid.shape) > _LONGEST_AXIS:
        raise FormatError(f"{path}: a .trk cannot record over {_LONGEST_AXIS:,} voxels an axis. Write .tck.")
    header["voxel_to_rasmm"], header["dimensions"], header["voxel_sizes"] = (
        np.asarray(grid.affine),
        grid.shape,
        grid.spacing,
    )
    header["voxel_order"], header["image_orientation_patient"] = grid.axis_codes.encode(), 0
    return header
