"""Write .mif and .mif.gz, a volume after the other. MRtrix itself turns the axes towards RAS as it reads."""

import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from mipaffine import __version__
from mipaffine.errors import FormatError, warn
from mipaffine.formats.images import raw_stream
from mipaffine.formats.images.header_fields import keys_in_words, on_one_line
from mipaffine.formats.images.image import UNSCALED, Image
from mipaffine.formats.images.mrtrix.file import FIRST_LINE, TYPES
from mipaffine.formats.images.mrtrix.metadata import COMMENTS, GRADIENTS, HISTORY, MrtrixMetadata

_ALIGNMENT = 16  # bytes; MRtrix maps the file, and the widest voxel is this long
_ROOM_FOR_THE_OFFSET = 32  # bytes, for the lines `file` and `END`


def write(image: Image, path: Path, threads: int) -> None:
    header = _header(image, path)
    with raw_stream.writing(path, threads) as file:
        file.write(header)
        for volume in image.volumes():
            raw_stream.write_array(file, volume)


def _header(image: Image, path: Path) -> bytes:
    entries = _fields(image, path) | _keys(image, path)
    lines = [FIRST_LINE, *(f"{key}: {value}" for key, values in entries.items() for value in values)]
    text = "\n".join(lines).encode(errors="replace")
    offset = len(text) + _ROOM_FOR_THE_OFFSET
    offset += -offset % _ALIGNMENT
    return (text + f"\nfile: . {offset}\nEND\n".encode()).ljust(offset, b"\0")


def _fields(image: Image, path: Path) -> dict[str, list[str]]:
    grid = image.grid
    sizes = (*grid.shape, *image.extra_shape)
    steps = [*grid.spacing, float(f"{image.time.step:.7g}") if image.time.step > 0 else np.nan]
    steps += [np.nan] * (len(sizes) - len(steps))
    fields = {
        "dim": [",".join(map(str, sizes))],
        "vox": [_joined(steps[: len(sizes)])],
        "layout": [",".join(f"+{axis}" for axis in range(len(sizes)))],
        "datatype": [_datatype(image, path)],
        "transform": [_joined(row) for row in np.asarray(grid.affine)[:3] / (*grid.spacing, 1)],
    }
    if image.scaling != UNSCALED:
        fields["scaling"] = [_joined([image.scaling.intercept, image.scaling.slope])]
    return fields


def _datatype(image: Image, path: Path) -> str:
    name = next((name for name, code in TYPES.items() if image.dtype == code), None)
    if name is None:
        raise FormatError(f"{path.name}: MRtrix's format cannot hold colours. Write NIfTI.")
    if image.dtype.itemsize == 1:
        return name
    return name + ("LE" if sys.byteorder == "little" else "BE")


def _keys(image: Image, path: Path) -> dict[str, list[str]]:
    keys = {}
    source = image.source_metadata
    if isinstance(source, MrtrixMetadata):
        outdated = source.outdated_in(image)
        if outdated:
            warn(f"{path.name}: dropped {keys_in_words(outdated)}, which describe the image as it was.")
        keys = {key: lines for key, lines in source.keys.items() if key not in outdated}
    if description := on_one_line(image.description):
        keys.setdefault(COMMENTS, [description])
    keys[HISTORY] = [*keys.get(HISTORY, []), f"mipaffine  (version={__version__})"]
    if image.gradients:
        keys[GRADIENTS] = [_joined(row) for row in np.column_stack(image.gradients())]
    return keys


def _joined(numbers: Iterable[float]) -> str:
    return ",".join(repr(float(number) + 0.0).removesuffix(".0") for number in numbers)
