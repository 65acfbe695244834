"""`TransMatrix`, the immutable affine that everything else passes around."""

from __future__ import annotations

import math
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mipaffine._support.keywords import suggesting
from mipaffine._support.types import Array, Floats
from mipaffine.errors import MatrixError
from mipaffine.geometry import factors
from mipaffine.geometry.decomposition import Parameters, decompose
from mipaffine.geometry.matrix_checks import frozen_affine, require_invertible
from mipaffine.geometry.mipav_names import no_such_attribute

_ROUND_OFF = 1e-9
_ROWS_AT_ONCE = 8192


class TransformLabel(StrEnum):
    """What a matrix leads to, as MIPAV labels it. The label never changes a result."""

    UNKNOWN = "unknown"
    SCANNER_ANATOMICAL = "scanner anatomical"
    ANOTHER_DATASET = "another dataset"
    TALAIRACH = "talairach"
    MNI_152 = "mni 152"
    COMPOSITE = "composite"
    NIFTI_SCANNER_ANATOMICAL = "nifti scanner anatomical"

    @classmethod
    def _missing_(cls, value: object) -> TransformLabel:
        wanted = "".join(filter(str.isalnum, str(value).lower()))
        for label in cls:
            if label.replace(" ", "") == wanted:
                return label
        raise MatrixError(f"unknown transform label {value!r}. Choose from: {', '.join(cls)}.")


