"""Each kernel against SimpleITK, SciPy or a closed form, on both engines."""

import itertools

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import (
    KERNELS,
    NIBABEL_DATA,
    SMOOTH_KERNELS,
    assert_close,
    interior,
    itk_transform,
    nifti,
    noise,
    oblique_affine,
    random_affine,
    saved,
    voxels,
    world_of,
)
from scipy import ndimage

import mipaffine as ma
from mipaffine.sampling.scipy_engine import ScipyEngine

SHIFT = {"translate": (0.5, 0, 0)}


@pytest.mark.parametrize("scan", ["anatomical.nii", "example4d.nii.gz"])
@pytest.mark.parametrize(
    ("interp", "theirs"),
    [("nearest", sitk.sitkNearestNeighbor), ("linear", sitk.sitkLinear), ("cubic", sitk.sitkBSpline)],
)
def test_real_scans_match_simpleitk(scan, interp, theirs, engine):
    path, image = NIBABEL_DATA / scan, nib.load(NIBABEL_DATA / scan)
    centre = nib.affines.apply_affine(image.affine, np.array(image.shape[:3]) / 2)
    push = ma.TransMatrix.from_params((2.1, -3.3, 1.7), (8, -11, 17), (0.03, 0, -0.05), (1.1, 0.93, 1), centre)
    ours = voxels(ma.resample(path, push, interp=interp, dtype="float64", clip=False, engine=engine))
    source = sitk.ReadImage(str(path), sitk.sitkFloat64)
    if image.ndim == 4:
        source, ours = source[:, :, :, 1], ours[..., 1]
    expected = sitk.GetArrayFromImage(sitk.Resample(source, itk_transform(push), theirs)).T
    inside = interior(image, push, image)
    assert inside.mean() > 0.4
    if interp == "nearest":  # ITK reads the float32 header its own way, which flips a few near ties
        assert (ours == expected)[inside].mean() > 0.9999
    else:
        assert_close(ours[inside], expected[inside], 1e-5)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_splines_match_map_coordinates_to_the_edge(order, engine):
    image, push = (
        nifti(noise((9, 8, 7), np.float64), oblique_affine()),
        random_affine(np.random.default_rng(order), shift=1),
    )
    at = np.moveaxis(nib.affines.apply_affine(np.linalg.inv(push @ image.affine), world_of(image)), -1, 0)
    expected = ndimage.map_coordinates(voxels(image), at, order=order, mode="mirror" if order > 1 else "nearest")
    expected[((at < -0.5) | (at > np.reshape(image.shape, (3, 1, 1, 1)) - 0.5)).any(axis=0)] = -7
    interp = f"bspline{order}" if order > 1 else "linear"
    assert_close(voxels(ma.resample(image, push, interp=interp, clip=False, fill=-7, engine=engine)), expected, 1e-12)


@pytest.mark.parametrize("degree", [3, 5, 7])
def test_lagrange_reproduces_polynomials(degree, engine):
    def polynomial(points):
        return (points @ [0.05, -0.03, 0.04] + 0.2) ** degree

    grid = nifti(np.zeros((18, 17, 16)), oblique_affine())
    image, push = nifti(polynomial(world_of(grid)), grid.affine), random_affine(np.random.default_rng(0), 0.05, 1)
    result = voxels(ma.resample(image, push, interp=f"lagrange{degree}", clip=False, engine=engine))
    inside = interior(image, push, image, margin=3)
    assert_close(
        result[inside], polynomial(nib.affines.apply_affine(np.linalg.inv(push), world_of(grid)))[inside], 1e-11
    )


def test_sinc_impulse_response(engine):
    impulse = np.zeros((16, 1, 1))
    impulse[7] = 1
    u = np.arange(-3, 5) - 0.3
    weights = np.sin(np.pi * u) / (np.pi * u) * (1 + np.cos(np.pi * u / 4)) / 2
    result = voxels(ma.resample(nifti(impulse), translate=(0.3, 0, 0), interp="sinc", clip=False, engine=engine))
    np.testing.assert_allclose(result.ravel()[4:12], weights / weights.sum(), atol=1e-14)


