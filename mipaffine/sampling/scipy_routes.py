"""Points along a route, by SciPy's map_coordinates. This defines the answers. Points have the shape (3, n)."""

import numpy as np
from scipy import ndimage

from mipaffine._support.types import Floats
from mipaffine.sampling.routes import Deformation, Inverse, Route

_MOST_ROUNDS = 120
_LEAST_SHARE = 1 / 32
# In mm.
_SOLVED_WITHIN, _ACCEPTED_WITHIN, _DIFFERENCE = 1e-6, 1e-4, 1e-5


def follow(route: Route, points: Floats) -> Floats:
    with np.errstate(all="ignore"):
        for leg in route:
            if isinstance(leg, Inverse):
                points = _back(leg, points)
            else:
                points = _forward(leg, points) if isinstance(leg, Deformation) else _times(leg, points)
    return points


def _times(matrix: Floats, points: Floats) -> Floats:
    return np.asarray(matrix[:3, :3] @ points + matrix[:3, 3:])


def _forward(field: Deformation, points: Floats) -> Floats:
    indices, (first, last) = _times(field.to_index, points), field.span
    near = np.fmin(np.fmax(indices, first[:, None]), last[:, None])
    values = [
        ndimage.map_coordinates(field.values[..., n], near, np.float64, field.order, "nearest", prefilter=False)  # type: ignore[call-overload]
        for n in range(3)
    ]
    shifts = field.gain @ values + field.slope @ (indices - near)
    if field.beyond != "continued":
        inside = ((indices >= field.low[:, None]) & (indices <= field.high[:, None])).all(axis=0)
        shifts[:, ~inside] = 0 if field.beyond == "unmoved" else np.nan
    return np.asarray(_times(field.matrix, points) + shifts)


def _back(leg: Inverse, goals: Floats) -> Floats:
    """A root counts only if the deformation itself takes it to the goal."""
    result = np.full_like(goals, np.nan)
    for roots in (_times(leg.unmoved, goals),) * (leg.forward.beyond == "unmoved") + (_roots(leg, goals),):
        hits = np.linalg.norm(_forward(leg.forward, roots) - goals, axis=0) < _ACCEPTED_WITHIN
        result[:, hits] = roots[:, hits]
    return result


def _roots(leg: Inverse, goals: Floats) -> Floats:
    """Newton's method, with halved steps. Where those stall, a step by the nearest affine moves it on."""
    roots, steps, misses = _times(leg.start, goals), np.zeros_like(goals), np.zeros_like(goals)
    best, shares = np.full(goals.shape[1], np.inf), np.ones(goals.shape[1])
    for _ in range(_MOST_ROUNDS):
        if not len(at := np.flatnonzero((best > _SOLVED_WITHIN) & np.isfinite(roots).all(axis=0))):
            break
        trials = roots[:, at] - shares[at] * steps[:, at]
        reached = _forward(leg.guide, trials)
        distances = np.linalg.norm(reached - goals[:, at], axis=0)
        is_better = distances < best[at]
        better, worse, trials, reached = at[is_better], at[~is_better], trials[:, is_better], reached[:, is_better]
        roots[:, better], misses[:, better], best[better] = trials, reached - goals[:, better], distances[is_better]
        columns = [_forward(leg.guide, trials + _DIFFERENCE * axis[:, None]) - reached for axis in np.eye(3)]
        jacobians = np.transpose(columns) / _DIFFERENCE
        jacobians[~(np.abs(np.linalg.det(jacobians)) > 1e-9)] = np.linalg.inv(leg.start[:3, :3])
        steps[:, better] = np.linalg.solve(jacobians, misses[:, better].T[..., None])[..., 0].T
        shares[better], shares[worse] = 1, shares[worse] / 2
        stalled = shares < _LEAST_SHARE
        steps[:, stalled], best[stalled], shares[stalled] = leg.start[:3, :3] @ misses[:, stalled], np.inf, 1
    return roots
