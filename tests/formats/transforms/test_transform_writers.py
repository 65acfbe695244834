"""Every writer's output, read by something independent, on oblique and mirrored grids."""

import itertools
from pathlib import Path

import nibabel as nib
import nitransforms.linear
import numpy as np
import pytest
import SimpleITK as sitk
from fsl.data.image import Image as FslImage
from fsl.transform import flirt
from helpers import FORMAT_CASES, FORMATS, LPS, assert_close, assert_same_push, interior, tool, voxels

import mipaffine as ma

PUSH = ma.TransMatrix.from_params((3, -2, 1.5), (8, -6, 11), (0.05, -0.03, 0.02), (1.05, 0.95, 1.1), (14, -21, 17))
SERIES = ma.TransformSeries(PUSH.rotate(0, 0, index) for index in range(12))
PAIRS = list(itertools.pairwise(["oblique_neuro", "oblique_radio", "permuted", "las", "oblique_neuro"]))


@pytest.fixture(params=PAIRS, ids="-".join)
def pair(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return [str(FORMATS / f"images/{name}.nii.gz") for name in request.param]


def assert_resampled_alike(path, moving, reference):
    ours, theirs = ma.resample(moving, PUSH, like=reference, dtype="float32"), nib.load(path)
    theirs = theirs.as_reoriented(
        nib.orientations.ornt_transform(*map(nib.io_orientation, (theirs.affine, ours.affine)))
    )
    inside = interior(nib.load(moving), PUSH, ours)
    np.testing.assert_allclose(theirs.affine, ours.affine, atol=1e-3)
    assert_close(theirs.get_fdata()[inside], voxels(ours)[inside], 1e-4)


@pytest.mark.parametrize("name", ["a.tfm", "a.mat", "a.h5"])
def test_itk_by_simpleitk(pair, name):
    ma.save_transform(PUSH, name, "itk", *pair)
    moving, reference = (sitk.ReadImage(path, sitk.sitkFloat32) for path in pair)
    sitk.WriteImage(sitk.Resample(moving, reference, sitk.ReadTransform(name)), "out.nii")
    assert_resampled_alike("out.nii", *pair)


def test_itk_in_2d_and_as_objects(tmp_path):
    flat = ma.TransMatrix.from_params((3, -2), 20, zoom=(1.1, 0.9))
    ma.save_transform(flat, tmp_path / "a.tfm")
    for transform in (sitk.ReadTransform(str(tmp_path / "a.tfm")), ma.to_sitk(flat)):
        np.testing.assert_allclose(transform.TransformPoint((-flat.apply([4, 5])).tolist()), [-4, -5])
    np.testing.assert_allclose(ma.to_sitk(PUSH).TransformPoint(LPS[:3, :3] @ PUSH.apply([4, 5, 6])), [-4, -5, 6])


def test_fsl_by_fslpy(pair):
    ma.save_transform(PUSH, "a.mat", "fsl", *pair)
    assert_same_push(flirt.fromFlirt(flirt.readFlirt("a.mat"), *map(FslImage, pair), "world", "world"), PUSH, 1e-4)


@pytest.mark.parametrize(
    ("name", "theirs", "push"), [("a.lta", "fs", PUSH), ("a.1D", "afni", SERIES), ("a.tfm", "itk", SERIES)]
)
def test_by_nitransforms(pair, name, theirs, push):
    ma.save_transform(push, name, None, *pair)
    pull = nitransforms.linear.load(name, fmt=theirs, moving=nib.load(pair[0]), reference=nib.load(pair[1])).matrix
    assert_same_push(np.linalg.inv(pull), push, 1e-3)


def test_lta_grids_by_nitransforms(pair):
    ma.save_transform(PUSH, "a.lta", None, *pair)
    (stored,) = nitransforms.io.lta.FSLinearTransformArray.from_filename("a.lta")["xforms"]
    for side, path in zip(("src", "dst"), pair, strict=True):
        np.testing.assert_allclose(
            nitransforms.io.lta.VolumeGeometry(stored[side]).as_affine(), nib.load(path).affine, atol=1e-4
        )


@pytest.mark.parametrize("name", ["afni_allineate_oblique", "afni_volreg_series", "niftyreg_affine", "fsl_oblique"])
def test_same_numbers_as_the_tool_wrote(tmp_path, name):
    case = FORMAT_CASES[name]
    ma.save_transform(
        np.array(case["ras"]), tmp_path / "a", case["format"], FORMATS / case["moving"], FORMATS / case["reference"]
    )
    np.testing.assert_allclose(np.loadtxt(tmp_path / "a"), np.loadtxt(FORMATS / case["file"]), atol=1e-4)


@pytest.mark.parametrize("format", ["mrtrix", "niftyreg"])
def test_by_mrtransform(pair, format):
    ma.save_transform(PUSH, "a.txt", format)
    flags = ["-template", pair[1], "-interp", "linear", "-oversample", "1", "-datatype", "float32"]
    tool("mrtransform", pair[0], "out.nii", "-linear", "a.txt", *flags)
    assert_resampled_alike("out.nii", *pair)


def test_elastix_by_transformix(pair):
    ma.save_transform(PUSH, "a.txt", "elastix", *pair)
    tool("transformix", "-in", pair[0], "-tp", "a.txt", "-out", ".")
    assert_resampled_alike("result.nii", *pair)


def test_mni_by_transformtags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ma.save_transform(PUSH, "a.xfm")
    Path("in.tag").write_text('MNI Tag Point File\nVolumes = 1;\nPoints =\n 10 -20 30 "";\n')
    tool("transformtags", "-vol1", "-transformation", "a.xfm", "in.tag", "out.tag")
    moved = Path("out.tag").read_text().split("Points =")[1].split()[:3]
    np.testing.assert_allclose(np.array(moved, float), PUSH.apply([10, -20, 30]), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "format"), [("a.mat", "itk"), ("a.h5", "itk"), ("a.mat", "fsl"), ("a.mtx", "mipav"), ("a.txt", "ras")]
)
def test_series_read_back(pair, name, format):
    ma.save_transform(PUSH @ SERIES, name, format, *pair)
    ma.save_transform(SERIES, name, format, *pair, force=True)
    assert_same_push(ma.load_transforms(name, format, *pair), SERIES, 1e-9)


