"""An NRRD file as an image: its space and units, and which of its axes are not in space."""

import math
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mipaffine._support.types import Array, DType, Floats, Shape3
from mipaffine.errors import FormatError, warn
from mipaffine.formats.images import NRRD
from mipaffine.formats.images.header_fields import (
    DESCRIPTION_KEY,
    LARGEST_TIME,
    MILLIMETRES,
    SECONDS,
    LengthUnit,
    Timing,
    VoxelKind,
    as_description,
    factor_of,
    kept_keys,
    known_factor,
)
from mipaffine.formats.images.image import RGB, RGBA, Image, damaged, grid_of, split_volumes
from mipaffine.formats.images.nrrd.file import NrrdFile, open_nrrd
from mipaffine.formats.images.nrrd.gradients import has_table, table_in, without_table
from mipaffine.formats.images.nrrd.metadata import LPS, RAS, SIGNS, NrrdMetadata, is_segmentation

_ABBREVIATIONS = {"".join(word[0] for word in space.split("-")): space for space in SIGNS}
_UNORIENTED = ("scanner-xyz", "3d-right-handed", "3d-left-handed")
_UNSAID = ("", "???", "none")
_NO_LENGTH = (*_UNSAID, "pixel", "pixels", "voxel", "voxels")  # Fiji writes `pixel` for an uncalibrated image
_EARLY_EXTENT = "Segmentation_Extent"
_IN_SPACE = ("domain", "space", *_UNSAID)
_IN_A_SERIES = ("list", "time", "stub", "scalar", *_IN_SPACE)


class _Axes(NamedTuple):
    """The file's axes, by what they run along."""

    spatial: list[int]
    series: list[int]
    components: list[int]


def read(path: Path, header_only: bool) -> Image:
    file = open_nrrd(path)
    fields = file.fields
    kinds = [kind.lower() for kind in fields.get("kinds", [""] * len(file.sizes))]
    axes = _sorted_axes(file, kinds)
    space = _space(file)
    affine, unit, millimetres = _affine(file, axes.spatial, space or LPS)
    time = _timing(file, axes.series[0]) if axes.series else Timing()

    dtype = file.stored.newbyteorder("=")
    extra_shape = tuple(file.sizes[axis] for axis in axes.series)
    kind = VoxelKind.VALUES
    for axis in axes.components:
        packed = _packed_type(dtype, file.sizes[axis], kinds[axis], file)
        if packed is None:
            extra_shape = (*(extra_shape or (1,)), file.sizes[axis])
            kind = VoxelKind.CHANNELS
        else:
            dtype = packed
    if not header_only:
        file.check_length()
        _report_quantised(file)
    lengths = tuple(file.sizes[axis] for axis in axes.spatial)
    grid = grid_of(str(path), (*lengths, 1, 1)[:3] if extra_shape else lengths, affine)

    others = axes.components or axes.series
    metadata = NrrdMetadata(
        space=space or LPS,
        unit=unit,
        millimetres=millimetres,
        kind=fields["kinds"][others[0]] if others and "kinds" in fields else None,
        list_comes_first=bool(axes.series) and axes.series[0] < axes.spatial[0],
        measurement_frame=_measurement_frame(file),
        pairs=_kept_pairs(file),
        sample_units=fields.get("sample units"),
        is_oriented=space is not None,
    )
    gradients = None
    if has_table(metadata):
        gradients = partial(table_in, metadata, str(path), math.prod(extra_shape))
        metadata = without_table(metadata)
    return Image(
        str(path),
        NRRD.name,
        grid,
        extra_shape,
        dtype,
        partial(_volumes, file, axes, grid.shape, extra_shape, dtype),
        path=path,
        kind=VoxelKind.LABELS if is_segmentation(file.pairs, path) else kind,
        time=time,
        unit=LengthUnit.suiting(millimetres),
        description=as_description(file.pairs.get(DESCRIPTION_KEY) or fields.get("content", "")),
        source_metadata=metadata,
        gradients=gradients,
    )


def _kept_pairs(file: NrrdFile) -> dict[str, str]:
    """Without those that went into the grid and the timing."""
    pairs = kept_keys(file.pairs)
    return {key: value for key, value in pairs.items() if not key.startswith("axis ") and key != _EARLY_EXTENT}


