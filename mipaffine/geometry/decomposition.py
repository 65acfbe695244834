"""Split an invertible matrix into translate, rotate, skew and zoom."""

import math
from typing import Any, NamedTuple

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.geometry.factors import turn

_GIMBAL_LOCK = 1e-14  # the cosine of the angle about y, below which the other two cannot be told apart


class Parameters(NamedTuple):
    """The arguments of `TransMatrix.from_params`, which takes them as `*p` or `**p`. Angles are degrees."""

    translate: tuple[float, ...]
    rotate: tuple[float, ...]
    skew: tuple[float, ...]
    zoom: tuple[float, ...]

    def __repr__(self) -> str:
        tidy = (tuple(round(number, 9) + 0.0 for number in numbers) for numbers in self)
        return "Parameters(translate={}, rotate={}, skew={}, zoom={})".format(*tidy)

    def keys(self) -> tuple[str, ...]:
        return self._fields

    def __getitem__(self, key: Any) -> Any:
        return self._asdict()[key] if isinstance(key, str) else tuple.__getitem__(self, key)


def decompose(matrix: Floats) -> Parameters:
    rotation, upper = _rotation_and_upper(matrix[:-1, :-1])
    zoom = np.diag(upper)
    shear = upper / zoom
    if len(zoom) == 2:
        angles = [math.atan2(rotation[1, 0], rotation[0, 0])]
        skew = [shear[0, 1], 0.0]
    else:
        angles = _euler_angles(rotation)
        skew = [shear[0, 1], shear[0, 2] - shear[0, 1] * shear[1, 2], shear[1, 2]]
    parts = (matrix[:-1, -1], np.degrees(angles), skew, zoom)
    return Parameters(*(tuple(float(value) + 0.0 for value in part) for part in parts))


def _rotation_and_upper(linear: Floats) -> tuple[Floats, Floats]:
    """QR with a proper rotation. A mirror goes to the one zoom that leaves the smallest turn."""
    orthogonal, upper = np.linalg.qr(linear)
    signs = np.sign(np.diag(upper))
    if np.linalg.det(orthogonal * signs) < 0:
        signs[np.argmin(np.diag(orthogonal) * signs)] *= -1
    return orthogonal * signs, upper * signs[:, None]


def _euler_angles(rotation: Floats) -> list[float]:
    """Radians for `Rz Ry Rx`. Taking x out first lets z absorb its error near gimbal lock."""
    locked = math.hypot(rotation[2, 1], rotation[2, 2]) < _GIMBAL_LOCK
    about_x = 0.0 if locked else math.atan2(rotation[2, 1], rotation[2, 2])
    rest = rotation @ turn(0, about_x, degrees=False).T
    return [about_x, math.atan2(-rest[2, 0], rest[2, 2]), math.atan2(-rest[0, 1], rest[1, 1])]
