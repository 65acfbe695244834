"""Hints for label maps and FODs that do not say what they are."""

import numpy as np
import pytest
from helpers import IMAGES, NIBABEL_DATA, nifti, noise, voxels

import mipaffine as ma


def test_labels_stored_as_floats_get_the_hint():
    with pytest.warns(ma.MipaffineWarning, match="looks like a label map"):
        ma.resample(voxels(IMAGES / "head_labels.nii.gz").astype("f4"), translate=(0.4, 0, 0))


def test_scans_and_probabilities_stored_as_floats_do_not():
    labels = voxels(IMAGES / "head_labels.nii.gz")
    scans = [voxels(path) for path in (IMAGES / "head.nii.gz", NIBABEL_DATA / "anatomical.nii")]
    for values in (*scans, labels > 0, labels / 7, np.where(labels, labels, np.nan)):
        assert np.nanmax(ma.resample(values.astype("f4"), translate=(0.4, 0, 0))) > 0


def fod(count=45):
    values = noise((6, 6, 6, count), low=-0.1, high=0.1)
    values[..., 0] = 0.28
    return values


@pytest.mark.parametrize("count", [15, 45])
def test_a_rotated_fod_is_reported(count):
    with pytest.warns(ma.MipaffineWarning, match="mrtransform -reorient_fod"):
        ma.resample(nifti(fod(count)), rotate=(0, 0, 20))


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (fod(), {"rotate": None, "translate": (1, 0, 0), "spacing": 2, "orientation": "LPS"}),
        (fod(), {"data": "scalar"}),
        (fod(44), {}),
        (np.abs(fod()), {}),
        (noise((6, 6, 6, 45), low=-1, high=1), {}),
    ],
    ids=["not rotated", "said to be scalar", "another count", "a time series", "a series without its mean"],
)
def test_others_are_not(values, options):
    assert ma.resample(nifti(values), **{"rotate": (0, 0, 20)} | options).shape[3] == values.shape[3]
