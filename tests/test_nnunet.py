"""nnU-Net's resampling, against scikit-image's `resize`, on which it is built."""

import inspect

import numpy as np
import pytest
from helpers import noise
from scipy import ndimage
from skimage.transform import resize

import mipaffine as ma
from mipaffine.nnunet import logits_to_labels, resample_data_or_seg_to_shape

EVEN = (1, 1, 1)
SHAPE = (13, 7, 16)


def resized(array, shape, order, thick=None, order_z=0):
    if thick is None:
        return resize(array.astype(float), shape, order, mode="edge", anti_aliasing=False)
    planes = np.stack([resized(one, np.delete(shape, thick), order) for one in np.moveaxis(array, thick, 0)], thick)
    return ndimage.zoom(planes, np.divide(shape, planes.shape), order=order_z, mode="nearest", grid_mode=True)


def spacing_with(thick):
    return [5 if axis == thick else 1 for axis in range(3)]


def test_the_signature():
    parameters = inspect.signature(resample_data_or_seg_to_shape).parameters
    assert list(parameters)[:4] == ["data", "new_shape", "current_spacing", "new_spacing"]
    assert [(each.name, each.default) for each in parameters.values()][4:] == [
        ("is_seg", False),
        ("order", 3),
        ("order_z", 0),
        ("force_separate_z", False),
        ("separate_z_anisotropy_threshold", 3),
    ]


@pytest.mark.parametrize("thick", [None, 0, 1, 2])
@pytest.mark.parametrize(("dtype", "order", "order_z"), [("f4", 3, 0), ("f8", 3, 1), ("f4", 1, 0), ("i2", 3, 0)])
def test_images(thick, dtype, order, order_z):
    data = (noise((2, 9, 11, 5), "f8") * np.linspace(0.2, 1, 5)).astype(dtype).transpose(0, 3, 2, 1)
    result = resample_data_or_seg_to_shape(data, SHAPE, spacing_with(thick), EVEN, False, order, order_z, None)
    expected = np.stack([resized(channel, SHAPE, order, thick, order_z) for channel in data]).astype(dtype)
    assert result.dtype == dtype
    np.testing.assert_allclose(result, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "force", "thick"),
    [
        ((3, 1, 1), EVEN, None, None),
        ((2, 1, 1), (1, 4, 1), None, 1),
        ((1, 1, 4), (4, 1, 1), None, 2),
        ((5, 5, 1), (4, 1, 1), None, None),
        ((1, 1.1, 1), EVEN, True, 1),
        ((5, 1, 1), EVEN, False, None),
    ],
)
def test_which_axis_is_thick(old, new, force, thick):
    data = noise((1, 5, 11, 9))
    result = resample_data_or_seg_to_shape(data, SHAPE, old, new, force_separate_z=force)
    np.testing.assert_allclose(result[0], resized(data[0], SHAPE, 3, thick), atol=1e-3)


@pytest.mark.parametrize("thick", [None, 0, 2])
@pytest.mark.parametrize("order", [0, 1, 3])
def test_labels_with_minus_one(thick, order):
    labels = noise((1, 5, 11, 9), "i1", high=4) - 1
    weights = np.stack([resized(labels[0] == label, SHAPE, order, thick) for label in range(-1, 3)])
    result = resample_data_or_seg_to_shape(labels, SHAPE, spacing_with(thick), EVEN, True, order, 0, None)
    assert result.dtype == np.int8
    np.testing.assert_allclose(np.take_along_axis(weights, result + 1, 0)[0], weights.max(axis=0), atol=1e-8)


def test_the_same_shape_gives_the_input_itself():
    data = noise((1, 3, 4, 5))
    assert resample_data_or_seg_to_shape(data, (3, 4, 5), EVEN, (2, 2, 2)) is data


@pytest.mark.parametrize("thick", [None, 0, 1])
@pytest.mark.parametrize("order", [1, 3])
def test_logits_and_regions(thick, order):
    logits = noise((3, 5, 11, 9), "f2", low=-5, high=5)
    scores = np.stack([resized(channel, SHAPE, order, thick) for channel in logits])
    labels = logits_to_labels(logits, SHAPE, EVEN, spacing_with(thick), order=order)
    assert labels.dtype == np.uint8
    np.testing.assert_array_equal(labels, scores.argmax(0))
    regions = logits_to_labels(logits, SHAPE, EVEN, spacing_with(thick), order=order, regions_class_order=(2, 4, 1))
    np.testing.assert_array_equal(regions, np.select(list(scores[::-1] > 0), (1, 4, 2)))


@pytest.mark.parametrize(("classes", "dtype"), [(255, "u1"), (256, "u2")])
def test_the_type_of_the_labels(classes, dtype):
    assert logits_to_labels(noise((classes, 2, 2, 2)), (3, 3, 3), EVEN, EVEN).dtype == dtype


@pytest.mark.parametrize(
    ("shape", "new_shape", "order", "message"),
    [((3, 4, 5), SHAPE, 3, "four axes"), ((1, 3, 4, 5), (4, 4), 3, "three voxel"), ((1, 3, 4, 5), SHAPE, 6, "0 to 5")],
)
def test_refusals(shape, new_shape, order, message):
    with pytest.raises(ma.OptionError, match=message):
        resample_data_or_seg_to_shape(noise(shape), new_shape, EVEN, EVEN, order=order)
