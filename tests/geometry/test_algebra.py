import json

import nibabel as nib
import numpy as np
import pytest
from helpers import assert_same_push, nifti, noise, oblique_affine, random_affine, saved, world_of
from scipy.linalg import polar, sqrtm
from scipy.spatial.transform import Rotation

import mipaffine as ma
from mipaffine import TransMatrix

AFFINE = random_affine(np.random.default_rng(8), 0.3)
MIRROR = TransMatrix.from_params(zoom=(-1, 1, 1))
POINTS = np.random.default_rng(9).normal(0, 30, (7, 3))


def shown(run, *arguments):
    return json.loads(run("matrix", *arguments, "--json").stdout)


def test_nearest_rigid_is_the_polar_rotation():
    rigid = ma.nearest_rigid(AFFINE, center=(5, 6, 7))
    np.testing.assert_allclose(np.asarray(rigid)[:3, :3], polar(AFFINE[:3, :3])[0], atol=1e-12)
    np.testing.assert_allclose(rigid.apply([5, 6, 7]), (AFFINE @ [5, 6, 7, 1])[:3])
    assert (rigid.is_rigid(), TransMatrix(AFFINE).is_rigid(), MIRROR.is_rigid()) == (True, False, False)


def test_powers():
    assert_same_push(ma.transform_power(AFFINE, 0.5), sqrtm(AFFINE).real, 1e-9)
    assert_same_push(ma.transform_power(AFFINE, -2), np.linalg.inv(AFFINE @ AFFINE), 1e-9)
    screw = TransMatrix.from_params((0, 0, 9), (0, 0, 150), center=(4, 5, 0))
    assert_same_push(
        ma.transform_power(screw, 1 / 3), TransMatrix.from_params((0, 0, 3), (0, 0, 50), center=(4, 5, 0)), 1e-9
    )
    assert ma.transform_power(MIRROR, 2).is_identity()


def test_mean_is_geometric():
    parts = [
        TransMatrix.from_params(rotate=(0, 0, angle), zoom=(zoom,) * 3) for angle, zoom in ((10, 1), (20, 2), (90, 4))
    ]
    assert_same_push(ma.mean_transform(parts), TransMatrix.from_params(rotate=(0, 0, 40), zoom=(2, 2, 2)), 1e-9)
    assert ma.mean_transform([AFFINE, np.linalg.inv(AFFINE)]).is_identity()


@pytest.mark.parametrize(
    "call",
    [
        lambda: ma.nearest_rigid(MIRROR),
        lambda: ma.transform_power(MIRROR, 0.5),
        lambda: ma.mean_transform([TransMatrix.from_params(rotate=(0, 180, 0)), np.eye(4)]),
    ],
)
def test_mirrors_and_half_turns_have_no_path(call):
    with pytest.raises(ma.MatrixError, match="mirrors"):
        call()


def test_compare_matches_a_sum_over_voxels():
    image, other = nifti(noise((6, 9, 5)), oblique_affine()), random_affine(np.random.default_rng(1))
    gaps = np.linalg.norm(
        np.subtract(*(nib.affines.apply_affine(m, world_of(image)) for m in (AFFINE, other))), axis=-1
    )
    assert ma.compare_transforms(AFFINE, other, image) == pytest.approx((np.sqrt(np.mean(gaps**2)), gaps.max()))
    chosen = noise(image.shape) > 70
    mask, gaps = nifti(chosen.astype(np.uint8), image.affine), gaps[chosen]
    assert ma.compare_transforms(AFFINE, other, mask=mask) == pytest.approx((np.sqrt(np.mean(gaps**2)), gaps.max()))
    with pytest.raises(ma.OptionError, match="no nonzero"):
        ma.compare_transforms(AFFINE, other, mask=nifti(np.zeros((2, 2, 2))))