@pytest.mark.parametrize("interp", KERNELS)
def test_half_turn_keeps_every_voxel(interp, engine):
    image = nifti(np.full((3, 3, 3), 2.33, np.float32))
    turn = ma.TransMatrix.from_params(rotate=(0, 0, np.pi), center=(1, 1, 1), degrees=False)
    for border in ("voxel", "mipav"):
        assert (voxels(ma.resample(image, turn, interp=interp, border=border, engine=engine)) == np.float32(2.33)).all()


@pytest.mark.parametrize("interp", KERNELS)
def test_identity_on_an_oblique_grid_is_exact(interp, engine):
    data = noise((6, 7, 5))
    np.testing.assert_array_equal(
        voxels(ma.resample(nifti(data, oblique_affine()), interp=interp, engine=engine)), data
    )


@pytest.mark.parametrize("interp", SMOOTH_KERNELS)
def test_2d_matrix_acts_on_each_slice(interp, engine):
    data, options = noise((9, 10, 3), np.float64), {"rotate": 21, "interp": interp, "engine": engine}
    slices = [voxels(ma.resample(nifti(data[:, :, k]), **options)) for k in range(3)]
    for layout in (data, np.asfortranarray(data)):
        assert_close(voxels(ma.resample(nifti(layout), **options)), np.stack(slices, axis=-1), 1e-12)


def test_overshoot_saturates_and_clip_spares_the_fill(engine):
    row = np.array([0, 0, 0, 255, 255, 255]).reshape(6, 1, 1)
    result = voxels(ma.resample(nifti(row.astype(np.uint8)), **SHIFT, interp="cubic", clip=False, engine=engine))
    assert result.ravel()[2:5].tolist() == [0, 128, 255]
    options = {"translate": (1.5, 0, 0), "interp": "cubic", "fill": -1000, "engine": engine}
    clipped = voxels(ma.resample(nifti(row.astype(np.float32)), **options)).ravel()
    assert (clipped[0], clipped[1:].min(), clipped.max()) == (-1000, 0, 255)
    assert voxels(ma.resample(nifti(row.astype(np.float32)), clip=False, **options)).max() > 270


@pytest.mark.parametrize("interp", ["nearest", "label"])
@pytest.mark.parametrize("spacing", [0.7, 1.1, 0.3, 1.0])
def test_ties_go_up_despite_float32_headers(tmp_path, interp, spacing, engine):
    data = np.arange(200, dtype=np.int16).reshape(200, 1, 1)
    path = saved(nifti(data, oblique_affine((spacing, 1, 1), (0, 0, 0), (-91.3, 0, 0))), tmp_path / "in.nii")
    reference = saved(ma.resample(path, spacing=(2 * spacing, 1, 1)), tmp_path / "reference.nii")
    for options in ({"like": reference}, {"spacing": (2 * spacing, 1, 1)}):
        np.testing.assert_array_equal(voxels(ma.resample(path, interp=interp, engine=engine, **options)), data[1::2])
    moved = ma.resample(path, translate=(spacing / 2, 0, 0), interp=interp, fill=-1, engine=engine)
    np.testing.assert_array_equal(voxels(moved), data)


@pytest.mark.parametrize("corner", list(itertools.product((0, 1), repeat=3)))
def test_label_majority(corner, engine):
    data = np.full((2, 2, 2), 5, np.uint8)
    data[corner] = 2
    assert voxels(ma.resample(nifti(data), shape=(1, 1, 1), interp="label", engine=engine)).item() == 5


def test_label_is_the_argmax_of_linear_indicators(engine):
    rng = np.random.default_rng(3)
    ids = np.array([2**64 - 1, 2**64 - 2, 2**53 + 1, 7], np.uint64)
    index, pull = rng.integers(0, 4, (8, 9, 7)), random_affine(rng, 0.05, 0.5)
    scores = [ndimage.affine_transform((index == i) * 1.0, pull, order=1, mode="nearest") for i in range(4)]
    result = voxels(ma.resample(nifti(ids[index]), np.linalg.inv(pull), interp="label", engine=engine))
    assert result.dtype == np.uint64
    assert (result != 0).mean() > 0.5
    np.testing.assert_array_equal(result[result != 0], ids[np.argmax(scores, axis=0)][result != 0])


