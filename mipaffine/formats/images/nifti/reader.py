"""Read NIfTI, other files that nibabel knows, and its objects. It parses the header; the voxels stream from here."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np
from isal import igzip
from nibabel.analyze import AnalyzeHeader
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import FileBasedImage, ImageFileError
from nibabel.freesurfer.mghformat import MGHHeader
from nibabel.minc1 import Minc1Image
from nibabel.minc2 import Minc2Image
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header, Nifti2Image
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError, SpatialHeader, SpatialImage

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array, DType, Shape3
from mipaffine.errors import FormatError, option, warn
from mipaffine.formats.format import by_ending
from mipaffine.formats.images import NIFTI, head_start, modules, raw_stream
from mipaffine.formats.images.header_fields import Timing, in_units
from mipaffine.formats.images.image import (
    UNSCALED,
    Image,
    Scaling,
    Volumes,
    damaged,
    grid_of,
    split_volumes,
    usable_type,
)
from mipaffine.formats.images.nifti.header import QUATERNION_ROUND_OFF, opened_as, qform_of, unit_of, with_header
from mipaffine.formats.images.raw_stream import GZIP_SUFFIXES, RawRegions
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.mipav_frame import MipavReading

_OTHER_COMPRESSED_SUFFIXES = (".bz2", ".zst")
_CHECKED = (Minc1Image, Minc2Image)
_FORMS_AGREE = 1e-3  # of the grid's diagonal; a float32 quaternion near a half turn is no better


class _RoundedNifti2Header(Nifti2Header):
    quaternion_threshold = QUATERNION_ROUND_OFF


class _RoundedNifti2Image(Nifti2Image):
    header_class = _RoundedNifti2Header


def read(path: Path, header_only: bool) -> Image:
    loaded = load(path)
    image = from_object(loaded, header_only, path)
    is_analyze = isinstance(loaded.header, AnalyzeHeader) and not isinstance(loaded.header, Nifti1Header)
    nibabel_applies_spm_file = is_analyze and not image.extra_shape
    if not header_only and not nibabel_applies_spm_file:
        _report_spm_file(path)
    return image


def load(path: Path) -> SpatialImage:
    try:
        with np.errstate(all="ignore"):
            loaded = _by_nibabel(path)
    except ImageFileError:
        loaded = None
    except FileNotFoundError as error:
        raise damaged(path, f"its companion file is missing ({error})") from error
    except Exception as error:  # nibabel has no error type of its own for a malformed header
        raise damaged(path, error) from error
    if isinstance(loaded, SpatialImage):
        return loaded
    if loaded is not None:
        what = f"a {_format_name(loaded)} file, which has no grid of voxels"
    elif by_ending(NIFTI, path):
        raise FormatError(f"{path}: not an image, or cut off within its header. Give an intact NIfTI file.")
    else:
        what = "not an image in a supported format"
    raise FormatError(
        f"{path}: {what}. Give NIfTI, MGZ, NRRD, MetaImage, MINC, MRtrix, MIPAV XML, Zarr, PNG, TIFF or DICOM."
    )


def _by_nibabel(path: Path) -> FileBasedImage:
    """It refuses a NIfTI-2 file whose only form is a half turn that was rounded up: see `qform_of`."""
    try:
        return nibabel.load(path)
    except ValueError:
        is_second, _ = Nifti2Image.path_maybe_image(path)
        if not is_second:
            raise
    return _RoundedNifti2Image.from_filename(path)


def from_object(source: Any, header_only: bool, path: Path | None = None) -> Image:
    """`source` is any of nibabel's images that has a grid."""
    file_name = path or source.get_filename()
    name = str(file_name or "the nibabel image")
    header = source.header
    is_nifti = isinstance(header, Nifti1Header)
    if not is_nifti:
        _report_other_format(source, name)
    affine = header.get_best_affine() if source.affine is None else source.affine
    with np.errstate(invalid="ignore"):
        grid = grid_of(name, source.shape, in_units(affine, unit_of(header).millimetres if is_nifti else 1.0))
    if is_nifti:
        _check_orientation(name, header, grid)

    voxels = _voxels(source, name, grid.shape, header_only)
    image = Image(
        name,
        _format_name(source),
        grid,
        tuple(map(int, source.shape[3:])),
        voxels.dtype,
        voxels.volumes,
        path=Path(file_name) if file_name else None,
        scaling=UNSCALED if voxels.dtype.names else voxels.scaling,
        regions=voxels.regions,
    )
    image = with_header(image, header) if is_nifti else _with_other_header(image, header)
    # NIfTI adds the intercept to both parts, and nibabel to the real one only: no output may depend on it.
    return image.unscaled() if image.dtype.kind == "c" and image.scaling.intercept else image


