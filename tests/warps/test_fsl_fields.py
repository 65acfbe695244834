"""FSL's fields as applywarp reads them: by the intent code, and over the reference's voxels."""

import nibabel as nib
import numpy as np
import pytest
from helpers import nifti, oblique_affine, saved, world_of
from warp_inputs import HERE, MORE_WARPS, PULL, SOURCES, SUBJECT, TEMPLATE, pulled, scaled_voxels, vector_image

import mipaffine as ma

RIGHT_HANDED = nifti(np.zeros((9, 8, 7), "f4"), oblique_affine((2, 2.5, 3), (4, 7, -10), (-6, -15, -7)))


@pytest.fixture(autouse=True)
def _images(run):
    saved(SUBJECT, "subject.nii")
    saved(TEMPLATE, "template.nii")
    vector_image("relative.nii", scaled_voxels(SUBJECT, SOURCES) - scaled_voxels(TEMPLATE, HERE), intent_code=2006)


def unoriented_field(reference, is_absolute):
    """As convertwarp writes it from coefficients. Its first axis follows the scaled voxels."""
    here = world_of(reference)
    values = scaled_voxels(SUBJECT, nib.affines.apply_affine(PULL, here))
    if not is_absolute:
        values -= scaled_voxels(reference, here)
    if np.linalg.det(reference.affine) > 0:
        values = values[::-1]
    image = nib.Nifti1Image(values.astype("f4"), None)
    image.header.set_zooms((*reference.header.get_zooms(), 1))
    return saved(image, "unoriented.nii")


def test_an_absolute_field_has_no_intent_code(run):
    """FSL adds each voxel's own position to a field of intent 2006, even under --abs."""
    run("warp", "convert", "out.nii", "-t", "relative.nii", "--moving", "subject.nii", "--to", "fsl-abs")
    written = nib.load("out.nii")
    assert written.header["intent_code"] == 0
    np.testing.assert_allclose(written.get_fdata(), scaled_voxels(SUBJECT, SOURCES), atol=1e-3)
    np.testing.assert_allclose(pulled(ma.load_warp("out.nii", moving=SUBJECT)), SOURCES, atol=1e-3)


@pytest.mark.parametrize("reference", [TEMPLATE, RIGHT_HANDED], ids=["left-handed", "right-handed"])
@pytest.mark.parametrize("format", ["fsl", "fsl-abs"])
def test_a_field_without_orientation_lies_on_the_reference(reference, format):
    path = unoriented_field(reference, format == "fsl-abs")
    here = world_of(reference)[1:-1, 1:-1, 1:-1]
    sources = nib.affines.apply_affine(PULL, here)
    np.testing.assert_allclose(pulled(ma.load_warp(path, format, SUBJECT, reference), here), sources, atol=1e-3)
    back = ma.load_warp(f"inv:{format}:{path}", None, reference, SUBJECT)
    np.testing.assert_allclose(pulled(back, sources), here, atol=1e-3)


def test_an_analyze_field_lies_on_the_reference():
    image = nib.AnalyzeImage(nib.load("relative.nii").get_fdata(dtype="f4"), None)
    image.header.set_zooms((*TEMPLATE.header.get_zooms(), 1))
    warp = ma.load_warp(saved(image, "field.hdr"), "fsl", SUBJECT, TEMPLATE)
    np.testing.assert_allclose(pulled(warp), SOURCES, atol=1e-3)


def test_a_field_without_orientation_needs_the_reference(run):
    step = f"fsl:{unoriented_field(TEMPLATE, False)}"
    assert "--like" in run("resample", "subject.nii", "out.nii", "-t", step, status=1).stderr
    assert "inv:" in run("resample", "template.nii", "out.nii", "-t", step, "--like", "subject.nii").stderr


