"""Warps of Slicer, Workbench, FreeSurfer, AFNI, plastimatch, MRtrix and DIPY, and those that are refused."""

import gzip
import re
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import nifti, saved, tool, voxels, world_of
from warp_inputs import (
    HERE,
    LPS,
    MORE_WARPS,
    PULL,
    SOURCES,
    SUBJECT,
    TEMPLATE,
    WARPS,
    afni_head,
    by_itk,
    centred,
    freesurfer_warp,
    itk_text,
    pulled,
    pulled_by,
    vector_image,
)

import mipaffine as ma

MOVING = MORE_WARPS / "moving.nii.gz"
FIXED = MORE_WARPS / "fixed.nii.gz"
SPLINE = MORE_WARPS / "plastimatch" / "bspline.txt"
COARSE = centred((5, 6, 7), (30, -25, 20))
PUSHES = (nib.affines.apply_affine(np.linalg.inv(PULL), world_of(COARSE)) - world_of(COARSE)) * LPS

pytestmark = pytest.mark.usefixtures("run")


def assert_is_the_pull(warp):
    np.testing.assert_allclose(pulled(warp), SOURCES, atol=1e-3)


def slicer_field(kind):
    image = sitk.ReadImage(vector_image("pushes.nii", PUSHES[:, :, :, None], COARSE.affine, intent_code=1007))
    image.SetMetaData("displacement field type", kind)
    sitk.WriteImage(image, "field.nrrd")
    return "field.nrrd"


def test_slicers_two_kinds_of_field_are_opposites():
    assert_is_the_pull(ma.load_warp(slicer_field("modeling")))
    assert_is_the_pull(ma.load_warp(slicer_field("resampling")).inv())
    with pytest.raises(ma.FormatError, match="displacement field type"):
        ma.load_warp(slicer_field("sideways"))


def test_slicers_inverse_field():
    field = by_itk(vector_image("pushes.nii", PUSHES[:, :, :, None], COARSE.affine, intent_code=1007))
    block = "InverseDisplacementFieldTransform", field.GetParameters(), field.GetFixedParameters()
    assert_is_the_pull(ma.load_warp(itk_text(Path("field.tfm"), block)))


@pytest.mark.parametrize("prefix", ["", "Inverse"])
@pytest.mark.parametrize("has_bulk", [False, True])
def test_the_older_spline_is_added_to_its_bulk_transform(prefix, has_bulk):
    spline = sitk.BSplineTransformInitializer(sitk.ReadImage(saved(SUBJECT, "subject.nii")), (2, 3, 2))
    spline.SetParameters(np.random.default_rng(0).normal(0, 2, spline.GetNumberOfParameters()).tolist())
    bulk = sitk.VersorRigid3DTransform((0.6, 0, 0.8), 0.1, (3, -2, 1), (5, 6, -7))
    blocks = [(f"{prefix}BSplineDeformableTransform", spline.GetParameters(), spline.GetFixedParameters())]
    points = np.vstack([HERE[::4, ::4, ::4].reshape(-1, 3), [300, 0, 0]])  # the last is beyond the spline
    expected = pulled_by(spline, points)
    if has_bulk:
        blocks.append((bulk.GetName(), bulk.GetParameters(), bulk.GetFixedParameters()))
        expected += pulled_by(bulk, points) - points
    warp = ma.load_warp(itk_text(Path("spline.tfm"), *blocks))
    np.testing.assert_allclose(warp.apply(points) if prefix else pulled(warp, points), expected, atol=1e-3)


def test_a_file_that_the_caller_has_open():
    with h5py.File(WARPS / "ants" / "Composite.h5") as file:
        while_open = pulled(ma.load_warp(WARPS / "ants" / "Composite.h5"))
        assert "TransformGroup" in file
    theirs = pulled_by(sitk.ReadTransform(WARPS / "ants" / "Composite.h5"), HERE)
    np.testing.assert_allclose(while_open.reshape(-1, 3), theirs, atol=1e-3)


@pytest.mark.parametrize(("prefix", "signs"), [("ras", 1), ("itk", LPS)])
def test_workbenchs_kinds_need_a_prefix(prefix, signs):
    vectors = ((SOURCES - HERE) * signs)[:, :, :, None]
    path = vector_image("field.nii", vectors, intent_code=1007, descrip="Connectome Workbench, version 1.5.0")
    with pytest.raises(ma.FormatError, match=r"Workbench.*itk:.*ras:"):
        ma.load_warp(path)
    assert_is_the_pull(ma.load_warp(path, prefix))


@pytest.mark.parametrize("prefix", [None, "ras", "freesurfer"])
def test_an_intent_that_says_ras(prefix):
    assert_is_the_pull(
        ma.load_warp(vector_image("a.nii.gz", (SOURCES - HERE)[:, :, :, None], intent_code=1006), prefix)
    )