def from_array(array: Array) -> Image:
    """With voxels of 1 mm, and the first at the origin."""
    name = "the array"
    grid = grid_of(name, array.shape, np.eye(4))
    dtype = usable_type(name, array.dtype)
    volumes = partial(split_volumes, np.asarray(array), dtype)
    return Image(name, "NIfTI-1", grid, array.shape[3:], dtype, volumes, mipav=MipavReading("nifti"))


class _Voxels(NamedTuple):
    dtype: DType
    scaling: Scaling
    volumes: Volumes
    regions: RawRegions | None = None


def _voxels(source: Any, name: str, shape: Shape3, header_only: bool) -> _Voxels:
    data = source.dataobj
    if type(data) is not ArrayProxy:
        array = _whole_array(data, name)
        dtype = usable_type(name, array.dtype)
        slope, intercept = source.header.get_slope_inter() if isinstance(source.header, Nifti1Header) else UNSCALED
        return _Voxels(dtype, Scaling(slope or 1.0, intercept or 0.0), partial(split_volumes, array, dtype))
    dtype = usable_type(name, data.dtype)
    scaling = Scaling(float(data.slope), float(data.inter))
    if not isinstance(data.file_like, str | os.PathLike) or data.order != "F":
        return _Voxels(dtype, scaling, partial(_from_proxy, data, dtype))
    if not header_only:
        _check_length(name, data)
    volumes = partial(_stream, name, data, shape, math.prod(map(int, source.shape[3:])), dtype)
    path = Path(data.file_like).absolute()
    if path.suffix.lower() in GZIP_SUFFIXES + _OTHER_COMPRESSED_SUFFIXES:
        return _Voxels(dtype, scaling, volumes)
    return _Voxels(dtype, scaling, volumes, RawRegions(path, int(data.offset), shape, data.dtype))


def _whole_array(data: Any, name: str) -> Array:
    """For a proxy that scales each volume in its own way, as AFNI's does, and for an array in memory."""
    if not nibabel.is_proxy(data):
        return np.asarray(data)
    require_memory(8 * math.prod(map(int, data.shape)), f"{name}: the image", "Convert it to NIfTI.")
    try:
        with np.errstate(all="ignore"):
            return np.asarray(data)
    except MemoryError:
        raise
    except FileNotFoundError as error:
        raise damaged(name, f"its companion file is missing ({error})") from error
    except Exception as error:  # nibabel has no error type of its own for voxels that are cut off
        raise damaged(name, error) from error


def _format_name(source: object) -> str:
    if isinstance(source, SpatialImage) and isinstance(source.header, Nifti1Header):
        return "NIfTI-2" if isinstance(source.header, Nifti2Header) else "NIfTI-1"
    return type(source).__name__.removesuffix("Image")


