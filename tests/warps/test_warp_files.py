import shutil
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from fsl.data.image import Image as FslImage
from fsl.transform import fnirt, x5
from helpers import nifti, noise, oblique_affine, saved, tool, voxels, world_of
from warp_inputs import FIXED, LPS, MOVING, SYN, WARPS, by_itk, pulled_by, pulled_by_syn, with_header

import mipaffine as ma
from mipaffine.formats.warps import x5 as our_x5

CHAIN = [word for step in SYN for word in ("-t", step)]
POINTS = world_of(nib.load(FIXED)).reshape(-1, 3)


@pytest.fixture
def convert(run):
    def convert(format, name="field.nii"):
        run("warp", "convert", name, *CHAIN, "--moving", MOVING, "--like", FIXED, "--to", format)
        return name

    return convert


def assert_is_syn(pulled):
    np.testing.assert_allclose(np.reshape(pulled, (-1, 3)), pulled_by_syn(POINTS), atol=1e-3)


@pytest.mark.parametrize("format", ["itk", "fsl", "fsl-abs", "mrtrix", "niftyreg", "afni", "spm", "ras", "x5"])
def test_we_read_what_we_write(convert, format):
    name = convert(format, "field.x5" if format == "x5" else "field.nii.gz")
    assert_is_syn(
        ma.load_warp(name, format if format in ("mrtrix", "afni", "ras") else None, MOVING, FIXED).inv().apply(POINTS)
    )


@pytest.mark.parametrize("name", ["field.nii", "field.nrrd", "field.mha"])
def test_itk_reads_ours(convert, name):
    assert_is_syn(pulled_by(by_itk(convert("itk", name)), POINTS))
    assert_is_syn(ma.load_warp(name).inv().apply(POINTS))


@pytest.mark.parametrize("format", ["fsl", "fsl-abs"])
def test_fslpy_reads_ours(convert, format):
    images = FslImage(str(MOVING)), FslImage(str(FIXED))
    told = {"defType": "absolute", "intent": 2006} if format == "fsl-abs" else {"defType": "relative"}
    field = fnirt.readFnirt(convert(format), *images, **told)
    assert_is_syn(field.transform(POINTS, "world", "world"))


def test_both_libraries_read_our_x5(convert):
    assert_is_syn(x5.readNonLinearX5(convert("x5", "field.x5")).transform(POINTS, "world", "world"))
    nonlinear = pytest.importorskip("nitransforms.nonlinear")
    assert_is_syn(nonlinear.DenseFieldTransform.from_filename("field.x5", fmt="X5").map(POINTS))


def test_nitransforms_reads_our_afni(run):
    """On upright grids, since it does not drop obliquity as AFNI does."""
    nonlinear = pytest.importorskip("nitransforms.nonlinear")
    moving, fixed = WARPS / "moving_upright.nii.gz", WARPS / "fixed_upright.nii.gz"
    run("warp", "convert", "field.nii", *CHAIN, "--moving", moving, "--like", fixed, "--to", "afni")
    points = world_of(nib.load(fixed)).reshape(-1, 3)
    theirs = nonlinear.DenseFieldTransform.from_filename("field.nii", fmt="afni")
    np.testing.assert_allclose(theirs.map(points), pulled_by_syn(points), atol=1e-3)


def test_our_afni_field_is_between_grids_without_their_obliquity(run):
    sides = {"moving.nii": ((2, -3, 1.5), (9, -6, 12)), "fixed.nii": ((-3, 2, 2.5), (-7, 11, 5))}
    upright = {}
    for name, (spacing, angles) in sides.items():
        affine = oblique_affine(spacing, angles, (4, -8, 3))
        saved(nifti(np.zeros((4, 5, 6), "f4"), affine), name)
        upright[name] = nib.affines.from_matvec(np.diag(spacing), affine[:3, 3]) @ np.linalg.inv(affine)
    run("warp", "convert", "field.nii", *CHAIN, "--moving", "moving.nii", "--like", "fixed.nii", "--to", "afni")
    points = world_of(nib.load("fixed.nii")).reshape(-1, 3)
    start = nib.affines.apply_affine(upright["fixed.nii"], points)
    end = nib.affines.apply_affine(upright["moving.nii"], pulled_by_syn(points))
    np.testing.assert_allclose(voxels(Path("field.nii")).reshape(-1, 3), (end - start) * LPS, atol=1e-3)


def test_our_spm_field_holds_positions_in_ras(convert):
    field = nib.load(convert("spm"))
    assert field.shape[3:] == (1, 3)
    np.testing.assert_allclose(field.affine, nib.load(FIXED).affine, atol=1e-5)
    assert_is_syn(field.get_fdata())