@pytest.mark.parametrize("name", ["field.nii", "field.mif", "field.mif.gz"])
@pytest.mark.parametrize("format", ["ras", "mrtrix"])
def test_mrtrix_reads_our_fields(run, name, format):
    vector_image("positions.nii", SOURCES)
    assert not run("warp", "convert", name, "-t", "mrtrix:positions.nii", "--to", format).stderr
    if format == "ras":
        tool("warpconvert", name, "displacement2deformation", "theirs.nii")
    else:
        tool("mrconvert", name, "theirs.nii")
    theirs = nib.load("theirs.nii")
    np.testing.assert_allclose(theirs.get_fdata(), nib.affines.apply_affine(PULL, world_of(theirs)), atol=1e-3)


def test_only_mrtrixs_kinds_are_written_as_mif(run):
    step = f"mrtrix:{vector_image('positions.nii', SOURCES)}"
    assert ".nii.gz" in run("warp", "convert", "field.mif", "-t", step, "--to", "spm", status=1).stderr


def test_a_warpfull_is_what_warpconvert_makes_of_it():
    stages = "-type affine_nonlinear -affine_niter 5 -nl_niter 3 -affine_scale 1 -nl_scale 1 -nthreads 1"
    tool("mrregister", MOVING, FIXED, *stages.split(), "-nl_warp_full", "full.mif")
    tool("warpconvert", "full.mif", "warpfull2deformation", "theirs.nii", "-template", FIXED, "-from", "1")
    theirs = nib.load("theirs.nii")
    inner = np.s_[4:-4, 4:-4, 4:-4]
    ours = pulled(ma.load_warp("full.mif"), world_of(theirs)[inner])
    np.testing.assert_allclose(ours, theirs.get_fdata()[inner], atol=1e-3)
    tool("mrconvert", "full.mif", "full.nii")
    with pytest.raises(ma.FormatError, match=r"warpfull.*linear1"):
        ma.load_warp("full.nii")


@pytest.mark.parametrize("kind", range(4))
@pytest.mark.parametrize("name", ["warp.mgh", "freesurfer:warp.mgz"])
def test_freesurfers_four_kinds(kind, name):
    indices = nib.affines.apply_affine(np.linalg.inv(SUBJECT.affine), SOURCES)
    values = indices, indices - np.moveaxis(np.indices(TEMPLATE.shape), 0, -1), SOURCES, SOURCES - HERE
    Path("warp.mgh").write_bytes(freesurfer_warp(values[kind], kind))
    Path("warp.mgz").write_bytes(gzip.compress(Path("warp.mgh").read_bytes()))
    assert_is_the_pull(ma.load_warp(name))
    np.testing.assert_allclose(ma.resample(TEMPLATE, f"inv:{name}").affine, SUBJECT.affine, atol=1e-4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (freesurfer_warp(SOURCES, 7), "data format of 7"),
        (freesurfer_warp(SOURCES, 2, spacing=2), "spacing of 2"),
        (freesurfer_warp(SOURCES, 2, intent=4), "inverse warp"),
        (freesurfer_warp(SOURCES, 2, intent=0), "ras:"),
        (freesurfer_warp(SOURCES, 2)[:-5], "cut off"),
    ],
    ids=["kind", "spacing", "inverse", "plain image", "cut off"],
)
def test_freesurfer_refusals(content, message):
    Path("warp.mgh").write_bytes(content)
    with pytest.raises(ma.FormatError, match=message):
        ma.load_warp("freesurfer:warp.mgh")


def test_a_freesurfer_warp_is_described_but_not_resampled(run):
    warp = MORE_WARPS / "freesurfer" / "abs_crs.mgz"
    assert "freesurfer" in run("info", warp).stdout.replace(str(warp), "")
    assert "warp convert" in run("resample", warp, "out.mgz", status=1).stderr


def test_info_asks_for_no_frame_of_a_warp(run):
    assert "--convention" not in run("info", WARPS / "ants" / "1Warp.nii.gz").stdout


@pytest.mark.parametrize("name", ["afni:a_WARP+tlrc.HEAD", "a_WARP+tlrc.BRIK", "a_WARP+tlrc", "a_WARP+tlrc."])
@pytest.mark.parametrize("shift", [0, 4])
def test_afnis_own_format(name, shift):
    """With a `shift`, ORIGIN has been changed and IJK_TO_DICOM_REAL has not."""
    affine = np.array([[0, 0, -2.5, 7], [-2, 0, 0, 9 - shift], [0, -3, 0, 12], [0, 0, 0, 1]])
    grid = nifti(np.zeros((6, 7, 8), "f4"), affine)
    sources = nib.affines.apply_affine(PULL, world_of(grid))
    Path("a_WARP+tlrc.HEAD").write_text(afni_head(grid.shape, ORIGIN=[shift - 9.0, 12.0, -7.0]))
    Path("a_WARP+tlrc.BRIK").write_bytes(((sources - world_of(grid)) * LPS).astype("<f4").tobytes(order="F"))
    np.testing.assert_allclose(pulled(ma.load_warp(name, None, grid, grid), world_of(grid)), sources, atol=1e-3)


