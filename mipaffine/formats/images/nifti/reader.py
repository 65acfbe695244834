"""Read NIfTI, other files that nibabel knows, and its objects. It parses the header; the voxels stream from here."""

import logging
import math
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from isal import igzip
from nibabel.analyze import AnalyzeHeader
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import ImageFileError
from nibabel.freesurfer.mghformat import MGHHeader
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.openers import ImageOpener
from nibabel.spatialimages import SpatialImage

from mipaffine._support.types import Array, DType, Shape3
from mipaffine.errors import FormatError, warn
from mipaffine.formats.images import NIFTI, raw_stream
from mipaffine.formats.images.image import UNSCALED, Image, Scaling, damaged, grid_of, usable_type, volumes_of
from mipaffine.formats.images.nifti import header as nifti_header
from mipaffine.formats.images.raw_regions import RawRegions
from mipaffine.formats.images.raw_stream import GZIP_SUFFIXES

_OTHER_COMPRESSED_SUFFIXES = (".bz2", ".zst")
_CHECKED = ("Minc1", "Minc2")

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
    if loaded is None and path.name.lower().endswith(tuple(ending for row in NIFTI for ending in row.endings)):
        raise FormatError(f"{path}: not an image, or cut off within its header. Give a whole NIfTI file.")
    if not isinstance(loaded, SpatialImage):
        kind = f"a {type(loaded).__name__.removesuffix('Image')} file, which has no grid of voxels" if loaded else None
        raise FormatError(
            f"{path}: {kind or 'not an image in a supported format'}. Give NIfTI, MGZ, NRRD, MetaImage, MINC, "
            "MIPAV XML, Zarr, PNG, TIFF or DICOM."
        )
    image = from_object(loaded, header_only, str(path))
    if not header_only and not (image.extra_shape == () and "Analyze" in image.format):  # there nibabel applies it
        _report_spm_file(path)
    return image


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
            if path.suffix.lower() not in GZIP_SUFFIXES + _OTHER_COMPRESSED_SUFFIXES:
                regions = RawRegions(path, int(data.offset), grid.shape, data.dtype)
        else:
            volumes = partial(_from_proxy, data, dtype)
    else:
        array = np.asarray(data)
        slope, intercept = header.get_slope_inter()
        dtype, scaling = usable_type(name, array.dtype), Scaling(slope or 1.0, intercept or 0.0)
        volumes = partial(volumes_of, array, dtype)
    result = Image(
        name, format_name, grid, frames, dtype, header, volumes, UNSCALED if dtype.names else scaling, regions
    )
    # NIfTI adds the intercept to both parts, and nibabel to the real one only: no output may depend on it.
    return result.unscaled() if dtype.kind == "c" and scaling.intercept else result


def from_array(array: Array) -> Image:
    """With voxels of 1 mm, and the first at the origin."""
    name = "the array"
    grid, dtype = grid_of(name, array.shape, np.eye(4)), usable_type(name, array.dtype)
    volumes = partial(volumes_of, np.asarray(array), dtype)
    return Image(name, "NIfTI-1", grid, array.shape[3:], dtype, nifti_header.scanner_header(), volumes)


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
    format_name = type(image).__name__.removesuffix("Image")
    if isinstance(image.header, AnalyzeHeader):
        warn(f"{name}: an Analyze header does not say which side is left. Convert the image to NIfTI to be sure.")
    elif format_name not in _CHECKED or len(image.shape) > 3:
        warn(
            f"{name}: nibabel reads this {format_name} file, but mipaffine has not checked that format's positions, "
            "units and values. Compare the result with that of the format's own converter."
        )
    return header, format_name


def _check_length(name: str, proxy: Any) -> None:
    path, claimed = Path(proxy.file_like), proxy.offset + math.prod(map(int, proxy.shape)) * proxy.dtype.itemsize
    if path.suffix.lower() not in _OTHER_COMPRESSED_SUFFIXES:
        raw_stream.check_length(name, path, claimed, gzipped=path.suffix.lower() in GZIP_SUFFIXES)


def _report_spm_file(path: Path) -> None:
    """SPM keeps the affines of a realigned series in NAME.mat. FSL and ANTs give that name to other things."""
    beside = path.with_suffix(".mat")
    if path.suffix.lower() not in (".nii", ".img", ".hdr") or not os.path.isfile(beside):  # noqa: PTH113
        return
    from scipy.io import whosmat

    try:
        shapes = {variable: shape for variable, shape, _ in whosmat(str(beside))}
    except Exception:  # not MATLAB's
        return
    if shapes.get("mat", shapes.get("M", ()))[:2] == (4, 4):
        warn(
            f"{path}: {beside} holds SPM's own affines for its volumes, which are not applied. To apply a "
            "realignment, give its parameters with -t spm:rp_NAME.txt."
        )


def _from_proxy(proxy: Any, dtype: DType) -> Iterator[Array]:
    return volumes_of(proxy.get_unscaled(), dtype)


def _stream(name: str, proxy: Any, shape: Shape3, count: int, dtype: DType) -> Iterator[Array]:
    path = Path(proxy.file_like)
    opener: Any = igzip.open if path.suffix.lower() in GZIP_SUFFIXES else ImageOpener
    with raw_stream.reading(name, path), opener(path, "rb") as file:
        file.seek(proxy.offset)
        for index in range(count):
            volume = raw_stream.read_array(name, file, shape, proxy.dtype)
            if index == count - 1:
                raw_stream.verify_checksum(file)
            yield volume.astype(dtype, copy=False)
            del volume  # before the next is read
