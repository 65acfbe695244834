"""`Voi` and `Curve`."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, TypedDict

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mipaffine._support.argument_kinds import is_listing
from mipaffine._support.keywords import suggesting
from mipaffine._support.types import Array, Floats
from mipaffine.errors import ArgumentError, OptionError
from mipaffine.geometry.any_transform import TransformLike, chain_of, is_plain_matrix, matrix_of
from mipaffine.geometry.directions import rotation_of
from mipaffine.geometry.factors import as_floats
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.spacetime import SpaceTimeAffine, TimeMap, time_of
from mipaffine.voi import stack
from mipaffine.warps.steps import Steps

KINDS = ("contour", "polyline", "line", "point", "protractor")
"""In the order of MIPAV's curve types."""
FARTHEST = 1e12

_SPLINE_STEPS = 16  # between two points
_VERTEX_COUNTS = {"line": 2, "protractor": 3}

Reaches: TypeAlias = tuple[tuple[float, ...], ...]


# What a file held besides, to be written again in its format. Users' pickles hold these as plain dictionaries, so a
# key keeps its name and meaning, and any may be absent.


class KeptDicom(TypedDict, total=False):
    number: int
    roi: dict[str, Any]
    """This, `drawing` and `observations` are the ROI's items in DICOM's JSON model."""
    drawing: dict[str, Any]
    observations: list[dict[str, Any]]
    role: str
    """The interpreted type, where 0.1 kept no observations."""
    series: list[str]
    """The UIDs of those that it was drawn on."""
    set: dict[str, str]
    step: tuple[float, ...] | None
    """This and `volume` are as read, to tell a later change."""
    volume: float | None


class KeptSlicer(TypedDict, total=False):
    space: str
    oriented: str | None
    """The format whose file gave the points other axes than the world's."""
    properties: dict[str, Any]


class KeptMipav(TypedDict, total=False):
    id: int
    alpha: int
    thickness: int
    comments: list[str]
    file_name: str | None


