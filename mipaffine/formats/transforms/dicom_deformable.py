"""One item of DICOM's Deformable Spatial Registration (PS3.3 C.20.3).

It is a pull, the opposite of a rigid registration's matrix. In LPS, a point x of the file's own frame of reference
comes from Post (Pre x + d(x)) in the item's. The grid of d lies in the file's own frame.
"""

import math

import numpy as np

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array, Floats
from mipaffine.formats.dicom.headers import Attributes, DicomFile, damaged, title
from mipaffine.formats.images.image import grid_of
from mipaffine.formats.transforms.matrices import matrix_from
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS
from mipaffine.geometry.factors import homogeneous
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.fields import displacement_field
from mipaffine.warps.gaps import longest_vector, mark_gaps
from mipaffine.warps.steps import Step, WarpStep

_SQUARE_WITHIN = 1e-2  # direction cosines are often printed with few digits


def deformation_in(entry: Attributes, file: DicomFile, place: str) -> Step:
    """An absent matrix is the identity, and an absent grid is zero."""
    before = _matrix(entry, "PreDeformationMatrixRegistrationSequence", place)
    after = _matrix(entry, "PostDeformationMatrixRegistrationSequence", place)
    gain = RAS_TO_LPS @ after
    pull = gain @ before @ RAS_TO_LPS
    stored = _only_item(entry, "DeformableRegistrationGridSequence")
    if stored is None:
        return WorldAffine(TransformSeries([pull.inv()]))
    grid = _grid(stored, place)
    values = _vectors(stored, grid, file)
    field = displacement_field(values, grid.affine.inv(), "unmoved", gain=gain, matrix=pull, half_voxel=True)
    return WarpStep.of(field, grid, push=pull.inv())


def _only_item(entry: Attributes, keyword: str) -> Attributes | None:
    items = entry.items(keyword)
    if len(items) > 1:
        raise entry.error(f"{title(keyword)} has {len(items)} items, and the standard allows one. Export it again.")
    return items[0] if items else None


def _required(item: Attributes, keyword: str, count: int) -> Floats:
    numbers = item.numbers(keyword, count)
    if numbers is None:
        raise item.error(f"there is no {title(keyword)}; the file may be cut off. Export it again.")
    return np.array(numbers)


def _matrix(entry: Attributes, keyword: str, place: str) -> TransMatrix:
    item = _only_item(entry, keyword)
    if item is None:
        return TransMatrix.identity()
    return matrix_from(_required(item, "FrameOfReferenceTransformationMatrix", 16).reshape(4, 4), place)


def _grid(item: Attributes, place: str) -> Grid:
    """Unlike Pixel Spacing, Grid Resolution is in the order of the axes."""
    along_row, along_column = _required(item, "ImageOrientationPatient", 6).reshape(2, 3)
    axes = np.column_stack([along_row, along_column, np.cross(along_row, along_column)])
    if not np.allclose(axes.T @ axes, np.eye(3), atol=_SQUARE_WITHIN):
        raise item.error(f"{title('ImageOrientationPatient')} is not two perpendicular unit vectors. Export it again.")
    in_lps = homogeneous(axes * _required(item, "GridResolution", 3), _required(item, "ImagePositionPatient", 3))
    shape = tuple(map(int, _required(item, "GridDimensions", 3)))
    return grid_of(place, shape, np.asarray(RAS_TO_LPS) @ in_lps)


def _vectors(item: Attributes, grid: Grid, file: DicomFile) -> Array:
    """The three components change fastest, then the first axis."""
    size = 3 * 4 * math.prod(grid.shape)
    data = next(iter(item.values("VectorGridData")), b"")
    if not isinstance(data, bytes) or len(data) != size:
        raise damaged(file.path, f"{title('VectorGridData')} does not hold the {size:,} bytes of its {grid.shape} grid")
    require_memory(size, f"{file.path}: the field", "Export it on a coarser grid.")
    _, is_little_endian = file.dataset.original_encoding
    stored = np.frombuffer(data, "<f4" if is_little_endian else ">f4").reshape(*grid.shape[::-1], 3)
    values = stored.transpose(2, 1, 0, 3).astype(np.float32, order="F")
    mark_gaps(values, longest_vector(grid))
    return values
