"""Registrations as people hold and type them."""

import json
import pickle
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import assert_same_push, itk_transform, nifti, noise, oblique_affine, vertices, voxels
from warp_inputs import by_itk, centred, itk_field, pulled_by

import mipaffine as ma

PUSH = ma.TransMatrix.from_params((1.5, -2, 0.25), (5, 10, 15), zoom=(1.1, 0.9, 1))
OTHER = ma.TransMatrix.from_params((-1, 1, 2), (-8, 3, 4))
POINTS = np.array([[3.0, -5, 7], [-4, 2, 1]])
WARP, AFFINE, INVERSE = "sub1_1Warp.nii.gz", "sub1_0GenericAffine.mat", "sub1_1InverseWarp.nii.gz"


@pytest.fixture
def ants(run):
    """Writes a run's files, and gives the pull that ITK makes of them."""
    sitk.WriteTransform(itk_transform(PUSH), AFFINE)
    itk_field(Path(WARP))
    nib.save(nifti(noise((12, 13, 11)), centred((12, 13, 11)).affine), "in.nii")
    for name in ("sub1_Warped.nii.gz", "sub1_10GenericAffine.mat", "sub1_x0GenericAffine.mat"):
        Path(name).touch()
    return sitk.CompositeTransform([itk_transform(PUSH), by_itk(WARP)])


def said(run, *steps):
    flags = [part for step in steps for part in ("-t", step)]
    return run("resample", "in.nii", "out.nii", "--like", "in.nii", "--force", *flags).stderr


def test_a_prefix_is_the_whole_run_in_either_direction(ants):
    in_moving = pulled_by(ants, POINTS)
    np.testing.assert_allclose(ma.load_warp("ants:sub1_").apply(in_moving), POINTS, atol=1e-3)
    np.testing.assert_allclose(ma.load_warp("inv:ants:sub1_").apply(POINTS), in_moving, atol=1e-3)


@pytest.fixture
def back(ants):
    """ITK's pull for the way back. Its field is far from the true inverse, so a result shows which one was used."""
    itk_field(Path(INVERSE), lambda points: points + np.array([1, 2, -3]) + points[..., ::-1] / 20)
    return sitk.CompositeTransform([by_itk(INVERSE), itk_transform(PUSH).GetInverse()])


@pytest.mark.parametrize("prefix", ["sub1_", "one"])
def test_each_direction_takes_the_field_that_ants_would(ants, back, prefix):
    sitk.WriteTransform(ants, "oneComposite.h5")
    sitk.WriteTransform(back, "oneInverseComposite.h5")
    for name, pull, push in ((f"ants:{prefix}", ants, back), (f"inv:ants:{prefix}", back, ants)):
        np.testing.assert_allclose(ma.transform_points(POINTS, name), pulled_by(push, POINTS), atol=1e-5)
        np.testing.assert_allclose(ma.load_warp(name).inv().apply(POINTS), pulled_by(pull, POINTS), atol=1e-5)


def test_a_file_of_points_takes_the_other_field_too(run, ants, back):
    np.savetxt("in.csv", POINTS, delimiter=",", header="x,y,z", comments="")
    assert not run("voi", "transform", "in.csv", "out.csv", "-t", "inv:ants:sub1_", "--points-space", "ras").stderr
    moved = np.concatenate([curve.points for voi in ma.load_vois("out.csv") for curve in voi.curves])
    np.testing.assert_allclose(moved, pulled_by(ants, POINTS), atol=1e-4)


def test_files_that_are_named_singly_are_inverted_exactly(ants, back):
    np.testing.assert_allclose(ma.transform_points(pulled_by(ants, POINTS), [AFFINE, WARP]), POINTS, atol=1e-3)


def test_an_inverse_composite_with_other_stages_is_not_paired(ants, back):
    sitk.WriteTransform(ants, "oneComposite.h5")
    sitk.WriteTransform(by_itk(INVERSE), "oneInverseComposite.h5")
    np.testing.assert_allclose(ma.transform_points(pulled_by(ants, POINTS), "ants:one"), POINTS, atol=1e-3)


def test_an_image_needs_only_one_of_the_fields(run, ants):
    Path(INVERSE).write_bytes(b"damaged")
    assert not said(run, "ants:sub1_")
    with pytest.raises(ma.FormatError, match=INVERSE):
        ma.transform_points(POINTS, "ants:sub1_")


def test_a_loaded_run_outlives_its_files(back):
    warp = ma.load_warp("ants:sub1_")
    Path(INVERSE).unlink()
    np.testing.assert_allclose(pickle.loads(pickle.dumps(warp)).apply(POINTS), pulled_by(back, POINTS), atol=1e-5)


