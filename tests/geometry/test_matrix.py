import copy
import itertools
import pickle

import numpy as np
import pytest
from helpers import MIPAV, cases, random_affine
from scipy.spatial.transform import Rotation

import mipaffine as ma
from mipaffine import TransMatrix


@pytest.mark.parametrize("case", cases(MIPAV / "matrices.json"))
def test_steps_match_mipav(case):
    matrix = TransMatrix.identity(case["dim"] - 1)
    for step, values in case["steps"]:
        if step != "set_transform":
            matrix = getattr(matrix, step)(*values)
        elif case["dim"] == 3:
            matrix = TransMatrix.from_set_transform(values[:2], values[2])
        else:
            zoom, skew = values[6:9] or None, values[9:] or None
            matrix = TransMatrix.from_set_transform(values[:3], values[3:6], zoom=zoom, skew=skew)
    for ours, theirs in ((matrix, case["matrix"]), (matrix.inv(), case["inverse"])):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-6 * np.abs(theirs).max())


def test_rotation_matches_scipy_in_degrees_and_radians():
    angles = (11, -47, 130)
    expected = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
    for matrix in (
        TransMatrix.identity().rotate(*angles),
        TransMatrix.from_params(rotate=np.radians(angles), degrees=False),
    ):
        np.testing.assert_allclose(np.asarray(matrix)[:3, :3], expected, atol=1e-15)


def test_quarter_turns_are_exact():
    assert TransMatrix.from_params(rotate=(90, -270, 180)).apply([1, 2, 3]).tolist() == [-2, 3, -1]


def test_three_axes_are_turned_onto_x_y_and_z():
    axes = Rotation.from_rotvec([0.3, -0.5, 0.9]).as_matrix()
    np.testing.assert_allclose(TransMatrix.identity().rotate_axes(*axes).apply(axes), np.eye(3), atol=1e-15)


def test_centre_moves_by_the_translation_alone():
    matrix = TransMatrix.from_params((1, 2, 3), (10, 20, 30), (0.1, 0.2, 0.3), (2, 3, 4), center=(5, -6, 7))
    np.testing.assert_allclose(matrix.apply([5, -6, 7]), [6, -4, 10])


@pytest.mark.parametrize("ndim", [2, 3])
def test_decompose_rebuilds_any_invertible_matrix(ndim):
    rng = np.random.default_rng(1)
    for _ in range(300):
        array = np.eye(ndim + 1)
        array[:ndim] = rng.normal(size=(ndim, ndim + 1)) * 10.0 ** rng.integers(-8, 8, ndim + 1)
        parts = TransMatrix(array).decompose()
        error = np.abs(np.asarray(TransMatrix.from_params(**parts)) - array) / np.abs(array).max(axis=0)
        assert error.max() < 1e-11
        assert ndim == 3 or parts.skew[1] == 0


@pytest.mark.parametrize("zoom", [(2, 3, 0.5), (-2, 3, 0.5), (2, -3, 0.5), (2, 3, -0.5)])
def test_decompose_returns_the_parameters(zoom):
    given = ((1, -2, 3), (10, -25, 40), (0.1, -0.2, 0.3), zoom)
    np.testing.assert_allclose(TransMatrix.from_params(*given).decompose(), given, atol=1e-12)


@pytest.mark.parametrize(("pitch", "off"), list(itertools.product((90, -90), (0, 1e-13, 1e-9, 1e-6, 1e-3))))
def test_decompose_at_gimbal_lock(pitch, off):
    matrix = TransMatrix.from_params((1, 2, 3), (33, pitch - off, -71), (0.1, 0.2, 0.3), (1, 2, 3))
    np.testing.assert_allclose(TransMatrix.from_params(*matrix.decompose()), matrix, atol=1e-13)


def test_points_and_vectors_in_batches():
    rng = np.random.default_rng(2)
    array, points = random_affine(rng), rng.normal(size=(4, 5, 3))
    vectors = np.einsum("ij,abj->abi", array[:3, :3], points)
    np.testing.assert_allclose(TransMatrix(array).apply_vectors(points), vectors)
    np.testing.assert_allclose(TransMatrix(array).apply(points), vectors + array[:3, 3])
    assert TransMatrix(array).apply(np.empty((0, 3))).shape == (0, 3)


def test_product_determinant_and_identity():
    a, b = TransMatrix.from_params(translate=(1, 0, 0)), TransMatrix.from_params(zoom=(2, -3, 4))
    assert (a @ b).apply([1, 1, 1]).tolist() == [3, -3, 4]
    assert b.det() == pytest.approx(-24)
    assert (b @ b.inv()).is_identity()
    assert not a.is_identity()