class Kept(TypedDict, total=False):
    dicom: KeptDicom
    slicer: KeptSlicer
    mipav: KeptMipav
    table: dict[str, object]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Curve:
    """A contour, a line or a set of points.

    Parameters
    ----------
    points : array_like of shape (n, 3) or (n, 2)
        The vertices, in world RAS mm. `np.asarray(curve)` gives them back. 2D points get z = 0.
    kind : {"contour", "polyline", "line", "protractor", "point"}
        A contour is closed. "point" is any number of separate points.
    columns : mapping, optional
        Text for each vertex, under names such as "label".

    Examples
    --------
    >>> import mipaffine as ma
    >>> ma.Curve([[0, 0, 0], [3, 0, 0], [3, 4, 0]]).length
    12.0
    """

    points: Floats
    kind: str
    columns: Mapping[str, Sequence[str]]
    _is_spline: bool = field(default=False, init=False)
    """Whether a contour is the periodic cubic spline through its points, as Slicer's closed curves are."""
    _axes: Floats | None = field(default=None, init=False)
    """For each point, a 3x3 whose columns are its own axes in RAS."""

    @suggesting
    def __init__(self, points: ArrayLike, kind: str = "contour", columns: Mapping[str, Sequence[str]] | None = None):
        try:
            array = np.array(points, dtype=np.float64)
        except (TypeError, ValueError, OverflowError):
            array = np.empty(0)
        if array.ndim != 2 or array.shape[1] not in (2, 3) or not len(array):
            raise OptionError("a curve's points must be numbers of shape (n, 3) or (n, 2), with at least one point.")
        if array.shape[1] == 2:
            array = np.column_stack([array, np.zeros(len(array))])
        if not np.abs(array).max() < FARTHEST:
            raise OptionError(f"a curve's points must be finite, and within {FARTHEST:g} mm of the origin.")
        if kind not in KINDS:
            raise OptionError(f"unknown kind of curve {kind!r}. Choose from: {', '.join(KINDS)}.")
        if len(array) != _VERTEX_COUNTS.get(kind, len(array)):
            raise OptionError(f"a {kind} has {_VERTEX_COUNTS[kind]} points, not {len(array)}.")
        if any(not isinstance(column, Sized) or len(column) != len(array) for column in (columns or {}).values()):
            raise OptionError(f"each column needs one entry for each of the {len(array)} points.")
        array.flags.writeable = False
        self.__setstate__({"points": array, "kind": kind, "columns": dict(columns or {})})

    def __setstate__(self, state: Mapping[str, object]) -> None:
        """Older pickles lack the private fields."""
        for name, value in {"_is_spline": False, "_axes": None, **state}.items():
            object.__setattr__(self, name, value)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.points, dtype=dtype, copy=copy is not False)

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return f"<Curve: {self.kind}, {_counted(len(self), 'point')}>"

    def _warped(self, points: Floats, warp: Steps, time: TimeMap) -> Curve:
        curve = Curve(points, self.kind, _retimed(self.columns, time))
        if self._axes is None:
            return with_details(curve, is_spline=self._is_spline)
        local = warp.push_jacobians(self.points)
        rotations = np.moveaxis(rotation_of(np.where(np.isfinite(local), local, np.eye(3)[:, :, None])), 2, 0)
        axes = rotations @ self._axes
        axes[..., 0] *= np.sign(np.linalg.det(rotations))[:, None]
        return with_details(curve, is_spline=self._is_spline, axes=axes)

    def _moved(self, push: TransMatrix, time: TimeMap) -> Curve:
        curve = Curve(push.apply(self.points), self.kind, _retimed(self.columns, time))
        if self._axes is None:
            return with_details(curve, is_spline=True) if self._is_spline else curve
        rotation = rotation_of(np.asarray(push)[:3, :3])
        # Under a mirror the first axis is reversed too, so that the axes stay right-handed.
        axes = rotation @ self._axes * (np.sign(push.det()) or 1, 1, 1)
        return with_details(curve, is_spline=self._is_spline, axes=axes)

    @property
    def length(self) -> float:
        """In mm, with a contour's closing side. Separate points have none."""
        return float(np.linalg.norm(np.diff(self.path(), axis=0), axis=1).sum()) if self.kind != "point" else 0.0

    def path(self) -> Floats:
        """Give the line to draw.

        Returns
        -------
        ndarray of shape (m, 3)
            The points, with a contour's first one repeated at the end.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.Curve([[0, 0, 0], [3, 0, 0], [3, 4, 0]]).path().shape
        (4, 3)
        """
        return np.vstack([outline_of(self), self.points[:1]]) if self.kind == "contour" else self.points


