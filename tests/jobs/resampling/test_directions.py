import nibabel as nib
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
from dicom_inputs import enhanced, save
from helpers import nifti, noise, oblique_affine, saved, voxels
from scipy.spatial.transform import Rotation

import mipaffine as ma
from mipaffine.geometry.directions import UPPER, eigen

TURN = Rotation.from_euler("xyz", (15, -10, 30), degrees=True).as_matrix()
TENSOR = np.array([[1.2, 0.4, -0.2], [0.4, 0.7, 0.1], [-0.2, 0.1, 0.5]]) * 1e-3
MRTRIX_ORDER = ([0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2])
CENTRED = nib.affines.from_matvec(np.eye(3), (-7, -7, -7))
BALL = np.linalg.norm(np.indices((15, 15, 15)) - 7, axis=0) < 5


def moved(array, linear=TURN, **options):
    return voxels(ma.resample(nifti(array.astype("f4"), CENTRED), nib.affines.from_matvec(linear), **options))


def test_eigenvalues_and_vectors_against_lapack():
    rng = np.random.default_rng(0)
    values = np.vstack([rng.normal(size=(500, 3)), [[1, 1, 1], [2, 1, 1], [2, 2, 1], [0, 0, 0], [1, 1e-12, 0]]])
    turns = Rotation.random(len(values), random_state=0).as_matrix()
    tensors = turns * values[:, None] @ turns.mT
    ours, vectors = eigen(tensors[:, *np.triu_indices(3)].T, UPPER)
    np.testing.assert_allclose(ours.T, np.linalg.eigvalsh(tensors)[:, ::-1], atol=1e-12)
    np.testing.assert_allclose(np.einsum("ikn,kn,jkn->nij", vectors, ours, vectors), tensors, atol=1e-12)


@pytest.mark.parametrize("interp", ["nearest", "linear", "cubic", "bspline3"])
@pytest.mark.parametrize("tensor", [TENSOR, TENSOR - 6e-4 * np.eye(3)], ids=["positive", "negative"])
def test_the_edge_keeps_its_tensors_and_the_background_stays_zero(interp, tensor):
    result = moved(BALL[..., None] * tensor[MRTRIX_ORDER], data="tensor", convention="mrtrix", interp=interp)
    inside = result.any(axis=-1)
    assert inside.sum() == pytest.approx(BALL.sum(), rel=0.1)
    np.testing.assert_allclose(result[inside] - (TURN @ tensor @ TURN.T)[MRTRIX_ORDER], 0, atol=1e-7)


def test_one_bad_tensor_does_not_darken_its_neighbours():
    data = np.tile(TENSOR[MRTRIX_ORDER], (15, 15, 15, 1))
    data[7, 7, 7], data[4, 9, 7] = (TENSOR - 6e-4 * np.eye(3))[MRTRIX_ORDER], np.nan
    result = moved(data, data="tensor", convention="mrtrix")
    assert np.isfinite(result).all()
    assert np.sum(abs(result[BALL][:, :3].sum(axis=1) - np.trace(TENSOR)) > 1e-7) <= 3


def test_axes_survive_flips_of_sign():
    signs = np.random.default_rng(0).choice([-1, 1], (15, 15, 15, 1))
    result = moved(signs * [0.3, -0.4, 0.5], data="axis", convention="ras")[BALL]
    np.testing.assert_allclose(abs(result @ TURN @ [0.3, -0.4, 0.5]), 0.5, atol=1e-5)


@pytest.fixture(params=["plain", "mipav_border", "warp"])
def halving(request, tmp_path):
    """From 1 mm to 2 mm on an odd shape every sample falls on a voxel, so only the smoothing blends."""
    options = {"spacing": 2, "antialias": True}
    if request.param == "mipav_border":
        options["border"] = "mipav"
    if request.param == "warp":
        field = nifti(np.zeros((15, 15, 15, 1, 3), "f4"), CENTRED)
        field.header.set_intent("vector")
        options["transform"] = f"ants:{saved(field, tmp_path / 'still.nii')}"
    return options


