"""A kernel for each of the input's axes."""

import numpy as np
import pytest
from helpers import nifti, noise, oblique_affine, saved, voxels, write_dicom
from scipy import ndimage

import mipaffine as ma

ORDERS = {"nearest": 0, "linear": 1, "cubic": 3}


def axis_by_axis(array, shape, kernels):
    for axis, (count, kernel) in enumerate(zip(shape, kernels, strict=True)):
        at = (np.arange(count) + 0.5) * array.shape[axis] / count - 0.5
        options = {"order": ORDERS[kernel], "mode": "mirror" if kernel == "cubic" else "nearest"}
        array = np.apply_along_axis(ndimage.map_coordinates, axis, array.astype(float), [at], **options)
    return array


@pytest.mark.parametrize(
    "kernels", [("cubic", "cubic", "nearest"), ("nearest", "linear", "cubic"), ("linear", "nearest", "linear")]
)
def test_the_kernels_follow_the_inputs_axes(engine, kernels):
    image = nifti(noise((11, 8, 5), "f8"), oblique_affine())
    expected = axis_by_axis(voxels(image), (7, 13, 9), kernels).clip(voxels(image).min(), voxels(image).max())
    straight = ma.resample(image, shape=(7, 13, 9), interp=kernels, engine=engine)
    np.testing.assert_allclose(voxels(straight), expected, atol=1e-9)
    like = ma.resample(straight, orientation="SLA", margin=4, fill=-500)
    like = nifti(voxels(like), like.affine.astype("f4"))
    result = ma.resample(image, like=like, interp=kernels, fill=-500, engine=engine)
    np.testing.assert_allclose(voxels(result), voxels(like), atol=2e-3)


def test_integers_are_rounded_once(engine):
    array = noise((11, 8, 5), "i2", low=50)
    kernels = ("cubic", "linear", "nearest")
    result = ma.resample(array, shape=(7, 13, 9), interp=kernels, clip=False, engine=engine)
    assert np.abs(result - axis_by_axis(array, result.shape, kernels)).max() <= 0.5 + 1e-6


def test_an_area_across_slices(engine):
    array = noise((5, 6, 6), "f8")
    result = ma.resample(array, shape=(8, 7, 2), interp="linear,linear,area", engine=engine)
    means = array.reshape(5, 6, 2, 3).mean(axis=3)
    np.testing.assert_allclose(result, axis_by_axis(means, (8, 7, 2), ["linear"] * 3), atol=1e-9)


def test_labels_in_the_plane_and_nearest_across(engine):
    labels = noise((9, 8, 3), "i1", low=-2, high=4)
    slices = ma.resample(labels, shape=(13, 5, 3), interp="label")
    result = ma.resample(labels, shape=(13, 5, 9), interp=("label", "label", "nearest"), engine=engine)
    np.testing.assert_array_equal(result, slices.repeat(3, axis=2))


def test_nan_stays_in_its_slice(engine):
    array = noise((9, 8, 3))
    array[4, 4, 1] = np.nan
    result = ma.resample(array, shape=(13, 12, 9), interp=("cubic", "cubic", "nearest"), engine=engine)
    assert np.isnan(result).any(axis=(0, 1)).tolist() == [False] * 3 + [True] * 3 + [False] * 3


@pytest.mark.filterwarnings("ignore:.*(uneven|gap|missing)")
def test_nearest_takes_the_nearest_of_uneven_slices(tmp_path):
    data = noise((6, 5, 7), "i2")
    write_dicom(tmp_path / "in", data, np.eye(4))
    (tmp_path / "in" / f"{(3 * 7919) % 1009}.dcm").unlink()
    kernels = ("cubic", "cubic", "nearest")
    result = ma.resample(tmp_path / "in", shape=(9, 4, 14), interp=kernels, dtype="f8", clip=False)
    halves = np.delete(data, 3, axis=2).repeat((2, 2, 3, 3, 2, 2), axis=2)
    np.testing.assert_allclose(voxels(result), axis_by_axis(halves, result.shape, kernels), atol=1e-9)


def test_two_kernels_serve_a_single_slice():
    array = noise((9, 8), "f8")
    result = ma.resample(array, shape=(13, 5), interp=("linear", "nearest"))
    np.testing.assert_allclose(result, axis_by_axis(array, (13, 5), ("linear", "nearest")))


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--interp linear,linear,nearest --rotate 0,0,10", 1, "parallel"),
        ("--interp linear,nearest", 1, "one kernel or three"),
        ("--interp linear,linear,label", 1, "keep labels along one axis"),
        ("--interp linear,linear,linear,nearest", 1, "one for each axis"),
        ("--interp linear,spline,nearest", 2, "spline"),
    ],
)
def test_refusals(run, flags, status, message):
    saved(nifti(noise((4, 4, 4))), "in.nii")
    assert message in run("resample", "in.nii", "out.nii", *flags.split(), status=status).stderr