def _sorted_axes(file: NrrdFile, kinds: list[str]) -> _Axes:
    spatial = _spatial_axes(file, kinds)
    # A diffusion series often calls its list of volumes a `vector`.
    is_diffusion = "DWMRI_b-value" in file.pairs and file.pairs.get("modality", "DWMRI").strip() == "DWMRI"
    others = [axis for axis in range(len(file.sizes)) if axis not in spatial]
    components = [axis for axis in others if kinds[axis] not in _IN_A_SERIES and not is_diffusion]
    series = [axis for axis in others if axis not in components]
    if len(components) > 1 or len(series) > (1 if components else 4):
        raise FormatError(f"{file.path}: axes of the kinds {' '.join(kinds)[:200]} are not supported. Split the image.")
    return _Axes(spatial, series, components)


def _report_quantised(file: NrrdFile) -> None:
    least = file.fields.get("old min", np.nan)
    if np.isfinite(least) and file.stored.kind in "iu":
        old = f"{least:g} to {file.fields.get('old max', np.nan):g}"
        warn(f"{file.path}: by its 'old min' and 'old max' these integers stand for {old}. They are read as they are.")


def _volumes(file: NrrdFile, axes: _Axes, shape: Shape3, extra_shape: tuple[int, ...], dtype: DType) -> Iterator[Array]:
    order = [*axes.spatial, *axes.series, *axes.components]
    is_packed = dtype.itemsize != file.stored.itemsize
    if order == sorted(order) and not is_packed:
        return (volume.astype(dtype, copy=False) for volume in file.arrays(shape))
    (whole,) = file.arrays(file.sizes)
    if is_packed:
        inside_out = whole.transpose([*axes.components, *axes.spatial, *axes.series])
        whole = np.asfortranarray(inside_out, file.stored.newbyteorder("=")).T.view(dtype).T[0]
    else:
        whole = whole.transpose(order)
    return split_volumes(whole.reshape((*shape, *extra_shape), order="F"), dtype)


def _directions(file: NrrdFile) -> Floats | None:
    """A row for each axis; NaN for one with none."""
    rows = file.fields.get("space directions")
    if rows is None:
        return None
    rows = np.asarray(rows, np.float64).reshape(len(file.sizes), -1)
    if rows.shape[1] not in (1, 2, 3, 4):
        raise FormatError(f"{file.path}: 'space directions' of {rows.shape[1]} numbers are not supported. Use 2 to 4.")
    return np.pad(rows, ((0, 0), (0, 4 - rows.shape[1])))


def _spatial_axes(file: NrrdFile, kinds: list[str]) -> list[int]:
    directions = _directions(file)
    if directions is None:
        return [axis for axis, kind in enumerate(kinds) if kind in _IN_SPACE][:3] or [0]
    placed = [axis for axis, row in enumerate(directions) if not np.isnan(row).any()]
    spatial = [axis for axis in placed if not directions[axis, 3]]
    if not 0 < len(spatial) <= 3 or any(directions[axis, :3].any() for axis in placed if axis not in spatial):
        raise FormatError(
            f"{file.path}: its 'space directions' mix space with time, or put {len(spatial)} axes in space. "
            "Save it with one to three axes in space alone."
        )
    return spatial


def _is_early_segmentation(file: NrrdFile) -> bool:
    """Early versions of 3D Slicer wrote RAS numbers in four dimensions of no named space."""
    return file.fields.get("space dimension") == 4 and "space" not in file.fields and _EARLY_EXTENT in file.pairs


def _first_index(file: NrrdFile) -> Floats:
    """Of an early segmentation's first stored voxel. Its origin is that of the index 0."""
    words = file.pairs[_EARLY_EXTENT].split()
    if len(words) != 6 or not all(re.fullmatch(r"-?[0-9]{1,10}", word) for word in words):
        raise damaged(file.path, f"its {_EARLY_EXTENT!r} is not six indices")
    return np.array(words[::2], np.float64)


def _space(file: NrrdFile) -> str | None:
    if _is_early_segmentation(file):
        return RAS
    written = file.fields.get("space", "").lower().replace(" ", "-").replace("_", "-")
    word = written.removesuffix("-time")
    space = word if word in SIGNS else _ABBREVIATIONS.get(word) or _ABBREVIATIONS.get(word.removesuffix("t"))
    if written and space is None and word not in _UNORIENTED:
        raise FormatError(f"{file.path}: the space {written[:40]!r} is unknown. Name RAS, LAS or LPS.")
    is_from_itk = file.fields.get("space dimension") in (2, 4)  # which names no space for these, and means LPS
    if "space directions" not in file.fields or (space is None and not is_from_itk):
        warn(
            f"{file.path}: the header gives no anatomical 'space' with 'space directions', so the orientation and "
            f"which side is left are unknown; assuming {space or LPS}. Add them to be sure."
        )
    return space