def test_antialiasing_keeps_axes_at_unit_length(halving, engine):
    axis = np.array([0.6, 0, 0.8])
    signs = np.random.default_rng(0).choice([-1, 1], (15, 15, 15, 1))
    image = nifti((signs * axis).astype("f4"), CENTRED)
    result = voxels(ma.resample(image, data="axis", convention="ras", engine=engine, **halving))
    np.testing.assert_allclose(abs(result @ axis), 1, atol=1e-5)


def test_antialiasing_does_not_bleed_tensors_into_the_background(halving, engine):
    image = nifti((BALL[..., None] * TENSOR[MRTRIX_ORDER]).astype("f4"), CENTRED)
    result = voxels(ma.resample(image, data="tensor", convention="mrtrix", engine=engine, **halving))
    inside = result.any(axis=-1)
    assert inside.sum() == pytest.approx(BALL.sum() / 8, rel=0.15)
    np.testing.assert_allclose(result[inside] - TENSOR[MRTRIX_ORDER], 0, atol=1e-8)


def test_axes_that_are_only_copied_keep_their_sign():
    axes = np.random.default_rng(0).normal(size=(15, 15, 15, 3)).astype("f4")
    result = moved(axes, np.eye(3), translate=(2, 0, 0), antialias=True, data="axis", convention="ras")
    np.testing.assert_allclose(result[2:], axes[:-2], atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*true positions")
@pytest.mark.parametrize(
    "options", [{}, {"interp": "nearest"}, {"spacing": 4, "antialias": True}, {"translate": (0, 0, 0.4)}], ids=str
)
def test_tensors_do_not_swell_between_uneven_slices(tmp_path, options):
    """Two tensors of one determinant alternate. Their log-Euclidean means keep it, and plain means exceed it."""
    tensors = np.zeros((8, 6, 5, 6), np.uint16)
    tensors[:, :, 0::2, :3] = 400, 100, 100
    tensors[:, :, 1::2, :3] = 100, 400, 100
    source = save(enhanced(tensors, np.diag([1.5, 2, 3, 1]), levels=[0, 0.5, 1, 2, 4]), tmp_path / "in.dcm")
    result = voxels(ma.resample(source, data="tensor", convention="mrtrix", **options))
    np.testing.assert_allclose(result[..., :3].prod(axis=-1), 4e6, rtol=1e-4)


def test_the_label_hint_knows_that_antialiasing_blends(tmp_path):
    labels = nifti(BALL.astype("u1") * 7, CENTRED)
    source = saved(labels, tmp_path / "labels.nii")
    assert set(np.unique(voxels(ma.resample(labels, spacing=2)))) == {0, 7}
    with pytest.warns(ma.MipaffineWarning, match="looks like a label map"):
        ma.resample(labels, spacing=2, antialias=True)
    with pytest.warns(ma.MipaffineWarning, match="looks like a label map"):
        ma.resample_file(source, tmp_path / "out.zarr", spacing=2, antialias=True, memory="1MB")


@pytest.mark.parametrize("shift", [(1e-7, 0, 0), (0, 0, 0.3)], ids=["round-off", "across a single slice"])
def test_no_label_hint_where_no_label_changes(shift):
    labels = BALL[:, :, 7:8].astype("u1") * 7
    np.testing.assert_array_equal(voxels(ma.resample(nifti(labels), translate=shift)), labels)


@pytest.mark.parametrize("handedness", [1, -1])
@pytest.mark.parametrize("convention", ["fsl", "dipy"])
def test_conventions_that_reverse_x_on_a_right_handed_grid(convention, handedness):
    """Either way, the first component points to the left of an upright grid."""
    tilt = Rotation.from_euler("xyz", (8, -12, 20), degrees=True).as_matrix()
    affine = nib.affines.from_matvec(tilt * (1.5 * handedness, 2, 3))
    image = nifti(np.tile(np.float32([1, 2, -3]), (3, 3, 3, 1)), affine)
    result = ma.resample(image, nib.affines.from_matvec(TURN), data="vector", convention=convention)
    frame = tilt * (-1, 1, 1)
    np.testing.assert_allclose(voxels(result)[0, 0, 0], frame.T @ TURN @ frame @ [1, 2, -3], atol=1e-5)


def test_a_gradient_stays_the_gradient_of_its_moved_ramp(run):
    """The ramp g . x, moved by A, is g . A^-1 x. Its gradient is A^-T g."""
    shear = TURN @ [[1.1, 0.3, 0], [0, 0.9, 0], [0, 0, 1]]
    gradient = np.array([1.0, 2, -3])
    header = {
        "space": "right-anterior-superior",
        "kinds": ["covariant-vector", "space", "space", "space"],
        "space directions": np.vstack([np.full(3, np.nan), np.eye(3)]),
        "space origin": [-2, -2, -2],
    }
    nrrd.write("in.nrrd", np.tile(gradient, (5, 5, 5, 1)).T, header)
    np.savetxt("shear.txt", nib.affines.from_matvec(shear))
    run("resample", "in.nrrd", "out.nrrd", "-t", "ras:shear.txt")
    data, header = nrrd.read("out.nrrd")
    assert header["space"] == "right-anterior-superior"
    np.testing.assert_allclose(data[:, 2, 2, 2], np.linalg.solve(shear.T, gradient), atol=1e-9)


def test_a_vector_under_shear():
    shear = TURN @ [[1.1, 0.3, 0], [0, 0.9, 0], [0, 0, 1]]
    result = moved(np.tile([1, 2, -3], (15, 15, 15, 1)), shear, data="vector", convention="ras")
    np.testing.assert_allclose(result[7, 7, 7], shear @ [1, 2, -3], atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": "tensor"}, "convention="),
        ({"convention": "fsl"}, "data="),
        ({"data": "tensor", "convention": "fsl", "header_only": True}, "right angles"),
        ({"data": "tensor", "convention": "fsl", "tr": 2}, "time"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ma.OptionError, match=message):
        moved(noise((4, 4, 4, 6)), [[1, 0.3, 0], [0, 1, 0], [0, 0, 1]], **options)


def vector_image(intent):
    image = nifti(noise((5, 6, 7, 1, 3)), oblique_affine((1, 2, 3)))
    image.header.set_intent(intent)
    return image


def test_a_kind_with_no_frame_warns_and_is_left():
    with pytest.warns(ma.MipaffineWarning, match="data= and convention="):
        result = ma.resample(vector_image("vector"), rotate=(0, 0, 20))
    assert np.array_equal(voxels(result), voxels(ma.resample(vector_image("vector"), rotate=(0, 0, 20), data="scalar")))


@pytest.mark.parametrize("intent", ["vector", "displacement vector"])
@pytest.mark.parametrize("ending", [".nrrd", ".mha"])
def test_itk_sees_the_same_vectors_in_each_format(run, intent, ending):
    saved(vector_image(intent), "in.nii")
    run("resample", "in.nii", f"out{ending}")
    run("resample", f"out{ending}", "back.nii")
    for name in (f"out{ending}", "back.nii"):
        np.testing.assert_allclose(*(sitk.GetArrayFromImage(sitk.ReadImage(each)) for each in (name, "in.nii")))


@pytest.mark.parametrize("output", ["out.nrrd", "out.nii"])
def test_an_nrrd_that_declares_its_frame_needs_no_flag(run, output):
    frame = Rotation.from_euler("zx", (50, 20), degrees=True).as_matrix()
    header = {
        "space": "right-anterior-superior",
        "kinds": ["3D-masked-symmetric-matrix", "space", "space", "space"],
        "space directions": np.vstack([np.full(3, np.nan), np.eye(3)]),
        "space origin": [-2, -2, -2],
        "measurement frame": frame.T,
    }
    stored = [1, *(frame.T @ TENSOR @ frame)[np.triu_indices(3)]]
    nrrd.write("in.nrrd", np.tile(stored, (5, 5, 5, 1)).T.astype("f4"), header)
    np.savetxt("turn.txt", nib.affines.from_matvec(TURN))
    assert "tensor" in run("info", "in.nrrd").stdout
    run("resample", "in.nrrd", output, "-t", "ras:turn.txt")
    expected = TURN @ TENSOR @ TURN.T
    if output == "out.nii":  # along the voxel axes, as ANTs has it
        np.testing.assert_allclose(nib.load(output).dataobj[2, 2, 2, 0], expected[np.tril_indices(3)], atol=1e-8)
    else:
        data, header = nrrd.read(output)
        frame = header["measurement frame"].T
        np.testing.assert_allclose(data[:, 2, 2, 2], [1, *(frame.T @ expected @ frame)[np.triu_indices(3)]], atol=1e-7)
