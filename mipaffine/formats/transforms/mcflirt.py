"""MCFLIRT's .par: for each volume, radians and then mm in FSL's frame, about the reference's centre of mass."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import FormatError
from mipaffine.formats.transforms import bare
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.fsl import frame_of
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image


def read(source: FileContent, images: ImagePair) -> WorldAffine:
    """Without a reference the series is its own, as it is for MCFLIRT."""
    rows = bare.parameter_rows(source)
    if images.reference is None and images.moving and images.moving.volume_count > 1:
        images = replace(images, reference=images.moving)
    moving, reference = images.both(f"{source.path}: MCFLIRT's .par")
    frame = frame_of(reference)
    centre = frame.apply(_centre_of_mass(reference))
    matrices = TransformSeries(
        TransMatrix.from_params(translate=row[3:]) @ bare.turned(-angle for angle in row[:3]).about(centre)
        for row in rows
    )
    return WorldAffine(frame.inv() @ matrices @ frame_of(moving))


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
