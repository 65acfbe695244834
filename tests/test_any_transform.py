"""Every Python function that takes a transform takes all that `resample` takes."""

import pickle

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import (
    assert_same_push,
    itk_transform,
    nifti,
    noise,
    oblique_affine,
    saved,
    vertices,
    voxels,
    world_of,
    write_dicom,
)
from warp_inputs import FIXED, MOVING, SYN, by_itk, centred, itk_field, pulled_by, pulled_by_syn, waves

import mipaffine as ma

PUSH = ma.TransMatrix.from_params((1.5, -2, 0.25), (5, 10, 15), zoom=(1.1, 0.9, 1))
SHIFT = ma.TransMatrix.from_params((3, 1, -2))
FLAT = ma.TransMatrix.from_params((2, -1), 25, zoom=(1.2, 0.9))
POINTS = np.array([[1, 2, 3], [-6, 4.5, -2], [5, -7, 1], [0, 9, 8]])
GRID = centred((6, 7, 5))


@pytest.fixture(params=["file", "path", "inverted", "list", "rows", "SimpleITK", "fit"])
def push(request, tmp_path):
    """PUSH, in each of its forms."""
    sitk.WriteTransform(itk_transform(PUSH), str(tmp_path / "push.tfm"))
    sitk.WriteTransform(itk_transform(PUSH.inv()), str(tmp_path / "back.tfm"))
    return {
        "file": f"ants:{tmp_path}/push.tfm",
        "path": tmp_path / "push.tfm",
        "inverted": f"inv:{tmp_path}/back.tfm",
        "list": [SHIFT, PUSH @ SHIFT.inv()],
        "rows": PUSH.array.tolist(),
        "SimpleITK": itk_transform(PUSH),
        "fit": ma.fit_landmarks(POINTS, PUSH.apply(POINTS), "affine"),
    }[request.param]


@pytest.fixture
def field(tmp_path):
    return itk_field(tmp_path / "field.nii")


def test_each_function_takes_each_form(push, tmp_path):
    expected = nib.affines.apply_affine(PUSH.array, POINTS)
    np.testing.assert_allclose(ma.transform_points(POINTS, push), expected, atol=1e-9)
    np.testing.assert_allclose(vertices(ma.Voi([POINTS]).transform(push)), expected, atol=1e-9)
    np.testing.assert_allclose(pulled_by(ma.to_sitk(push), expected), POINTS, atol=1e-9)
    assert_same_push(ma.transform_power(push, 2), PUSH.array @ PUSH.array, 1e-9)
    assert_same_push(ma.nearest_rigid(push), ma.nearest_rigid(PUSH), 1e-9)
    assert_same_push(ma.mean_transform([push, PUSH.inv()]), np.eye(4), 1e-9)
    np.testing.assert_allclose(ma.motion_parameters([np.eye(4), push]).translations[1], (1.5, -2, 0.25))
    assert ma.compare_transforms(push, SHIFT @ PUSH, GRID) == pytest.approx([np.sqrt(14)] * 2)
    np.testing.assert_allclose(voxels(ma.jacobian(push, GRID)), 1 / 0.99, rtol=1e-5)
    ma.save_transform(push, tmp_path / "out.tfm")
    np.testing.assert_allclose(pulled_by(sitk.ReadTransform(str(tmp_path / "out.tfm")), expected), POINTS, atol=1e-9)


def test_points_go_through_an_ants_registration():
    native = pulled_by_syn(POINTS)
    moved = ma.transform_points(native.reshape(2, 2, 3), SYN)
    np.testing.assert_allclose(moved, POINTS.reshape(2, 2, 3), atol=1e-3)
    np.testing.assert_allclose(vertices(ma.Voi([native]).transform(SYN)), POINTS, atol=1e-3)
    np.testing.assert_allclose(ma.transform_points(POINTS[0], [f"inv:{f}" for f in SYN[::-1]]), native[0], atol=1e-4)
    assert ma.transform_points(np.empty((0, 3)), SYN).shape == (0, 3)


