"""Contours with bare arrays, whose voxels are 1 mm from the origin."""

import numpy as np
import pytest
from helpers import noise
from scipy import ndimage

import mipaffine as ma


def test_2d_points_move_as_scipy_moves_the_picture():
    picture = np.zeros((20, 30), np.uint8)
    picture[3:8, 4:12] = 1
    matrix = ma.TransMatrix([[0, -1, 16], [1, 0, 9], [0, 0, 1]])
    outline = ma.Voi([ma.Curve([[2.5, 3.5], [7.5, 3.5], [7.5, 11.5], [2.5, 11.5]])])
    mask = ma.voi_mask(outline.transform(matrix), picture)
    np.testing.assert_array_equal(mask, ndimage.affine_transform(picture, matrix.inv(), order=0), strict=True)


@pytest.mark.parametrize("shape", [(9, 7), (9, 7, 1), (9, 7, 4)])
@pytest.mark.parametrize("dtype", [bool, np.int64, np.float16])
def test_an_array_is_traced_and_filled_again(shape, dtype):
    labels = (noise(shape, int) % 3).astype(dtype)
    vois = ma.trace_mask(labels)
    np.testing.assert_allclose(vois[0].centroid[: len(shape)], ndimage.center_of_mass(labels == 1), atol=1e-9)
    np.testing.assert_array_equal(ma.voi_mask(vois, labels), labels.astype(np.uint8), strict=True)


def test_reslicing_in_an_array():
    upright = ma.Voi([[[2, 0.5, 1.5], [2, 3.5, 1.5], [2, 3.5, 3.5], [2, 0.5, 3.5]]])
    resliced = ma.reslice_voi(upright, np.zeros((5, 6, 7)))
    assert [set(contour[:, 2]) for contour in resliced.contours()] == [{2}, {3}]
    assert resliced.volume == pytest.approx(6)


def test_a_label_has_its_colour_however_it_is_traced():
    labels = np.array([[1, 17], [53, 2]])
    colors = [voi.color for voi in ma.trace_mask(labels)]
    assert colors == [ma.trace_mask(labels, label)[0].color for label in (1, 2, 17, 53)]
    assert len(set(colors)) == 4
