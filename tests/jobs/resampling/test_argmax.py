"""A network's scores, back to labels."""

import numpy as np
import pytest
from helpers import nifti, noise, oblique_affine, random_affine, saved, stays_below, voxels
from scipy import ndimage
from warp_inputs import centred, itk_field

import mipaffine as ma


def zoomed(array, shape, order=1):
    return ndimage.zoom(array.astype(float), np.divide(shape, array.shape), order=order, mode="nearest", grid_mode=True)


def assert_largest(labels, scores):
    """`scores` has the classes last. Round-off may decide where the best two are very close."""
    best = np.sort(scores, axis=-1)
    clear = best[..., -1] - best[..., -2] > 1e-3
    assert clear.mean() > 0.3
    np.testing.assert_array_equal(labels[clear], scores.argmax(-1)[clear])


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "i2", ">f4"])
@pytest.mark.parametrize("layout", ["first", "last", "transposed", "reversed and strided"])
def test_scores_as_they_lie_in_memory(engine, dtype, layout):
    logits = noise((5, 7, 6, 37), dtype, low=-50, high=50)
    scores = np.stack([zoomed(one, (12, 70, 23)) for one in logits], axis=-1)
    laid_out = {
        "first": logits,
        "last": np.moveaxis(np.moveaxis(logits, 0, -1).copy(), -1, 0),
        "transposed": logits.transpose(0, 3, 1, 2).copy().transpose(0, 2, 3, 1),
        "reversed and strided": logits[::-1, ::-1, :, ::-1].repeat(2, 3)[::-1, ::-1, :, ::-2],
    }[layout]
    labels = ma.resample(laid_out, shape=(12, 70, 23), argmax=True, channel_axis=0, engine=engine)
    assert labels.dtype == np.uint8
    assert_largest(labels, scores)


@pytest.mark.parametrize("width", [3, 16])
def test_every_float16_is_read_rightly(engine, width):
    every = np.arange(2**16, dtype="u2").view("f2")
    ordered = np.unique(every[~np.isnan(every)])
    pairs = np.stack([ordered[:-1], ordered[1:]])[:, :, None, None].repeat(width, 3)
    assert ma.resample(pairs, argmax=True, channel_axis=0, engine=engine).all()


def test_a_class_that_wins_at_no_corner_can_win_between_them(engine):
    logits = np.float32([[1, 0], [0, 1], [0.6, 0.6]]).reshape(3, 2, 1, 1).repeat(2, 2).repeat(2, 3)
    for turn in (None, (0.01, 0, 0.01)):
        labels = ma.resample(logits, shape=(3, 2, 2), rotate=turn, argmax=True, channel_axis=0, engine=engine)
        assert labels[:, 0, 0].tolist() == [0, 2, 1]


@pytest.mark.parametrize("from_file", [False, True])
def test_ties_nan_and_infinity(tmp_path, engine, from_file):
    rows = [[np.nan, 0, 0, -np.inf], [1, 2, 2, -np.inf], [1, 2, np.nan, -5]]
    image = nifti(np.float32(rows).T.reshape(4, 1, 1, 3))
    source = saved(image, tmp_path / "in.nii") if from_file else image
    labels = ma.resample(source, shape=(12, 1, 1), argmax=True, engine=engine)
    assert voxels(labels).ravel().tolist() == [1] * 8 + [0, 0, 2, 2]


@pytest.mark.usefixtures("run")
@pytest.mark.parametrize("chain", ["flip", "matrix", "warp", "inverse"])
@pytest.mark.parametrize("interp", ["linear", "nearest", "cubic"])
def test_under_any_chain_in_memory_and_from_a_file(engine, chain, interp):
    scores = ndimage.gaussian_filter(noise((12, 10, 9, 4)), (1, 1, 1, 0))
    image = nifti(scores, centred(scores.shape[:3]).affine)
    field = itk_field("warp.nii")
    transform = {
        "flip": np.array([[0, -1, 0, 1.3], [0, 0, 1.1, 0], [1, 0, 0, 2], [0, 0, 0, 1]]),
        "matrix": random_affine(np.random.default_rng(1)),
        "warp": field,
        "inverse": f"inv:{field}",
    }[chain]
    options = {"like": centred((14, 13, 12)), "interp": interp, "engine": engine}
    whole = voxels(ma.resample(image, transform, fill="nan", **options))
    outside = np.isnan(whole[..., 0])
    for source in (image, saved(image, "scores.nii")):
        result = ma.resample(source, transform, argmax=True, fill=300, **options)
        assert result.get_data_dtype() == np.uint16
        assert result.header.get_intent()[0] == "label"
        np.testing.assert_array_equal(voxels(result) == 300, outside)
        assert_largest(voxels(result)[~outside], whole[~outside])