def test_mrtrix_reads_ours(convert):
    tool("mrtransform", MOVING, "out.nii", "-warp", convert("mrtrix"), "-interp", "linear", "-oversample", "1")
    paths = "out.nii", WARPS / "expected" / "ants_syn.nii.gz", WARPS / "expected" / "ants_syn_mask.nii.gz"
    theirs, expected, mask = (voxels(nib.as_closest_canonical(nib.load(path))) for path in paths)
    assert abs(theirs - expected)[mask > 0].max() < 5e-3


@pytest.mark.parametrize("name", ["niftyreg/deformation.nii.gz", "spm/y_moving.nii"])
def test_ours_is_laid_out_as_the_packages_own(run, name):
    run("warp", "convert", "out.nii", "-t", WARPS / name, "--to", name.partition("/")[0])
    ours, theirs = nib.load("out.nii"), nib.load(WARPS / name)
    np.testing.assert_allclose(ours.get_fdata(), theirs.get_fdata(), atol=1e-4)
    assert all(ours.header[key] == theirs.header[key] for key in ("intent_code", "intent_name", "intent_p1"))


def test_a_postmat_needs_no_middle_image(run):
    warp, middle = f"fsl:{WARPS}/fsl/relative.nii.gz", WARPS / "fixed2.nii.gz"
    matrix = ma.TransMatrix.from_params((2, -1, 3), (4, 5, -6))
    ma.save_transform(matrix, "post.mat", "fsl", FIXED, middle)
    ours, theirs = (voxels(ma.resample(MOVING, [warp, step], like=middle)) for step in ("fsl:post.mat", matrix))
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_a_2d_spline(run):
    saved(nifti(noise((30, 24)), np.diag([1.5, -2, 1, 1])), "in.nii")
    image = sitk.ReadImage("in.nii")
    spline = sitk.BSplineTransformInitializer(image, (3, 2))
    spline.SetParameters(np.random.default_rng(0).normal(0, 2, spline.GetNumberOfParameters()).tolist())
    sitk.WriteTransform(spline, "spline.tfm")
    run("warp", "convert", "field.nii", "-t", "spline.tfm", "--like", "in.nii", "--to", "itk")
    for transform in (spline, by_itk("field.nii")):
        theirs = sitk.GetArrayFromImage(sitk.Resample(image, transform)).T
        np.testing.assert_allclose(voxels(ma.resample("in.nii", "spline.tfm")), theirs, atol=1e-3)


def test_a_spline_on_one_long_line(run):
    spline = sitk.BSplineTransformInitializer(sitk.ReadImage(FIXED), (12, 12, 12))
    spline.SetParameters(np.random.default_rng(0).normal(0, 0.5, spline.GetNumberOfParameters()).tolist())
    sitk.WriteTransform(spline, "spline.tfm")
    np.testing.assert_allclose(ma.load_warp("spline.tfm").inv().apply(POINTS), pulled_by(spline, POINTS), atol=1e-4)


@pytest.mark.parametrize(
    ("name", "prefix", "fields", "message"),
    [
        ("mrtrix/deformation.nii.gz", "", {}, "fsl-abs: or mrtrix:"),
        ("afni/anat_WARP.nii.gz", "", {}, "itk:, afni:"),
        ("niftyreg/deformation.nii.gz", "itk:", {}, "niftyreg:"),
        ("niftyreg/cpp.nii.gz", "", {"intent_p1": 5}, "intent_p1"),
        ("fsl/coef_left_handed.nii.gz", "fsl:", {"intent_code": 2008}, "DCT"),
        ("fsl/coef_left_handed.nii.gz", "fsl:", {"intent_code": 2016}, "topup"),
        ("fsl/coef_left_handed.nii.gz", "fsl:", {"intent_p1": 0}, "intent_p"),
        ("fsl/coef_left_handed.nii.gz", "fsl-abs:", {}, "coefficients"),
        ("itk/coarse.nii.gz", "mrtrix:", {}, "shape"),
        ("itk/coarse.nii.gz", "", {"xyzt_units": 3}, "xyzt_units"),
        ("moving.nii.gz", "itk:", {}, "--like"),
    ],
)
def test_refusals_name_the_cause(run, name, prefix, fields, message):
    with_header(WARPS / name, "warp.nii", **fields)
    assert message in run("resample", MOVING, "out.nii", "-t", f"{prefix}warp.nii", "--like", FIXED, status=1).stderr