@dataclass(frozen=True, eq=False, repr=False)
class Voi:
    """A volume of interest: a named set of curves, such as a structure's contours.

    In each plane its contours fill by the even-odd rule, so a contour inside another is a hole.

    Parameters
    ----------
    curves : sequence of Curve
        In world RAS mm.
    name : str
        The structure's name.
    color : tuple of int, optional
        Red, green and blue, from 0 to 255.
    slice_step : sequence of float, optional
        From one slice to the next, in RAS mm. By default, the smallest gap between contours.

    Examples
    --------
    >>> import mipaffine as ma
    >>> square = ma.Curve([[0, 0, 0], [4, 0, 0], [4, 4, 0], [0, 4, 0]])
    >>> box = ma.Voi([square], "box", slice_step=(0, 0, 2))
    >>> box.area, box.volume
    (16.0, 32.0)
    """

    curves: Sequence[Curve]
    name: str = ""
    color: tuple[int, int, int] | None = None
    """Red, green and blue, from 0 to 255."""
    slice_step: tuple[float, ...] | None = field(default=None, kw_only=True)
    """From one slice to the next, in RAS mm. If unknown, the smallest gap between contours stands in."""
    _kept: Kept = field(default_factory=Kept, kw_only=True, repr=False)
    """What a file held besides, by format, to be written again in that format."""
    _reaches: Reaches | None = field(default=None, kw_only=True, repr=False)
    """For slices of unequal thickness: how many `slice_step`s each contour reaches back and forward."""

    def __post_init__(self) -> None:
        if not is_listing(self.curves):
            raise ArgumentError(
                f"a Voi is made from a list of curves; got {self.curves!r:.60}. Read a file with load_voi."
            )
        for name, values in (("color", self.color), ("slice_step", self.slice_step)):
            if values is not None and as_floats(values, name).shape != (3,):
                raise ArgumentError(f"a Voi's {name} is three numbers; got {values!r:.60}.")
        if isinstance(self.slice_step, np.ndarray):
            object.__setattr__(self, "slice_step", tuple(self.slice_step.tolist()))
        object.__setattr__(self, "curves", tuple(c if isinstance(c, Curve) else Curve(c) for c in self.curves))
        if self._reaches and len(self._reaches) != len(self.contours()):
            object.__setattr__(self, "_reaches", None)

    def __repr__(self) -> str:
        kinds = Counter(curve.kind for curve in self.curves)
        counts = [_counted(count, kind) for kind, count in kinds.items() if kind != "point"]
        counts.append(f"{sum(map(len, self.curves))} points")
        return f"<Voi {self.name!r:.80}: {', '.join(counts)}>"

    @suggesting
    def transform(self, matrix: TransformLike) -> Voi:
        """Move the VOI by the same transform that `resample` takes for its image.

        Parameters
        ----------
        matrix : TransMatrix, Warp, str or list
            As in `resample`. A file that depends on its images, as FSL's do, is read with `load_transform` or
            `load_warp` first. Time terms move a `t` column. After a warp, contours are no longer flat.

        Returns
        -------
        Voi
            The moved vertices, with the same name and colour.

        Examples
        --------
        >>> import mipaffine as ma
        >>> tip = ma.Voi([ma.Curve([[1, 2, 3]], "point")])
        >>> tip.transform(ma.TransMatrix.from_params(translate=(5, 0, 0))).centroid.tolist()
        [6.0, 2.0, 3.0]
        """
        if isinstance(matrix, SpaceTimeAffine):
            return self._moved(matrix.matrix, time_of(matrix))
        if is_plain_matrix(matrix):
            return self._moved(matrix_of(matrix, "Voi.transform").to_3d(), TimeMap())
        chain = chain_of(matrix)
        chain.require_one("a VOI moves")
        return self._warped(chain) if chain.has_warp else self._moved(chain.matrices[0], chain.linear.time)

    def _moved(self, push: TransMatrix, time: TimeMap) -> Voi:
        curves = [curve._moved(push, time) for curve in self.curves]
        step = self.slice_step
        if step is None and len(found := self._stacks()) == 1 and found[0].step is not None:
            step = tuple(found[0].step)  # under a skew, it could not be told from the moved contours
        return replace(self, curves=curves, slice_step=step and tuple(push.apply_vectors(step).tolist()))

    def _warped(self, warp: Steps) -> Voi:
        if not self.curves:
            return self
        points = warp.all_pushed(np.concatenate([curve.points for curve in self.curves]), f"VOI {self.name!r}")
        parts = np.split(points, np.cumsum(list(map(len, self.curves)))[:-1])
        time = warp.linear.time
        curves = [curve._warped(part, warp, time) for curve, part in zip(self.curves, parts, strict=True)]
        step = self.slice_step and tuple(warp.nearest_matrices[0].apply_vectors(self.slice_step).tolist())
        return replace(self, curves=curves, slice_step=step)

    @property
    def length(self) -> float:
        """The sum of the curves' lengths, in mm."""
        return sum(curve.length for curve in self.curves)

    @property
    def area(self) -> float:
        """What the contours enclose, summed over their planes, in mm²."""
        return float(sum(part.measures()[0].sum() for part in stacks_in(self)))

    @property
    def volume(self) -> float:
        """The solid that the contours bound, each plane standing for one slice, in mm³."""
        parts = stacks_in(self)
        if any(part.step is None for part in parts):
            raise OptionError(f"VOI {self.name!r} lies in one plane of unknown thickness. Load it with its image.")
        return float(sum(part.measures()[0] @ part.thicknesses() for part in parts))

    @property
    def centroid(self) -> Floats:
        """Of what the contours enclose; without any, of the lines; without those, of the points."""
        if not self.curves:
            raise OptionError(f"VOI {self.name!r} is empty, so it has no centroid.")
        centres = []
        weights = []
        for part in self._stacks():
            areas, plane_centres = part.measures()
            centres.append(plane_centres)
            weights.append(areas * part.thicknesses())
        if not sum(map(np.sum, weights)):
            paths = [curve.path() for curve in self.curves if curve.kind != "point"]
            centres = [(path[1:] + path[:-1]) / 2 for path in paths]
            weights = [np.linalg.norm(np.diff(path, axis=0), axis=1) for path in paths]
        if not sum(map(np.sum, weights)):
            return np.asarray(np.concatenate([curve.points for curve in self.curves]).mean(axis=0))
        return np.asarray(np.average(np.concatenate(centres), axis=0, weights=np.concatenate(weights)))

    def contours(self) -> list[Floats]:
        """List the closed curves' outlines.

        Returns
        -------
        list of ndarray
            Each has the shape (n, 3), in world RAS mm.

        Examples
        --------
        >>> import mipaffine as ma
        >>> [len(outline) for outline in ma.Voi([ma.Curve([[0, 0, 0], [3, 0, 0], [3, 4, 0]])]).contours()]
        [3]
        """
        return [outline_of(curve) for curve in self.curves if curve.kind == "contour"]

    def _stacks(self) -> list[stack.ContourStack]:
        """None for contours that are not flat, which still move and have a middle."""
        try:
            return stacks_in(self)
        except OptionError:
            return []


