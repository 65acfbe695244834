"""Write NIfTI (a volume at a time), and make nibabel objects."""

import io
import os
from pathlib import Path
from typing import IO, Any, cast

from nibabel.nifti1 import Nifti1Image, Nifti1PairHeader
from nibabel.nifti2 import Nifti2Header, Nifti2Image, Nifti2PairHeader

from mipaffine._support.memory import require_memory
from mipaffine.formats.images import raw_stream
from mipaffine.formats.images.image import UNSCALED, Image
from mipaffine.formats.images.nifti import header as nifti_header
from mipaffine.formats.images.raw_regions import RawRegions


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
    with raw_stream.writing(path, threads) as file:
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
    with raw_stream.writing(header_path, threads) as file:
        file.write(_serialised(pair))
    with raw_stream.writing(voxel_path, threads) as file:
        _write_voxels(image, file)


def _serialised(header: Any) -> bytes:
    buffer = io.BytesIO()
    header.write_to(buffer)
    return buffer.getvalue().ljust(header.get_data_offset(), b"\0")


def _write_single(image: Image, file: IO[bytes]) -> None:
    file.write(_serialised(nifti_header.header_for(image)))
    _write_voxels(image, file)


def _write_voxels(image: Image, file: IO[bytes]) -> None:
    for volume in image.volumes():
        raw_stream.write_array(file, volume)
