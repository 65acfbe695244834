"""Write NIfTI (a volume at a time) and MGZ, and make nibabel objects."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from isal import igzip_threaded
from nibabel.freesurfer.mghformat import MGHImage
from nibabel.nifti1 import Nifti1Image, Nifti1PairHeader
from nibabel.nifti2 import Nifti2Header, Nifti2Image, Nifti2PairHeader

from mipaffine._support.memory import require_memory
from mipaffine.errors import FormatError
from mipaffine.formats.images import nifti_header
from mipaffine.formats.images.image import UNSCALED, Image
from mipaffine.formats.images.raw_regions import RawRegions

_GZIP_LEVEL = 1
_WRITE_BYTES = 2**20
_MGH_TYPES = ("uint8", "int16", "int32", "float32")


def to_object(image: Image) -> Nifti1Image:
    header = nifti_header.header_for(image)
    kind: Any = Nifti2Image if isinstance(header, Nifti2Header) else Nifti1Image
    if image.scaling == UNSCALED:
        affine = nifti_header.in_units(image.grid.affine, 1 / nifti_header.millimetres_per_unit(header))
        result = kind(image.stored(), affine, header)
    else:
        # nibabel applies a scaling only to voxels that it reads from a file.
        require_memory(image.total_bytes, f"{image.name}: the image", "Write it to a NIfTI file instead.")
        file = io.BytesIO()
        _write_single(image, file)
        result = kind.from_stream(file)
    return cast(Nifti1Image, result)


def write_nifti(image: Image, path: Path, threads: int) -> None:
    with _opened(path, threads) as file:
        _write_single(image, file)


def create_nifti(image: Image, staged: Path, path: Path, block: tuple[int, ...]) -> RawRegions:
    """An uncompressed file of full length, whose voxels are yet to be written."""
    header = _serialised(nifti_header.header_for(image))
    with staged.open("wb") as file:
        file.write(header)
        file.truncate(len(header) + image.total_bytes)
        if hasattr(os, "posix_fallocate"):  # scattered writes then take half the time
            os.posix_fallocate(file.fileno(), len(header), image.total_bytes)
    return RawRegions(staged, len(header), image.grid.shape, image.dtype)


def pair_of(path: Path) -> tuple[Path, Path]:
    """The .hdr and the .img that `path` is one of."""
    compression = path.suffix if path.suffix.lower() == ".gz" else ""
    plain = path.with_suffix("") if compression else path
    suffixes = (".HDR", ".IMG") if plain.suffix.isupper() else (".hdr", ".img")
    header, voxels = (plain.with_name(plain.stem + suffix + compression) for suffix in suffixes)
    return header, voxels


def write_pair(image: Image, path: Path, threads: int) -> None:
    header = nifti_header.header_for(image)
    pair = nifti_header.copy_of(header, Nifti2PairHeader if isinstance(header, Nifti2Header) else Nifti1PairHeader)
    pair["dim"] = header["dim"]
    header_path, voxel_path = pair_of(path)
    with _opened(header_path, threads) as file:
        file.write(_serialised(pair))
    with _opened(voxel_path, threads) as file:
        _write_voxels(image, file)


def write_mgh(image: Image, path: Path, threads: int) -> None:
    scaled = image.scaling != UNSCALED and image.dtype.kind != "c"
    dtype = "float32" if scaled else next((name for name in _MGH_TYPES if np.can_cast(image.dtype, name)), None)
    if dtype is None or len(image.frames) > 1:
        raise FormatError(
            f"{path.name}: MGZ holds up to four axes of {', '.join(_MGH_TYPES)}, not {len(image.shape)} of "
            f"{image.dtype}. Write NIfTI, or choose one of those with --dtype."
        )
    shape = image.grid.shape + (image.frames if image.volume_count > 1 else ())
    values = image.scaling.apply(image.stored()).astype(dtype, copy=False).reshape(shape)
    result: Any = MGHImage(values, np.asarray(image.grid.affine))
    if image.frames:
        result.header["tr"] = image.header["pixdim"][4] * (nifti_header.seconds_per_unit(image.header) or 0) * 1000
    with _opened(path, threads) as file:
        file.write(result.to_bytes())


@contextmanager
def _opened(path: Path, threads: int) -> Iterator[IO[bytes]]:
    compressed = path.suffix.lower() in (".gz", ".mgz")
    with igzip_threaded.open(path, "wb", _GZIP_LEVEL, threads=threads) if compressed else path.open("wb") as file:
        yield file


def _serialised(header: Any) -> bytes:
    buffer = io.BytesIO()
    header.write_to(buffer)
    return buffer.getvalue().ljust(header.get_data_offset(), b"\0")


def _write_single(image: Image, file: IO[bytes]) -> None:
    file.write(_serialised(nifti_header.header_for(image)))
    _write_voxels(image, file)


def _write_voxels(image: Image, file: IO[bytes]) -> None:
    for volume in image.volumes():
        data = volume.ravel(order="F").view(np.uint8).data
        for start in range(0, len(data), _WRITE_BYTES):
            file.write(data[start : start + _WRITE_BYTES])
