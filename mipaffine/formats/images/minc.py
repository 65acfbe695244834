"""MINC 1 and 2. nibabel gives the real values and the affine, but takes no notice of time or of units."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.minc1 import MincHeader

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array
from mipaffine.errors import FormatError
from mipaffine.formats.images.header_fields import MILLIMETRES, SECONDS, Timing, factor_of, in_units
from mipaffine.formats.images.image import Image, damaged, grid_of, split_volumes, usable_type

_UNSUPPORTED = {
    "Irregular spacing": "an irregular spacing",
    "3 spatial dimensions": "fewer than three dimensions in space",
    "vector_dimension": "a vector_dimension",
}


def read(path: Path, header_only: bool) -> Image:
    name = str(path)
    with _calling_nibabel(name):
        loaded: Any = nibabel.load(path)
    if not isinstance(loaded.header, MincHeader):
        raise damaged(name, "it is not MINC")
    file = loaded.dataobj.minc_file
    if len(file._dims) != len(loaded.shape):
        raise damaged(name, f"it names {len(file._dims)} dimensions for {len(loaded.shape)} axes")
    dimensions = dict(zip(file._dim_names, file._dims, strict=True))
    if others := sorted(set(dimensions) - {"xspace", "yspace", "zspace", "time"}):
        raise _unsupported(name, f"a {others[0][:40]}")
    spatial = [axis for axis, key in enumerate(file._dim_names) if key != "time"]
    order = [*spatial, *(axis for axis in range(len(loaded.shape)) if axis not in spatial)]
    shape = tuple(int(loaded.shape[axis]) for axis in order)
    time = _timing(dimensions.pop("time"), name) if "time" in dimensions else Timing()
    lengths = {factor_of(_text(each, "units"), MILLIMETRES, f"{name}: {key}") for key, each in dimensions.items()}
    if len(lengths) > 1:
        raise _unsupported(name, "different units along its axes")
    with np.errstate(all="ignore"):
        grid = grid_of(name, shape, in_units(loaded.affine, lengths.pop()))
    stored = loaded.get_data_dtype()
    dtype = usable_type(name, stored) if stored.kind == "f" else np.dtype(np.float64)

    def volumes() -> Iterator[Array]:
        require_memory(2 * image.total_bytes, f"{name}: the image", "Check its header, or convert it with mnc2nii.")
        with _calling_nibabel(name):
            values = np.asarray(loaded.dataobj)
        return split_volumes(values.transpose(order), dtype)

    image = Image(name, type(loaded).__name__.removesuffix("Image"), grid, shape[3:], dtype, volumes, path, time=time)
    return image


def _timing(dimension: object, name: str) -> Timing:
    seconds = factor_of(_text(dimension, "units"), SECONDS, f"{name}: time")
    try:
        step = float(getattr(dimension, "step", 1))
        start = float(getattr(dimension, "start", 0))
    except (TypeError, ValueError) as error:
        raise damaged(name, "the step or the start of its time is not a number") from error
    return Timing().at(step * seconds, start * seconds)


def _text(dimension: object, key: str) -> str:
    """nibabel gives what the file says of a dimension as attributes."""
    value = getattr(dimension, key, "")
    return value.decode(errors="replace").strip("\0") if isinstance(value, bytes) else str(value)


def _unsupported(name: str, what: str) -> FormatError:
    return FormatError(f"{name}: MINC files with {what} are not supported. Convert it with mnc2nii.")


@contextmanager
def _calling_nibabel(name: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:  # nibabel, h5py and netCDF each have errors of their own
        known = next((what for words, what in _UNSUPPORTED.items() if words in str(error)), None)
        raise (_unsupported(name, known) if known else damaged(name, error)) from error