def test_2d_and_3d_forms():
    flat = TransMatrix.from_params((3, 4), 30, (0.1, 0.2), (2, 3))
    np.testing.assert_allclose(flat.to_3d().apply([1, 2, 7]), [*flat.apply([1, 2]), 7])
    assert flat.to_3d().to_2d() == flat
    for step in ("translate", "zoom"):
        with pytest.raises(ma.MatrixError, match="z terms"):
            getattr(flat.to_3d(), step)(1, 1, 2).to_2d()
    with pytest.raises(ma.MatrixError, match="to_3d"):
        flat @ flat.to_3d()


def test_it_is_an_immutable_value():
    source = np.diag([2.0, 3, 4, 1])
    matrix = TransMatrix(source, label="MNI_152")
    source[0, 0] = np.asarray(matrix)[1, 1] = 9
    assert matrix.det() == pytest.approx(24)
    with pytest.raises(ValueError, match="read-only"):
        np.asarray(matrix, copy=False)[0, 0] = 1
    with pytest.raises(AttributeError):
        matrix.label = "unknown"
    for twin in (pickle.loads(pickle.dumps(matrix)), copy.deepcopy(matrix), eval(repr(matrix))):
        assert (twin, hash(twin), twin.label) == (matrix, hash(matrix), ma.TransformLabel.MNI_152)


def test_labels_follow_steps_and_products():
    talairach = TransMatrix(np.eye(4), label="talairach")
    assert talairach.rotate(1, 2, 3).inv().label == "talairach"
    assert (talairach @ TransMatrix(np.eye(4), label="another dataset")).label == "composite"


def test_printing():
    assert str(TransMatrix.from_params(translate=(10.5, -2))) == "1  0  10.5\n0  1    -2\n0  0     1"


@pytest.mark.parametrize(
    ("error", "build"),
    [
        (ma.SingularMatrixError, lambda: TransMatrix.from_params(zoom=(1, 0, 1)).inv()),
        (ma.SingularMatrixError, lambda: TransMatrix([[0.1, 0.2, 0], [0.3, 0.6, 0], [0, 0, 1]]).decompose()),
        (ma.NonFiniteMatrixError, lambda: TransMatrix(np.diag([1, np.nan, 1]))),
        (ma.NonFiniteMatrixError, lambda: TransMatrix.from_params(rotate=np.inf)),
        (ma.NonFiniteMatrixError, lambda: TransMatrix.identity().zoom(1e200, 1, 1).zoom(1e200, 1, 1)),
        (ma.ProjectiveMatrixError, lambda: TransMatrix(np.ones((4, 4)))),
        (ma.MatrixError, lambda: TransMatrix(np.eye(5))),
        (ma.MatrixError, lambda: TransMatrix("text")),
        (ma.MatrixError, lambda: TransMatrix(np.eye(3) * 1j)),
        (ma.MatrixError, lambda: TransMatrix(np.eye(3), label="moon")),
        (ma.MatrixError, lambda: TransMatrix.from_params(translate=(1, 2), rotate=(1, 2, 3))),
        (ma.MatrixError, lambda: TransMatrix.identity().apply([[1, 2]])),
    ],
)
def test_named_errors(error, build):
    with pytest.raises(error) as caught:
        build()
    assert isinstance(caught.value, ma.MipaffineError)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("setRotate", "m = m.rotate("),
        ("setTranslate", "m = m.translate("),
        ("set_zoom", "m = m.zoom("),
        ("setSkew", "m = m.skew("),
        ("setTransform", "from_set_transform("),
        ("Inverse", "m = m.inv()"),
        ("Mult", "m = m @ other"),
        ("transform", "m.apply(points)"),
    ],
)
def test_mipavs_methods_name_ours(theirs, ours):
    with pytest.raises(AttributeError) as caught:
        getattr(TransMatrix.identity(), theirs)
    assert ours in str(caught.value)


@pytest.mark.parametrize("name", ["nonsense", "__copy__"])
def test_another_attribute_is_simply_missing(name):
    with pytest.raises(AttributeError, match=f"^'TransMatrix' object has no attribute '{name}'$"):
        getattr(TransMatrix.identity(), name)


@pytest.mark.parametrize(("rows", "ndim"), [(4, 3), (3, 2)])
def test_mipavs_constructor_names_the_identity_of_that_size(rows, ndim):
    with pytest.raises(ma.MatrixError, match=rf"TransMatrix\.identity\({ndim}\)"):
        TransMatrix(rows)
    assert TransMatrix.identity(ndim).shape == (rows, rows)