def test_lost_points_are_nan_and_counted(tmp_path):
    ma.save_warp(SHIFT, tmp_path / "w.nii", "mrtrix", like=GRID)
    with pytest.warns(ma.MipaffineWarning, match="1 of 3 points"):
        moved = ma.transform_points([[0, 0, 0], [500, 0, 0], [np.nan] * 3], f"inv:mrtrix:{tmp_path}/w.nii")
    np.testing.assert_allclose(moved, [[-3, -1, 2], [np.nan] * 3, [np.nan] * 3], atol=1e-4)


def test_a_file_that_needs_its_images_gets_them_or_a_true_hint(tmp_path):
    ma.save_transform(PUSH, tmp_path / "flirt.mat", "fsl", MOVING, FIXED)
    flirt = f"fsl:{tmp_path}/flirt.mat"
    np.testing.assert_allclose(ma.transform_points(POINTS, flirt, MOVING, FIXED), PUSH.apply(POINTS), atol=1e-6)
    assert ma.compare_transforms(flirt, PUSH, MOVING, reference=FIXED).largest < 1e-6
    for call in (ma.nearest_rigid, ma.to_sitk, ma.Voi([POINTS]).transform):
        with pytest.raises(ma.MissingImageError, match="Read the file first, with load_transform"):
            call(flirt)
    with pytest.raises(ma.MissingImageError, match="Read the file first") as caught:
        ma.transform_points(POINTS, [SHIFT, flirt], MOVING, FIXED)
    assert "between" not in str(caught.value)


def test_2d_stays_2d():
    chain = [FLAT, ma.to_sitk(FLAT)]
    twice = FLAT.array @ FLAT.array
    np.testing.assert_allclose(ma.transform_power(chain, 1), twice, atol=1e-12)
    assert ma.nearest_rigid(chain).ndim == ma.mean_transform([chain]).ndim == ma.to_sitk(chain).GetDimension() == 2
    np.testing.assert_allclose(
        ma.transform_points(POINTS[:, :2], chain), nib.affines.apply_affine(twice, POINTS[:, :2])
    )
    with pytest.raises(ma.OptionError, match="under a 2D transform"):
        ma.transform_points(POINTS[:, :2], PUSH)


def test_a_2d_warp_moves_2d_points_and_returns_to_simpleitk():
    image = sitk.GetImageFromArray(noise((9, 8, 2), np.float64, high=1), isVector=True)
    image.SetSpacing((4, 3))
    image.SetOrigin((-14, -13))
    image.SetDirection((0.96, -0.28, 0.28, 0.96))
    theirs = sitk.CompositeTransform([ma.to_sitk(FLAT), sitk.DisplacementFieldTransform(image)])
    warp = ma.load_warp(theirs)
    in_lps = (-POINTS[:, :2]).tolist()
    pulled = np.array([theirs.TransformPoint(point) for point in in_lps])
    np.testing.assert_allclose(ma.transform_points(POINTS[:, :2], warp.inv()), -pulled, atol=1e-5)
    ours = ma.to_sitk(warp)
    np.testing.assert_allclose([ours.TransformPoint(point) for point in in_lps], pulled, atol=1e-5)


def test_what_needs_one_matrix_refuses_a_warp_and_a_series(field, tmp_path):
    for call in (ma.nearest_rigid, ma.mean_transform, ma.motion_parameters, lambda t: ma.transform_power(t, 2)):
        for warp in (field, ma.load_warp(field), by_itk(field)):
            with pytest.raises(ma.NonlinearError, match="needs a matrix"):
                call(warp)
        with pytest.raises(ma.OptionError, match="none was given"):
            call(None)
    with pytest.raises(ma.NonlinearError, match="save_warp"):
        ma.save_transform(field, tmp_path / "out.tfm")
    series = ma.TransformSeries([PUSH, SHIFT])
    for call in (ma.nearest_rigid, ma.to_sitk, ma.Voi([POINTS]).transform, lambda t: ma.transform_points(POINTS, t)):
        with pytest.raises(ma.MipaffineError, match="series of 2"):
            call(series)
    with pytest.raises(ma.OptionError, match="series of 2"):
        (ma.load_warp(field) @ series).apply(POINTS)
    with pytest.raises(ma.OptionError, match="holds a series"):
        ma.motion_parameters([series, PUSH])


