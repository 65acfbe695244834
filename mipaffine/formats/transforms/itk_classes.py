"""What the parameters of ITK's transform classes mean, and SimpleITK's transform objects."""

import math
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.keywords import suggesting
from mipaffine._support.types import Array
from mipaffine.errors import ArgumentError, FormatError, MatrixError, NonFiniteMatrixError
from mipaffine.formats.itk_calls import calling_itk
from mipaffine.formats.transforms.matrices import format_numbers, matrix_from
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS, lps_pull
from mipaffine.geometry.factors import homogeneous
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.sampling.routes import Deformation
from mipaffine.sampling.stored_vectors import Vectors
from mipaffine.warps.fields import IDENTITY, control_grid, displacement_field
from mipaffine.warps.gaps import longest_vector, mark_gaps
from mipaffine.warps.steps import Step, WarpStep

_PLAIN = ("AffineTransform", "MatrixOffsetTransformBase", "ScalableAffineTransform", "Rigid3DTransform")
_WITHOUT_CENTRE = ("IdentityTransform", "TranslationTransform")
# Parameters in 2D and in 3D. ITK reads past the end of a short list, so the counts are checked here.
_PARAMETER_COUNTS = {
    **dict.fromkeys(_PLAIN, (6, 12)),
    **dict.fromkeys(("TranslationTransform", "ScaleTransform"), (2, 3)),
    **dict.fromkeys(("Euler2DTransform", "Rigid2DTransform"), (3, None)),
    **dict.fromkeys(("Euler3DTransform", "VersorRigid3DTransform"), (None, 6)),
    **dict.fromkeys(("Similarity3DTransform", "QuaternionRigidTransform"), (None, 7)),
    **dict.fromkeys(("CenteredEuler3DTransform", "ScaleVersor3DTransform"), (None, 9)),
    **dict.fromkeys(("FixedCenterOfRotationAffineTransform", "ComposeScaleSkewVersor3DTransform"), (None, 12)),
    "IdentityTransform": (0, 0),
    "CenteredAffineTransform": (8, 15),
    "Similarity2DTransform": (4, None),
    "CenteredRigid2DTransform": (5, None),
    "CenteredSimilarity2DTransform": (6, None),
    **dict.fromkeys(("VersorTransform", "ScaleLogarithmicTransform"), (None, 3)),
    "ScaleSkewVersor3DTransform": (None, 15),
}
_NAMES = {name.lower(): name for name in _PARAMETER_COUNTS}
_TYPE = re.compile(r"([a-z0-9]+)_(?:double|float)_([23])_\2", re.I)
_WARP_TYPE = re.compile(
    r"(?P<inverse>Inverse)?"
    r"(?:(?P<spline>BSpline(?P<older>Deformable)?)|(?:[a-z]+SmoothingOnUpdate)?DisplacementField)"
    r"Transform_(?:double|float)_(?P<ndim>[23])_(?P=ndim)",
    re.I,
)
_PROBE_MM = 1024.0  # far enough to keep the digits of the linear part, and a power of two, which divides exactly
_SPLINE_SUPPORT = 4  # control points along each axis

Pull: TypeAlias = TransMatrix | WarpStep
"""What one block means. A matrix is still ITK's own: a pull in LPS, 3x3 or 4x4."""


class _SimpleItkTransform(Protocol):
    def GetDimension(self) -> int: ...

    def TransformPoint(self, point: Sequence[float]) -> Sequence[float]: ...


class WarpClass(NamedTuple):
    is_spline: bool
    ndim: int
    takes_bulk: bool
    """BSplineDeformableTransform, the older class, adds its displacements to a linear transform's result."""
    is_inverse: bool
    """Slicer's classes with Inverse before the name hold the usual parameters, and mean their inverse."""


class Block(NamedTuple):
    """One transform as ITK's files store it."""

    type: str
    parameters: Sequence[float] | Array = ()
    fixed: Sequence[float] = ()

    @classmethod
    def affine(cls, pull: TransMatrix) -> "Block":
        array = np.asarray(pull)
        ndim = pull.ndim
        return cls(f"AffineTransform_double_{ndim}_{ndim}", [*array[:-1, :-1].flat, *array[:-1, -1]], [0.0] * ndim)

    @property
    def is_composite(self) -> bool:
        return self.type.lower().startswith("compositetransform_")


