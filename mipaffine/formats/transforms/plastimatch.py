"""plastimatch's B-splines: the reference's grid in LPS, then one coefficient a line, as displacements in LPS mm."""

import math
import re
from dataclasses import replace

import numpy as np

from mipaffine._support.types import Array, Floats
from mipaffine.errors import warn
from mipaffine.formats.text.decoder import Line, split_lines
from mipaffine.formats.transforms.content import PLASTIMATCH_SIGNATURE, FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.matrices import grid_from
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS
from mipaffine.geometry.factors import homogeneous
from mipaffine.geometry.grid import LONGEST_AXIS, Grid
from mipaffine.warps.fields import control_grid
from mipaffine.warps.steps import Step, WarpStep

_REQUIRED = ("img_origin", "img_spacing", "img_dim", "roi_offset", "roi_dim", "vox_per_rgn")
_DIRECTIONS = "direction_cosines"  # early files lack it
_EXTRA_KNOTS = 3  # one before the first region, and two after the last one's start


def recognises(source: FileContent) -> bool:
    return any(line.words.startswith(PLASTIMATCH_SIGNATURE) for line in source.head()[:1])


def read(source: FileContent, images: ImagePair) -> list[Step]:
    if not recognises(source):
        raise source.error(
            f"plastimatch's B-splines start with {PLASTIMATCH_SIGNATURE.upper()}, and this does not. Its other "
            "transforms are ITK's: give them as itk:."
        )
    keys = _keys(source)
    grid = _reference_grid(keys)
    first_voxel = _counts(keys["roi_offset"], least=0)
    voxels = _counts(keys["roi_dim"], least=1)
    per_region = _counts(keys["vox_per_rgn"], least=1)
    knots = [int(count) + _EXTRA_KNOTS for count in np.ceil(voxels / per_region)]
    values = _coefficients(source, max(line.number for line in keys.values()), (*knots, 3))
    if first_voxel.any():
        warn(
            f"{source.path}: its roi_offset moves the knots, and is applied; plastimatch 1.9's own `warp` passes over "
            "it. For that program's result, give the field from `plastimatch warp --output-vf`."
        )

    to_knots = homogeneous(np.diag(1 / per_region), 1 - first_voxel / per_region)
    field = control_grid(values, to_knots @ np.asarray(grid.affine.inv()), "unmoved", gain=RAS_TO_LPS)
    # It ends at the faces of its region of interest. The first voxel's centre is on the last knot that ITK would use.
    field = replace(field, low=1 - 0.5 / per_region, high=1 + (voxels - 0.5) / per_region)
    return [WarpStep.of(field, grid)]


def _keys(source: FileContent) -> dict[str, Line]:
    """Each with its values as its text."""
    keys = {}
    for line in source.head()[1:]:
        key, equals, values = line.text.partition("=")
        if not equals:
            break
        key = re.sub(r'[\s,;"]', "", key).lower()
        if key in keys or key not in (*_REQUIRED, _DIRECTIONS):
            raise line.error(f"{key[:40]!r} is repeated, or is no key of plastimatch's B-splines. Export it again.")
        keys[key] = replace(line, text=values)
    for key in _REQUIRED:
        if key not in keys:
            raise source.error(f"there is no {key}; the file may be cut off. Export it again.")
    return keys


def _reference_grid(keys: dict[str, Line]) -> Grid:
    axes = np.reshape(keys[_DIRECTIONS].numbers(9), (3, 3)) if _DIRECTIONS in keys else np.eye(3)
    with np.errstate(all="ignore"):
        in_lps = homogeneous(axes * keys["img_spacing"].numbers(3), keys["img_origin"].numbers(3))
        affine = np.asarray(RAS_TO_LPS) @ in_lps
    return grid_from(keys["img_dim"].numbers(3), affine, keys["img_dim"])


def _counts(line: Line, least: int) -> Floats:
    numbers = line.numbers(3)
    if not all(number.is_integer() and least <= number <= LONGEST_AXIS for number in numbers):
        raise line.error(f"{line.text.strip()[:60]!r} are not counts of voxels. Correct the line.")
    return np.array(numbers)


def _coefficients(source: FileContent, header_lines: int, shape: tuple[int, ...]) -> Array:
    """All the x come first, with the first axis fastest."""
    body = "".join(source.text.split("\n", header_lines)[header_lines:])
    try:
        numbers = list(map(float, body.split()))
    except ValueError:  # the slower way takes any notation, and names the line
        lines = split_lines("\n" * header_lines + body, source.path, "#")
        numbers = [line.numbers(1)[0] for line in lines]
    if len(numbers) != math.prod(shape):
        raise source.error(
            f"it has {len(numbers):,} coefficients, and its roi_dim and vox_per_rgn need {math.prod(shape):,}; "
            "the file may be cut off. Export it again."
        )
    with np.errstate(over="ignore"):
        values = np.array(numbers, np.float32)
    if not np.isfinite(values).all():
        raise source.error("its coefficients hold NaN or infinity. The registration probably failed.")
    return values.reshape(shape, order="F")
