"""Which of the drop-ins' calls go to SciPy, and that the engine does no work for them."""

import re
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, noise
from scipy import ndimage

from mipaffine import ndimage as drop_ins
from mipaffine.ndimage import _geometry
from mipaffine.sampling.native_engine import NativeEngine

TURN = np.array([[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]])
VOLUME = (100, 110, 120)
LINEAR = {"order": 1}
NEAREST = {"order": 0}


def points(count):
    return np.random.default_rng(0).uniform(0, 99, (3, count))


def every_other(data):
    return np.repeat(data, 2, axis=-1)[..., ::2]


def long_integers(data):
    return data.astype(np.int64)


@pytest.fixture
def work(monkeypatch, _native):
    """The names of the engine's steps that have run."""
    steps = []

    def record(owner, name):
        original = getattr(owner, name)

        def recorded(*arguments, **keywords):
            steps.append(name)
            return original(*arguments, **keywords)

        monkeypatch.setattr(owner, name, recorded)

    for name in drop_ins.__all__:
        record(_geometry, name)
    for name in ("value_range", "prefilter", "sample"):
        record(NativeEngine, name)
    return steps


@pytest.mark.parametrize(
    ("name", "shape", "argument", "options"),
    [
        ("shift", (32, 32), (1.3, -2.6), LINEAR),
        ("shift", (128, 128), 1.3, NEAREST),
        ("shift", (12, 12, 12), 1.3, LINEAR),
        ("zoom", (32, 32), 1.3, {}),
        ("zoom", VOLUME, 0.1, LINEAR),
        ("zoom", VOLUME, (1, 1, 1), {}),
        ("rotate", (32, 32), 17, {}),
        ("rotate", (10, 10, 10), 17, {"order": 5}),
        ("affine_transform", (48, 48), TURN[:2, :2], LINEAR),
        ("affine_transform", (100, 100), (0.9, 0.8), LINEAR),
        ("affine_transform", VOLUME, TURN, LINEAR | {"output_shape": (8, 8, 8)}),
        ("affine_transform", VOLUME, TURN, LINEAR | {"output": np.empty((8, 8, 8))}),
        ("map_coordinates", VOLUME, points(100), LINEAR),
        ("map_coordinates", VOLUME, points(8000), LINEAR),  # enough for the set-up, but not for the scan
        ("map_coordinates", VOLUME, points(100), {"prefilter": False}),
        ("map_coordinates", (1, 50_000), points(100)[:2] * [[0], [1]], {}),  # a row, which SciPy filters faster
    ],
)
def test_small_and_sparse_calls_go_to_scipy(work, name, shape, argument, options):
    data = noise(shape)
    result = getattr(drop_ins, name)(data, argument, **options).copy()
    assert work == []
    np.testing.assert_array_equal(result, getattr(ndimage, name)(data, argument, **options))


@pytest.mark.parametrize(
    ("name", "shape", "argument", "options"),
    [
        ("shift", (256, 256), (1.3, -2.6), LINEAR),
        ("shift", (16, 16, 16), 1.3, {}),
        ("zoom", (32, 32), 8, LINEAR),
        ("zoom", (32, 32), (16, 4), LINEAR),
        ("zoom", VOLUME, 0.5, NEAREST),
        ("rotate", (128, 128), 17, LINEAR),
        ("affine_transform", (100, 100), TURN[:2, :2], LINEAR),
        ("affine_transform", (8, 8, 8), TURN / 5, LINEAR | {"output_shape": (30, 30, 30)}),
        ("affine_transform", (8, 8, 8), TURN / 5, LINEAR | {"output": np.empty((30, 30, 30))}),
        ("map_coordinates", VOLUME, points(1), {}),  # for the sake of the prefilter
    ],
)
def test_larger_calls_run_natively(work, name, shape, argument, options):
    data = noise(shape)
    result = getattr(drop_ins, name)(data, argument, **options).copy()
    assert "sample" in work
    np.testing.assert_allclose(result, getattr(ndimage, name)(data, argument, **options), atol=1e-3)


@pytest.mark.parametrize(
    ("prepare", "options", "steps"),
    [
        (np.asarray, LINEAR, ["map_coordinates", "value_range", "sample"]),
        (np.asarray, NEAREST, ["map_coordinates", "sample"]),
        (np.asarray, NEAREST | {"output": "float32"}, ["map_coordinates", "sample"]),
        (np.asarray, NEAREST | {"output": np.uint8}, []),
        (np.asarray, LINEAR | {"mode": "grid-constant"}, []),
        (every_other, NEAREST, []),
        (every_other, LINEAR, []),
        (long_integers, LINEAR, []),
    ],
)
def test_the_input_is_not_copied_for_a_few_samples(work, prepare, options, steps):
    drop_ins.map_coordinates(prepare(noise(VOLUME, np.float32)), points(30_000), **options)
    assert work == steps


@pytest.mark.parametrize(
    ("name", "argument", "options"),
    [
        ("zoom", "twice", {}),
        ("zoom", None, {}),
        ("zoom", (2, 2, 2), {}),
        ("zoom", float("nan"), {}),
        ("zoom", 2, {"order": None}),
        ("shift", 1, {"order": 6}),
        ("shift", 1, {"order": "cubic"}),
        ("shift", 1, {"order": 0, "output": "no type"}),
        ("shift", 1, {"mode": "soft"}),
        ("rotate", 17, {"axes": (0, 2)}),
        ("affine_transform", np.eye(2), {"output_shape": 5}),
        ("affine_transform", np.eye(2), {"output_shape": ("a", "b")}),
        ("affine_transform", [[1, 0], [1]], {}),
        ("map_coordinates", 3, {}),
    ],
)
@pytest.mark.parametrize("side", [4, 400])
def test_errors_are_scipys_at_any_size(name, argument, options, side):
    data = np.zeros((side, side))
    with pytest.raises((RuntimeError, TypeError, ValueError)) as theirs:
        getattr(ndimage, name)(data, argument, **options)
    with pytest.raises(theirs.type, match=re.escape(str(theirs.value))):
        getattr(drop_ins, name)(data, argument, **options)


@pytest.mark.usefixtures("_native")
@pytest.mark.parametrize(("side", "imported"), [(8, "scipy.ndimage"), (400, "mipaffine.sampling")])
def test_only_the_one_that_answers_is_imported(side, imported):
    script = (
        "import sys, numpy, mipaffine.ndimage;"
        f"mipaffine.ndimage.shift(numpy.ones(({side}, {side})), 0.5);"
        "print(*sys.modules.keys() & {'scipy.ndimage', 'mipaffine.sampling'})"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split() == [imported]