def as_text(blocks: Sequence[Block]) -> str:
    text = "#Insight Transform File V1.0\n"
    for index, block in enumerate(blocks):
        text += f"#Transform {index}\nTransform: {block.type}\n"
        if not block.is_composite:
            text += f"Parameters: {format_numbers(block.parameters)}\nFixedParameters: {format_numbers(block.fixed)}\n"
    return text


def warp_class(type_name: str) -> WarpClass | None:
    """None unless it names a cubic B-spline or a field."""
    match = _WARP_TYPE.fullmatch(type_name)
    if match is None:
        return None
    return WarpClass(bool(match["spline"]), int(match["ndim"]), bool(match["older"]), bool(match["inverse"]))


def linear_class(type_name: str, place: object) -> tuple[str, int]:
    """The class and dimension in a name such as AffineTransform_double_3_3, refused unless it is linear."""
    match = _TYPE.fullmatch(type_name)
    if not match or match[1].lower() not in _NAMES:
        raise FormatError(
            f"{place}: {type_name[:80]!r} is not among ITK's 2D and 3D affines, cubic B-splines and displacement "
            "fields. Convert it to a displacement field, with `antsApplyTransforms -o [field.nii.gz,1]` or in Slicer."
        )
    return _NAMES[match[1].lower()], int(match[2])


def pull_of(block: Block, place: object) -> Pull:
    kind = warp_class(block.type)
    return _matrix_of(block, place) if kind is None else _warp_of(block, kind, place)


def spline_with_bulk(blocks: Sequence[Block], place: object) -> WarpStep | None:
    """What a file means that holds the older B-spline class and then its bulk transform. None for any other list."""
    if len(blocks) != 2:
        return None
    spline, bulk = blocks
    kind = warp_class(spline.type)
    if kind is None or not kind.takes_bulk or warp_class(bulk.type):
        return None
    return _warp_of(spline, kind, place, lps_pull(_matrix_of(bulk, place)))


def as_step(pull: Pull) -> Step:
    if isinstance(pull, TransMatrix):
        return WorldAffine(TransformSeries([lps_pull(pull)]), planar=pull.ndim == 2)
    return pull


def itk_field(values: Vectors, affine: TransMatrix, to_ras: ArrayLike) -> Deformation:
    """Displacements as ITK applies them: up to its outer voxels' faces, and not at all beyond."""
    return displacement_field(values, affine.inv(), "unmoved", gain=to_ras, half_voxel=True)


def _warp_of(block: Block, kind: WarpClass, place: object, bulk: TransMatrix | None = None) -> WarpStep:
    """`bulk` is a push in RAS."""
    grid = _grid_of(block, kind, place)
    x, y, z = grid.shape
    with np.errstate(over="ignore"):
        parameters = np.asarray(block.parameters, np.float32)
    if len(parameters) != kind.ndim * math.prod(grid.shape):
        raise FormatError(
            f"{place}: its {block.type} has {len(parameters):,} parameters, which do not fill its grid of "
            f"{x} x {y} x {z}; the file may be cut off. Export it again."
        )
    if kind.is_spline:  # all the x coefficients come first
        values = parameters.reshape((x, y, z, kind.ndim), order="F")
        matrix = IDENTITY if bulk is None else bulk.inv()
        field = control_grid(values, grid.affine.inv(), "unmoved", gain=RAS_TO_LPS, matrix=matrix)
        step = WarpStep.of(field, None, push=bulk)
    else:
        values = parameters.reshape(z, y, x, kind.ndim).transpose(2, 1, 0, 3)
        mark_gaps(values, longest_vector(grid))
        step = WarpStep.of(itk_field(values, grid.affine, RAS_TO_LPS), grid)
    return step.inv() if kind.is_inverse else step