# The package's own interface to both classes. Functions, so that users see no more than the documented members.


def kept_by(voi: Voi) -> Kept:
    return voi._kept


def keeping(voi: Voi, kept: Kept) -> Voi:
    """With these formats' records in place of those that it had."""
    return replace(voi, _kept=voi._kept | kept)


def series_drawn_on(voi: Voi) -> Sequence[str]:
    """The UIDs that its structure set names, if it came from one."""
    return voi._kept.get("dicom", {}).get("series", ())


def reaches_of(voi: Voi) -> Reaches | None:
    """How many `slice_step`s each contour reaches back and forward; None if all are one step thick."""
    return voi._reaches


def with_reaches(voi: Voi, reaches: Floats | None) -> Voi:
    return replace(voi, _reaches=None if reaches is None else tuple(map(tuple, reaches.tolist())))


def stacks_in(voi: Voi) -> list[stack.ContourStack]:
    return stack.stacks_of(voi.contours(), voi.slice_step, voi._reaches)


def is_spline(curve: Curve) -> bool:
    return curve._is_spline


def axes_of(curve: Curve) -> Floats | None:
    return curve._axes


def with_details(curve: Curve, *, is_spline: bool = False, axes: Floats | None = None) -> Curve:
    """With what only Slicer's files say of a curve."""
    detailed = copy.copy(curve)
    object.__setattr__(detailed, "_is_spline", is_spline)
    object.__setattr__(detailed, "_axes", axes)
    return detailed


def outline_of(curve: Curve) -> Floats:
    """Its points, or a fine polygon along its spline."""
    if not curve._is_spline or len(curve) < 3:
        return curve.points
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(np.arange(len(curve) + 1), np.vstack([curve.points, curve.points[:1]]), bc_type="periodic")
    return np.asarray(spline(np.arange(len(curve) * _SPLINE_STEPS) / _SPLINE_STEPS))


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def _retimed(columns: Mapping[str, Sequence[str]], time: TimeMap) -> Mapping[str, Sequence[str]]:
    if time.is_identity or "t" not in columns:
        return columns
    try:
        times = np.array(columns["t"], dtype=np.float64)
    except ValueError:
        raise OptionError("the column 't' must hold seconds for the time terms to move it.") from None
    return {**columns, "t": list(map(repr, (np.round(time.offset + time.scale * times, 9) + 0.0).tolist()))}