def test_a_prefix_serves_the_command_and_a_manifest(run, ants):
    Path("study").mkdir()
    for name in (WARP, AFFINE):
        shutil.copy(name, Path("study") / name.removeprefix("sub1_"))
    Path("rows.csv").write_text(
        "input,output,t,like\nin.nii,a.nii,ants:sub1_,in.nii\nin.nii,b.nii,ANTS:study/,in.nii\n"
    )
    assert not run("batch", "rows.csv").stderr
    assert not said(run, AFFINE, WARP)
    assert Path("a.nii").read_bytes() == Path("b.nii").read_bytes() == Path("out.nii").read_bytes()


@pytest.mark.parametrize(
    "names", [("a0Rigid.mat", "a1Affine.mat"), ("a0DerivedInitialMovingTranslation.mat", "a1Similarity.mat")]
)
def test_linear_stages_act_in_rising_order(run, names):
    for name, push in zip(names, (PUSH, OTHER), strict=True):
        sitk.WriteTransform(itk_transform(push), name)
    assert_same_push(ma.load_transform("ants:a"), OTHER @ PUSH, 1e-6)
    assert_same_push(ma.load_transform("inv:ants:a"), (OTHER @ PUSH).inv(), 1e-6)


def test_the_older_names_and_a_composite(run, ants):
    sitk.WriteTransform(itk_transform(PUSH), "oldAffine.txt")
    shutil.copy(WARP, "oldWarp.nii.gz")
    sitk.WriteTransform(ants, "oneComposite.h5")
    for prefix in ("old", "one"):
        np.testing.assert_allclose(ma.load_warp(f"ants:{prefix}").apply(pulled_by(ants, POINTS)), POINTS, atol=1e-3)
    assert "-t oldAffine.txt -t oldWarp.nii.gz" in said(run, "oldWarp.nii.gz", "oldAffine.txt")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: Path(AFFINE).unlink(), "earlier stage"),
        (lambda: Path("sub1_1Warp.nii").touch(), "same stage"),
        (lambda: Path("sub1_Composite.h5").touch(), "different runs"),
    ],
)
def test_a_run_that_is_not_one_whole_is_refused(ants, change, message):
    change()
    with pytest.raises(ma.FormatError, match=message):
        ma.load_warp("ants:sub1_")


@pytest.mark.parametrize(
    ("typed", "advice"),
    [("ants:sub1", "ants:sub1_"), ("sub1_", "ants:sub1_"), ("inv:ants:su", "inv:ants:sub1_"), ("ants:.", "ants:sub1_")],
)
def test_a_prefix_that_falls_short_is_completed_in_the_message(run, ants, typed, advice):
    assert f"-t {advice}." in run("resample", "in.nii", "out.nii", "-t", typed, status=1).stderr


def test_ants_order_is_noticed_and_never_changed(run, ants):
    shutil.copy(WARP, INVERSE)
    assert f"Give -t {AFFINE} -t {WARP}, or -t ants:sub1_." in said(run, WARP, AFFINE)
    as_listed = ma.resample("in.nii", [ma.load_warp(WARP), PUSH], like="in.nii")
    np.testing.assert_allclose(voxels(Path("out.nii")), voxels(as_listed), atol=1e-3)
    assert f"-t {INVERSE} -t inv:{AFFINE}, or -t inv:ants:sub1_." in said(run, f"inv:{AFFINE}", INVERSE)
    assert "only one of them" in said(run, INVERSE, AFFINE)
    with pytest.warns(ma.MipaffineWarning, match="transform='ants:sub1_'"):
        ma.load_warp([WARP, AFFINE])


def test_right_chains_of_ants_files_get_no_warning(run, ants):
    shutil.copy(WARP, INVERSE)
    shutil.copy(AFFINE, "sub2_0GenericAffine.mat")
    assert not said(run, INVERSE, f"inv:{AFFINE}")
    assert not said(run, f"inv:{WARP}", f"inv:{AFFINE}")
    assert not said(run, AFFINE, WARP, "sub2_0GenericAffine.mat")


def test_ants_brackets_and_flags_are_explained(run, ants):
    assert f"-t inv:{AFFINE}" in run("resample", "in.nii", "o.nii", "-t", f"[ {AFFINE}, 1 ]", status=1).stderr
    assert "--like" in run("resample", "in.nii", "o.nii", "-r", "in.nii", status=2).stderr
    assert "--margin 10" in run("resample", "in.nii", "o.nii", "--pad", "10", status=2).stderr