def test_a_field_without_orientation_takes_a_postmat(run):
    ma.save_transform(ma.TransMatrix.from_params((1, -2, 1)), "post.mat", "fsl", TEMPLATE, RIGHT_HANDED)
    image = nifti(world_of(SUBJECT).astype("f4"), SUBJECT.affine)
    results = [
        ma.resample(image, [f"fsl:{field}", "fsl:post.mat"], like=RIGHT_HANDED).get_fdata()
        for field in ("relative.nii", unoriented_field(TEMPLATE, False))
    ]
    assert results[0].any()
    np.testing.assert_allclose(*results, atol=1e-3)


@pytest.mark.parametrize(
    "flags", [("--orientation", "LIA"), ("--margin", "4"), ("--like", "subject.nii"), ("--spacing", "1")], ids=str
)
def test_a_relative_field_on_another_grid_is_no_longer_that_warp(run, flags):
    assert "warp convert" in run("resample", "relative.nii", "out.nii", *flags).stderr
    assert nib.load("out.nii").header["intent_code"] == 0


def test_a_relative_field_keeps_its_intent_on_its_own_grid(run):
    assert not run("resample", "relative.nii", "out.nii.gz").stderr
    np.testing.assert_allclose(pulled(ma.load_warp("out.nii.gz", moving=SUBJECT)), SOURCES, atol=1e-3)


def test_an_absolute_field_stays_true_on_another_grid(run):
    vector_image("absolute.nii", scaled_voxels(SUBJECT, SOURCES), intent_code=2006, intent_name="absolute")
    assert not run("resample", "absolute.nii", "out.nii", "--orientation", "LIA").stderr
    np.testing.assert_allclose(pulled(ma.load_warp("out.nii", moving=SUBJECT)), SOURCES, atol=1e-3)


@pytest.mark.parametrize("name", ["fsl/left_coef.nii.gz", "../warps/niftyreg/cpp.nii.gz"])
def test_resampled_coefficients_are_no_longer_a_warp(run, name):
    assert "warp convert" in run("resample", MORE_WARPS / name, "out.nii", "--spacing", "7").stderr
    assert nib.load("out.nii").header["intent_code"] == 0


def test_an_absolute_field_without_orientation_is_not_given_one(run):
    image = nib.load(unoriented_field(TEMPLATE, True))
    image.header["intent_name"] = "absolute"
    saved(image, "absolute.nii")
    assert "warp convert" in run("resample", "absolute.nii", "out.nii", "--spacing", "1").stderr
    assert not nib.load("out.nii").header["intent_name"].item()


@pytest.mark.parametrize("kind", [5, 6])
def test_niftyregs_other_grids_are_lost_too(run, kind):
    vector_image("grid.nii", SOURCES[:, :, :, None], intent_code=1007, intent_name="NREG_TRANS", intent_p1=kind)
    assert "control points" in run("resample", "grid.nii", "out.nii", "--spacing", "1").stderr


@pytest.mark.parametrize("flags", [("--orientation", "PIL"), ("--margin", "5")], ids=str)
@pytest.mark.parametrize("angles", [(0, 0, 0), (4, 7, -10)], ids=["upright", "oblique"])
def test_an_afni_warp_is_lost_only_if_it_is_oblique(run, flags, angles):
    reference = nifti(np.zeros(TEMPLATE.shape, "f4"), oblique_affine((-2, 2.5, 1.5), angles, (14, -22, -7)))
    ma.save_warp(ma.TransMatrix(PULL).inv(), "anat_WARP.nii", "afni", SUBJECT, reference)
    is_reported = "warp convert" in run("resample", "anat_WARP.nii", "out.nii", *flags).stderr
    points = world_of(reference)[2:-2, 2:-2, 2:-2]
    sources = pulled(ma.load_warp("afni:out.nii", moving=SUBJECT), points)
    is_kept = np.allclose(sources, nib.affines.apply_affine(PULL, points), atol=1e-3)
    assert is_reported == any(angles) == (not is_kept)
