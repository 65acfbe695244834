"""Where the result lands: directions, chains and output grids."""

import nibabel as nib
import numpy as np
import pytest
from helpers import IMAGES, interior, nifti, noise, oblique_affine, random_affine, saved, voxels, world_of

import mipaffine as ma


def marker_position(image):
    return np.average(world_of(image).reshape(-1, 3), axis=0, weights=np.maximum(voxels(image) - 900, 0).ravel())


@pytest.mark.parametrize("name", ["head", "head_oblique"])
def test_the_left_marker_goes_where_the_matrix_pushes_it(name):
    push = ma.TransMatrix.from_params((9, -4, 3), (5, 10, 25), zoom=(1.1, 1, 0.9))
    result = ma.resample(IMAGES / f"{name}.nii.gz", push, like=IMAGES / "head.nii.gz")
    before = marker_position(nib.load(IMAGES / f"{name}.nii.gz"))
    assert before[0] < -30
    np.testing.assert_allclose(marker_position(result), push.apply(before), atol=0.25)


@pytest.mark.parametrize(
    "grid",
    [
        {},
        {"spacing": (0.8, 1.7, 1.3)},
        {"shape": (9, 20, 11)},
        {"fit": True},
        {"fit": True, "spacing": 2},
        {"pad": True},
        {"like": nifti(np.zeros((15, 14, 13)), oblique_affine((-1, 1.2, 1.4), (40, 5, -10), (15, 0, 5)))},
    ],
)
def test_a_ramp_keeps_its_world_values_on_any_grid(grid):
    header = nifti(np.zeros((14, 15, 13)), oblique_affine())
    image, push = nifti(world_of(header) @ [1, -2, 3], header.affine), random_affine(np.random.default_rng(4), 0.1, 1)
    result = ma.resample(image, push, **grid)
    inside = interior(image, push, result, margin=0)
    assert inside.sum() > 100
    expected = nib.affines.apply_affine(np.linalg.inv(push), world_of(result)) @ [1, -2, 3]
    np.testing.assert_allclose(voxels(result)[inside], expected[inside], atol=1e-9)


def test_respacing_keeps_the_field_of_view():
    image = nifti(noise((4, 4, 4)))
    for result in (ma.resample(image, spacing=2), ma.resample(image, shape=(2, 2, 2))):
        assert result.shape == (2, 2, 2)
        np.testing.assert_allclose(result.affine, nib.affines.from_matvec(2 * np.eye(3), [0.5] * 3))
    assert ma.resample(image, spacing=np.float32([2, 1, 0.2])).shape == (2, 4, 20)
    assert ma.resample(nifti(noise((4, 6))), spacing=2).shape == (2, 3)


def test_fit_crops_nothing():
    result = voxels(ma.resample(nifti(np.ones((10, 4, 4))), rotate=(0, 0, 90), translate=(100, 0, 0), fit=True))
    assert (result.shape, result.sum()) == ((4, 10, 4), 160)


def test_chain_applies_in_order_and_interpolates_once(tmp_path):
    rng = np.random.default_rng(5)
    image, first, second = nifti(noise((9, 8, 7))), random_affine(rng, shift=1), random_affine(rng, shift=1)
    np.savetxt(tmp_path / "b.txt", np.linalg.inv(second))
    chained = ma.resample(image, [first, f"inv:ras:{tmp_path / 'b.txt'}"], zoom=(1.2, 1, 1), center="origin")
    np.testing.assert_allclose(
        voxels(chained), voxels(ma.resample(image, np.diag([1.2, 1, 1, 1]) @ second @ first)), atol=1e-4
    )


def test_a_list_that_could_be_a_series_is_not_guessed():
    data, shifts = noise((5, 4, 3, 2)), [ma.TransMatrix.from_params((x, 0, 0)) for x in (0, 2)]
    with pytest.raises(ma.OptionError, match="TransformSeries"):
        ma.resample(nifti(data), shifts)
    np.testing.assert_array_equal(
        voxels(ma.resample(nifti(data), ma.TransformSeries(shifts)))[2:, ..., 1], data[:-2, ..., 1]
    )


def test_time_is_not_space(tmp_path):
    series = nifti(noise((4, 4, 4, 3)))
    series.header["pixdim"][4] = 2.2
    result = ma.resample(series, like=nifti(np.zeros((2, 2, 2, 9))))
    assert result.shape == (2, 2, 2, 3)
    assert result.header.get_zooms()[3] == pytest.approx(2.2)


def test_reference_is_read_for_its_header_alone(tmp_path):
    path = saved(nifti(noise((5, 6, 7)), oblique_affine(origin=(0, 2, 0))), tmp_path / "reference.nii")
    path.write_bytes(path.read_bytes()[:352])
    assert ma.resample(nifti(noise((4, 4, 4))), like=path).shape == (5, 6, 7)


def test_header_only_moves_the_affine(tmp_path):
    image, shear = nifti(noise((4, 5, 6), np.int16), oblique_affine()), ma.TransMatrix.from_params(skew=(0.2, 0, 0))
    image.set_qform(image.affine, 1)
    result = nib.load(saved(ma.resample(image, shear, header_only=True), tmp_path / "out.nii"))
    np.testing.assert_array_equal(voxels(result), voxels(image))
    np.testing.assert_allclose(result.affine, np.asarray(shear) @ image.affine, atol=1e-6)
    assert (result.header["sform_code"], result.header["qform_code"]) == (2, 0)


def test_2d_images_need_not_share_a_z():
    data = noise((5, 6))
    reference = nifti(data, nib.affines.from_matvec(np.eye(3), [0, 0, 40]))
    np.testing.assert_array_equal(voxels(ma.resample(nifti(data), like=reference)), data)


def test_warnings_for_lost_voxels(engine):
    with pytest.warns(ma.MipaffineWarning, match="all fill"):
        assert (voxels(ma.resample(nifti(noise((4, 4, 4))), translate=(99, 0, 0), fill=5, engine=engine)) == 5).all()
    with pytest.warns(ma.MipaffineWarning, match='space="mipav"'):
        ma.resample(nifti(noise((9, 9)), np.eye(4)[[0, 2, 1, 3]]), rotate=30, engine=engine)