@pytest.mark.parametrize(
    ("first", "second", "advice"),
    [
        ("from-orig_to-boldref", "from-boldref_to-T1w", None),
        ("from-scanner_to-boldref", "from-scanner_to-T1w", None),
        ("from-boldref_to-T1w", "inv:from-MNI_to-T1w", None),
        ("from-boldref_to-T1w", "from-MNI_to-T1w_mode-points", None),
        ("from-T1w_to-MNI", "from-boldref_to-T1w", "-t from-boldref_to-T1w.txt -t from-T1w_to-MNI.txt"),
        ("from-boldref_to-T1w", "from-MNI_to-T1w", "-t inv:from-MNI_to-T1w.txt"),
        ("from-orig_to-boldref", "from-T1w_to-MNI", "from boldref to T1w"),
    ],
)
def test_bids_names_must_meet(run, ants, first, second, advice):
    for name in (first, second):
        sitk.WriteTransform(itk_transform(OTHER), f"{name.removeprefix('inv:')}.txt")
    warning = said(run, f"{first}.txt", f"{second}.txt")
    assert advice in warning if advice else not warning


@pytest.mark.usefixtures("_in_examples")
def test_an_elastix_stage_that_is_listed_and_chained(run):
    first, second = "TransformParameters.0.txt", "TransformParameters.1.txt"
    with pytest.warns(ma.MipaffineWarning, match=f"twice.*transform='{second}'"):
        ma.load_warp([first, second])
    ma.load_warp([f"inv:{first}", second])


def fsl_frame(image):
    scaled = np.diag([*image.header.get_zooms()[:3], 1])
    if np.linalg.det(image.affine) > 0:
        scaled[0] = -scaled[0, 0], 0, 0, scaled[0, 0] * (image.shape[0] - 1)
    return scaled @ np.linalg.inv(image.affine)


@pytest.fixture
def flirt(run):
    """Three images of other sizes and hands, and FSL's matrices of PUSH and OTHER between them."""
    images = [centred((12, 13, 11)), centred((9, 8, 14), (2, 2, 2), (0, 0, 9)), centred((10, 12, 9), (-2, 1.5, 2))]
    for name, image in zip("abc", images, strict=True):
        nib.save(nifti(noise(image.shape), image.affine), f"{name}.nii")
    a, b, c = map(fsl_frame, images)
    np.savetxt("ab.mat", b @ PUSH.array @ np.linalg.inv(a))
    np.savetxt("bc.mat", c @ OTHER.array @ np.linalg.inv(b))
    np.savetxt("other.txt", OTHER)


def assert_moved_by(push, image, like):
    np.testing.assert_allclose(voxels(Path("out.nii")), voxels(ma.resample(image, push, like=like)), atol=0.01)


@pytest.mark.usefixtures("flirt")
def test_the_image_between_two_fsl_matrices_cancels(run):
    assert not run("resample", "a.nii", "out.nii", "-t", "fsl:ab.mat", "-t", "fsl:bc.mat", "--like", "c.nii").stderr
    assert_moved_by(OTHER @ PUSH, "a.nii", "c.nii")
    run("resample", "c.nii", "out.nii", "-t", "inv:fsl:bc.mat", "-t", "inv:fsl:ab.mat", "--like", "a.nii", "--force")
    assert_moved_by((OTHER @ PUSH).inv(), "c.nii", "a.nii")


@pytest.mark.usefixtures("flirt")
def test_mcflirt_s_parameters_chain_with_flirt():
    series = nifti(noise((12, 13, 11, 2)), nib.load("a.nii").affine)
    np.savetxt("bold.par", [[0] * 6, [0.1, -0.2, 0.05, 1, -2, 3]])
    expected = ma.resample(series, [ma.load_transforms("bold.par", "mcflirt", series), PUSH], like="b.nii")
    result = ma.resample(series, ["mcflirt:bold.par", "fsl:ab.mat"], like="b.nii")
    np.testing.assert_allclose(voxels(result), voxels(expected), atol=0.01)