def _grid_of(block: Block, kind: WarpClass, place: object) -> Grid:
    """The fixed parameters are the grid's size, origin, spacing and direction, in LPS."""
    ndim = kind.ndim
    fixed = np.asarray(block.fixed)
    if kind.takes_bulk and len(fixed) == 3 * ndim:  # from before ITK's images had directions
        fixed = np.append(fixed, np.eye(ndim))
    shortest = _SPLINE_SUPPORT if kind.is_spline else 1
    if len(fixed) != ndim * (ndim + 3) or not all(n.is_integer() and n >= shortest for n in fixed[:ndim].tolist()):
        raise FormatError(f"{place}: the FixedParameters of its {block.type} describe no grid. Export it again.")
    size, origin, spacing, *direction = fixed.reshape(-1, ndim)
    x, y, z = (*map(int, size), 1)[:3]
    with np.errstate(all="ignore"):
        affine = RAS_TO_LPS @ matrix_from(homogeneous(direction * spacing, origin), f"{place}: its grid").to_3d()
    return Grid((x, y, z), affine, ndim)


def _matrix_of(block: Block, place: object) -> TransMatrix:
    name, ndim = linear_class(block.type, place)
    parameters = np.array(block.parameters)
    fixed = np.array(block.fixed)
    if name in _WITHOUT_CENTRE or not len(fixed):
        fixed = np.zeros(0 if name in _WITHOUT_CENTRE else ndim)
    elif len(fixed) != ndim and not (len(fixed) == 4 and "Euler3D" in name):
        raise FormatError(f"{place}: the centre of {name} has {len(fixed)} numbers, not {ndim}. Export it again.")
    count = _PARAMETER_COUNTS[name][ndim - 2]
    if len(parameters) != count:
        raise FormatError(
            f"{place}: {name} in {ndim}D takes {count or 'no'} parameters, but there are {len(parameters)}; "
            "the file may be cut off. Export it again."
        )
    if not np.isfinite([*parameters, *fixed]).all():
        raise NonFiniteMatrixError(f"{place}: the parameters hold NaN or infinity. The registration probably failed.")
    with np.errstate(all="ignore"):
        if name in _PLAIN:
            linear = parameters[:-ndim].reshape(ndim, ndim)
            return matrix_from(homogeneous(linear, parameters[-ndim:] + fixed - linear @ fixed), place)
        clean = Block(f"{name}_double_{ndim}_{ndim}", parameters.tolist(), fixed.tolist())
        return matrix_from(_probed(_built_by_itk(clean, place)), place)


@suggesting
def from_sitk(transform: Any) -> TransMatrix:
    """Convert a linear SimpleITK transform to a matrix.

    Parameters
    ----------
    transform : SimpleITK.Transform
        As `SimpleITK.Resample` takes it: from the reference to the moving image, in LPS.

    Returns
    -------
    TransMatrix
        A 4x4 from the moving image to the reference, in world RAS mm.

    Examples
    --------
    >>> import mipaffine as ma
    >>> import SimpleITK as sitk
    >>> ma.from_sitk(sitk.TranslationTransform(3, (1, 2, 3)))[:3, 3].tolist()
    [1.0, 2.0, -3.0]
    """
    if not hasattr(transform, "TransformPoint"):
        raise ArgumentError(f"expected a SimpleITK transform; got {type(transform).__name__}.")
    if not transform.IsLinear():
        raise MatrixError(
            f"this {transform.GetName()} is nonlinear, so it has no matrix. Give it to resample as it is."
        )
    return lps_pull(TransMatrix(_probed(transform)))


def _built_by_itk(block: Block, place: object) -> _SimpleItkTransform:
    """Through a composite in a file: SimpleITK wraps only some of the classes that ITK reads."""
    import SimpleITK as sitk

    def failure(reason: str) -> FormatError:
        return FormatError(f"{place}: ITK refuses this {block.type}: {reason.rstrip('.')}. Export it again.")

    with tempfile.TemporaryDirectory() as folder, calling_itk(failure):
        path = Path(folder) / "block.tfm"
        path.write_text(as_text([Block(f"CompositeTransform_{block.type.partition('_')[2]}"), block]))
        transform: _SimpleItkTransform = sitk.ReadTransform(str(path))
    return transform


def _probed(transform: _SimpleItkTransform) -> ArrayLike:
    """The matrix, from where it sends the origin and a point on each axis."""
    ndim = transform.GetDimension()
    probes = np.eye(ndim + 1, ndim, -1) * _PROBE_MM
    origin, *ends = (np.array(transform.TransformPoint(point)) for point in probes.tolist())
    return homogeneous((np.array(ends) - origin).T / _PROBE_MM, origin)
