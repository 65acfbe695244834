"""Write NIfTI (a volume at a time), and make nibabel objects."""

import errno
import io
import os
import re
from functools import cache
from pathlib import Path
from typing import IO

import numpy as np
from nibabel.nifti1 import Nifti1Extension, Nifti1Header, Nifti1Image, Nifti1PairHeader
from nibabel.nifti2 import Nifti2Header, Nifti2Image, Nifti2PairHeader

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Floats
from mipaffine.formats.images import NIFTI_PAIR, raw_stream
from mipaffine.formats.images.header_fields import VoxelKind, in_units
from mipaffine.formats.images.image import UNSCALED, Image
from mipaffine.formats.images.nifti.header import (
    INTENT_CODES,
    LENGTH_CODES,
    TIME_BITS,
    TIME_CODES,
    NiftiMetadata,
    kind_of,
    unit_of,
)
from mipaffine.formats.images.raw_stream import RawRegions

_ALIGNED_SPACE = 2
_LONGEST_NIFTI1_AXIS = 32767
_LAYOUT_FIELDS = {"sizeof_hdr", "magic", "eol_check", "vox_offset", "dim", "glmin", "glmax"}
_FORMS_AGREE = 1e-4  # of an axis's length; beyond it the qform has lost a shear
_QUATERNION_MARGIN = 2e-15  # moves no axis by more than 2e-7 of its length

_AFNI_CODE = 4
_AFNI_ATTRIBUTE = re.compile(rb"<AFNI_atr\b[^>]*?atr_name\s*=\s*[\"'](\w+)[\"'][^>]*>[^<]*</AFNI_atr>\s*")
_AFNI_OF_THE_DATASET = re.compile(rb"HISTORY_NOTE|NOTES?_\w+|VALUE_LABEL_DTABLE|ATLAS_LABEL_TABLE")
_AFNI_OF_EACH_VOLUME = re.compile(rb"BRICK_(LABS|KEYWORDS|STATSYM|STATAUX)")
_AFNI_NUMBERS = re.compile(rb"NIfTI_nums\s*=\s*[\"']([^\"']*)")
_AFNI_START = b'<?xml version=\'1.0\' ?>\n<AFNI_attributes NIfTI_nums="%s" ni_form="ni_group" >\n'


def to_object(image: Image) -> Nifti1Image:
    header = header_for(image)
    flavour: type[Nifti1Image] = Nifti2Image if isinstance(header, Nifti2Header) else Nifti1Image
    if image.scaling == UNSCALED:
        return flavour(image.stored(), _stated_affine(image), header)
    # nibabel applies a scaling only to voxels that it reads from a file.
    require_memory(image.total_bytes, f"{image.name}: the image", "Write it to a NIfTI file instead.")
    file = io.BytesIO()
    _write_single(image, file)
    return flavour.from_stream(file)


def write(image: Image, path: Path, threads: int) -> None:
    if path.name.lower().endswith(NIFTI_PAIR.endings):
        _write_pair(image, path, threads)
        return
    with raw_stream.writing(path, threads) as file:
        _write_single(image, file)


def create(image: Image, path: Path, block: tuple[int, ...]) -> RawRegions:
    """An uncompressed file of full length, whose voxels are yet to be written."""
    header = _serialised(header_for(image))
    with path.open("wb") as file:
        file.write(header)
        file.truncate(len(header) + image.total_bytes)
        _reserve(file, len(header), image.total_bytes)
    return RawRegions(path, len(header), image.grid.shape, image.dtype)


def _reserve(file: IO[bytes], start: int, length: int) -> None:
    """Scattered writes then take half the time. Many disks cannot do it, and say so in many ways."""
    if hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(file.fileno(), start, length)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise


def pair_of(path: Path) -> tuple[Path, Path]:
    """The .hdr and the .img that `path` is one of."""
    compression = path.suffix if path.suffix.lower() == ".gz" else ""
    plain = path.with_suffix("") if compression else path
    suffixes = (".HDR", ".IMG") if plain.suffix.isupper() else (".hdr", ".img")
    header, voxels = (plain.with_name(plain.stem + suffix + compression) for suffix in suffixes)
    return header, voxels


def _write_pair(image: Image, path: Path, threads: int) -> None:
    header = header_for(image)
    pair = _copy_of(header, Nifti2PairHeader if isinstance(header, Nifti2Header) else Nifti1PairHeader)
    pair["dim"] = header["dim"]
    header_path, voxel_path = pair_of(path)
    with raw_stream.writing(header_path, threads) as file:
        file.write(_serialised(pair))
    with raw_stream.writing(voxel_path, threads) as file:
        _write_voxels(image, file)


