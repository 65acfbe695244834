"""The image of vectors in which most packages keep a warp."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array, DType
from mipaffine.errors import FormatError, option, warn
from mipaffine.formats.images import NIFTI
from mipaffine.formats.images.header_fields import SCANNER_SPACE, Timing
from mipaffine.formats.images.image import UNSCALED, Image, split_volumes
from mipaffine.formats.images.nifti.header import NiftiMetadata, with_intent
from mipaffine.formats.images.nifti.header import intent_of as intent_of
from mipaffine.formats.images.nrrd.metadata import NrrdMetadata
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.boxes import whole
from mipaffine.geometry.grid import Grid
from mipaffine.sampling.engine import Engine
from mipaffine.sampling.positions import positions_on
from mipaffine.sampling.routes import Route
from mipaffine.warps.gaps import longest_vector, mark_gaps

if TYPE_CHECKING:
    from nibabel.nifti1 import Nifti1Header

# The lengths of the axes after those in space.
FOURTH_AXIS = (3,)
FIFTH_AXIS = (1, 3)
IN_A_PLANE = (1, 2)


def vectors_of(image: Image, package: str, *layouts: tuple[int, ...]) -> Array:
    """float32, of shape (x, y, z, components), with NaN in its gaps."""
    is_flat = image.grid.shape[2] == 1
    if (
        image.extra_shape not in layouts
        or (image.extra_shape == IN_A_PLANE and not is_flat)
        or image.dtype.kind not in "iuf"
    ):
        expected = ", ".join(map(str, ("X", "Y", "Z", *layouts[0])))
        raise FormatError(
            f"{image.name}: {package} warps have the shape ({expected}), and this image is {image.shape} of "
            f"{image.dtype}. Check the path and the prefix."
        )
    if image.unit.millimetres != 1:
        raise FormatError(
            f"{image.name}: by xyzt_units its grid is not in mm, and {package} has no rule for the unit of its "
            "vectors then. Save both in mm."
        )
    shape = (*image.grid.shape, image.volume_count)
    require_memory(4 * np.prod(shape, dtype=object), f"{image.name}: the field", "Check the file.")
    values = np.empty(shape, np.float32, order="F")
    with np.errstate(over="ignore", invalid="ignore"):
        if image.regions and image.dtype == np.float32 and image.scaling == UNSCALED:
            for index in range(image.volume_count):
                image.regions.read(index, whole(image.grid.shape), values[..., index])
        else:
            volumes = image.volumes()
            for index in range(image.volume_count):  # one float64 volume is held at a time
                values[..., index] = image.scaling.apply(next(volumes))
    mark_gaps(values, longest_vector(image.grid))
    return values


def one_field_of(image: Image, number: int) -> Image:
    """From a file of the shape (x, y, z, 3, fields)."""
    (count,) = FOURTH_AXIS
    return image.with_voxels(
        lambda: islice(image.volumes(), count * number, count * (number + 1)), extra_shape=FOURTH_AXIS
    )


def require_lps_vectors(image: Image) -> None:
    if not np.allclose(NrrdMetadata.of(image).components_to_ras(), np.diag([-1, -1, 1])):
        raise FormatError(
            f"{image.name}: by its space or its measurement frame its vectors are not LPS, but ITK would take them "
            f"so. Convert it by resampling it with {option('data', 'vector')}."
        )


def header_of(image: Image) -> Nifti1Header:
    """For the packages that keep their own numbers in NIfTI's fields. Another format's are blank."""
    from nibabel.nifti1 import Nifti1Header

    header = NiftiMetadata.of(image).header
    return Nifti1Header() if header is None else header


@dataclass(frozen=True)
class FieldToWrite:
    """A chain, to be stored on a grid."""

    name: str
    route: Route
    """The pull, in RAS mm."""
    grid: Grid
    images: ImagePair
    engine: Engine

    def vectors(self, frame: ArrayLike | None = None, less: ArrayLike | None = None) -> Array:
        """`frame` of where each voxel pulls from; less `less` of the voxel's own position. Both are 4x4."""
        affine = np.asarray(self.grid.affine)
        route = (affine, *self.route, np.eye(4) if frame is None else np.asarray(frame))
        values = positions_on(self.grid.shape, route, self.engine, None if less is None else np.asarray(less) @ affine)
        if lost := np.count_nonzero(np.isnan(values[..., 0])):
            warn(f"{self.name}: the chain has no value at {lost:,} of {values[..., 0].size:,} voxels, which are NaN.")
        return values

    def as_image(self, values: Array, layout: tuple[int, ...], intent: int = 0, intent_name: str = "") -> Image:
        image = _new_image(self.name, values, np.dtype(np.float32), self.grid, layout, self.images)
        return with_intent(image, intent, intent_name)


def scalar_image(name: str, values: Array, grid: Grid, images: ImagePair) -> Image:
    return _new_image(name, values, values.dtype, grid, (), images)


def _new_image(name: str, values: Array, dtype: DType, grid: Grid, layout: tuple[int, ...], images: ImagePair) -> Image:
    """In the reference's space."""
    space = (images.reference and images.reference.space) or SCANNER_SPACE
    volumes = partial(split_volumes, values, dtype)
    return Image(name, NIFTI[0].name, grid, layout, dtype, volumes, time=Timing(unit="unknown"), space=space)