@pytest.mark.parametrize("interp", ["nearest", "label"])
@pytest.mark.parametrize("antialias", [False, True])
def test_no_invented_labels(interp, antialias, engine):
    board = nifti((np.indices((8, 8, 8)).sum(axis=0) % 2 * 48).astype(np.float32))
    assert set(voxels(ma.resample(board, spacing=2.2, interp=interp, antialias=antialias, engine=engine)).flat) == {
        0,
        48,
    }


@pytest.mark.parametrize(
    ("interp", "taps"), list(zip(KERNELS[:1] + SMOOTH_KERNELS, (1, 2, 3, 4, 5, 6, 4, 6, 8, 8), strict=True))
)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nonfinite_voxel_spoils_only_the_footprint(interp, taps, bad, engine):
    grid = nifti(np.zeros((15, 15, 15)))
    clean = np.sin(world_of(grid) @ [0.1, 0.07, -0.05]).astype(np.float32)
    data = clean.copy()
    data[7, 7, 7] = bad
    options = {"translate": (0.3, -0.2, 0.6), "interp": interp, "engine": engine}
    result, expected = (voxels(ma.resample(nifti(array), **options)) for array in (data, clean))
    footprint = (np.abs(world_of(grid) - options["translate"] - 7) < taps / 2).all(axis=-1)
    np.testing.assert_array_equal(result[footprint], bad)
    np.testing.assert_allclose(result[~footprint], expected[~footprint], atol=0.005)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_nan_reaches_a_sample_past_the_last_voxel(dtype, engine):
    """At 7.7 the taps are 7, 8 and 9, which are mirrored to 7, 6 and 5. At 6.7 they are 6, 7 and 6."""
    data = np.ones((8, 4, 4), dtype)
    data[5] = np.nan
    result = ma.resample(data, translate=(-0.7, 0, 0), interp="bspline2", border="mipav", engine=engine)
    assert np.isnan(result[:, 1, 2]).tolist() == [False, False, False, True, True, True, False, True]


@pytest.mark.parametrize("odd_one", [7, np.nan, -np.inf, 3e38])
def test_halving_finds_an_odd_voxel_anywhere(odd_one, engine):
    data = noise((36, 40, 34))
    data[5, 7, 9] = odd_one
    expected = data.astype("f8").reshape(18, 2, 20, 2, 17, 2).mean(axis=(1, 3, 5))
    result = ma.resample(data, spacing=2, engine=engine)
    np.testing.assert_allclose(result, expected, rtol=1e-6)


def test_halving_searches_less_than_the_source(monkeypatch):
    searched = []
    value_range = ScipyEngine.value_range
    monkeypatch.setattr(
        ScipyEngine, "value_range", lambda self, values: searched.append(values.size) or value_range(self, values)
    )
    data = noise((36, 40, 34))
    ma.resample(data, spacing=2, engine="scipy")
    assert 0 < sum(searched) < data.size / 4


@pytest.mark.parametrize("interp", ["linear", "cubic"])
def test_nan_stays_in_its_slice_and_all_nan_stays_nan(interp, engine):
    data = noise((9, 9, 5))
    data[4, 4, 2] = np.nan
    result = voxels(ma.resample(nifti(data), rotate=10, interp=interp, engine=engine))
    assert np.isnan(result).any(axis=(0, 1)).tolist() == [False, False, True, False, False]
    assert np.isnan(voxels(ma.resample(nifti(data * np.nan), **SHIFT, interp=interp, engine=engine))).all()


@pytest.mark.parametrize("options", [{"spacing": (3, 1, 1)}, {"spacing": 3}, {"zoom": (1 / 3, 1, 1), "fit": True}])
def test_antialias_follows_the_scale(options, engine):
    stripes = nifti((np.indices((24, 4, 4))[0] % 2).astype(np.float32))
    assert set(np.round(voxels(ma.resample(stripes, engine=engine, **options)), 3).flat) == {0, 1}
    assert np.abs(voxels(ma.resample(stripes, antialias=True, engine=engine, **options))[1:-1] - 0.5).max() < 1 / 6


def test_antialias_leaves_a_rigid_motion_sharp(engine):
    image, options = nifti(noise((8, 8, 8))), {"rotate": (10, 20, 30), "engine": engine}
    np.testing.assert_array_equal(*(voxels(ma.resample(image, antialias=on, **options)) for on in (True, False)))