def test_the_file_of_a_series_gives_its_motion_and_mean(tmp_path):
    ma.save_transform(ma.TransformSeries([np.eye(4), SHIFT]), tmp_path / "series.tfm")
    assert ma.motion_parameters(tmp_path / "series.tfm").framewise_displacement[1] == pytest.approx(6)
    np.testing.assert_allclose(ma.mean_transform(str(tmp_path / "series.tfm"))[:3, 3], (1.5, 0.5, -1))


def test_products_with_a_warp_act_from_the_right(field):
    warp = ma.load_warp(field)
    pull = by_itk(field)
    back = PUSH.inv().apply
    for product, expected in [
        (warp @ PUSH, back(pulled_by(pull, POINTS))),
        (warp @ PUSH.array, back(pulled_by(pull, POINTS))),
        (PUSH @ warp, pulled_by(pull, back(POINTS))),
        (PUSH.array @ warp, pulled_by(pull, back(POINTS))),
        (warp @ (warp @ PUSH), back(pulled_by(pull, pulled_by(pull, POINTS)))),
    ]:
        np.testing.assert_allclose(pickle.loads(pickle.dumps(product)).inv().apply(POINTS), expected, atol=1e-4)
    assert repr((warp.inv() @ PUSH).inv()) == f"<Warp: inv:(inv:{field} @ matrix)>"


def test_simpleitk_gets_the_same_warp_within_and_beyond_its_field(field):
    points = np.random.default_rng(0).uniform(-50, 50, (200, 3))
    single = ma.to_sitk(field)
    assert single.GetName() == "DisplacementFieldTransform"
    np.testing.assert_allclose(pulled_by(single, points), pulled_by(by_itk(field), points), atol=1e-4)
    np.testing.assert_allclose(pulled_by(ma.to_sitk(SYN), points), pulled_by_syn(points), atol=1e-4)


def test_a_warp_that_simpleitk_cannot_hold_is_refused_with_a_way_that_works(field, tmp_path):
    ma.save_warp(field, tmp_path / "positions.nii", "mrtrix")
    for warp in (f"mrtrix:{tmp_path}/positions.nii", f"inv:{field}"):
        with pytest.raises(ma.NonlinearError, match="save_warp"):
            ma.to_sitk(warp)
    ma.save_warp(f"inv:{field}", tmp_path / "inverse.nii", "itk", like=GRID)
    there = pulled_by(ma.to_sitk(tmp_path / "inverse.nii"), world_of(GRID))
    np.testing.assert_allclose(pulled_by(by_itk(field), there), world_of(GRID).reshape(-1, 3), atol=1e-3)


@pytest.mark.parametrize("masked", [False, True])
def test_a_warp_is_compared_voxel_by_voxel(field, masked):
    chosen = noise(GRID.shape) > 60 if masked else np.ones(GRID.shape, bool)
    points = world_of(GRID)[chosen]
    distances = np.linalg.norm(pulled_by(by_itk(field), points) - PUSH.apply(points), axis=1)
    mask = nifti(chosen.astype("u1"), GRID.affine) if masked else None
    found = ma.compare_transforms(f"inv:{field}", PUSH, GRID, mask=mask)
    assert found == pytest.approx((np.sqrt(np.mean(distances**2)), distances.max()), abs=1e-4)


def test_voxels_beyond_a_field_are_left_out_of_a_comparison(tmp_path):
    ma.save_warp(SHIFT, tmp_path / "w.nii", "mrtrix", like=GRID)
    with pytest.warns(ma.MipaffineWarning, match="left out"):
        found = ma.compare_transforms(f"inv:mrtrix:{tmp_path}/w.nii", np.eye(4), centred((12, 7, 5)))
    assert found == pytest.approx([np.sqrt(14)] * 2, abs=1e-4)


