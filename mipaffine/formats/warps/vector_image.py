"""The image of vectors in which most packages keep a warp."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.memory import in_words, require_memory
from mipaffine._support.records import record
from mipaffine._support.types import Array, Box, DType, Shape3
from mipaffine.errors import FormatError, TooLargeError, option, warn
from mipaffine.formats.images import NIFTI
from mipaffine.formats.images.header_fields import SCANNER_SPACE, Timing
from mipaffine.formats.images.image import UNSCALED, Image, Regions, Scaling, read_region, split_volumes
from mipaffine.formats.images.nifti.header import NiftiMetadata, with_intent
from mipaffine.formats.images.nifti.header import intent_of as intent_of
from mipaffine.formats.images.nrrd.metadata import NrrdMetadata
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.warps.field_memory import field_memory
from mipaffine.geometry.boxes import shape_of, whole
from mipaffine.geometry.grid import Grid
from mipaffine.sampling.engine import Engine
from mipaffine.sampling.positions import positions_on
from mipaffine.sampling.routes import Route
from mipaffine.sampling.stored_vectors import StoredVectors, Vectors
from mipaffine.warps.gaps import longest_vector, mark_gaps

if TYPE_CHECKING:
    from nibabel.nifti1 import Nifti1Header

# The lengths of the axes after those in space.
FOURTH_AXIS = (3,)
FIFTH_AXIS = (1, 3)
IN_A_PLANE = (1, 2)


def vectors_of(image: Image, package: str, *layouts: tuple[int, ...]) -> Vectors:
    """float32, of shape (x, y, z, components), with NaN in its gaps. Past `field_memory`, they stay in the file."""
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
    size = 4 * math.prod(shape)
    longest = longest_vector(image.grid)
    memory = field_memory()
    if image.regions:
        read = partial(_read_part, image.regions, image.dtype, image.scaling, image.volume_count, longest)
        if memory and size > memory.held:
            return StoredVectors(image.name, shape, read, image.regions.chunk, memory.most)
    elif memory and size > memory.most:
        raise TooLargeError(
            f"{image.name}: the field takes {in_words(size)}, more than {option('memory')} leaves, and this file "
            "cannot be read in parts. Uncompress or convert it to .nii or .zarr, or raise the limit."
        )
    require_memory(
        size, f"{image.name}: the field", f"Check the file. With {option('memory')}, a .nii is read in parts."
    )
    if image.regions:
        return read(whole(image.grid.shape))
    values = np.empty(shape, np.float32, order="F")
    volumes = image.volumes()
    with np.errstate(over="ignore", invalid="ignore"):
        for index in range(image.volume_count):  # one float64 volume is held at a time
            values[..., index] = image.scaling.apply(next(volumes))
    mark_gaps(values, longest)
    return values


def _read_part(regions: Regions, dtype: DType, scaling: Scaling, components: int, longest: float, box: Box) -> Array:
    values = np.empty((*shape_of(box), components), np.float32, order="F")
    with np.errstate(over="ignore", invalid="ignore"):
        for index in range(components):
            if scaling == UNSCALED:
                regions.read(index, box, values[..., index])
            else:
                values[..., index] = scaling.apply(read_region(regions, index, box, dtype))
    mark_gaps(values, longest)
    return values


def one_field_of(image: Image, number: int) -> Image:
    """From a file of the shape (x, y, z, 3, fields)."""
    (count,) = FOURTH_AXIS
    first = count * number
    field = image.with_voxels(lambda: islice(image.volumes(), first, first + count), extra_shape=FOURTH_AXIS)
    return replace(field, regions=image.regions and _LaterVolumes(image.regions, first))


@record
class _LaterVolumes:
    regions: Regions
    first: int

    @property
    def chunk(self) -> Shape3:
        return self.regions.chunk

    def read(self, volume: int, box: Box, into: Array) -> None:
        self.regions.read(self.first + volume, box, into)

    def write(self, volume: int, box: Box, values: Array) -> None:
        self.regions.write(self.first + volume, box, values)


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


@record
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
