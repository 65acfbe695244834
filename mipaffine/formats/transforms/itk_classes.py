"""ITK's linear transform classes, and SimpleITK's transform objects."""

import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.types import Array
from mipaffine.errors import FormatError, MatrixError, NonFiniteMatrixError, OptionError
from mipaffine.formats.itk_calls import calling_itk
from mipaffine.formats.transforms.parsing import NonlinearError, matrix_from
from mipaffine.formats.transforms.rendering import format_numbers
from mipaffine.geometry.coordinate_systems import lps_pull
from mipaffine.geometry.factors import homogeneous
from mipaffine.geometry.matrix import TransMatrix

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
    r"(?:(BSpline)|(?:[a-z]+SmoothingOnUpdate)?DisplacementField)Transform_(?:double|float)_([23])_\2", re.I
)
_PROBE_MM = 1024.0


class Block(NamedTuple):
    """One transform as ITK's files store it."""

    type: str
    parameters: Sequence[float] | Array = ()
    fixed: Sequence[float] = ()

    @classmethod
    def affine(cls, pull: TransMatrix) -> "Block":
        array, ndim = np.asarray(pull), pull.ndim
        return cls(f"AffineTransform_double_{ndim}_{ndim}", [*array[:-1, :-1].flat, *array[:-1, -1]], [0.0] * ndim)

    @property
    def is_composite(self) -> bool:
        return self.type.lower().startswith("compositetransform_")


def as_text(blocks: Sequence[Block]) -> str:
    return "#Insight Transform File V1.0\n" + "".join(
        f"#Transform {index}\nTransform: {block.type}\n"
        + f"Parameters: {format_numbers(block.parameters)}\nFixedParameters: {format_numbers(block.fixed)}\n"
        * (not block.is_composite)
        for index, block in enumerate(blocks)
    )


def warp_class(type_name: str) -> tuple[bool, int] | None:
    """For a cubic B-spline or a field: whether it is the former, and its dimension."""
    match = _WARP_TYPE.fullmatch(type_name)
    return (bool(match[1]), int(match[2])) if match else None


def linear_class(type_name: str, place: object) -> tuple[str, int]:
    """The class and dimension in a name such as AffineTransform_double_3_3, refused unless it is linear."""
    if warp_class(type_name):
        raise NonlinearError.at(place, type_name)
    match = _TYPE.fullmatch(type_name)
    if not match or match[1].lower() not in _NAMES:
        raise FormatError(
            f"{place}: {type_name[:80]!r} is not among ITK's 2D and 3D affines, cubic B-splines and displacement "
            "fields. Convert it to a displacement field."
        )
    return _NAMES[match[1].lower()], int(match[2])


def pull_of(block: Block, place: object) -> TransMatrix:
    """The block's matrix in LPS, 3x3 or 4x4."""
    name, ndim = linear_class(block.type, place)
    parameters, fixed = np.array(block.parameters), np.array(block.fixed)
    if name in _WITHOUT_CENTRE or not len(fixed):
        fixed = np.zeros(0 if name in _WITHOUT_CENTRE else ndim)
    elif len(fixed) != ndim and not (len(fixed) == 4 and "Euler3D" in name):
        raise FormatError(f"{place}: the centre of {name} has {len(fixed)} numbers, not {ndim}. Export it again.")
    if len(parameters) != (count := _PARAMETER_COUNTS[name][ndim - 2]):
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
        raise OptionError(f"expected a SimpleITK transform; got {type(transform).__name__}.")
    if not transform.IsLinear():
        raise MatrixError(
            f"this {transform.GetName()} is nonlinear, so it has no matrix. Give it to resample as it is."
        )
    return lps_pull(TransMatrix(_probed(transform)))


def _built_by_itk(block: Block, place: object) -> Any:
    """Through a composite in a file: SimpleITK wraps only some of the classes that ITK reads."""
    import SimpleITK as sitk

    def failure(reason: str) -> FormatError:
        return FormatError(f"{place}: ITK refuses this {block.type}: {reason.rstrip('.')}. Export it again.")

    with tempfile.TemporaryDirectory() as folder, calling_itk(failure):
        path = Path(folder) / "block.tfm"
        path.write_text(as_text([Block(f"CompositeTransform_{block.type.partition('_')[2]}"), block]))
        return sitk.ReadTransform(str(path))


def _probed(transform: Any) -> ArrayLike:
    ndim = transform.GetDimension()
    origin, *ends = (
        np.array(transform.TransformPoint(point)) for point in (np.eye(ndim + 1, ndim, -1) * _PROBE_MM).tolist()
    )
    return homogeneous((np.array(ends) - origin).T / _PROBE_MM, origin)
