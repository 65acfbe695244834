"""Read NIfTI and MGZ files, and nibabel objects. nibabel parses the header; the voxels stream from here."""

import logging
import math
import os
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from isal import igzip, isal_zlib
from nibabel.analyze import AnalyzeHeader
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import ImageFileError
from nibabel.freesurfer.mghformat import MGHHeader
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.openers import ImageOpener
from nibabel.spatialimages import SpatialImage

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array, DType, Shape3
from mipaffine.errors import FormatError, accessing, warn
from mipaffine.formats.images import nifti_header
from mipaffine.formats.images.image import UNSCALED, Image, Scaling, damaged, grid_of, usable_type, volumes_of
from mipaffine.formats.images.raw_regions import RawRegions

MOST_GZIP_SHRINKS = 1032

_GZIP_SUFFIXES = (".gz", ".mgz")
_OTHER_COMPRESSED_SUFFIXES = (".bz2", ".zst")
_STREAM_ERRORS: tuple[Any, ...] = (EOFError, igzip.BadGzipFile, isal_zlib.IsalError, zlib.error)
_READ_BYTES = 2**22

# nibabel logs a header's fault before it raises the same words.
logging.getLogger("nibabel.global").addFilter(lambda record: record.levelno < logging.ERROR)


def read(path: Path, header_only: bool) -> Image:
    try:
        with np.errstate(all="ignore"):
            loaded = nibabel.load(path)
    except ImageFileError:
        loaded = None
    except FileNotFoundError as error:
        raise damaged(path, f"its companion file is missing ({error})") from None
    except Exception as error:  # nibabel has no error type of its own for a malformed header
        raise damaged(path, error) from None
    if not isinstance(loaded, SpatialImage):
        raise FormatError(
            f"{path}: not an image, or cut off within its header. "
            "Give a whole NIfTI, MGZ, NRRD or MHA file, or a DICOM folder."
        )
    return from_object(loaded, header_only, str(path))


def from_object(image: Any, header_only: bool, name: str | None = None) -> Image:
    name = name or image.get_filename() or "the nibabel image"
    header, format_name = _metadata(image, name)
    affine = image.header.get_best_affine() if image.affine is None else image.affine
    with np.errstate(invalid="ignore"):
        grid = grid_of(name, image.shape, nifti_header.in_units(affine, nifti_header.millimetres_per_unit(header)))
    if isinstance(image.header, Nifti1Header):
        nifti_header.check_orientation(name, header, grid)

    data, regions = image.dataobj, None
    frames = tuple(map(int, image.shape[3:]))
    if type(data) is ArrayProxy:
        dtype, scaling = usable_type(name, data.dtype), Scaling(float(data.slope), float(data.inter))
        if isinstance(data.file_like, str | os.PathLike) and data.order == "F":
            if not header_only:
                _check_length(name, data)
            volumes = partial(_stream, name, data, grid.shape, math.prod(frames), dtype)
            path = Path(data.file_like).absolute()
            if path.suffix.lower() not in _GZIP_SUFFIXES + _OTHER_COMPRESSED_SUFFIXES:
                regions = RawRegions(path, int(data.offset), grid.shape, data.dtype)
        else:
            volumes = partial(_from_proxy, data, dtype)
    else:
        array = np.asarray(data)
        slope, intercept = header.get_slope_inter()
        dtype, scaling = usable_type(name, array.dtype), Scaling(slope or 1.0, intercept or 0.0)
        volumes = partial(volumes_of, array, dtype)
    return Image(name, format_name, grid, frames, dtype, header, volumes, UNSCALED if dtype.names else scaling, regions)


def _metadata(image: Any, name: str) -> tuple[Nifti1Header, str]:
    if isinstance(image.header, Nifti1Header):
        return image.header, "NIfTI-2" if isinstance(image.header, Nifti2Header) else "NIfTI-1"
    header: Any = Nifti1Header()
    header["sform_code"] = 1
    header.set_xyzt_units("mm")
    if isinstance(image.header, MGHHeader):
        header.set_xyzt_units("mm", "sec")
        header["pixdim"][4] = image.header["tr"] / 1000
        return header, "MGH"
    if len(image.shape) > 3:
        header["pixdim"][4] = image.header.get_zooms()[3]
    if isinstance(image.header, AnalyzeHeader):
        warn(f"{name}: an Analyze header does not say which side is left. Convert the image to NIfTI to be sure.")
    return header, type(image).__name__.removesuffix("Image")


def _check_length(name: str, proxy: Any) -> None:
    path = Path(proxy.file_like)
    with accessing(path):
        held = path.stat().st_size
    claimed = proxy.offset + math.prod(map(int, proxy.shape)) * proxy.dtype.itemsize
    suffix = path.suffix.lower()
    room = held * MOST_GZIP_SHRINKS if suffix in _GZIP_SUFFIXES else held
    if claimed > room and suffix not in _OTHER_COMPRESSED_SUFFIXES:
        raise damaged(name, f"the header claims {claimed:,} bytes, more than the file's {held:,} can hold")


def _from_proxy(proxy: Any, dtype: DType) -> Iterator[Array]:
    return volumes_of(proxy.get_unscaled(), dtype)


def _stream(name: str, proxy: Any, shape: Shape3, count: int, dtype: DType) -> Iterator[Array]:
    path = Path(proxy.file_like)
    size = math.prod(shape) * proxy.dtype.itemsize
    require_memory(size, f"{name}: one volume", "Uncompressed, it can go by blocks: see --memory.")
    opener: Any = igzip.open if path.suffix.lower() in _GZIP_SUFFIXES else ImageOpener
    with accessing(path), opener(path, "rb") as file:
        try:
            file.seek(proxy.offset)
            for index in range(count):
                buffer = np.empty(size, np.uint8)
                if not _fill(buffer, file):
                    raise EOFError(f"the voxels end in volume {index + 1} of the {count} that the header claims")
                if index == count - 1:
                    _verify_checksum(file)
                yield buffer.view(proxy.dtype).reshape(shape, order="F").astype(dtype, copy=False)
        except _STREAM_ERRORS as error:
            raise damaged(name, error) from None


def _fill(buffer: Array, file: Any) -> bool:
    done = 0
    while done < len(buffer) and (count := file.readinto(buffer[done : done + _READ_BYTES])):
        done += count
    return done == len(buffer)


def _verify_checksum(file: Any) -> None:
    """gzip compares its checksum only at the end of the stream."""
    while isinstance(file, igzip.IGzipFile) and file.read(_READ_BYTES):
        pass