@pytest.mark.parametrize(("ours", "theirs"), [("ants", "itk"), ("fsl", "fsl"), ("MRtrix", "mrtrix")])
def test_save_warp_writes_the_commands_bytes(run, tmp_path, ours, theirs):
    run("warp", "convert", "a.nii", "-t", SYN[0], "-t", SYN[1], "--moving", MOVING, "--like", FIXED, "--to", theirs)
    ma.save_warp(SYN, "b.nii", ours, MOVING, FIXED)
    assert (tmp_path / "a.nii").read_bytes() == (tmp_path / "b.nii").read_bytes()
    with pytest.raises(ma.OutputExistsError):
        ma.save_warp(SYN, "b.nii", ours, MOVING, like=FIXED)
    ma.save_warp(SYN, "b.nii", ours, MOVING, like=FIXED, force=True)
    assert (tmp_path / "a.nii").read_bytes() == (tmp_path / "b.nii").read_bytes()
    with pytest.raises(ma.OptionError, match="Keep one"):
        ma.save_warp(SYN, "c.nii", ours, MOVING, FIXED, like=FIXED)


@pytest.mark.parametrize("log", [False, True])
def test_jacobian_gives_the_commands_bytes(run, tmp_path, log):
    run("warp", "jacobian", "a.nii", "-t", SYN[0], "-t", SYN[1], "--like", FIXED, *(["--log"] if log else []))
    nib.save(ma.jacobian(SYN, FIXED, log), "b.nii")
    assert (tmp_path / "a.nii").read_bytes() == (tmp_path / "b.nii").read_bytes()


def test_jacobian_of_a_known_field(field):
    image = ma.jacobian(field)
    points = world_of(image)[2:-2, 2:-2, 2:-2]
    slopes = np.stack([(waves(points + step) - waves(points - step)) / 2e-4 for step in 1e-4 * np.eye(3)], axis=-1)
    np.testing.assert_allclose(voxels(image)[2:-2, 2:-2, 2:-2], np.linalg.det(slopes), atol=5e-3)


@pytest.mark.parametrize("name", ["scan.nrrd", "scan.mha", "scan.nii.gz"])
def test_load_image_gives_the_values_and_the_commands_bytes(run, tmp_path, name):
    data = noise((5, 6, 7), np.int16, low=-900, high=900)
    source = saved(nifti(data, oblique_affine()), tmp_path / "source.nii")
    sitk.WriteImage(sitk.ReadImage(str(source)), name)
    image = ma.load_image(name)
    assert voxels(image).dtype == np.int16
    np.testing.assert_array_equal(voxels(image), data)
    np.testing.assert_allclose(image.affine, oblique_affine(), atol=1e-5)
    run("resample", name, "a.nii")
    assert (tmp_path / "a.nii").read_bytes() == image.to_bytes()


def test_load_image_reads_a_dicom_folder(tmp_path):
    data = noise((5, 6, 7), np.int16, low=-900, high=900)
    affine = oblique_affine((1.5, 0.9, 2.2))
    image = ma.load_image(write_dicom(tmp_path / "ct", data, affine), series="2.25.2")
    np.testing.assert_array_equal(image.get_fdata(), data)
    np.testing.assert_allclose(image.affine, affine, atol=1e-4)


def test_load_image_keeps_a_scaling_nan_and_a_fields_vectors(field, tmp_path):
    scaled = nifti(noise((4, 5, 6), np.int16), oblique_affine())
    scaled.header.set_slope_inter(0.37, -11)
    gaps = nifti(np.where(noise((4, 5, 6, 2)) > 50, np.nan, 1.5), oblique_affine())
    for path in (saved(scaled, tmp_path / "scaled.nii"), saved(gaps, tmp_path / "gaps.nii"), field):
        np.testing.assert_array_equal(ma.load_image(path).get_fdata(), nib.load(path).get_fdata())


@pytest.mark.parametrize("count", [8192, 8193, 16385, 50_001])
def test_many_points_move_as_in_one_product(count):
    points = noise((count, 3), np.float64, low=-100)
    np.testing.assert_allclose(PUSH.apply(points), points @ PUSH[:3, :3].T + PUSH[:3, 3], rtol=0, atol=1e-12)
