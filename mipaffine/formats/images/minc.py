"""MINC 1 and 2. nibabel gives the real values and the affine, but takes no notice of time or of units."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array
from mipaffine.errors import FormatError, MipaffineError, MipaffineWarning
from mipaffine.formats.images import units
from mipaffine.formats.images.image import Image, damaged, grid_of, usable_type, volumes_of
from mipaffine.formats.images.nifti import header as nifti_header

_UNSUPPORTED = {
    "Irregular spacing": "an irregular spacing",
    "3 spatial dimensions": "fewer than three dimensions in space",
    "vector_dimension": "a vector_dimension",
}


def read(path: Path, header_only: bool) -> Image:
    name, header = str(path), nifti_header.scanner_header()
    with _reading(name):
        loaded: Any = nibabel.load(path)
        file = loaded.dataobj.minc_file
        dimensions = dict(zip(file._dim_names, file._dims, strict=True))
        spatial = [axis for axis, dimension in enumerate(dimensions) if dimension.endswith("space")]
        if others := sorted(set(dimensions) - {"xspace", "yspace", "zspace", "time"}):
            raise _unsupported(name, f"a {others[0][:40]}")
        factors = {
            key: units.factor_of(
                _text(each, "units"), units.SECONDS if key == "time" else units.MILLIMETRES, f"{name}: {key}"
            )
            for key, each in dimensions.items()
        }
        if len(lengths := {factor for key, factor in factors.items() if key != "time"}) > 1:
            raise _unsupported(name, "different units along its axes")
        order = [*spatial, *(axis for axis in range(len(dimensions)) if axis not in spatial)]
        shape = tuple(int(loaded.shape[axis]) for axis in order)
        if "time" in dimensions:
            step, start = (float(getattr(dimensions["time"], key, usual)) for key, usual in (("step", 1), ("start", 0)))
            header["pixdim"][4], header["toffset"] = step * factors["time"], start * factors["time"]
        grid = grid_of(name, shape, nifti_header.in_units(loaded.affine, lengths.pop()))
        stored = loaded.get_data_dtype()
        dtype = usable_type(name, stored) if stored.kind == "f" else np.dtype(np.float64)

    def volumes() -> Iterator[Array]:
        require_memory(2 * image.total_bytes, f"{name}: the image", "Check its header, or convert it with mnc2nii.")
        with _reading(name):
            return volumes_of(np.asarray(loaded.dataobj).transpose(order), dtype)

    image = Image(name, type(loaded).__name__.removesuffix("Image"), grid, shape[3:], dtype, header, volumes)
    return image


def _text(dimension: Any, key: str) -> str:
    value = getattr(dimension, key, "")
    return value.decode(errors="replace").strip("\0") if isinstance(value, bytes) else str(value)


def _unsupported(name: str, what: str) -> FormatError:
    return FormatError(f"{name}: MINC files with {what} are not supported. Convert it with mnc2nii.")


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (MipaffineError, MipaffineWarning):
        raise
    except Exception as error:  # nibabel, h5py and netCDF each have errors of their own
        known = next((what for words, what in _UNSUPPORTED.items() if words in str(error)), None)
        raise (_unsupported(name, known) if known else damaged(name, error)) from None
