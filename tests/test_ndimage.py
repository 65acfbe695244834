"""The drop-in against SciPy itself."""

import inspect
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, noise
from scipy import ndimage
from scipy.spatial.transform import Rotation

from mipaffine import ndimage as drop_ins
from mipaffine.ndimage import _cost, affine_transform

MODES = ["constant", "grid-constant", "nearest", "mirror", "reflect"]
CASES = int(os.environ.get("MIPAFFINE_PROPERTY_CASES", 80))


@pytest.fixture(autouse=True)
def _engine_at_any_size(monkeypatch):
    """These arrays are so small that they would go to SciPy."""
    monkeypatch.setattr(_cost, "engine_pays", lambda *call: True)


def random_call(rng):
    ndim = rng.choice([2, 3])
    dtype = rng.choice(["f4", "f8", "f8", "u1", "i2", "i4", "i8", ">f4"])
    data = np.asarray(
        (rng.random(rng.choice([1, 2, 3, 8, 13], ndim)) * 200).astype(dtype), order=rng.choice(["C", "F"])
    )
    shape = tuple(rng.choice([1, 5, 14], ndim).tolist())
    style, offset = rng.integers(5), rng.normal(0, 3, ndim)
    if style == 0:  # a quarter turn with its round-off, which decides SciPy's borders
        matrix = Rotation.from_euler("z", rng.choice([90, 180]), degrees=True).as_matrix()[:ndim, :ndim]
        offset = rng.integers(0, 14, ndim) / 2
    elif style == 1:
        matrix, offset = rng.choice([0.1, 0.5, 1, -1, 0.7], ndim), rng.integers(-9, 20, ndim) / 10
    elif style == 2:  # far outside, on ties
        matrix, offset = np.diag(rng.choice([-3.5, 0.5, 2.5], ndim)), rng.integers(-60, 60, ndim) / 2
    else:
        matrix = np.eye(ndim) + rng.normal(0, 0.4, (ndim, ndim))
    options = {"output": rng.choice([None, None, "f4", "f8", "u1"]), "cval": rng.choice([0, -7.6, 300])}
    return (data, matrix, offset, shape), options | {"prefilter": rng.random() < 0.8}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("order", range(6))
@pytest.mark.filterwarnings("ignore:The behavior of affine_transform")
def test_matches_scipy(order, mode):
    rng = np.random.default_rng([order, MODES.index(mode)])
    for case in range(CASES):
        arguments, options = random_call(rng)
        if mode == "grid-constant" and arguments[0].dtype == np.uint8:
            options["cval"] = 9  # SciPy pads in the input's type
        options |= {"order": order, "mode": mode}
        ours, theirs = affine_transform(*arguments, **options), ndimage.affine_transform(*arguments, **options)
        assert (ours.dtype, ours.shape, ours.flags.c_contiguous) == (theirs.dtype, theirs.shape, True)
        differs = np.abs(ours.astype(float) - theirs) > {"f": 1e-5 * 200, "d": 1e-10 * 200}.get(ours.dtype.char, 0)
        if ours.dtype.kind in "iu":  # round-off decides an exact half in SciPy
            differs &= np.abs(ndimage.affine_transform(*arguments, **options | {"output": float}) % 1 - 0.5) > 1e-7
        assert not differs.any(), case


def random_geometry(name, shape, rng):
    ndim = len(shape)
    if name == "zoom":
        return {"zoom": rng.choice([0.3, 0.5, 1, 1.37, 2, 3], ndim).tolist(), "grid_mode": rng.random() < 0.5}
    if name == "shift":
        return {
            "shift": rng.choice(
                [rng.integers(-90, 90, ndim) / 2, rng.normal(0, 2, ndim), rng.integers(-3, 3, ndim) / 2]
            )
        }
    if name == "rotate":
        axes = tuple((rng.permutation(ndim)[:2] - ndim * rng.integers(2)).tolist())
        return {"angle": float(rng.choice([90, 180, 45, 30, -17.3])), "axes": axes, "reshape": rng.random() < 0.5}
    points = rng.uniform(-1.5, 2.5, (ndim, 7, 43)) * np.reshape(shape, (-1, 1, 1))
    return {
        "coordinates": (np.round(2 * points) / 2 if rng.random() < 0.5 else points).astype(
            rng.choice(["f4", "f8", "i4"])
        )
    }


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", ["zoom", "shift", "rotate", "map_coordinates"])
@pytest.mark.filterwarnings("ignore:It is recommended")
def test_the_others_match_scipy(name, mode):
    rng = np.random.default_rng([len(name), MODES.index(mode)])
    for case in range(CASES):
        shape = rng.choice([1, 2, 5, 17, 36] if case % 2 else [16, 19], rng.choice([2, 3]))
        data = np.asarray(noise(shape, rng.choice(["f4", "f8", "u1", "i2"]), case), order=rng.choice(["C", "F"]))
        options = {"order": int(rng.integers(6)), "mode": mode, "cval": 9, "prefilter": rng.random() < 0.8}
        options |= random_geometry(name, data.shape, rng)
        ours, theirs = (getattr(module, name)(data, **options) for module in (drop_ins, ndimage))
        assert (ours.dtype, ours.shape, ours.flags.c_contiguous) == (theirs.dtype, theirs.shape, True)
        differs = np.abs(ours.astype(float) - theirs) > {"f": 1e-5 * 100, "d": 1e-10 * 100}.get(ours.dtype.char, 0)
        if ours.dtype.kind in "iu":
            differs &= np.abs(getattr(ndimage, name)(data, output=float, **options) % 1 - 0.5) > 1e-7
        assert not differs.any(), (case, data.shape, data.dtype, options)


