"""An MRtrix file as an image.

Its spatial axes are taken in the order and the direction in which they are stored, whatever the header calls them.
That is the grid of mrconvert's NIfTI copy, which a .bvec file, or a matrix of FLIRT's or MIPAV's, refers to.
"""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from mipaffine._support.types import Array, DType, Floats, Shape3
from mipaffine.errors import FormatError, warn
from mipaffine.formats.images import MRTRIX
from mipaffine.formats.images.header_fields import LARGEST_TIME, GradientTable, Timing, VoxelKind, as_description
from mipaffine.formats.images.image import UNSCALED, Image, Scaling, damaged, grid_of, split_volumes, usable_type
from mipaffine.formats.images.mrtrix.file import MrtrixFile, is_gzipped, numbers_in, open_mrtrix
from mipaffine.formats.images.mrtrix.metadata import COMMENTS, GRADIENTS, MrtrixMetadata, along_new_axes
from mipaffine.formats.images.raw_stream import RawRegions
from mipaffine.geometry.factors import homogeneous
from mipaffine.geometry.matrix_checks import MOST_EXTREME


def read(path: Path, header_only: bool) -> Image:
    name = str(path)
    file = open_mrtrix(path)
    if not header_only:
        file.check_length()
    spatial = [axis for axis in file.storage_order if axis < 3]
    to_header = _indices_in_the_header(file, spatial)
    with np.errstate(all="ignore"):
        affine = _affine_in_the_header(file) @ to_header
    grid = grid_of(name, tuple(file.sizes[axis] for axis in spatial), affine)
    _require_plausible(name, affine)
    extra_shape = file.sizes[3:]
    volume_count = math.prod(extra_shape)
    dtype = usable_type(name, file.stored)
    time = _timing(file)

    keys = along_new_axes(file.keys, to_header)
    keys.pop("mrtrix_version", None)  # of the program that wrote this one file
    table = keys.pop(GRADIENTS, None)
    regions = None
    if _is_volume_by_volume(file) and file.is_plain and not is_gzipped(path):
        regions = RawRegions(file.parts[0][0].absolute(), file.parts[0][1], grid.shape, file.stored)
    return Image(
        name,
        MRTRIX[0].name,
        grid,
        extra_shape,
        dtype,
        partial(_volumes, file, spatial, grid.shape, dtype),
        path=path,
        scaling=_scaling(file),
        kind=VoxelKind.LABELS if file.stored.kind == "b" else VoxelKind.VALUES,
        time=time,
        description=as_description(keys.get(COMMENTS, [""])[0]),
        source_metadata=MrtrixMetadata(keys, np.asarray(grid.affine), time, volume_count),
        gradients=partial(_gradient_table, table, name, volume_count) if table else None,
        regions=regions,
    )


def _require_plausible(name: str, affine: Floats) -> None:
    sizes = np.abs(affine[:3])
    if sizes.max() > MOST_EXTREME or sizes[:, :3].max(axis=0).min() < 1 / MOST_EXTREME:
        raise damaged(name, "its 'vox' or 'transform' holds numbers too large or too small for any image")


def _indices_in_the_header(file: MrtrixFile, spatial: list[int]) -> Floats:
    """From the indices of stored voxels."""
    pull = np.eye(4)
    pull[:, : len(spatial)] = 0
    for column, axis in enumerate(spatial):
        if file.is_backwards[axis]:
            pull[axis, column] = -1
            pull[axis, 3] = file.sizes[axis] - 1
        else:
            pull[axis, column] = 1
    return pull


def _affine_in_the_header(file: MrtrixFile) -> Floats:
    spacing = _spacing(file)
    numbers = file.numbers("transform")
    if not numbers:
        warn(
            f"{file.path}: the header has no 'transform', so the orientation and which side is left are unknown; "
            "assuming RAS about the image's centre, as MRtrix does. Add one to be sure."
        )
        last_voxel = np.array((*file.sizes, 1, 1)[:3]) - 1
        return homogeneous(np.diag(spacing), -spacing * last_voxel / 2)
    if len(numbers) not in (12, 16):
        raise damaged(file.path, f"its 'transform' has {len(numbers)} numbers, not three rows of four")
    rows = np.reshape(numbers[:12], (3, 4))
    return homogeneous(rows[:, :3] * spacing, rows[:, 3])


def _spacing(file: MrtrixFile) -> Floats:
    """As in MRtrix, an axis that the header leaves out gets the mean of the others."""
    count = min(len(file.sizes), 3)
    stated = file.numbers("vox")[:count]
    if len(stated) < count or not all(0 < size < math.inf for size in stated):
        raise FormatError(f"{file.path}: its 'vox' gives no size for an axis in space. Set it with `mrconvert -vox`.")
    return np.pad(stated, (0, 3 - count), mode="mean")


def _timing(file: MrtrixFile) -> Timing:
    if len(file.sizes) < 4:
        return Timing()
    step = [*file.numbers("vox"), math.nan][3]
    return Timing().at(step if 0 < step < LARGEST_TIME else 0)


def _scaling(file: MrtrixFile) -> Scaling:
    numbers = file.numbers("scaling")
    if not numbers:
        return UNSCALED
    if len(numbers) != 2 or not np.isfinite(numbers).all() or numbers[1] == 0:
        raise damaged(file.path, "its 'scaling' is not an offset and a multiplier")
    return Scaling(slope=numbers[1], intercept=numbers[0])


def _is_volume_by_volume(file: MrtrixFile) -> bool:
    """Whether whole volumes follow each other, first to last."""
    long_axes = [axis for axis in file.storage_order if file.sizes[axis] > 1]
    ranks = [max(axis, 2) for axis in long_axes]  # any order will do among the spatial axes
    return ranks == sorted(ranks) and not any(file.is_backwards[axis] for axis in long_axes if axis >= 3)


def _volumes(file: MrtrixFile, spatial: list[int], shape: Shape3, dtype: DType) -> Iterator[Array]:
    if _is_volume_by_volume(file):
        return (volume.astype(dtype, copy=False) for volume in file.arrays(shape))
    (whole,) = file.arrays(tuple(file.sizes[axis] for axis in file.storage_order))
    further = range(3, len(file.sizes))
    whole = whole.transpose([file.storage_order.index(axis) for axis in (*spatial, *further)])
    backwards = tuple(axis for axis in further if file.is_backwards[axis])
    return split_volumes(np.flip(whole, backwards), dtype)


def _gradient_table(lines: list[str], name: str, volume_count: int) -> GradientTable:
    """Its directions are in RAS."""
    rows = [numbers_in(line, name, GRADIENTS) for line in lines]
    if len(rows) == volume_count and all(len(row) == 4 for row in rows):
        table = np.array(rows)
        table[np.isnan(table[:, :3]).all(axis=1), :3] = 0  # a zero vector that was normalised
        if (np.abs(table) < np.finfo(np.float32).max).all():
            return GradientTable(table[:, :3], table[:, 3])
    raise FormatError(
        f"{name}: its {GRADIENTS!r} does not give four numbers for each of its {volume_count} volumes. "
        "Replace it with `mrconvert -grad`."
    )
