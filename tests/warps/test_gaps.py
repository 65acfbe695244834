"""Fields that mark the voxels without a source by a huge vector."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import nifti, saved, voxels, world_of
from warp_inputs import HERE, LPS, PULL, SOURCES, SUBJECT, TEMPLATE, by_itk, pulled, vector_image

import mipaffine as ma
from mipaffine.warps.gaps import mark_gaps

WHOLE = np.s_[1:-1, 1:-1, 4:-4]
RAMPS = nifti((world_of(SUBJECT) + 1000).astype("f4"), SUBJECT.affine)


@pytest.fixture(params=[np.finfo("f4").max, -1e5], ids=["ANTs", "Spinal Cord Toolbox"])
def field(request, run):
    vectors = (SOURCES - HERE) * LPS
    vectors[:, :, :2] = request.param
    vectors[:, :, -3:] = request.param
    return vector_image("field.nii", vectors[:, :, :, None], intent_code=1007)


@pytest.mark.parametrize("antialias", [False, True])
def test_an_image_is_filled_in_the_gaps(field, engine, antialias):
    result = voxels(ma.resample(RAMPS, field, antialias=antialias, engine=engine))
    np.testing.assert_allclose(result[:, :, 2:-3] - 1000, SOURCES[:, :, 2:-3], atol=1e-3)
    assert not result[:, :, -3:].any()


@pytest.mark.parametrize("container", ["field.nii", "field.h5", "field.tfm"])
def test_points_go_both_ways(field, container):
    if container != "field.nii":
        sitk.WriteTransform(by_itk(field), container)
    warp = ma.load_warp(container)
    np.testing.assert_allclose(warp.apply(SOURCES[WHOLE]), HERE[WHOLE], atol=1e-3)
    with pytest.warns(ma.MipaffineWarning, match="1 of 1 points"):
        assert np.isnan(pulled(warp, HERE[5, 5, -1])).all()


def test_a_surface_is_not_turned_inside_out(field):
    corners = HERE[[4, 7, 4, 4], [4, 4, 8, 4], [6, 6, 6, 9]]
    faces = np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]], "i4")
    points = nib.gifti.GiftiDataArray(nib.affines.apply_affine(PULL, corners).astype("f4"), "pointset")
    saved(nib.GiftiImage(darrays=[points, nib.gifti.GiftiDataArray(faces, "triangle")]), "in.gii")
    ma.transform_surface_file("in.gii", "out.gii", field)
    moved, triangles = nib.load("out.gii").agg_data(("pointset", "triangle"))
    np.testing.assert_allclose(moved, corners, atol=1e-3)
    np.testing.assert_array_equal(triangles, faces)


def test_the_jacobian_is_that_of_the_rest(field, run):
    said = run("warp", "jacobian", "out.nii", "-t", field, "--log").stderr
    assert "folds" not in said
    assert "mirrors" not in said
    np.testing.assert_allclose(nib.load("out.nii").get_fdata()[WHOLE], np.log(np.linalg.det(PULL)), atol=1e-3)


def test_positions_in_microns_are_no_gaps(tmp_path):
    in_microns = np.diag([1000, 1000, 1000, 1]) @ TEMPLATE.affine
    path = vector_image(tmp_path / "field.nii", 1000 * SOURCES, in_microns)
    np.testing.assert_allclose(
        pulled(ma.load_warp(path, "mrtrix"), 1000 * HERE[WHOLE]), 1000 * SOURCES[WHOLE], atol=0.1
    )


def test_a_part_is_marked_in_place():
    values = np.zeros((2, 3, 4, 3), "f4")
    values[1, 2, :, 0] = 11
    mark_gaps(values[:, :, 1:3], 10)
    assert np.argwhere(np.isnan(values).all(axis=3)).tolist() == [[1, 2, 1], [1, 2, 2]]