@pytest.mark.usefixtures("_native")
@pytest.mark.parametrize("mode", MODES)
def test_the_others_run_natively(monkeypatch, mode):
    data, rng = noise((16, 17, 18)), np.random.default_rng(0)
    for name in ("zoom", "shift", "rotate", "map_coordinates"):
        options = {"zoom": 1.3} if name == "zoom" else random_geometry(name, data.shape, rng)
        expected = getattr(ndimage, name)(data, mode=mode, **options)
        monkeypatch.delattr(ndimage, name)
        np.testing.assert_allclose(getattr(drop_ins, name)(data, mode=mode, **options), expected, atol=1e-3)


@pytest.mark.usefixtures("_native")
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("ndim", [2, 3])
def test_runs_natively(monkeypatch, mode, ndim):
    monkeypatch.delattr(ndimage, "affine_transform")
    data = noise((16,) * ndim)
    for order in range(6):
        np.testing.assert_allclose(affine_transform(data, np.eye(ndim + 1), order=order, mode=mode), data, atol=1e-3)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (noise((6, 7)), {"mode": "wrap"}),
        (noise((6, 7)) * 1j, {}),
        (noise((3, 4, 3, 2)), {}),
        (noise((6, 7)) > 50, {}),
        (np.where(noise((6, 7)) > 90, np.nan, 1), {"order": 1}),
        (noise((6, 7)), {"cval": np.nan, "order": 0}),
    ],
)
def test_the_rest_is_scipys(data, options):
    arguments = data, np.eye(data.ndim) * 0.9, -0.3
    np.testing.assert_array_equal(
        affine_transform(*arguments, **options), ndimage.affine_transform(*arguments, **options)
    )


@pytest.mark.parametrize(
    "make", [np.empty, lambda s: np.empty(s, "i2", "F"), lambda s: np.empty((*s, 2), ">f4")[..., 0]]
)
def test_fills_and_returns_a_given_output(make):
    data, output = noise((6, 7)), make((4, 9))
    assert affine_transform(data, np.eye(2) * 0.7, 0.3, output=output) is output
    np.testing.assert_allclose(
        output, ndimage.affine_transform(data, np.eye(2) * 0.7, 0.3, output=make((4, 9))), atol=1e-4
    )


@pytest.mark.parametrize(
    "options",
    [
        {"order": 6},
        {"mode": "soft"},
        {"matrix": np.ones((3, 3))},
        {"matrix": np.eye(4)},
        {"offset": (1, 2, 3)},
        {"output": np.empty((2, 2)), "output_shape": (3, 3)},
        {"output": "U3"},
        {"output_shape": (-1, 2)},
    ],
)
def test_same_errors(options):
    options = {"input": noise((6, 7)), "matrix": np.eye(2)} | options
    with pytest.raises((RuntimeError, ValueError)) as theirs:
        ndimage.affine_transform(**options)
    with pytest.raises(theirs.type, match=re.escape(str(theirs.value))):
        affine_transform(**options)


@pytest.mark.parametrize("name", drop_ins.__all__)
def test_same_signature(name):
    ours, theirs = (inspect.signature(getattr(module, name)).parameters.values() for module in (drop_ins, ndimage))
    assert [(p.name, p.default, p.kind) for p in ours] == [(p.name, p.default, p.kind) for p in theirs]


def test_scipys_own_tests_pass(tmp_path):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "scipy_stand_in", "-p", "no:cacheprovider"]
    result = subprocess.run(
        [*command, "--pyargs", "scipy.ndimage.tests.test_interpolation"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])},
    )
    assert result.returncode == 0, result.stdout[-3000:]
    assert int(re.search(r"(\d+) passed", result.stdout)[1]) > 900


def test_a_sample_that_rounds_off_a_single_row():
    arguments = np.array([[5.0, 6]]), np.eye(2), (np.nextafter(0.5, 0), 0)
    ours, theirs = (each.affine_transform(*arguments, order=0, mode="grid-constant") for each in (drop_ins, ndimage))
    assert ours.tolist() == theirs.tolist() == [[0, 0]]


@pytest.mark.parametrize(
    ("dtype", "value"),
    [("i8", 2**52 - 1), ("i8", 2**53 - 1), ("i8", 2**53 + 1), ("i8", -(2**53) - 1), ("u8", 2**60 + 1)],
)
def test_long_integers_lose_the_digits_that_they_lose_in_scipy(dtype, value):
    data = np.array([[value, 1, 2], [3, 4, 5]], dtype)
    ours, theirs = (each.shift(data, (1, 1), order=0) for each in (drop_ins, ndimage))
    assert ours.tolist() == theirs.tolist()


def test_no_helper_module_has_a_public_name():
    assert [path.name for path in (ROOT / "mipaffine" / "ndimage").glob("[!_]*.py")] == []
    assert {name for name in vars(drop_ins) if not name.startswith("_")} == {*drop_ins.__all__, "sys", "Any"}
