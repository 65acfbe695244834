"""What `mipaffine matrix show` says. It is apart from `info`, whose readers take long to import."""

from typing import Any

import numpy as np

from mipaffine.errors import SingularMatrixError
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.spacetime import TimeMap
from mipaffine.jobs.transforms.chain import Chain


def time_terms(time: TimeMap) -> dict[str, Any]:
    return {} if time.is_identity else {"tscale": time.scale, "toff": time.offset}


def describe_matrices(chain: Chain) -> list[dict[str, Any]]:
    moving = chain.images.moving
    reference = chain.images.reference
    direction = (
        f"pushes points of {moving.name if moving else 'the moving image'} to "
        f"{reference.name if reference else 'the reference'}, in world RAS mm"
    )
    return [
        {"ras": rows_of(matrix), **_parameters(matrix), "determinant": matrix.det()}
        | {"rigid": matrix.is_rigid(), "mirrors": matrix.det() < 0, "direction": direction}
        | time_terms(chain.affine.time)
        for matrix in chain.matrices
    ]


def _parameters(matrix: TransMatrix) -> dict[str, Any]:
    try:
        return dict(matrix.decompose())
    except SingularMatrixError:
        return {"singular": True}


def rows_of(matrix: TransMatrix) -> list[list[float]]:
    return [list(map(float, row)) for row in np.asarray(matrix)]