class TransMatrix:
    """An immutable affine matrix on column vectors, in float64.

    As a transform, it takes a point of the moving image to the reference, in world RAS millimetres. In `b @ a`, `a`
    acts first. Methods such as `rotate` multiply on the right as in MIPAV, so the last one written acts first.
    Unlike MIPAV's, they return a new matrix, so keep the result: `m = m.rotate(0, 0, 90)`.

    Parameters
    ----------
    array : array_like
        4x4, or 3x3 in 2D. `.array`, indexing and `np.asarray` give the numbers back.
    label : str, optional
        A `TransformLabel`, which changes no result.

    Examples
    --------
    >>> import mipaffine as ma
    >>> m = ma.TransMatrix.identity().translate(5, 0, 0).rotate(0, 0, 90)
    >>> m.apply([1, 0, 0]).tolist()
    [5.0, 1.0, 0.0]
    """

    __slots__ = ("_array", "_label")
    _array: Floats
    _label: TransformLabel

    def __init__(self, array: ArrayLike, *, label: str | None = None) -> None:
        if label is None:
            label = array.label if isinstance(array, TransMatrix) else TransformLabel.UNKNOWN
        object.__setattr__(self, "_array", frozen_affine(array))
        object.__setattr__(self, "_label", TransformLabel(str(label)))

    @classmethod
    @suggesting
    def identity(cls, ndim: int = 3) -> TransMatrix:
        """Make the matrix that moves nothing.

        Parameters
        ----------
        ndim : {2, 3}
            The dimensions that it acts on.

        Returns
        -------
        TransMatrix
            3x3 or 4x4.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransMatrix.identity(2).shape
        (3, 3)
        """
        if ndim not in (2, 3):
            raise MatrixError(f"ndim must be 2 or 3; got {ndim!r}.")
        return cls(np.eye(int(ndim) + 1))

    @classmethod
    @suggesting
    def from_params(
        cls,
        translate: ArrayLike | None = None,
        rotate: ArrayLike | None = None,
        skew: ArrayLike | None = None,
        zoom: ArrayLike | None = None,
        center: ArrayLike | None = None,
        *,
        degrees: bool = True,
    ) -> TransMatrix:
        """Make a matrix that zooms, skews, rotates and translates, in that order: `T R K Z`.

        Parameters
        ----------
        translate, rotate, skew, zoom : sequence of float, optional
            As the methods of those names take them. Two values and one angle make a 2D matrix.
        center : sequence of float, optional
            The point that the last three leave in place. It is the world's origin by default, which may be far from the
            image; the keywords of `resample` use the image's centre instead.
        degrees : bool
            Set it to False for radians.

        Returns
        -------
        TransMatrix
            The product.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransMatrix.from_params(rotate=90, center=(10, 0)).apply([11, 0]).tolist()
        [10.0, 1.0]
        """
        matrix = cls.identity(
            factors.parameter_ndim(translate=translate, rotate=rotate, skew=skew, zoom=zoom, center=center)
        )
        if translate is not None:
            matrix = matrix.translate(translate)
        if rotate is not None:
            matrix = matrix.rotate(rotate, degrees=degrees)
        if skew is not None:
            matrix = matrix.skew(skew)
        if zoom is not None:
            matrix = matrix.zoom(zoom)
        return matrix if center is None else matrix.about(center)

    @classmethod
    @suggesting
    def from_set_transform(
        cls, translate: ArrayLike, rotate: ArrayLike, *, zoom: ArrayLike | None = None, skew: ArrayLike | None = None
    ) -> TransMatrix:
        """Make the matrix of MIPAV's `setTransform`: `T · Rx Ry Rz · [[1, x, y], [0, 1, z], [0, 0, 1]] · Z`.

        Its rotations come in the opposite order to those of `from_params`, and its skew factor differs.

        Parameters
        ----------
        translate, rotate : sequence of float
            In mm and degrees.
        zoom, skew : sequence of float, optional
            There is no skew in 2D.

        Returns
        -------
        TransMatrix
            The product.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransMatrix.from_set_transform((0, 0, 0), (90, 0, 90)).apply([1, 0, 0]).tolist()
        [0.0, 0.0, 1.0]
        """
        matrix = cls.from_params(translate)
        angles = factors.parameter("rotate", rotate, matrix.ndim)
        matrix = matrix._then(factors.rotation(angles, order="xyz"))
        if skew is not None:
            if matrix.ndim == 2:
                raise MatrixError("setTransform has no skew in 2D. Use from_params or .skew(x, y).")
            x, y, z = factors.parameter("skew", skew, 3)
            matrix = matrix._then(factors.homogeneous([[1, x, y], [0, 1, z], [0, 0, 1]]))
        return matrix if zoom is None else matrix.zoom(zoom)

    @classmethod
    @suggesting
    def from_linear(cls, linear: ArrayLike, translation: ArrayLike | None = None) -> TransMatrix:
        """Make the matrix that takes x to `linear @ x + translation`.

        Parameters
        ----------
        linear : array_like
            3x3, or 2x2 in 2D.
        translation : sequence of float, optional
            Zero by default.

        Returns
        -------
        TransMatrix
            4x4, or 3x3 in 2D.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransMatrix.from_linear([[2, 0], [0, 3]], (5, 6))[:2, 2].tolist()
        [5.0, 6.0]
        """
        block = factors.as_floats(linear, "the linear part")
        if block.shape not in ((2, 2), (3, 3)):
            raise MatrixError(f"the linear part must be 2x2 or 3x3; got shape {block.shape}.")
        offset = 0.0 if translation is None else factors.parameter("translation", translation, len(block))
        return cls(factors.homogeneous(block, offset))

    @property
    def array(self) -> Floats:
        """The numbers, read-only. `np.asarray(matrix)` gives a copy, and `matrix[0, 3]` an entry."""
        return self._array.view()

    @property
    def shape(self) -> tuple[int, ...]:
        """(4, 4), or (3, 3) in 2D."""
        return self._array.shape

    @property
    def ndim(self) -> int:
        """The dimensions that it acts on: 2 or 3."""
        return len(self._array) - 1

    @property
    def label(self) -> TransformLabel:
        """What the matrix leads to, as MIPAV labels it."""
        return self._label

    @suggesting
    def translate(self, *offset: ArrayLike) -> TransMatrix:
        """Return a new matrix: this one times a translation.

        Parameters
        ----------
        *offset : float
            In mm along each axis, one by one or as a sequence.

        Returns
        -------
        TransMatrix
            The product, in which the new factor acts first. This matrix does not change.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransMatrix.identity().translate(1, 2, 3).apply([0, 0, 0]).tolist()
        [1.0, 2.0, 3.0]
        """
        return self._then(factors.translation(self._parameter("translate", offset)))

    @suggesting
    def rotate(self, *angles: ArrayLike, degrees: bool = True) -> TransMatrix:
        """Return a new matrix: this one times the rotation `Rz Ry Rx`, about the origin.

        Parameters
        ----------
        *angles : float
            Right-handed angles about x, y and z; in 2D, one angle.
        degrees : bool
            Set it to False for radians.

        Returns
        -------
        TransMatrix
            The product, in which the new factor acts first. This matrix does not change.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransMatrix.identity().rotate(0, 0, 90).apply([1, 0, 0]).tolist()
        [0.0, 1.0, 0.0]
        """
        return self._then(factors.rotation(self._parameter("rotate", angles), degrees=degrees))

    @suggesting
    def rotate_axes(self, x_axis: ArrayLike, y_axis: ArrayLike, z_axis: ArrayLike) -> TransMatrix:
        """Return a new matrix: this one times the matrix whose rows are three axes.

        Parameters
        ----------
        x_axis, y_axis, z_axis : sequence of float
            If they are orthonormal, they are rotated onto x, y and z.

        Returns
        -------
        TransMatrix
            The product, in which the new factor acts first. This matrix does not change.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransMatrix.identity().rotate_axes((0, 1, 0), (0, 0, 1), (1, 0, 0)).apply([0, 1, 0]).tolist()
        [1.0, 0.0, 0.0]
        """
        if self.ndim != 3:
            raise MatrixError("three axes need a 3D matrix. Call .to_3d() first.")
        rows = [factors.parameter("an axis", axis, 3) for axis in (x_axis, y_axis, z_axis)]
        return self._then(factors.homogeneous(rows))

    @suggesting
    def skew(self, *skew: ArrayLike) -> TransMatrix:
        """Return a new matrix: this one times MIPAV's shear, `[[1, x, y + x z], [0, 1, z], [0, 0, 1]]`.

        Parameters
        ----------
        *skew : float
            x, y and z. In 2D, x and y give `[[1, x], [y, 1]]`.

        Returns
        -------
        TransMatrix
            The product, in which the new factor acts first. This matrix does not change.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransMatrix.identity(2).skew(0.5, 0).apply([0, 2]).tolist()
        [1.0, 2.0]
        """
        return self._then(factors.skewing(self._parameter("skew", skew)))

    @suggesting
    def zoom(self, *zoom: ArrayLike) -> TransMatrix:
        """Return a new matrix: this one times a scaling about the origin.

        Parameters
        ----------
        *zoom : float
            A factor for each axis. A negative one mirrors.

        Returns
        -------
        TransMatrix
            The product, in which the new factor acts first. This matrix does not change.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransMatrix.identity().zoom(-1, 2, 1).apply([1, 1, 1]).tolist()
        [-1.0, 2.0, 1.0]
        """
        return self._then(factors.scaling(self._parameter("zoom", zoom)))

    @suggesting
    def about(self, center: ArrayLike) -> TransMatrix:
        """Return a new matrix: the same motion about another point than the origin.

        Parameters
        ----------
        center : sequence of float
            The point c.

        Returns
        -------
        TransMatrix
            `T(c) M T(-c)`.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransMatrix.from_params(zoom=(2, 2)).about((10, 0)).apply([11, 0]).tolist()
        [12.0, 0.0]
        """
        point = factors.parameter("center", center, self.ndim)
        return self._like(factors.translation(point) @ self._array @ factors.translation(-point))

    def det(self) -> float:
        """Compute the determinant.

        Returns
        -------
        float
            The factor by which volumes grow. It is negative for a mirror.

        Examples
        --------
        >>> import mipaffine as ma
        >>> round(ma.TransMatrix.from_params(zoom=(-1, 2, 1)).det(), 9)
        -2.0
        """
        return float(np.linalg.det(self._array[:-1, :-1]))

    def inv(self) -> TransMatrix:
        """Return a new matrix: the inverse. A singular one raises `SingularMatrixError`.

        Returns
        -------
        TransMatrix
            The transform from the reference to the moving image.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransMatrix.from_params(translate=(1, 2)).inv().apply([1, 2]).tolist()
        [0.0, 0.0]
        """
        require_invertible(self._array)
        linear = np.linalg.inv(self._array[:-1, :-1])
        with np.errstate(over="ignore", invalid="ignore"):  # the new matrix refuses what is not finite
            return self._like(factors.homogeneous(linear, -linear @ self._array[:-1, -1]))

    @suggesting
    def is_identity(self, tolerance: float = _ROUND_OFF) -> bool:
        """Tell whether the matrix moves nothing.

        Parameters
        ----------
        tolerance : float
            How far each entry may be from the identity's.

        Returns
        -------
        bool
            True if all are that close.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransMatrix.from_params(rotate=360).is_identity()
        True
        """
        return bool(np.abs(self._array - np.eye(self.ndim + 1)).max() <= tolerance)

    @suggesting
    def is_rigid(self, tolerance: float = 1e-4) -> bool:
        """Tell whether the matrix only rotates and translates.

        Parameters
        ----------
        tolerance : float
            The fraction by which a length may change.

        Returns
        -------
        bool
            False for a mirror too.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransMatrix.from_params(zoom=(-1, 1, 1)).is_rigid()
        False
        """
        stretches = np.linalg.svd(self._array[:-1, :-1], compute_uv=False)
        return self.det() > 0 and bool(np.abs(stretches - 1).max() <= tolerance)

    def decompose(self) -> Parameters:
        """Find the parameters from which `from_params` builds this matrix, about the origin.

        In 2D the y skew is left at zero. A mirror shows as one negative zoom, on the axis that leaves the smallest
        rotation. The angle about y is within ±90 degrees; at ±90 the one about x is zero.

        Returns
        -------
        Parameters
            A named tuple of `translate`, `rotate` (in degrees), `skew` and `zoom`.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransMatrix.from_params(translate=(1, 2, 3), zoom=(2, -1, 1)).decompose().zoom
        (2.0, -1.0, 1.0)
        """
        require_invertible(self._array)
        return decompose(self._array)

    @suggesting
    def apply(self, points: ArrayLike) -> Floats:
        """Move points.

        Parameters
        ----------
        points : array_like
            One point, or an array whose last axis holds the coordinates. Homogeneous points, which end in 1, stay so.

        Returns
        -------
        ndarray
            The moved points, in the same shape.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransMatrix.from_params(translate=(1, 0)).apply([[0, 0], [5, 5]]).tolist()
        [[1.0, 0.0], [6.0, 5.0]]
        """
        array = factors.as_floats(points, "points")
        if array.shape[-1:] == (self.ndim + 1,) and (array[..., -1] == 1).all():
            return _times_rows(self._array, array)
        moved = self._without_translation(array)
        moved += self._array[:-1, -1]
        return moved

    @suggesting
    def apply_vectors(self, vectors: ArrayLike) -> Floats:
        """Move vectors, which the translation does not change.

        Parameters
        ----------
        vectors : array_like
            One vector, or an array whose last axis holds the components.

        Returns
        -------
        ndarray
            The moved vectors, in the same shape.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransMatrix.from_params(translate=(7, 7), rotate=90).apply_vectors([1, 0]).tolist()
        [0.0, 1.0]
        """
        return self._without_translation(factors.as_floats(vectors, "points"))

    def to_3d(self) -> TransMatrix:
        """Give the 4x4 form.

        Returns
        -------
        TransMatrix
            For a 2D matrix, one that leaves z alone.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransMatrix.from_params(rotate=90).to_3d().apply([1, 0, 5]).tolist()
        [0.0, 1.0, 5.0]
        """
        if self.ndim == 3:
            return self
        array = np.eye(4)
        array[np.ix_((0, 1, 3), (0, 1, 3))] = self._array
        return self._like(array)

    def to_2d(self) -> TransMatrix:
        """Give the 3x3 form. A matrix that has z terms raises `MatrixError`.

        Returns
        -------
        TransMatrix
            The same motion in x and y.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransMatrix.from_params(rotate=(0, 0, 90)).to_2d().apply([1, 0]).tolist()
        [0.0, 1.0]
        """
        if self.ndim == 2:
            return self
        flat = self._like(self._array[np.ix_((0, 1, 3), (0, 1, 3))])
        if np.abs(flat.to_3d()._array - self._array).max() > _ROUND_OFF:
            raise MatrixError("the matrix has z terms that a 2D matrix would drop. Keep it in 3D.")
        return flat

    def __matmul__(self, other: TransMatrix) -> TransMatrix:
        """The product: `other` acts first. Two different known labels give `composite`."""
        if not isinstance(other, TransMatrix):
            return NotImplemented
        if other.ndim != self.ndim:
            raise MatrixError("cannot multiply a 2D and a 3D matrix. Call .to_3d() on the 2D one.")
        known = {self._label, other._label} - {TransformLabel.UNKNOWN}
        label = TransformLabel.COMPOSITE if len(known) > 1 else next(iter(known), None)
        with np.errstate(over="ignore", invalid="ignore"):
            return TransMatrix(self._array @ other._array, label=label)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self._array, dtype=dtype, copy=copy is not False)

    def __getitem__(self, index: Any) -> Any:
        return self._array[index]

    __iter__ = None  # or a list of matrices could not be told from a matrix

    def __eq__(self, other: object) -> bool:
        """Exact equality of the numbers; labels do not count."""
        if not isinstance(other, TransMatrix):
            return NotImplemented
        return np.array_equal(self._array, other._array)

    def __hash__(self) -> int:
        return hash(self._array.tobytes())

    if not TYPE_CHECKING:  # or type checkers would accept any attribute

        def __getattr__(self, name: str) -> NoReturn:
            raise no_such_attribute(self, name)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a TransMatrix is immutable; its methods return new ones")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[object, ...]:
        return TransMatrix, (self._array.tolist(),), self._label.value

    def __setstate__(self, label: str) -> None:
        object.__setattr__(self, "_label", TransformLabel(label))

    def __repr__(self) -> str:
        rows = ",\n             ".join(map(repr, self._array.tolist()))
        label = "" if self._label is TransformLabel.UNKNOWN else f", label={self._label.value!r}"
        return f"TransMatrix([{rows}]{label})"

    def __str__(self) -> str:
        cells = [[f"{round(value, 12) + 0.0:.6g}" for value in row] for row in self._array.tolist()]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)

    def _without_translation(self, array: Floats) -> Floats:
        if array.shape[-1:] != (self.ndim,):
            raise MatrixError(
                f"a {self.ndim}D matrix takes points of shape (..., {self.ndim}); got {array.shape}. "
                "Transpose them, or use .to_2d() or .to_3d()."
            )
        return _times_rows(self._array[:-1, :-1], array)

    def _like(self, array: Floats) -> TransMatrix:
        return TransMatrix(array, label=self._label)

    def _then(self, factor: Floats) -> TransMatrix:
        return self @ TransMatrix(factor)

    def _parameter(self, name: str, values: tuple[ArrayLike, ...]) -> Floats:
        return factors.parameter(name, factors.as_floats(values, name), self.ndim)


def _times_rows(matrix: Floats, rows: Floats) -> Floats:
    """`rows @ matrix.T`, in parts so small that BLAS wakes no threads. Theirs would spin for longer than it takes."""
    if rows.ndim != 2 or len(rows) <= _ROWS_AT_ONCE:
        return rows @ matrix.T
    product = np.empty(rows.shape)
    count = math.ceil(len(rows) / _ROWS_AT_ONCE)
    for part, result in zip(np.array_split(rows, count), np.array_split(product, count), strict=True):
        np.matmul(part, matrix.T, out=result)
    return product
