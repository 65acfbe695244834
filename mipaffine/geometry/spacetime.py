"""PROJ's affine operation: a matrix in space, and a scale and offset in time."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mipaffine._support.keywords import suggesting
from mipaffine._support.types import Array, Floats
from mipaffine.errors import FormatError, MatrixError, NonFiniteMatrixError, SingularMatrixError
from mipaffine.geometry import factors
from mipaffine.geometry.decomposition import Parameters
from mipaffine.geometry.matrix import TransMatrix

_PLACES = {
    **{f"{axis}off": (row, 3) for row, axis in enumerate("xyz")},
    **{f"s{row + 1}{column + 1}": (row, column) for row in range(3) for column in range(3)},
}
_TERMS = (*_PLACES, "toff", "tscale")
_MOST_STEPS = 1000
_ROUND_OFF = 1e-12


class TimeMap(NamedTuple):
    """`t' = offset + scale t`, in seconds."""

    scale: float = 1.0
    offset: float = 0.0

    @property
    def is_identity(self) -> bool:
        return abs(self.scale - 1) <= _ROUND_OFF and abs(self.offset) <= _ROUND_OFF

    def after(self, first: TimeMap) -> TimeMap:
        return TimeMap(self.scale * first.scale, self.offset + self.scale * first.offset)

    def inv(self) -> TimeMap:
        if not self.scale:
            raise SingularMatrixError("tscale is zero: all times become one, so there is no inverse.")
        return TimeMap(1 / self.scale, -self.offset / self.scale)


@dataclass(frozen=True, init=False, repr=False)
class SpaceTimeAffine:
    """PROJ's affine operation, in world RAS mm and seconds.

    It is `(x, y, z)' = (xoff, yoff, zoff) + S (x, y, z)` and `t' = toff + tscale t`.

    Parameters
    ----------
    matrix : TransMatrix or array_like, optional
        The part in space. By default, the identity.
    **terms : float
        Any of `xoff`, `yoff`, `zoff`, `s11` to `s33`, `toff` and `tscale`. They replace entries of `matrix`.

    Examples
    --------
    >>> import mipaffine as ma
    >>> ma.SpaceTimeAffine(xoff=1, tscale=2).apply([1, 2, 3, 4]).tolist()
    [2.0, 2.0, 3.0, 8.0]
    """

    matrix: TransMatrix
    """The part in space."""
    tscale: float
    toff: float

    def __init__(self, matrix: ArrayLike | None = None, **terms: float) -> None:
        for name, value in terms.items():
            if name not in _TERMS:
                raise MatrixError(f"unknown term {name!r}. The affine operation has: {', '.join(_TERMS)}.")
            number = factors.as_floats(value, name)
            if number.size != 1:
                raise MatrixError(f"the term {name} is one number; got {value!r:.60}.")
            if not np.isfinite(number).all():
                raise NonFiniteMatrixError(f"the term {name} must be finite; got {value}.")
        array = np.eye(4) if matrix is None else np.asarray(TransMatrix(matrix).to_3d())
        for name in terms.keys() & _PLACES.keys():
            array[_PLACES[name]] = terms[name]
        object.__setattr__(self, "matrix", TransMatrix(array))
        object.__setattr__(self, "tscale", float(terms.get("tscale", 1)))
        object.__setattr__(self, "toff", float(terms.get("toff", 0)))

    @classmethod
    @suggesting
    def from_proj(cls, text: str) -> SpaceTimeAffine:
        """Parse PROJ's notation.

        Parameters
        ----------
        text : str
            `+proj=affine ...`, perhaps with `+inv`, or a `+proj=pipeline` of such steps. The `+` is optional.

        Returns
        -------
        SpaceTimeAffine
            A pipeline is multiplied out.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.SpaceTimeAffine.from_proj("+proj=affine +tscale=2 +inv").tscale
        0.5
        """
        head, *steps = _steps(text)
        is_pipeline = head.get("proj") == "pipeline"
        inverse = head.get("inv") is not None
        if not is_pipeline:
            if steps:
                raise FormatError("the term 'step' belongs in a pipeline. Start with +proj=pipeline.")
            return _operation(head)
        if not 0 < len(steps) <= _MOST_STEPS:
            raise FormatError(f"a pipeline needs from 1 to {_MOST_STEPS} steps, each after +step.")
        shared = {name: value for name, value in head.items() if name not in ("proj", "inv")}
        product = cls()
        for step in reversed(steps) if inverse else steps:
            product = _operation(shared | step, inverse) @ product
        return product

    def to_proj(self) -> str:
        """Write PROJ's notation.

        Returns
        -------
        str
            It leaves out the terms that have their default.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.SpaceTimeAffine(zoff=2).to_proj()
        '+proj=affine +zoff=2'
        """
        array = np.asarray(self.matrix)
        identity = np.eye(4)
        terms = {name: float(array[place]) for name, place in _PLACES.items() if array[place] != identity[place]}
        if self.toff:
            terms["toff"] = self.toff
        if self.tscale != 1:
            terms["tscale"] = self.tscale
        return " ".join(["+proj=affine", *(f"+{name}={value!r}".removesuffix(".0") for name, value in terms.items())])

    def to_matrix(self) -> TransMatrix:
        """Convert to a matrix, or raise `MatrixError` if that would lose time terms.

        Returns
        -------
        TransMatrix
            The part in space. `.matrix` gives it without that check.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.SpaceTimeAffine(xoff=3).to_matrix().apply([0, 0, 0]).tolist()
        [3.0, 0.0, 0.0]
        """
        if not time_of(self).is_identity:
            raise MatrixError(
                "a TransMatrix has no time terms, so toff and tscale would be lost. Use .matrix to drop them."
            )
        return self.matrix

    def det(self) -> float:
        """Compute the determinant of the part in space.

        Returns
        -------
        float
            The factor by which volumes grow.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.SpaceTimeAffine(s11=-1, tscale=5).det()
        -1.0
        """
        return self.matrix.det()

    def decompose(self) -> Parameters:
        """Find the parameters of the part in space.

        Returns
        -------
        Parameters
            As from `TransMatrix.decompose`.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.SpaceTimeAffine(s33=2).decompose().zoom
        (1.0, 1.0, 2.0)
        """
        return self.matrix.decompose()

    @suggesting
    def apply(self, points: ArrayLike) -> Floats:
        """Move points in space and time.

        Parameters
        ----------
        points : array_like
            XY, XYZ or XYZT along the last axis. A missing z counts as 0.

        Returns
        -------
        ndarray
            The moved points, in the same shape.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.SpaceTimeAffine(toff=10).apply([1, 2, 3, 4]).tolist()
        [1.0, 2.0, 3.0, 14.0]
        """
        array = factors.as_floats(points, "points")
        if array.shape[-1:] not in ((2,), (3,), (4,)):
            raise MatrixError(f"points must have shape (..., 2), (..., 3) or (..., 4); got {array.shape}.")
        count = min(array.shape[-1], 3)
        space = np.asarray(self.matrix)
        array[..., :count] = array[..., :count] @ space[:count, :count].T + space[:count, 3]
        array[..., 3:] = self.toff + self.tscale * array[..., 3:]
        return array

    def inv(self) -> SpaceTimeAffine:
        """Invert the operation. If `det S` or `tscale` is zero, that raises `SingularMatrixError`.

        Returns
        -------
        SpaceTimeAffine
            The inverse.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.SpaceTimeAffine(xoff=1, tscale=2).inv().to_proj()
        '+proj=affine +xoff=-1 +tscale=0.5'
        """
        time = time_of(self).inv()
        try:
            return with_time(self.matrix.inv(), time)
        except SingularMatrixError:
            raise SingularMatrixError("the determinant of S is zero: it is singular, so there is no inverse.") from None

    def __matmul__(self, other: SpaceTimeAffine | TransMatrix) -> SpaceTimeAffine:
        """The composition: `other` acts first."""
        if isinstance(other, TransMatrix):
            other = SpaceTimeAffine(other)
        if not isinstance(other, SpaceTimeAffine):
            return NotImplemented
        return with_time(self.matrix @ other.matrix, time_of(self).after(time_of(other)))

    def __rmatmul__(self, other: TransMatrix) -> SpaceTimeAffine:
        return SpaceTimeAffine(other) @ self if isinstance(other, TransMatrix) else NotImplemented

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return self.to_matrix().__array__(dtype, copy)

    def __repr__(self) -> str:
        return f"SpaceTimeAffine.from_proj({self.to_proj()!r})"


def time_of(transform: SpaceTimeAffine) -> TimeMap:
    return TimeMap(transform.tscale, transform.toff)


def with_time(matrix: TransMatrix, time: TimeMap) -> SpaceTimeAffine:
    return SpaceTimeAffine(matrix, tscale=time.scale, toff=time.offset)


def _steps(text: str) -> list[dict[str, str]]:
    """The terms before the first `step`, and those after each."""
    steps: list[dict[str, str]] = [{}]
    for token in "=".join(part.strip() for part in text.lower().replace("\u2212", "-").split("=")).split():
        name, _, value = token.removeprefix("+").partition("=")
        if name in ("step", "inv") and value:
            raise FormatError(f"the term {name!r} takes no value. Write +{name} alone.")
        if name == "step":
            steps.append({})
        elif name not in (*_TERMS, "proj", "inv"):
            raise FormatError(f"unknown term {name[:40]!r} in the PROJ string. Use: {', '.join(_TERMS)}, inv.")
        elif name in steps[-1]:
            raise FormatError(f"the term {name!r} is repeated in the PROJ string. Keep one.")
        elif name == "proj" and value not in ("affine", "pipeline" if len(steps) == 1 else "affine"):
            raise FormatError(
                f"proj={value[:40]} is not supported here. Use +proj=affine, or a pipeline of such steps."
            )
        else:
            steps[-1][name] = value
    return steps


def _operation(step: dict[str, str], inverse: bool = False) -> SpaceTimeAffine:
    if "proj" not in step:
        raise FormatError("the PROJ string names no operation. Start it, and each step, with +proj=affine.")
    terms = {}
    for name in filter(_TERMS.__contains__, step):
        try:
            terms[name] = float(step[name]) if not re.search(r"[^ -~]|_", step[name]) else math.nan
        except ValueError:
            raise FormatError(f"the term {name!r} takes a number such as 1.5; got {step[name][:40]!r}.") from None
    operation = SpaceTimeAffine(None, **terms)
    return operation.inv() if ("inv" in step) != inverse else operation