@pytest.mark.usefixtures("flirt")
def test_between_serves_images_on_other_grids(run):
    between = ("--between", "a.nii", "b.nii", "--force")
    assert not run("resample", "c.nii", "out.nii", "-t", "inv:fsl:ab.mat", "--like", "a.nii", *between).stderr
    assert_moved_by(PUSH.inv(), "c.nii", "a.nii")
    run("resample", "a.nii", "out.nii", "-t", "fsl:ab.mat", "-t", "ras:other.txt", "--like", "c.nii", *between)
    assert_moved_by(OTHER @ PUSH, "a.nii", "c.nii")
    Path("rows.csv").write_text("input,output,t,like,between\nc.nii,out.nii,fsl:ab.mat,c.nii,a.nii | b.nii\n")
    run("batch", "rows.csv", "--force")
    assert_moved_by(PUSH, "c.nii", "c.nii")
    mixed = run("resample", "a.nii", "out.nii", "-t", "fsl:ab.mat", "-t", "inv:fsl:bc.mat", *between, status=1)
    assert "only some" in mixed.stderr


@pytest.mark.usefixtures("flirt")
def test_a_field_shows_that_between_is_swapped(run):
    ma.save_warp(PUSH, "ab.nii", "fsl", "a.nii", "b.nii")

    def is_reported(steps, *between):
        flags = [part for step in steps for part in ("-t", step)]
        return "Swap" in run("resample", "c.nii", "out.nii", *flags, "--force", "--between", *between).stderr

    for step in ("ab.nii", "inv:ab.nii"):
        assert is_reported([step], "b.nii", "a.nii")
        assert not is_reported([step], "a.nii", "b.nii")
    assert not is_reported(["ab.nii", "fsl:bc.mat"], "b.nii", "c.nii")  # the field is not the last step
    assert not is_reported(["inv:fsl:bc.mat", "inv:ab.nii"], "b.nii", "c.nii")


@pytest.mark.usefixtures("flirt")
def test_between_serves_points_and_tracts():
    ma.save_voi(ma.Voi([ma.Curve(POINTS, "point")]), "in.csv")
    ma.transform_voi_file("in.csv", "out.csv", "inv:fsl:ab.mat", between=("a.nii", "b.nii"))
    np.testing.assert_allclose(vertices(ma.load_voi("out.csv")), PUSH.inv().apply(POINTS), atol=1e-4)
    nib.streamlines.save(nib.streamlines.Tractogram([POINTS], affine_to_rasmm=np.eye(4)), "in.tck")
    ma.transform_tracts_file("in.tck", "out.tck", "fsl:ab.mat", between=("a.nii", nib.load("b.nii")))
    np.testing.assert_allclose(nib.streamlines.load("out.tck").streamlines[0], PUSH.apply(POINTS), atol=1e-4)


def test_a_landmark_fit_is_a_transform():
    points = np.array([[0, 0, 0], [9, 0, 0], [0, 9, 0], [0, 0, 9.0]])
    fit = ma.fit_landmarks(points, OTHER.apply(points))
    image = nifti(noise((6, 7, 8)), oblique_affine())
    for transform in (fit, [fit]):
        np.testing.assert_allclose(
            ma.resample(image, transform, header_only=True).affine, OTHER @ image.affine, atol=1e-5
        )


def test_a_registration_with_no_reference_says_when_it_cuts_much_off(run):
    nib.save(nifti(noise((24, 26, 20)), np.diag([2, -2, 2, 1])), "in.nii")

    def warning(push, *flags):
        sitk.WriteTransform(itk_transform(push), "step.mat")
        return run("resample", "in.nii", "out.nii", "-t", "step.mat", "--force", *flags).stderr

    far = ma.TransMatrix.from_params((24, 0, 0))
    assert "50% of the image" in warning(far)
    assert "--like" in warning(far, "--spacing", 3)
    assert not warning(far, "--like", "in.nii")
    assert not warning(far, "--fit")
    assert not warning(ma.TransMatrix.from_params((3, -2, 2), (5, 10, 25), center=(23, -25, 19)))
    assert not run("resample", "in.nii", "out.nii", "--translate", "24,0,0", "--force").stderr


def test_the_command_compares_a_warp_with_a_matrix(run, ants):
    itk_field(Path("shift.nii"), lambda points: points - np.array([3, 4, 0]))
    np.savetxt("still.txt", np.eye(4))
    said = run("matrix", "compare", "shift.nii", "ras:still.txt", "--moving", "in.nii", "--json").stdout
    assert json.loads(said) == pytest.approx({"rms_mm": 5, "largest_mm": 5}, abs=1e-3)


@pytest.mark.parametrize("typed", ["[ 0GenericAffine.mat , 1 ]", "[0GenericAffine.mat, 1]"])
def test_ants_brackets_that_the_shell_has_split(run, typed):
    refusal = run("resample", "in.nii", "out.nii", "-t", *typed.split(), status=1).stderr
    assert "here that is -t inv:0GenericAffine.mat" in refusal
