"""What `mipaffine matrix show` says. It is apart from `info`, whose readers take long to import."""

from typing import Any

import numpy as np

from mipaffine.errors import SingularMatrixError
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.spacetime import TimeMap
from mipaffine.jobs.transforms.io import Registration


def time_terms(time: TimeMap) -> dict[str, Any]:
    return {} if time.is_identity else {"tscale": time.scale, "toff": time.offset}


def describe_matrices(registration: Registration) -> list[dict[str, Any]]:
    moving, reference = registration.images.moving, registration.images.reference
    direction = (
        f"pushes points of {moving.name if moving else 'the moving image'} to "
        f"{reference.name if reference else 'the reference'}, in world RAS mm"
    )
    return [
        {"ras": rows_of(matrix), **_parameters(matrix), "determinant": matrix.det()}
        | {"rigid": matrix.is_rigid(), "mirrors": matrix.det() < 0, "direction": direction}
        | time_terms(registration.affine.time)
        for matrix in registration.matrices
    ]


def _parameters(matrix: TransMatrix) -> dict[str, Any]:
    try:
        return dict(matrix.decompose())
    except SingularMatrixError:
        return {"singular": True}


def rows_of(matrix: TransMatrix) -> Any:
    return np.asarray(matrix).tolist()
