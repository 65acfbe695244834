"""A route's derivatives, by central differences."""

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.sampling.engine import Engine
from mipaffine.sampling.routes import Route

# In voxels. On a field's own grid any step up to 1 gives the same; this one stays short of the jump at ITK's edge.
_STEP = 0.25


def jacobians(route: Route, indices: Floats, axes: Floats, engine: Engine) -> Floats:
    """In mm per mm, of shape (3, 3, n). `route` starts from the `indices` (3, n) of a grid whose columns are `axes`.

    Beside a place where the route has no value, the difference is one-sided.
    """
    columns = []
    for step in _STEP * np.eye(3)[:, :, None]:
        ahead = engine.follow(route, indices + step)
        behind = engine.follow(route, indices - step)
        column = (ahead - behind) / 2
        at = np.flatnonzero(np.isnan(column[0]))
        if len(at):
            here = engine.follow(route, indices[:, at])
            column[:, at] = np.fmin(ahead[:, at] - here, here - behind[:, at])
        columns.append(column)
    return np.asarray(np.tensordot(np.linalg.inv(axes).T / _STEP, columns, 1).swapaxes(0, 1))


def determinants(matrices: Floats) -> Floats:
    return np.asarray((matrices[0] * np.cross(matrices[1], matrices[2], axis=0)).sum(axis=0))


def inverses(matrices: Floats) -> Floats:
    columns = [np.cross(matrices[(n + 1) % 3], matrices[(n + 2) % 3], axis=0) for n in range(3)]
    return np.asarray(np.stack(columns, axis=1) / determinants(matrices))