@pytest.mark.parametrize(
    ("model", "truth", "count"),
    [
        ("rigid", TransMatrix.from_params((1, 2, 3), (170, -40, 95)), 3),
        ("similarity", TransMatrix.from_params((1, 2, 3), (10, 20, 30), zoom=(1.7,) * 3), 3),
        ("affine", TransMatrix(AFFINE), 4),
    ],
)
def test_fit_recovers_the_matrix_from_the_fewest_points(model, truth, count):
    for start in range(4):
        points = POINTS[start : start + count]
        fit = ma.fit_landmarks(points, truth.apply(points), model)
        assert_same_push(fit.matrix, truth, 1e-9)
        assert fit.rms < 1e-9
    with pytest.raises(ma.MatrixError, match="degenerate"):
        ma.fit_landmarks(POINTS[: count - 1], truth.apply(POINTS[: count - 1]), model)


def test_noisy_fit_matches_scipy():
    target = TransMatrix(AFFINE).apply(POINTS)
    rotation, misfit = Rotation.align_vectors(target - target.mean(axis=0), POINTS - POINTS.mean(axis=0))
    fit = ma.fit_landmarks(POINTS, target)
    np.testing.assert_allclose(np.asarray(fit.matrix)[:3, :3], rotation.as_matrix(), atol=1e-12)
    assert np.linalg.norm(fit.residuals) == pytest.approx(misfit)


def test_fit_never_mirrors_by_accident():
    with pytest.warns(ma.MipaffineWarning, match="mirror"):
        assert ma.fit_landmarks(POINTS, MIRROR.apply(POINTS)).matrix.is_rigid()
    with pytest.raises(ma.MatrixError, match="mirror"):
        ma.fit_landmarks(POINTS, MIRROR.apply(POINTS), "affine")
    for model in ("rigid", "affine"):
        assert_same_push(ma.fit_landmarks(POINTS, MIRROR.apply(POINTS), model, allow_mirror=True).matrix, MIRROR, 1e-9)


def test_motion_table(run, tmp_path):
    image = saved(nifti(noise((11, 21, 31))), tmp_path / "a.nii")
    steps = [((0, 0, 0), (0, 0, 0)), ((1, -2, 0), (0.01, 0, -0.02)), ((1, -2, 0.5), (0.01, 0, -0.02))]
    series = ma.TransformSeries(TransMatrix.from_params(*step, center=(5, 10, 15), degrees=False) for step in steps)
    ma.save_transform(series, "a.tfm")
    header, *rows = (
        line.split("\t") for line in run("matrix", "motion", "-t", "a.tfm", "--moving", image).stdout.splitlines()
    )
    assert (header[0], header[-2:], rows[0][-1]) == ("trans_x", ["rot_z", "framewise_displacement"], "n/a")
    np.testing.assert_allclose(
        np.array(rows[1:], float), [[1, -2, 0, 0.01, 0, -0.02, 4.5], [1, -2, 0.5, 0.01, 0, -0.02, 0.5]], atol=1e-8
    )


def test_show(run):
    flags = ["--translate", "1,2,3", "--rotate", "10,20,30", "--center", "origin"]
    facts = shown(run, "show", *flags, "--zoom", "-1,1,1")
    np.testing.assert_allclose(
        [facts[key] for key in ("translate", "rotate", "zoom")], [(1, 2, 3), (10, 20, 30), (-1, 1, 1)]
    )
    assert (facts["rigid"], facts["mirrors"]) == (False, True)
    text = run("matrix", "show", *flags).stdout
    assert "rigid        yes" in text
    assert "pushes points of the moving image to the reference" in text
    assert "origin" in run("matrix", "show", "--rotate", "0,0,5").stderr


def test_algebra_commands(run, tmp_path):
    ma.save_transform(AFFINE, "a.tfm")
    run("matrix", "power", "-0.5", "-t", "a.tfm", "-o", "half.xfm")
    assert_same_push(shown(run, "show", "-t", "half.xfm", "-t", "a.tfm", "-t", "half.xfm")["ras"], np.eye(4), 1e-9)
    assert_same_push(shown(run, "mean", "a.tfm", "inv:a.tfm")["ras"], np.eye(4), 1e-9)
    assert shown(run, "rigid", "-t", "a.tfm")["rigid"] is True
    run("matrix", "convert", "b.tfm", "-t", "a.tfm", "--translate", "3,0,4")
    gap = shown(run, "compare", "a.tfm", "b.tfm", "--moving", saved(nifti(noise((3, 4, 5))), tmp_path / "a.nii"))
    assert gap == pytest.approx({"rms_mm": 5, "largest_mm": 5})