def _serialised(header: Nifti1Header) -> bytes:
    buffer = io.BytesIO()
    header.write_to(buffer)
    return buffer.getvalue().ljust(header.get_data_offset(), b"\0")


def _write_single(image: Image, file: IO[bytes]) -> None:
    file.write(_serialised(header_for(image)))
    _write_voxels(image, file)


def _write_voxels(image: Image, file: IO[bytes]) -> None:
    for values in image.in_file_order():
        raw_stream.write_array(file, values)


def header_for(image: Image) -> Nifti1Header:
    """The complete single-file header of `image`: NIfTI-2 if it was, or if an axis is too long for NIfTI-1."""
    kept = NiftiMetadata.of(image)
    is_second = isinstance(kept.header, Nifti2Header) or max(image.shape) > _LONGEST_NIFTI1_AXIS
    flavour: type[Nifti1Header] = Nifti2Header if is_second else Nifti1Header
    header = flavour(_blank(flavour), check=False) if kept.header is None else _copy_of(kept.header, flavour)
    for name, value in kept.changes.items():
        header[name] = value

    steps = header["pixdim"].copy()
    header.set_data_shape(image.shape)
    header["pixdim"] = steps
    header.set_data_dtype(image.dtype)
    header.set_slope_inter(*image.scaling)
    _set_meaning(header, image)
    _update_afni_extension(header)

    _set_forms(header, _stated_affine(image), image.space or _ALIGNED_SPACE)
    return header


def _set_meaning(header: Nifti1Header, image: Image) -> None:
    """A code that still means the same is left, since several may: a t statistic is a value too."""
    units = int(header["xyzt_units"])
    if unit_of(header) is not image.unit:
        units = LENGTH_CODES[image.unit]
    header["xyzt_units"] = units & ~TIME_BITS | TIME_CODES[image.time.unit]
    header["pixdim"][4] = image.time.stated_step
    header["toffset"] = image.time.stated_start
    header["descrip"] = image.description
    if kind_of(int(header["intent_code"])) is not image.kind:
        parameters = (3,) if image.kind is VoxelKind.SYMMETRIC_MATRICES else ()  # the number of rows
        header.set_intent(INTENT_CODES[image.kind], parameters)


def _stated_affine(image: Image) -> Floats:
    return in_units(np.asarray(image.grid.affine), 1 / image.unit.millimetres)


def _set_forms(header: Nifti1Header, affine: Floats, space: int) -> None:
    header.set_sform(affine, space)
    header.set_qform(affine, space)
    if isinstance(header, Nifti2Header):  # nibabel refuses a half turn that its own rounding took just past 1
        for name in ("quatern_b", "quatern_c", "quatern_d"):
            header[name] *= 1 - _QUATERNION_MARGIN
    error = np.abs(header.get_qform() - affine)[:3, :3] / header["pixdim"][1:4]
    if error.max() > _FORMS_AGREE:
        header["qform_code"] = 0


def _copy_of(header: Nifti1Header, flavour: type[Nifti1Header]) -> Nifti1Header:
    """The same fields and extensions, in the machine's byte order."""
    copy = flavour(_blank(flavour), check=False)
    fields = _shared_fields(type(header), flavour)
    copy.structarr[fields] = header.structarr[fields]
    copy.extensions.extend(header.extensions)
    return copy


@cache
def _blank(flavour: type[Nifti1Header]) -> bytes:
    return bytes(flavour().binaryblock)


@cache
def _shared_fields(*flavours: type[Nifti1Header]) -> list[str]:
    return sorted(set.intersection(*(set(flavour().keys()) for flavour in flavours)) - _LAYOUT_FIELDS)


def _update_afni_extension(header: Nifti1Header) -> None:
    """AFNI's attributes override the header, so only those that a move leaves true are kept."""
    numbers = [str(number).encode() for number in (*header["dim"][1:6].tolist(), int(header["datatype"]))]
    for index, extension in enumerate(header.extensions):
        if extension.get_code() != _AFNI_CODE:
            continue
        content = bytes(extension.content)
        before = _AFNI_NUMBERS.search(content)
        same_volumes = before is not None and before[1].split(b",")[3:5] == numbers[3:5]
        kept = [
            found[0]
            for found in _AFNI_ATTRIBUTE.finditer(content)
            if _AFNI_OF_THE_DATASET.fullmatch(found[1]) or (same_volumes and _AFNI_OF_EACH_VOLUME.fullmatch(found[1]))
        ]
        parts = [_AFNI_START % b",".join(numbers), *kept, b"</AFNI_attributes>\n"]
        header.extensions[index] = Nifti1Extension(_AFNI_CODE, b"".join(parts))
