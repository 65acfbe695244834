"""Cropping, padding and conforming, against NumPy's slices and nibabel."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import nifti, noise, oblique_affine, vertices, voxels, world_of
from nibabel.processing import conform

import mipaffine as ma

SAGITTAL = np.array([[0, 0, -2.4, 20], [1.1, 0.05, 0, -14], [-0.05, 1.1, 0, -16], [0, 0, 0, 1]])
BOX = np.s_[10:14, 8:20, 4:6]


def scan(shape=(30, 28, 12), affine=None):
    return nifti(noise(shape) + 1, oblique_affine() if affine is None else affine)


def box_mask(image):
    mask = np.zeros(image.shape[:3], np.uint8)
    mask[BOX] = 1
    return nifti(mask, image.affine)


def assert_same(result, expected):
    np.testing.assert_array_equal(voxels(result), voxels(expected))
    np.testing.assert_allclose(result.affine, expected.affine, atol=1e-4)


@pytest.mark.parametrize("interp", ["nearest", "linear", "cubic", "sinc", "label"])
def test_size_changes_no_value_and_like_undoes_it(interp, engine):
    image = scan((11, 16, 9))
    result = ma.resample(image, size=(16, 11, 0), interp=interp, engine=engine)
    np.testing.assert_array_equal(voxels(result), np.pad(voxels(image)[:, 2:13], [(2, 3), (0, 0), (0, 0)]))
    np.testing.assert_allclose(result.affine @ (2, 0, 0, 1), image.affine @ (0, 2, 0, 1), atol=1e-4)
    padded = ma.resample(image, size=20, interp=interp, engine=engine)
    assert_same(ma.resample(padded, like=image, interp=interp, engine=engine), image)


@pytest.mark.parametrize(("old", "new", "first"), [(11, 16, -2), (12, 15, -2), (16, 11, 2), (15, 12, 2)])
def test_an_odd_difference_is_split_as_nibabel_splits_it(old, new, first):
    assert ma.resample(nifti(noise((old, 2, 2))), size=(new, 0, 0)).affine[0, 3] == first


def test_a_mask_is_placed_by_its_affine_and_the_margin_is_in_mm():
    image = scan(affine=oblique_affine((1, -2, 3)))
    mask = box_mask(image).slicer[::-1, 3:].as_reoriented([[2, 1], [0, -1], [1, 1]])
    assert_same(ma.resample(image, crop=mask), image.slicer[BOX])
    assert_same(ma.resample(image, crop=mask, margin=3), image.slicer[7:17, 6:22, 3:7])
    assert_same(ma.resample(image, crop=mask, margin=(0, 4, 3.1)), image.slicer[10:14, 6:22, 2:8])


def test_an_oblique_mask_gets_the_box_of_its_voxels_and_not_of_its_own_box():
    marked = np.zeros((12, 12, 12), np.uint8)
    marked[range(12), range(12), range(12)] = 1
    mask = nifti(marked, oblique_affine())
    result = ma.resample(nifti(noise((9, 9, 9))), crop=mask)
    corners = np.argwhere(marked)[:, None] + (np.argwhere(np.ones((2, 2, 2))) - 0.5)
    reached = nib.affines.apply_affine(mask.affine, corners.reshape(-1, 3))
    np.testing.assert_array_equal(result.affine[:3, 3], np.round(reached.min(axis=0)))
    np.testing.assert_array_equal(result.affine[:3, 3] + result.shape - 1, np.round(reached.max(axis=0)))


def test_vois_give_the_box_of_their_mask(tmp_path):
    image = scan()
    vois = ma.trace_mask(box_mask(image))
    ma.save_voi(vois, tmp_path / "roi.xml", image)
    ma.save_voi(vois, tmp_path / "roi.mrk.json")
    for crop in (vois, vois[0], tmp_path / "roi.xml", str(tmp_path / "roi.mrk.json")):
        assert_same(ma.resample(image, crop=crop), image.slicer[BOX])


def test_nonzero_is_the_result_s_over_all_volumes(engine):
    values = np.zeros((20, 20, 20, 2), np.float32)
    values[3, 5, 7, 0] = -1
    values[9, 6, 8, 1] = 1
    values[0, 0, 0] = np.nan
    assert ma.resample(values, crop="NonZero", engine=engine).shape == (7, 2, 2, 2)
    moved = ma.resample(nifti(np.nan_to_num(values)), translate=(2.5, 0, -1), crop="nonzero", engine=engine)
    assert moved.shape == (8, 2, 2, 2)
    assert moved.affine[:3, 3].tolist() == [5, 5, 6]


def test_an_empty_mask_is_refused():
    image = scan()
    for crop in (nifti(np.zeros((3, 3, 3))), ma.Voi([])):
        with pytest.raises(ma.OptionError, match="empty"):
            ma.resample(image, crop=crop)
    with pytest.raises(ma.OptionError, match="empty"):
        ma.resample(image, translate=(999, 0, 0), crop="nonzero")


def test_a_margin_alone_pads():
    result = ma.resample(nifti(noise((5, 6, 7)), np.diag([1, 2, 4, 1])), margin=4, fill=-1)
    np.testing.assert_array_equal(
        voxels(result), np.pad(noise((5, 6, 7)), [(4, 4), (2, 2), (1, 1)], constant_values=-1)
    )


def test_a_picture_stays_flat():
    picture = noise((10, 12))
    np.testing.assert_array_equal(ma.resample(picture, margin=2), np.pad(picture, 2))
    assert ma.resample(picture, size=8).shape == ma.resample(picture, shape=8).shape == (8, 8)
    assert ma.resample(picture, conform=True).shape == (256, 256)
    assert ma.resample(picture, crop=picture == picture.max()).shape == (1, 1)


def test_the_order_is_reorient_crop_margin_size():
    image = scan(affine=SAGITTAL)
    result = ma.resample(image, orientation="RAS", crop=box_mask(image), margin=(2.4, 0, 0), size=(0, 7, 0))
    assert_same(result, nib.as_closest_canonical(image.slicer[8:15, 8:20, 3:7]))


@pytest.mark.usefixtures("_in_examples")
def test_a_cropped_warp_is_the_warp_cropped(engine):
    whole = ma.resample("moving.nii.gz", "1Warp.nii.gz", like="fixed.nii.gz", dtype="float32", engine=engine)
    part = ma.resample("moving.nii.gz", "1Warp.nii.gz", like="fixed.nii.gz", dtype="float32", size=20, engine=engine)
    np.testing.assert_allclose(voxels(part), voxels(whole)[30:50, 42:62, 32:52], atol=1e-2)


@pytest.mark.parametrize("orientation", ["RAS", "LIA", "PSR"])
def test_conform_makes_nibabel_s_grid(orientation):
    image = scan((25, 30, 16), SAGITTAL)
    theirs = conform(image, (40, 36, 13), (1, 1.5, 3), order=1, orientation=orientation)
    ours = ma.resample(image, conform=True, spacing=(1, 1.5, 3), size=(40, 36, 13), orientation=orientation)
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-4)
    inside = voxels(theirs) > 0
    np.testing.assert_allclose(voxels(ours)[inside], voxels(theirs)[inside], atol=1e-2)


def test_conform_keeps_the_values_of_a_1_mm_image():
    image = scan((11, 12, 13), oblique_affine((1, -1, 1)))
    result = ma.resample(image, conform=True, interp="cubic")
    assert result.shape == (256, 256, 256)
    assert nib.aff2axcodes(result.affine) == ("R", "A", "S")
    np.testing.assert_array_equal(np.sort(voxels(result)[voxels(result) > 0]), np.sort(voxels(image), axis=None))


def test_conform_with_deoblique_has_the_world_s_axes_about_the_same_middle():
    image = scan((25, 30, 16), SAGITTAL)
    oblique = ma.resample(image, conform=True, spacing=2, size=21)
    upright = ma.resample(image, conform=True, spacing=2, size=21, deoblique=True)
    np.testing.assert_allclose(upright.affine[:3, :3], 2 * np.eye(3))
    np.testing.assert_allclose(world_of(upright)[10, 10, 10], world_of(oblique)[10, 10, 10], atol=1e-4)
    with pytest.raises(ma.OptionError, match="size="):
        ma.resample(image, conform=True, shape=(4, 4, 4))


def test_a_grid_as_shape_and_affine():
    image = scan()
    image.header["sform_code"] = 4
    part = image.slicer[3:9, 4:20, 2:7]
    result = ma.resample(image, like=(part.shape, part.affine))
    assert_same(result, part)
    assert result.header["sform_code"] == 4
    picture = noise((6, 8))
    np.testing.assert_array_equal(ma.resample(picture, like=((3, 4), np.diag([2, 2, 1]))), picture[::2, ::2])
    with pytest.raises(ma.OptionError, match="shape, affine"):
        ma.resample(image, like=(6, 16, 5))


def test_vois_and_a_batch_get_the_cropped_grid(run):
    image = scan()
    nib.save(image, "in.nii")
    nib.save(box_mask(image), "mask.nii")
    Path("tip.csv").write_text("# space: voxel\nx,y,z\n11,9,5\n")
    Path("rows.csv").write_text("input,output,crop,voi\nin.nii,a.nii,mask.nii,tip.csv\nmask.nii,b.nii,NONZERO,\n")
    run("batch", "rows.csv")
    assert_same(nib.load("a.nii"), image.slicer[BOX])
    assert nib.load("b.nii").shape == (4, 12, 2)
    np.testing.assert_allclose(vertices(ma.load_voi("a_tip.csv", "a.nii")), [world_of(image)[11, 9, 5]], atol=1e-4)
    run("voi", "transform", "tip.csv", "out.csv", "--image", "mask.nii", "--crop", "nonzero", "--to-space", "voxel")
    np.testing.assert_allclose(np.loadtxt("out.csv", delimiter=",", skiprows=2), (1, 1, 1), atol=1e-4)


def test_zero_keeps_an_axis():
    image = scan((24, 26, 20))
    assert_same(ma.resample(image, spacing=0, shape=(16, 16, 10)), image.slicer[4:20, 5:21, 5:15])
    assert ma.resample(image, shape=(12, 13, 0)).shape == (12, 13, 20)
    assert ma.resample(image, shape=8).shape == (8, 8, 8)
    assert ma.resample(image, spacing=1.1, shape=(8, 8, 0)).shape == (8, 8, 40)


def test_the_nearest_flags_warn_only_where_they_mislead():
    image = scan((21, 24, 20), SAGITTAL)
    with pytest.warns(ma.MipaffineWarning, match="half a voxel.*size="):
        ma.resample(image, spacing=0, shape=32)
    with pytest.warns(ma.MipaffineWarning, match="16 x 32 x 40.*conform=True"):
        ma.resample(image, orientation="RAS", spacing=2, shape=(32, 40, 16))
    with pytest.warns(ma.MipaffineWarning, match="margin="):
        ma.resample(image, pad=4)
    with pytest.warns(ma.MipaffineWarning, match="no position"):
        ma.resample(noise((21, 24, 20)), like=image)
    ma.resample(image, spacing=0, shape=(31, 32, 32))
    ma.resample(image, spacing=2, shape=32, orientation="RAS")
    ma.resample(image, spacing=(1, 2, 3), orientation="PIR")
    ma.resample(noise((21, 24, 20)), image.affine, like=image)
