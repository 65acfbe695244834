"""What a new user tries first."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import IMAGES, assert_same_push, nifti, noise, oblique_affine, saved, voxels
from matplotlib.image import imread
from scipy import ndimage

import mipaffine as ma

PUSH = ma.TransMatrix.from_params((2, -3, 1), (4, -6, 9), zoom=(1.02, 0.97, 1))
MOVING, FIXED = IMAGES / "head_oblique.nii.gz", IMAGES / "head.nii.gz"
PAIR = ("--moving", MOVING, "--like", FIXED)


def test_ants_to_fsl_and_its_inverse(run):
    ma.save_transform(PUSH, "ants.mat", "ants")
    assert run("matrix", "show", "ants.mat").stdout == run("matrix", "show", "-t", "ants:ants.mat").stdout
    run("matrix", "convert", "ants.mat", "flirt.mat", "--to", "flirt", *PAIR)
    assert_same_push(ma.load_transform("flirt.mat", "fsl", MOVING, FIXED), PUSH, 1e-4)
    run("matrix", "invert", "flirt:flirt.mat", "inverse.mat", "--to", "fsl", *PAIR)
    np.testing.assert_allclose(np.loadtxt("inverse.mat"), np.linalg.inv(np.loadtxt("flirt.mat")), atol=1e-5)
    assert "order" in run("matrix", "show", "ants.mat", "-t", "ants.mat", status=2).stderr
    assert "singular" in run("matrix", "show", "--proj", "+proj=affine +s11=0").stdout


def test_other_tools_words_and_short_numbers(run):
    image = saved(nifti(noise((6, 7, 8)), oblique_affine((2, 2, 5))), "in.nii")
    run("resample", image, "a.nii", "--reference", image, "--interp", "NearestNeighbour", "--zoom", 2)
    assert np.array_equal(voxels(Path("a.nii")), voxels(ma.resample(image, zoom=(2, 2, 2), interp="nearest")))
    run("resample", image, "b.nii", "--spacing", "1,1,0", "--interp", "trilinear")
    assert nib.load("b.nii").shape == ma.resample(image, spacing=(1, 1, None)).shape == (12, 14, 8)
    assert ma.TransMatrix.from_params(rotate=90, zoom=2).det() == pytest.approx(4)


def test_help_puts_the_common_flags_first(run):
    text = run("resample", "--help").stdout.partition("Options:")[2]
    places = [text.index(word) for word in ("--transform", "--like", "--interp", "--skew", "--proj", "ants for itk")]
    assert places == sorted(places)
    assert "Options:\n  -h" in run("resample", "--help").stdout
    text = run("matrix", "convert", "--help").stdout.partition("Options:")[2]
    assert text.index("--to") < text.index("--rotate") < text.index("MIPAV and PROJ") < text.index("--skew")


@pytest.mark.parametrize(
    "command", ["resample a b", "voi transform a b", "matrix show", "matrix convert a b", "matrix rigid"]
)
@pytest.mark.parametrize("numbers", ["0 0 15", "1 2", "5 -3 2.5", "1, 2, 3"])
def test_numbers_without_commas_get_a_hint(run, command, numbers):
    hint = "--translate " + ",".join(numbers.replace(",", "").split())
    assert hint in run(*command.split(), "--translate", *numbers.split(), status=2).stderr


def test_one_zoom_leaves_a_picture_flat():
    assert ma.resample(noise((8, 6)), zoom=2, fit=True).shape == (16, 12)


def test_flags_for_all_rows(run):
    saved(nifti(noise((8, 8, 8))), "in.nii")
    Path("jobs.csv").write_text("input,output,spacing\nin.nii,a.nii,\nin.nii,b.nii,4\n")
    run("batch", "jobs.csv", "--spacing", 2)
    assert (nib.load("a.nii").shape, nib.load("b.nii").shape) == ((4, 4, 4), (2, 2, 2))
    assert "--force" in run("batch", "jobs.csv").stderr


@pytest.mark.parametrize("name", ["in.png", "in.TIF"])
@pytest.mark.parametrize("shape", [(9, 9), (9, 9, 3)])
def test_a_picture_rotates_clockwise(run, name, shape):
    pixels = noise(shape, np.uint8)
    sitk.WriteImage(sitk.GetImageFromArray(pixels, isVector=len(shape) == 3), name.lower())
    assert not run("resample", Path(name.lower()).rename(name), "out.png", "--rotate", 90).stderr
    np.testing.assert_allclose(imread("out.png") * 255, np.rot90(pixels, -1), atol=1e-3)
    run("resample", name, "out.tiff", "--spacing", 0.5)
    assert sitk.ReadImage("out.tiff").GetSpacing() == pytest.approx((0.5, 0.5))


def test_what_a_picture_cannot_hold(run):
    assert "one slice" in run("resample", FIXED, "out.png", status=1).stderr
    assert "--dtype" in run("resample", saved(nifti(noise((5, 6))), "flat.nii"), "out.png", status=1).stderr
    assert "orientation" in run("resample", "flat.nii", "out.tif").stderr
    sitk.WriteImage(sitk.Image(4, 5, 6, sitk.sitkUInt8), "stack.tif")
    assert "6 pages" in run("resample", "stack.tif", "out.nii", status=1).stderr


def test_an_array_gives_an_array():
    data = noise((9, 10, 11), "f8")
    expected = ndimage.affine_transform(data, PUSH.inv().array, order=1, cval=np.nan)
    np.testing.assert_allclose(np.where(np.isnan(expected), np.nan, ma.resample(data, PUSH)), expected)
    mask = ma.resample(data[..., 0] > 50, rotate=180)
    assert mask.dtype == bool
    assert np.array_equal(mask, data[::-1, ::-1, 0] > 50)


def test_simpleitk_in_and_out():
    ours, theirs = ma.to_sitk(ma.resample(sitk.ReadImage(MOVING))), sitk.ReadImage(MOVING)
    assert np.array_equal(sitk.GetArrayFromImage(ours), sitk.GetArrayFromImage(theirs))
    corners = (image.TransformIndexToPhysicalPoint((3, 20, 11)) for image in (ours, theirs))
    np.testing.assert_allclose(*corners, atol=1e-4)


def test_a_matrix_shows_its_numbers():
    assert (PUSH[0, 3], PUSH.shape) == (2, (4, 4))
    assert ma.TransMatrix.from_linear(PUSH[:3, :3], PUSH[:3, 3]) == PUSH
    np.testing.assert_allclose(PUSH.apply([1, 2, 3, 1]), [*PUSH.apply([1, 2, 3]), 1])
    with pytest.raises(ValueError, match="read-only"):
        PUSH.array[0, 0] = 5


@pytest.mark.parametrize(("wrong", "hint"), [("intrep", "interp"), ("reference", "like"), ("output", "resample_file")])
def test_a_wrong_keyword_gets_a_hint(wrong, hint):
    with pytest.raises(TypeError, match=hint):
        ma.resample(FIXED, **{wrong: 1})


def test_other_functions_give_hints_too():
    with pytest.raises(TypeError, match="mean 'reference'"):
        ma.load_transform("a.mat", fixed=FIXED)
    with pytest.raises(TypeError, match="mean 'rotate'"):
        ma.TransMatrix.from_params(rotation=3)
    with pytest.raises(TypeError, match="defaults="):
        ma.batch("a.csv", spacing=2)


def test_reprs_are_short():
    series, points = ma.TransformSeries([PUSH] * 300), noise((300, 3))
    for value in (series, ma.motion_parameters(series), ma.fit_landmarks(points, points), PUSH.decompose()):
        assert len(repr(value)) < 120


def test_tracing_one_label():
    assert [voi.name for voi in ma.trace_mask(IMAGES / "head_labels.nii.gz", 7)] == ["label_7"]
    with pytest.raises(ma.OptionError, match="no label 99"):
        ma.trace_mask(IMAGES / "head_labels.nii.gz", 99)
