"""NIfTI's header fields: units, the two affines, and what an output inherits."""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.spatialimages import HeaderDataError

from mipaffine._support.types import Array, Floats
from mipaffine.errors import warn
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.nifti import afni_extension
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix

_SPACE_BITS, _TIME_BITS = 0x07, 0x38
_MILLIMETRES = {1: 1000.0, 3: 0.001}
_SECONDS = {0: 1.0, 8: 1.0, 16: 1e-3, 24: 1e-6}
_ALIGNED = 2
_LONGEST_NIFTI1_AXIS = 32767
_LAYOUT_FIELDS = {"sizeof_hdr", "magic", "eol_check", "vox_offset", "dim", "glmin", "glmax"}
_SLICE_TIMING_FIELDS = ("dim_info", "slice_code", "slice_start", "slice_end", "slice_duration")
_FORM_FIELDS = [
    *("sform_code", "srow_x", "srow_y", "srow_z"),
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
]
# Of an axis's length. A float32 quaternion near a half turn is no better than this.
_FORMS_AGREE_ON_READING = 1e-3
_FORMS_AGREE_ON_WRITING = 1e-4


def millimetres_per_unit(header: Nifti1Header) -> float:
    return _MILLIMETRES.get(int(header["xyzt_units"]) & _SPACE_BITS, 1.0)


def seconds_per_unit(header: Nifti1Header) -> float | None:
    """None if the fourth axis is not time, as in spectra. An unknown unit counts as seconds."""
    return _SECONDS.get(int(header["xyzt_units"]) & _TIME_BITS)


def in_units(affine: object, factor: float) -> Floats:
    return np.diag([factor, factor, factor, 1.0]) @ np.asarray(affine, dtype=np.float64)


def check_orientation(name: str, header: Nifti1Header, grid: Grid) -> None:
    """Warn if the header states no orientation, or two that differ."""
    if not header["sform_code"] and not header["qform_code"]:
        warn(
            f"{name}: the header states no orientation, so left and right are unknown; "
            f"assuming {grid.axis_codes} about the image's centre. Set its sform to be sure."
        )
    elif header["sform_code"] and header["qform_code"]:
        try:
            qform = TransMatrix(in_units(header.get_qform(), millimetres_per_unit(header)))
            gap = float(np.linalg.norm(Grid(grid.shape, qform).corners() - grid.corners(), axis=1).max())
        except (ValueError, HeaderDataError):
            gap = np.inf
        if gap > _FORMS_AGREE_ON_READING * np.linalg.norm(grid.spacing * grid.shape):
            warn(f"{name}: the qform and the sform disagree by up to {gap:.3g} mm; using the sform.")


def copy_of(header: Nifti1Header, kind: type[Nifti1Header] | None = None) -> Nifti1Header:
    """The same fields and extensions, in the machine's byte order and optionally another NIfTI flavour."""
    kind = kind or type(header)
    copy, fields = kind(_blank(kind), check=False), _shared_fields(type(header), kind)
    copy.structarr[fields] = header.structarr[fields]
    copy.extensions.extend(header.extensions)
    return copy


@cache
def _blank(kind: type[Nifti1Header]) -> bytes:
    return bytes(kind().binaryblock)


@cache
def _shared_fields(*kinds: type[Nifti1Header]) -> list[str]:
    return sorted(set.intersection(*(set(kind().keys()) for kind in kinds)) - _LAYOUT_FIELDS)


def resampled_header(header: Nifti1Header, reference: Nifti1Header | None) -> Nifti1Header:
    """What stays true of new voxels. On a reference's grid they are in its space and its spatial unit."""
    result = copy_of(header)
    for field in _SLICE_TIMING_FIELDS:
        result[field] = 0
    if reference is not None:
        result["sform_code"], result["qform_code"] = reference["sform_code"], reference["qform_code"]
        if millimetres_per_unit(reference) != millimetres_per_unit(header):
            space_unit = reference["xyzt_units"] & _SPACE_BITS or 2
            result["xyzt_units"] = header["xyzt_units"] & _TIME_BITS | space_unit
    return result


def follow_axes(header: Nifti1Header, before: Nifti1Header, pull: Floats, shape: tuple[int, ...]) -> None:
    """Give `header` the encoding directions and slice timing of `before`, for voxels that are only reordered.

    `pull` takes the new indices to the old ones, and `shape` is the old one.
    """
    new_axes = np.abs(pull[:3, :3]).argmax(axis=1).tolist()
    for field in _SLICE_TIMING_FIELDS:
        header[field] = before[field]
    old: Any = before.get_dim_info()
    header.set_dim_info(*(None if axis is None else new_axes[axis] for axis in old))
    if old[2] is not None and pull[old[2], new_axes[old[2]]] < 0 and 0 < (code := int(before["slice_code"])) <= 6:
        last = shape[old[2]] - 1
        header["slice_code"] = code + 1 if code % 2 else code - 1  # each order is followed by its reverse
        header["slice_start"], header["slice_end"] = last - (before["slice_end"] or last), last - before["slice_start"]


def label_header(header: Nifti1Header) -> Nifti1Header:
    """For a label image in the same space."""
    result = type(header)()
    for field in ("sform_code", "qform_code", "xyzt_units"):
        result[field] = header[field]
    result.set_intent("label")
    return result


def header_for(image: Image) -> Nifti1Header:
    """The complete single-file header of `image`: NIfTI-2 if it was, or if an axis is too long for NIfTI-1."""
    second = isinstance(image.header, Nifti2Header) or max(image.shape) > _LONGEST_NIFTI1_AXIS
    header: Any = copy_of(image.header, Nifti2Header if second else Nifti1Header)
    steps = header["pixdim"].copy()
    header.set_data_shape(image.shape)
    header["pixdim"] = steps
    header.set_data_dtype(image.dtype)
    header.set_slope_inter(*image.scaling)
    afni_extension.bring_up_to_date(header)

    affine = in_units(image.grid.affine, 1 / millimetres_per_unit(header))
    code = int(header["sform_code"] or header["qform_code"] or _ALIGNED)
    forms = _forms(second, affine.tobytes(), code)
    header.structarr[_FORM_FIELDS], header["pixdim"][:4] = forms[_FORM_FIELDS], forms["pixdim"][:4]
    return header  # type: ignore[no-any-return]


@lru_cache(maxsize=16)  # a cohort goes onto one grid, and a quaternion costs more than a small image's voxels
def _forms(second: bool, affine_bytes: bytes, code: int) -> Array:
    header: Any = Nifti2Header() if second else Nifti1Header()
    affine = np.frombuffer(affine_bytes).reshape(4, 4)
    header.set_sform(affine, code)
    header.set_qform(affine, code)
    error = np.abs(header.get_qform() - affine)[:3, :3] / header["pixdim"][1:4]
    if error.max() > _FORMS_AGREE_ON_WRITING:  # a qform cannot hold a shear
        header["qform_code"] = 0
    return np.asarray(header.structarr)


def scanner_header() -> Any:
    header: Any = Nifti1Header()
    header["sform_code"] = 1
    header.set_xyzt_units("mm", "sec")
    return header