def _check_orientation(name: str, header: Nifti1Header, grid: Grid) -> None:
    """Warn if the header states no orientation, or two that differ."""
    if not header["sform_code"] and not header["qform_code"]:
        warn(
            f"{name}: the header states no orientation, so left and right are unknown; "
            f"assuming {grid.axis_codes} about the image's centre. Set its sform to be sure."
        )
    elif header["sform_code"] and header["qform_code"]:
        try:
            qform = TransMatrix(in_units(qform_of(header), unit_of(header).millimetres))
            gap = float(np.linalg.norm(Grid(grid.shape, qform).corners() - grid.corners(), axis=1).max())
        except (ValueError, HeaderDataError):
            gap = np.inf
        if gap > _FORMS_AGREE * np.linalg.norm(grid.spacing * grid.shape):
            warn(f"{name}: the qform and the sform disagree by up to {gap:.3g} mm; using the sform.")


def _report_other_format(source: SpatialImage, name: str) -> None:
    is_checked = isinstance(source.header, MGHHeader) or (isinstance(source, _CHECKED) and len(source.shape) <= 3)
    if isinstance(source.header, AnalyzeHeader):
        warn(f"{name}: an Analyze header does not say which side is left. Convert the image to NIfTI to be sure.")
    elif not is_checked:
        warn(
            f"{name}: nibabel reads this {_format_name(source)} file, but mipaffine has not checked that format's "
            "positions, units and values. Compare the result with that of the format's own converter."
        )


def _with_other_header(image: Image, header: SpatialHeader) -> Image:
    if isinstance(header, MGHHeader):
        return replace(image, time=Timing().at(header["tr"] / 1000), source_metadata=modules.mgh.MghMetadata())
    time = Timing(unit="unknown")
    if image.extra_shape:
        time = time.at(header.get_zooms()[3])
    return replace(image, time=time, mipav=MipavReading(opened_as(image.path) or "unknown"))


def _check_length(name: str, proxy: ArrayProxy) -> None:
    path = Path(proxy.file_like)
    claimed = proxy.offset + math.prod(map(int, proxy.shape)) * proxy.dtype.itemsize
    if path.suffix.lower() not in _OTHER_COMPRESSED_SUFFIXES:
        raw_stream.check_length(name, path, claimed, gzipped=path.suffix.lower() in GZIP_SUFFIXES)


def _report_spm_file(path: Path) -> None:
    """SPM keeps the affines of a realigned series in NAME.mat. FSL and ANTs give that name to other things."""
    beside = path.with_suffix(".mat")
    if path.suffix.lower() not in (".nii", ".img", ".hdr") or not os.path.isfile(beside):  # noqa: PTH113
        return
    from scipy.io import whosmat

    try:
        variables = whosmat(str(beside))
    except Exception:  # not MATLAB's
        return
    shapes = {variable: shape for variable, shape, _ in variables}
    if shapes.get("mat", shapes.get("M", ()))[:2] == (4, 4):
        warn(
            f"{path}: {beside} holds SPM's own affines for its volumes, which are not applied. To apply a "
            f"realignment, give its parameters with {option('transform', 'spm:rp_NAME.txt')}."
        )


def _from_proxy(proxy: ArrayProxy, dtype: DType) -> Iterator[Array]:
    return split_volumes(proxy.get_unscaled(), dtype)


def _stream(name: str, proxy: ArrayProxy, shape: Shape3, count: int, dtype: DType) -> Iterator[Array]:
    path = Path(proxy.file_like)
    content = head_start.taken(path)
    if content is not None and len(content) >= proxy.offset + count * math.prod(shape) * proxy.dtype.itemsize:
        yield from split_volumes(np.ndarray((*shape, count), proxy.dtype, content, proxy.offset, order="F"), dtype)
        return
    opener: Any = igzip.open if path.suffix.lower() in GZIP_SUFFIXES else ImageOpener
    with raw_stream.reading(name, path), opener(path, "rb") as file:
        file.seek(proxy.offset)
        for index in range(count):
            volume = raw_stream.read_array(name, file, shape, proxy.dtype)
            if index == count - 1:
                raw_stream.verify_checksum(file)
            yield volume.astype(dtype, copy=False)
            del volume  # before the next is read
