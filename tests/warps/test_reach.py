"""The bound on where a route takes a box holds every point that is followed."""

import numpy as np
import pytest
from helpers import random_affine

from mipaffine.sampling.engine import choose_engine
from mipaffine.warps import reach
from mipaffine.warps.fields import as_displacements, control_grid, displacement_field, inverse_of, position_field
from mipaffine.warps.reach import RouteBounds, Span


def random_leg(rng):
    """Rough enough to fold, sometimes with gaps, and often ending among the points."""
    values = rng.normal(rng.normal(0, 3, 3), rng.choice([0.05, 1, 4]), (*rng.integers(5, 12, 3), 3)).astype("f4")
    if rng.random() < 0.3:
        values[rng.random(values.shape[:3]) < 0.03] = np.nan
    affine = random_affine(rng) @ np.diag([4, -3, 5, 1]) @ random_affine(rng, 0, 1)
    affine[:3, 3] -= affine[:3, :3] @ np.array(values.shape[:3]) / 2
    to_index = np.linalg.inv(affine)
    beyond = rng.choice(["undefined", "unmoved", "continued"])
    terms = {"gain": random_affine(rng), "matrix": random_affine(rng)}
    kind = rng.integers(3)
    if kind == 0:
        field = position_field(as_displacements(values, affine, -1), to_index, to_world=terms["gain"], half_voxel=True)
    elif kind == 1:
        field = displacement_field(values, to_index, beyond, half_voxel=True, **terms)
    else:
        field = control_grid(values, to_index, beyond, **terms)
    return inverse_of(field) if rng.random() < 0.5 else field


@pytest.mark.parametrize("most_tiles", [30, 10**5])
def test_no_point_escapes(monkeypatch, most_tiles):
    monkeypatch.setattr(reach, "_MOST_TILES", most_tiles)
    rng = np.random.default_rng(most_tiles)
    checked = 0
    for _ in range(120):
        route = (random_affine(rng), *(random_leg(rng) for _ in range(rng.integers(1, 3))), random_affine(rng))
        bounds = RouteBounds()
        for _ in range(5):
            low = rng.uniform(-25, 20, 3)
            high = low + rng.uniform(0, rng.choice([0.1, 15]), 3)
            points = choose_engine().follow(route, rng.uniform(low, high, (200, 3)).T).T
            points = points[np.isfinite(points).all(axis=1)]
            if len(points):
                end = bounds.reach(route, Span(low, high)).end
                assert (points >= end.low).all()
                assert (points <= end.high).all()
                checked += 1
    assert checked > 200


@pytest.mark.parametrize("is_inverted", [False, True])
def test_a_far_bump_does_not_widen_the_bound(is_inverted):
    values = np.full((40, 40, 40, 3), (5, -2, 1), np.float32)
    values[30:33, 30:33, 30:33] = 100
    field = displacement_field(values, np.eye(4), "continued")
    shift = np.array([5, -2, 1]) * (-1 if is_inverted else 1)
    box = Span(np.full(3, 8.0), np.full(3, 12.0))
    end = RouteBounds().reach((inverse_of(field) if is_inverted else field,), box).end
    np.testing.assert_allclose(end, np.array(box) + shift, atol=0.01)