def test_series_refusals(pair):
    with pytest.raises(ma.FormatError, match="one matrix, not a series of 12"):
        ma.save_transform(SERIES, "a.xfm")
    Path("results").mkdir()
    Path("results/thesis.txt").write_text("precious")
    with pytest.raises(ma.OutputExistsError, match="other files"):
        ma.save_transform(SERIES, "results", "fsl", *pair, force=True)


def test_direction_between_packages(run):
    Path("a.xfm").write_text(
        "MNI Transform File\nTransform_Type = Linear;\nLinear_Transform = 1 0 0 5 0 1 0 0 0 0 1 7;"
    )
    run("matrix", "convert", "a.tfm", "-t", "a.xfm")
    run("matrix", "convert", "a.txt", "-t", "a.xfm", "--to", "mrtrix")
    assert sitk.ReadTransform("a.tfm").TransformPoint((0, 0, 0)) == (5, 0, -7)
    assert np.loadtxt("a.txt")[:3, 3].tolist() == [-5, 0, -7]
    assert "--to" in run("matrix", "convert", "a.mat", "-t", "a.xfm", status=1).stderr
    assert "--force" in run("matrix", "convert", "a.tfm", "-t", "a.xfm", status=1).stderr


def test_conversion_keeps_a_files_grids(run):
    case = FORMAT_CASES["lta_surfa_vox2vox"]
    assert run("matrix", "convert", "a.txt", "--to", "elastix", "-t", f"inv:{FORMATS / case['file']}").stderr == ""
    result = ma.resample(FORMATS / case["reference"], "a.txt")
    np.testing.assert_allclose(result.affine, nib.load(FORMATS / case["moving"]).affine, atol=1e-4)
