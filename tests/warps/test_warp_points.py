from pathlib import Path

import dicom_inputs as dicom
import nibabel as nib
import numpy as np
import pytest
from helpers import dice, nifti, saved, voxels, world_of
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation
from warp_inputs import FIXED, MOVING, WARPS, by_itk, centred, itk_field, pulled_by, waves

import mipaffine as ma
from mipaffine.sampling.engine import choose_engine
from mipaffine.warps.warp import steps_of

GRID = centred((20, 22, 18), (3, 3, 3.5))
POINTS = np.random.default_rng(0).uniform(-14, 14, (200, 3))


@pytest.fixture
def masked(run):
    """A deformation with a large affine in it, and NaN around a ball."""
    far = nib.affines.from_matvec(Rotation.from_euler("zx", (150, 70), degrees=True).as_matrix() * 1.2, (90, -40, 10))
    positions = apply_affine(far, waves(world_of(GRID)))
    positions[np.linalg.norm(world_of(GRID), axis=-1) > 31] = np.nan
    return ma.load_warp(saved(nifti(positions.astype("f4"), GRID.affine), "masked.nii"), "mrtrix")


def test_itk_pulls_our_points_back(run):
    warp = ma.load_warp(itk_field("warp.nii"))
    points = np.vstack([POINTS, [[300, 0, 0]]])
    np.testing.assert_allclose(pulled_by(by_itk("warp.nii"), warp.apply(points)), points, atol=1e-4)
    np.testing.assert_allclose(warp.inv().apply(points), pulled_by(by_itk("warp.nii"), points), atol=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        "fsl:fsl/coef_left_handed.nii.gz",
        "niftyreg/cpp.nii.gz",
        "itk/bspline.tfm",
        "fsl:fsl/relative.nii.gz",
        "ants/Composite.h5",
    ],
)
def test_each_kind_has_an_inverse(name, engine, monkeypatch):
    monkeypatch.chdir(WARPS)
    warp, points = ma.load_warp(name, moving=MOVING, reference=FIXED), world_of(nib.load(FIXED))[3:-3, 3:-3, 3:-3]
    pulled = warp.inv().apply(points + 0.3).reshape(-1, 3)
    roots = choose_engine(engine).follow(steps_of(warp).push_route(), pulled.T).T
    np.testing.assert_allclose(warp.inv().apply(roots), pulled, atol=1e-4)
    is_same = np.isclose(roots, points.reshape(-1, 3) + 0.3, atol=1e-3).all(axis=1)
    assert is_same.all() or (name == "itk/bspline.tfm" and is_same.mean() > 0.99)  # two roots by the jump at its edge


def test_points_with_no_inverse_are_counted(masked):
    np.testing.assert_allclose(masked.apply(masked.inv().apply(POINTS)), POINTS, atol=1e-3)
    with pytest.warns(ma.MipaffineWarning, match="1 of 2 points"):
        moved = masked.apply([masked.inv().apply(POINTS[0]), (0, 0, 0)])
    assert np.isnan(moved).tolist() == [[False] * 3, [True] * 3]


def test_the_gap_at_an_itk_fields_edge_has_no_inverse(run):
    grid = nifti(np.zeros((5, 5, 5), "f4"))
    warp = ma.load_warp(itk_field("shift.nii", lambda points: points + np.array([2, 0, 0]), grid))
    with pytest.warns(ma.MipaffineWarning, match="1 of 3"):
        np.testing.assert_allclose(warp.apply([[x, 2, 2] for x in (-3, 0.5, 3)])[:, 0], [-3, np.nan, 1], atol=1e-5)


def test_files_never_hold_a_lost_point(run, masked):
    inside, flags = masked.inv().apply(POINTS).astype("f4"), ("-t", "mrtrix:masked.nii")
    lines = [inside[:90], np.vstack([inside[90:100], [[0, 0, 0]]]), inside[100:]]
    nib.streamlines.save(nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), "in.tck")
    assert "1 of 3 streamlines" in run("tracts", "transform", "in.tck", "out.tck", *flags).stderr
    result = nib.streamlines.load("out.tck").streamlines.get_data()
    np.testing.assert_allclose(result, np.delete(POINTS, range(90, 100), axis=0), atol=1e-3)

    ma.save_voi(ma.Voi([ma.Curve(lines[1], "point")]), "in.fcsv")
    assert "1 of 11 points" in run("voi", "transform", "in.fcsv", "out.fcsv", *flags, status=1).stderr
    for points, status in ((lines[1], 1), (lines[0], 0)):
        saved(nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(points.astype("f4"), "pointset")]), "in.gii")
        run("surface", "transform", "in.gii", "out.gii", *flags, status=status)
    np.testing.assert_allclose(nib.load("out.gii").agg_data(), POINTS[:90], atol=1e-3)


def test_a_structure_set_follows_its_series(run):
    grid = dicom.placed((2, 2, 3), (-20, -20, -15))
    ct = dicom.series(dicom.noise((20, 20, 10)), grid)
    dicom.save(ct, Path("ct"))
    dicom.save(dicom.structure_set({"PTV": dicom.box(grid, (5, 14), (6, 13), range(2, 8))}, ct), Path("rs.dcm"))
    flags = ("-t", itk_field("warp.nii"), "--like", "ct")
    run("resample", "ct", "moved", *flags, "--to", "dicom", "--voi", "rs.dcm")
    expected = ma.resample(ma.voi_mask(ma.load_voi("rs.dcm"), "ct"), "warp.nii", like="ct", interp="nearest")
    assert dice(voxels(ma.voi_mask(ma.load_voi("moved_rs.dcm"), "moved")), voxels(expected)) > 0.95


def test_folds_and_logarithms(run):
    itk_field("fold.nii", lambda points: points + 9 * np.sin(points / 6) * (1, 0, 0), GRID)
    assert "folds at" in run("warp", "jacobian", "j.nii", "-t", "fold.nii").stderr
    run("warp", "jacobian", "log.nii", "-t", "fold.nii", "--log")
    plain, logarithm = voxels(Path("j.nii")), voxels(Path("log.nii"))
    np.testing.assert_allclose(
        plain[1:-1, 1:-1, 1:-1], 1 + 1.5 * np.cos(world_of(GRID)[1:-1, 1:-1, 1:-1, 0] / 6), atol=0.06
    )
    np.testing.assert_allclose(np.exp(logarithm), np.where(plain > 0, plain, np.nan), atol=1e-5)
    assert not run("warp", "jacobian", "z.nii", "--zoom", "2,2,1", "--center", "origin", "--like", "j.nii").stderr
    np.testing.assert_allclose(voxels(Path("z.nii")), 0.25)
