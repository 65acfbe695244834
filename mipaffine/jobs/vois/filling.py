"""VOIs as an image on another's grid: one volume of labels, or for each VOI the shares of the voxels inside it."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mipaffine._support.choices import FillRule, choice
from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array, Box
from mipaffine.errors import OptionError, option, warn
from mipaffine.formats.images.header_fields import Timing, VoxelKind
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.results import mask_on
from mipaffine.geometry.boxes import boxes, slab_shape
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.jobs.vois.io import placed_on
from mipaffine.voi.fill import filled, touched
from mipaffine.voi.fractions import enclosed_shares
from mipaffine.voi.model import Voi
from mipaffine.voi.slices import report_outside

_LABEL_NAME = re.compile(r"label_(-?[1-9][0-9]{0,19})")
_MIPAV_TESTS_AT = 0.49  # voxels beyond each centre
_CACHED_VOXELS = 2**17
_BYTES_FOR_A_SHARE = 4 + 8  # the result, and the sums that it is made from


@dataclass(frozen=True, kw_only=True)
class Filling:
    """The options of `voi mask` and `voi_mask`, checked before anything is read."""

    fill_gaps: bool
    fill_rule: FillRule | None
    fractions: bool
    mipav_flip: bool

    def __post_init__(self) -> None:
        object.__setattr__(self, "fill_rule", choice("fill rule", self.fill_rule, FillRule))
        if self.fractions and self.fill_rule == "mipav":
            raise OptionError(
                f"{option('fill_rule', 'mipav')} tests one point of each voxel, and {option('fractions', True)} "
                "measures all of it. Give one of them."
            )

    def places(self, vois: Sequence[Voi]) -> list[int]:
        """Each VOI's label, or the index of its volume of fractions."""
        return list(range(len(vois))) if self.fractions else _label_values(vois)

    def mask(self, vois: Sequence[Voi], image: Image, labels: Sequence[int] | None = None) -> Image:
        vois = [placed_on(voi, image) for voi in vois]
        report_outside(vois, image.grid, "the mask holds only what is inside")
        if self.fractions:
            return self._fractions(vois, image)
        return self._labels(vois, image, labels or _label_values(vois))

    def _labels(self, vois: Sequence[Voi], image: Image, values: Sequence[int]) -> Image:
        extremes = min(values, default=0), max(values, default=0)
        dtype = np.result_type(*map(np.min_scalar_type, extremes))
        _require_room(image, 2 * dtype.itemsize)

        def volumes() -> Iterator[Array]:
            labels = np.zeros(image.grid.shape, dtype, order="F")
            overlapping = []
            for value, voi in zip(values, vois, strict=True):
                regions = self._regions(voi, image)
                marks = [touched(curve, image.grid) for curve in voi.curves if curve.kind != "contour"]
                if not any(inside.any() for _, inside in regions) and not any(len(mark[0]) for mark in marks):
                    warn(f"VOI {voi.name!r} covers no voxel centre of {image.name}, so the mask does not show it.")
                covers = [_painted(labels[box], inside, value) for box, inside in regions]
                if any(covers):
                    overlapping.append(repr(voi.name))
                for mark in marks:
                    labels[mark] = value
            if overlapping:
                warn(f"these VOIs cover parts of earlier ones, and take those voxels: {', '.join(overlapping)}.")
            yield labels

        return mask_on(image, volumes, dtype)

    def _regions(self, voi: Voi, image: Image) -> list[tuple[Box, Array]]:
        if self.fill_rule == "even-odd":
            return filled(voi, image.grid, self.fill_gaps)
        to_world = image.mipav_frame(self.mipav_flip).to_voxels().inv()
        shift = to_world.apply_vectors([_MIPAV_TESTS_AT, _MIPAV_TESTS_AT, 0])
        return filled(voi, image.grid.moved(TransMatrix.from_params(translate=shift)), self.fill_gaps, holes=False)

    def _fractions(self, vois: Sequence[Voi], image: Image) -> Image:
        _require_room(image, _BYTES_FOR_A_SHARE)
        dtype = np.dtype(np.float32)

        def volumes() -> Iterator[Array]:
            for voi in vois:
                shares = np.zeros(image.grid.shape, dtype, order="F")
                for box, part in enclosed_shares(voi, image.grid, self.fill_gaps):
                    part += shares[box]
                    np.minimum(part, 1, out=shares[box])
                if not shares.any():
                    warn(f"VOI {voi.name!r} encloses no part of {image.name}, so its fractions are all 0.")
                yield shares
            if not vois:
                yield np.zeros(image.grid.shape, dtype)

        extra_shape = (len(vois),) if len(vois) > 1 else ()
        return mask_on(image, volumes, dtype).with_voxels(
            volumes, kind=VoxelKind.VALUES, extra_shape=extra_shape, time=Timing(unit="unknown")
        )


def _require_room(image: Image, bytes_a_voxel: int) -> None:
    require_memory(math.prod(image.grid.shape) * bytes_a_voxel, f"{image.name}: a mask", "Choose a coarser grid.")


def _painted(labels: Array, inside: Array, value: int) -> bool:
    """Whether it covered another label. In pieces that stay in the cache, and by arithmetic, which vectorises."""
    covers = False
    for box in boxes(labels.shape, slab_shape(labels.shape, _CACHED_VOXELS)):
        part = labels[box]
        chosen = inside[box].view(np.uint8).astype(labels.dtype, copy=False)
        under = part * chosen
        covers = covers or bool(((under != 0) & (under != value)).any())
        part += chosen * labels.dtype.type(value) - under
    return covers


def _label_values(vois: Sequence[Voi]) -> list[int]:
    """The numbers in their names, if all are distinct `label_N` that one integer type holds; or else 1, 2, ..."""
    matches = [_LABEL_NAME.fullmatch(voi.name) for voi in vois]
    named = [int(match[1]) for match in matches if match]
    fit_unsigned = all(0 < value < 2**64 for value in named)
    fit_signed = all(abs(value) < 2**31 for value in named)
    if len(set(named)) == len(vois) and (fit_unsigned or fit_signed):
        return named
    return list(range(1, len(vois) + 1))
