"""What the formats' rows claim, and what reading through them gives."""

import numpy as np
import pytest
from dicom_inputs import FRAME, OTHER_FRAME, registration, save
from helpers import nifti, oblique_affine, random_affine

import mipaffine as ma
from mipaffine.errors import naming_flags
from mipaffine.formats import transforms
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.jobs.transforms.reading import read_steps

IMAGE = nifti(np.zeros((4, 5, 6), "f4"), oblique_affine())
PUSHES = ma.TransformSeries(random_affine(np.random.default_rng(seed)) for seed in (1, 2))


@pytest.mark.parametrize("name", transforms.WRITTEN)
def test_a_series_is_kept_whole_or_refused(tmp_path, name):
    if transforms.BY_NAME[name].holds_series:
        ma.save_transform(PUSHES, tmp_path / "out", name, IMAGE, IMAGE)
        np.testing.assert_allclose(ma.load_transforms(tmp_path / "out", name, IMAGE, IMAGE), PUSHES, atol=1e-6)
    else:
        with pytest.raises(ma.FormatError, match=f"{name} format holds one matrix.*afni, fsl, itk, mipav or ras"):
            ma.save_transform(PUSHES, tmp_path / "out", name, IMAGE, IMAGE)


def test_hints_are_worded_for_their_reader():
    assert ImagePair().hints == ("Give it with moving=.", "Give it with reference=.")
    with naming_flags():
        assert ImagePair().hints == ("Give it with --moving.", "Give it with --reference.")


def test_an_inverted_registration_swaps_its_frames_of_reference(tmp_path):
    push = np.asarray(ma.TransMatrix.from_params((4, -7, 10), (5, 10, 15)))
    path = save(registration({FRAME: [np.eye(4)], OTHER_FRAME: [push]}), tmp_path / "reg.dcm")
    assert read_steps(path, ImagePair()).affine.frames_of_reference == (OTHER_FRAME, FRAME)
    assert read_steps(f"inv:{path}", ImagePair()).affine.frames_of_reference == (FRAME, OTHER_FRAME)
