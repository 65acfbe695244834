"""The parameters of a motion correction: six numbers of rigid motion for each volume."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import FormatError
from mipaffine.formats.transforms import bare
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.fsl import fsl_frame_of
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.steps import Step

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image


class Mcflirt:
    """MCFLIRT's .par: radians and then mm in FSL's frame, about the reference's centre of mass."""

    def recognises(self, source: FileContent) -> bool:
        return False

    def read(self, source: FileContent, images: ImagePair) -> list[Step]:
        """Without a reference the series is its own, as it is for MCFLIRT."""
        rows = _parameter_rows(source)
        if images.reference is images.stand_in:  # its frame would cancel, but its centre of mass does not
            images = replace(images, reference=None)
        if (
            images.reference is None
            and images.moving
            and images.moving.volume_count > 1
            and images.moving is not images.stand_in
        ):
            images = replace(images, reference=images.moving)
        moving, reference = images.both(f"{source.path}: MCFLIRT's .par")
        frame = fsl_frame_of(reference)
        centre = frame.apply(_centre_of_mass(reference))
        matrices = TransformSeries(
            TransMatrix.from_params(translate=row[3:]) @ _rotation(-angle for angle in row[:3]).about(centre)
            for row in rows
        )
        return [WorldAffine(frame.inv() @ matrices @ fsl_frame_of(moving))]


class Spm:
    """SPM's rp_*.txt: mm and then radians, about the world's origin."""

    def recognises(self, source: FileContent) -> bool:
        return False

    def read(self, source: FileContent, images: ImagePair) -> list[Step]:
        matrices = TransformSeries(
            TransMatrix.from_params(translate=(x, y, z)) @ _rotation((-pitch, roll, -yaw))
            for x, y, z, pitch, roll, yaw in _parameter_rows(source)
        )
        return [WorldAffine(matrices)]


def _parameter_rows(source: FileContent) -> list[list[float]]:
    rows = [line.finite_numbers(6) for line in bare.numeric_lines(source)]
    if not rows:
        raise source.error("there is no row of six numbers in it. Export it again.")
    return rows


def _rotation(radians: Iterable[float]) -> TransMatrix:
    """Rx Ry Rz, the reverse of our own order."""
    return TransMatrix.from_params(rotate=[-math.degrees(angle % math.tau) for angle in radians]).inv()


def _centre_of_mass(image: Image) -> Floats:
    """In RAS, of the middle volume less its minimum."""
    if image.dtype.kind not in "iuf":
        raise FormatError(f"{image.name}: MCFLIRT's reference holds real numbers. Give the one that it was run with.")
    volume = next(islice(image.volumes(), image.volume_count // 2, None))
    masses = np.nan_to_num(image.scaling.apply(volume).astype(np.float64), posinf=0, neginf=0)
    masses -= masses.min()
    if not masses.any():
        raise FormatError(f"{image.name}: it is blank, so it has no centre of mass. Give MCFLIRT's own reference.")
    sums = (masses.sum(axis=tuple({0, 1, 2} - {axis})) for axis in range(3))
    return image.grid.affine.apply([np.average(np.arange(len(each)), weights=each) for each in sums])