@pytest.mark.parametrize("step", ["fsl:fsl/absolute.nii.gz", "fsl-abs:fsl/relative.nii.gz"])
def test_the_wrong_one_of_fsls_kinds_is_noticed(step, monkeypatch):
    monkeypatch.chdir(WARPS)
    with pytest.warns(ma.MipaffineWarning, match="Check the prefix"):
        ma.load_warp(step, moving=MOVING)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("SplineOrder 3", "SplineOrder 2", "SplineOrder"),
        ('CyclicTransform "false"', 'CyclicTransform "true"', "UseCyclicTransform"),
        ("GridIndex 0", "GridIndex 1", "GridIndex"),
        ("GridSize 7", "GridSize 7000000000", "do not fill"),
        ("GridSpacing 18.", "GridSpacing 0.", "grid"),
    ],
)
def test_elastix_refusals(run, old, new, message):
    path = Path(shutil.copytree(WARPS / "elastix_add", "elastix_add")) / "TransformParameters.1.txt"
    path.write_text(path.read_text().replace(old, new))
    assert message in run("resample", MOVING, "out.nii", "-t", path, status=1).stderr


@pytest.mark.parametrize("share", [0.01, 0.5, 0.95])
@pytest.mark.parametrize(
    "name", ["ants/1Warp.nii.gz", "ants/Composite.h5", "itk/bspline.tfm", "spm/y_moving.nii", "x5/fslpy.x5"]
)
def test_cut_off_files(run, name, share):
    content, path = (WARPS / name).read_bytes(), Path(Path(name).name)
    path.write_bytes(content[: int(share * len(content))])
    assert path.name in run("resample", MOVING, "out.nii", "-t", path, status=1).stderr


@pytest.mark.parametrize(
    ("name", "dataset"),
    [("ants/Composite.h5", "TransformGroup/2/TransformParameters"), ("x5/fslpy.x5", "Transform/Matrix")],
)
def test_a_field_that_is_only_claimed(run, name, dataset):
    with h5py.File(path := shutil.copy(WARPS / name, "."), "r+") as file:
        del file[dataset]
        file.create_dataset(dataset, (9000, 9000, 9000, 3), "f4", chunks=True)
    assert "does not hold" in run("resample", MOVING, "out.nii", "-t", path, status=1).stderr


def test_a_field_of_nan(run):
    saved(nifti(np.full((4, 4, 4, 3), np.nan, "f4")), "nan.nii")
    assert "NaN" in run("resample", MOVING, "out.nii", "-t", "mrtrix:nan.nii", status=1).stderr


def test_matrices_and_warps_point_to_each_other(run):
    for name in ("ants/1Warp.nii.gz", "ants/Composite.h5", "elastix/TransformParameters.1.txt", "x5/fslpy.x5"):
        with pytest.raises(ma.FormatError, match="load_warp"):
            ma.load_transform(WARPS / name)
        assert "no matrix" in run("matrix", "show", "-t", WARPS / name, status=1).stderr
        assert any(word in run("info", WARPS / name).stdout for word in ("warp", "field of", "B-spline of"))
    with pytest.raises(ma.FormatError, match="load_transform"):
        ma.load_warp(SYN[0])


@pytest.mark.parametrize("name", ["itk/bspline.tfm", "elastix/TransformParameters.1.txt"])
def test_a_spline_is_no_matrix(name):
    with pytest.raises(ma.FormatError, match="B-spline is a nonlinear warp"):
        ma.load_transform(WARPS / name)


def test_our_own_bug_is_not_blamed_on_an_x5_file(monkeypatch):
    monkeypatch.delattr(our_x5, "displacement_field")
    with pytest.raises(NameError):
        ma.load_warp(WARPS / "x5" / "fslpy.x5")


@pytest.mark.parametrize(
    ("name", "member"),
    [
        ("ants/Composite.h5", "TransformGroup"),
        ("ants/Composite.h5", "TransformGroup/1"),
        ("ants/Composite.h5", "TransformGroup/1/TransformType"),
        ("ants/Composite.h5", "TransformGroup/1/TransformParameters"),
        ("ants/Composite.h5", "TransformGroup/2/TransformParameters"),
        ("ants/Composite.h5", "TransformGroup/2/TransformFixedParameters"),
        ("x5/fslpy.x5", "A"),
        ("x5/fslpy.x5", "B/Mapping/Matrix"),
        ("x5/fslpy.x5", "Transform/Matrix"),
    ],
)
@pytest.mark.parametrize("other", [None, {}, "words", 1.5, h5py.Empty("f4")], ids=str)
def test_a_wrong_member_of_an_hdf5_file_is_damage(tmp_path, name, member, other):
    path = shutil.copy(WARPS / name, tmp_path)
    with h5py.File(path, "r+") as file:
        del file[member]
        if isinstance(other, dict):
            file.create_group(member)
        elif other is not None:
            file[member] = other
    with pytest.raises(ma.FormatError, match=Path(name).name):
        ma.load_warp(path)


def test_h5pys_error_is_kept_as_the_cause(tmp_path):
    (tmp_path / "cut.x5").write_bytes((WARPS / "x5" / "fslpy.x5").read_bytes()[:2000])
    with pytest.raises(ma.FormatError, match="cut off") as caught:
        ma.load_warp(tmp_path / "cut.x5")
    assert isinstance(caught.value.__cause__, OSError)