def _affine(file: NrrdFile, spatial: list[int], space: str) -> tuple[Floats, str | None, float]:
    """To RAS mm, with the file's first unit of length and that unit in mm."""
    fields = file.fields
    affine = np.diag([0.0, 0, 0, 1])
    directions = _directions(file)
    if directions is not None:
        affine[:3, : len(spatial)] = directions[spatial, :3].T
        names = fields.get("space units", [])
    else:
        names = [fields["units"][axis] for axis in spatial] if "units" in fields else []
        for column, axis in enumerate(spatial):
            affine[column, column], affine[column, 3] = _step_and_start(file, axis)
    origin = np.asarray(fields.get("space origin", [np.nan]), np.float64)[:3]
    if np.isfinite(origin).all():
        affine[: len(origin), 3] = origin
    if len(spatial) == 1:
        affine[:3, 1] = np.linalg.svd(np.nan_to_num(affine[None, :3, 0]))[2][1]
    names = [*("" if name.lower() in _NO_LENGTH else name for name in names[:3]), *[""] * 3][:3]
    factors = [factor_of(name or names[0], MILLIMETRES, f"{file.path}: by 'space units', an axis") for name in names]
    with np.errstate(all="ignore"):
        if _is_early_segmentation(file):
            affine[:3, 3] += affine[:3, :3] @ _first_index(file)
        affine[:3] *= np.multiply(SIGNS[space], factors)[:, None]
    return affine, names[0] or None, factors[0]


def _step_and_start(file: NrrdFile, axis: int) -> tuple[float, float]:
    """From the older fields. The ends of a cell-centred axis are its outer faces."""
    step, low, high = (
        float(file.fields[f][axis]) if f in file.fields else np.nan for f in ("spacings", "axis mins", "axis maxs")
    )
    is_cell = "centerings" not in file.fields or file.fields["centerings"][axis].lower() != "node"
    if np.isnan(step):
        step = (high - low) / max(file.sizes[axis] - (not is_cell), 1)
    step = 1.0 if np.isnan(step) else step
    return step, 0.0 if np.isnan(low) else low + is_cell * step / 2


def _timing(file: NrrdFile, axis: int) -> Timing:
    fields = file.fields
    directions = _directions(file)
    step, start = _step_and_start(file, axis)
    unit = fields["units"][axis] if "units" in fields else ""
    if directions is not None and not np.isnan(directions[axis]).any():
        step = directions[axis, 3]
        start = np.nan_to_num([*fields.get("space origin", ()), 0, 0, 0, 0][3])
        unit = [*fields.get("space units", ()), "", "", "", ""][3]
    elif file.pairs.get(f"axis {axis} index type") == "numeric":  # a sequence of Slicer's
        try:
            moments = np.array(file.pairs.get(f"axis {axis} index values", "").split(), np.float64)
        except ValueError:
            raise damaged(file.path, f"its 'axis {axis} index values' are not numbers") from None
        if len(moments) > 1 and np.isfinite(moments).all():
            step = (moments[-1] - moments[0]) / (len(moments) - 1)
            start = moments[0]
            if np.ptp(np.diff(moments)) > 0.01 * abs(step):
                warn(f"{file.path}: its 'axis {axis} index values' are uneven, so the image has no time step.")
                step = 0
    seconds = known_factor(unit, SECONDS) or 0  # an axis of another quantity has no time step
    step, start = np.clip(np.nan_to_num([step, start]), -LARGEST_TIME, LARGEST_TIME).tolist()
    return Timing().at(step * seconds, start * seconds)


def _packed_type(dtype: DType, count: int, kind: str, file: NrrdFile) -> DType | None:
    """The type of whole colours or complex numbers. ITK writes colours as vectors of bytes."""
    if kind == "complex" and count == 2 and dtype.kind == "f":
        return np.dtype(f"c{2 * dtype.itemsize}")
    is_colour = kind in ("rgb-color", "rgba-color", "3-color", "4-color", "vector") and "modality" not in file.pairs
    return {3: RGB, 4: RGBA}.get(count) if is_colour and dtype == np.uint8 else None


def _measurement_frame(file: NrrdFile) -> Floats | None:
    frame = file.fields.get("measurement frame")
    if frame is None or np.shape(frame) == (2, 2):
        return None
    if (
        np.shape(frame) not in ((3, 3), (4, 4))
        or not np.abs(frame).max() < 1e6
        or abs(np.linalg.det(frame[:3, :3])) < 1e-6
    ):
        raise damaged(file.path, "its 'measurement frame' is not three independent vectors")
    return np.asarray(frame, np.float64)[:3, :3].T
