"""A series that is only converted goes to a NIfTI file a few slices at a time."""

import numpy as np
import pytest
from dicom_inputs import TURNED, enhanced, noise, save, series
from helpers import stays_below, voxels

import mipaffine as ma


@pytest.mark.parametrize("name", ["out.nii", "out.nii.gz", "out.hdr", "out.mgz"])
@pytest.mark.parametrize("make", [series, enhanced])
def test_every_slice_is_in_its_place(tmp_path, make, name):
    data = noise((7, 5, 19)).astype(np.int16)
    folder = save(make(data, TURNED), tmp_path / "in")
    steps = []
    ma.resample_file(folder, tmp_path / name, progress=lambda *step: steps.append(step))
    np.testing.assert_array_equal(voxels(tmp_path / name), data)
    assert steps == [(1, 1)]


def test_a_change_reaches_the_file(tmp_path):
    data = noise((7, 5, 19))
    ma.resample_file(save(series(data, TURNED), tmp_path / "in"), tmp_path / "out.nii", margin=(0, 0, 1), dtype="f4")
    np.testing.assert_array_equal(voxels(tmp_path / "out.nii"), np.pad(data, [(0, 0), (0, 0), (1, 1)]))


def test_the_volume_is_never_held(tmp_path):
    data = noise((384, 384, 64))
    folder = save(series(data, TURNED), tmp_path / "in")
    assert stays_below(0.75 * data.nbytes, lambda: ma.resample_file(folder, tmp_path / "out.nii", force=True))