def test_a_kernel_for_each_axis(engine):
    logits = noise((4, 3, 8, 9), "f2")
    scores = np.stack([zoomed(one, (3, 11, 14)).repeat(3, axis=0) for one in logits], axis=-1)
    kernels = ("nearest", "linear", "linear")
    assert_largest(
        ma.resample(logits, shape=(9, 11, 14), interp=kernels, argmax=True, channel_axis=0, engine=engine), scores
    )


def test_a_negative_slope_reverses_the_order(tmp_path):
    image = nifti(noise((4, 5, 6, 3), "i2", high=1000), oblique_affine())
    image.header.set_slope_inter(-2, 5)
    expected = voxels(image).argmin(-1)
    for source in (image, saved(image, tmp_path / "in.nii")):
        np.testing.assert_array_equal(voxels(ma.resample(source, argmax=True)), expected)


def test_many_classes_and_a_crop_to_the_labels():
    scores = np.zeros((9, 9, 9, 300), "f2")
    scores[..., 0] = 1
    scores[2:5, 3:4, 1:8, 299] = 2
    labels = ma.resample(scores, argmax=True, crop="nonzero")
    assert labels.dtype == np.uint16
    np.testing.assert_array_equal(labels, np.full((3, 1, 7), 299))


@pytest.mark.usefixtures("_native")
@pytest.mark.parametrize("options", [{}, {"rotate": (5, 0, 10)}, {"orientation": "SAR"}])
def test_118_classes_take_no_more_than_three_results(options):
    logits = np.zeros((118, 40, 40, 40), "f2")
    result_bytes = 80**3
    assert stays_below(3 * result_bytes, lambda: ma.resample(logits, shape=80, argmax=True, channel_axis=0, **options))


class OnlyArray:
    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array


class OnlyDLPack:
    def __init__(self, array):
        self.__dlpack__ = array.__dlpack__
        self.__dlpack_device__ = array.__dlpack_device__


@pytest.mark.parametrize("wrapped", [OnlyArray, OnlyDLPack])
def test_other_libraries_arrays(wrapped):
    logits = noise((3, 4, 5, 6), "f2")
    np.testing.assert_array_equal(ma.resample(wrapped(logits), argmax=True, channel_axis=0), logits.argmax(0))


@pytest.mark.parametrize(("shape", "axis"), [((7, 6, 5), 0), ((7, 6, 5), -2), ((7, 6), 0), ((7, 6), -1)])
def test_channels_stay_on_their_axis(shape, axis):
    channels = [noise(shape, seed=seed) for seed in range(3)]
    new_shape = (4, 9, 8)[: len(shape)]
    expected = np.stack([zoomed(each, new_shape) for each in channels], axis)
    result = ma.resample(np.stack(channels, axis), shape=new_shape, channel_axis=axis)
    np.testing.assert_allclose(result, expected, atol=1e-3)
    labels = ma.resample(np.stack(channels, axis), shape=new_shape, channel_axis=axis, argmax=True)
    assert_largest(labels, np.moveaxis(expected, axis, -1))


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((4, 4, 4), {}, "two or more classes"),
        ((4, 4, 4, 2, 2), {}, "two or more classes"),
        ((4, 4, 4, 2), {"interp": "label"}, "Leave out interp"),
        ((4, 4, 4, 2), {"fill": -1}, "label of what lies outside"),
        ((4, 4, 4, 2), {"fill": "nan"}, "label of what lies outside"),
        ((4, 4, 4, 2), {"modulate": True}, "Keep one"),
        ((4, 4, 4, 2), {"header_only": True}, "Keep one"),
        ((4, 4, 4, 2), {"channel_axis": 4}, "names one axis"),
        ((4, 4, 4, 200), {"dtype": "int8"}, "cannot hold the label 199"),
    ],
)
def test_refusals(shape, options, message):
    with pytest.raises(ma.OptionError, match=message):
        ma.resample(noise(shape), argmax=True, **options)