@pytest.mark.parametrize("brik", [None, bytes(100)], ids=["missing", "cut off"])
def test_an_afni_dataset_without_its_voxels(brik):
    Path("a+orig.HEAD").write_text(afni_head((6, 7, 8)))
    if brik:
        Path("a+orig.BRIK").write_bytes(brik)
    with pytest.raises(ma.FormatError, match="damaged or cut off"):
        ma.load_warp("a+orig.HEAD")


def test_plastimatchs_spline_is_its_own_field_at_every_voxel():
    outputs = "--output-vf", "theirs.nii", "--output-img", "out.nii"
    tool("plastimatch", "warp", "--input", MOVING, "--xf", SPLINE, "--fixed", FIXED, *outputs)
    points = world_of(nib.load(FIXED))
    ours = pulled(ma.load_warp(SPLINE), points).reshape(-1, 3)
    np.testing.assert_allclose(ours, pulled_by(by_itk("theirs.nii"), points), atol=1e-3)


def test_plastimatchs_region_of_interest_moves_its_knots():
    whole = pulled(ma.load_warp(SPLINE), world_of(nib.load(FIXED))) - world_of(nib.load(FIXED))
    Path("part.txt").write_text(SPLINE.read_text().replace("roi_offset = 0 0 0", "roi_offset = 1 2 3"))
    with pytest.warns(ma.MipaffineWarning, match="roi_offset"):
        warp = ma.load_warp("plastimatch:part.txt")
    part = pulled(warp, world_of(nib.load(FIXED))) - world_of(nib.load(FIXED))
    np.testing.assert_allclose(part[1:, 2:, 3:], whole[:-1, :-2, :-3], atol=1e-3)
    assert not part[:, :, :3].any()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("roi_dim = 18", "roi_dim = 28", "cut off"),
        ("vox_per_rgn = 7", "vox_per_rgn = 0", "counts"),
        ("roi_offset", "offset", "no key"),
        ("\n2.4649", "\n2.4x", "line 10"),
        ("\n2.4649", "\nnan", "NaN"),
        ("MGH_GPUIT_BSP", "", "itk:"),
    ],
)
def test_plastimatch_refusals(old, new, message):
    Path("spline.txt").write_text(SPLINE.read_text().replace(old, new))
    with pytest.raises(ma.FormatError, match=message):
        ma.load_warp("plastimatch:spline.txt")


def test_dipys_mapping_with_the_prealignment_that_its_warning_names(run):
    align = pytest.importorskip("dipy.align")
    moving = nib.load(MOVING)
    fixed = nib.load(FIXED)
    prealign = np.asarray(ma.TransMatrix.from_params((1, -2, 1.5), (3, -2, 4)))
    arrays = (image.get_fdata() for image in (moving, fixed))
    _, mapping = align.syn_registration(
        *arrays,
        moving_affine=moving.affine,
        static_affine=fixed.affine,
        prealign=prealign,
        metric="SSD",
        level_iters=[3],
    )
    align.write_mapping(mapping, "mapping.nii")
    np.savetxt("prealign.txt", prealign)
    said = run("resample", MOVING, "out.nii", "-t", "inv:ras:prealign.txt", "-t", "mapping.nii").stderr
    assert re.search("DIPY.*inv:ras:prealign.txt", said)
    inside = mapping.transform(np.ones(moving.shape)) > 1 - 1e-6
    theirs = mapping.transform(moving.get_fdata())
    assert inside.mean() > 0.3
    np.testing.assert_allclose(voxels(Path("out.nii"))[inside], theirs[inside], atol=5e-3)


@pytest.mark.parametrize(
    ("name", "message"),
    [("talairach.m3z", "mri_warp_convert"), ("t1_sn.mat", "DCT"), ("t1_seg8.mat", "Segment"), ("a.dof.gz", "MIRTK")],
)
def test_unread_files_are_named(run, name, message):
    Path(name).write_bytes(gzip.compress(bytes(100)))
    assert message in run("resample", MOVING, "out.nii", "-t", name, status=1).stderr
    assert message in run("info", name, status=1).stderr


@pytest.mark.parametrize(("times", "description"), [(1, "Flow Field"), (4, "")])
def test_velocities_are_named(times, description):
    vector_image("field.nii", np.zeros((4, 5, 6, times, 3)), intent_code=1007, descrip=description)
    with pytest.raises(ma.FormatError, match="velocity field"):
        ma.load_warp("field.nii")
