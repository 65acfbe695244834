"""Spatial Registrations, matched by frame of reference."""

import nibabel as nib
import numpy as np
import pydicom
import pytest
from dicom_inputs import (
    CORONAL,
    FRAME,
    LPS_TO_RAS,
    OBLIQUE,
    OTHER_FRAME,
    STRAIGHT,
    VOXELS,
    instance,
    mipaffine,
    registration,
    save,
    series,
    tool,
)
from pydicom import uid

import mipaffine as ma

PUSH = nib.affines.from_matvec(OBLIQUE, (4, -7, 10))
OTHER_PUSH = nib.affines.from_matvec(CORONAL * 1.1, (1, 2, 3))
THIRD_FRAME = "2.25.2003"


def in_ras(push):
    return LPS_TO_RAS @ push @ LPS_TO_RAS


@pytest.fixture
def images(tmp_path):
    return [
        save(series(VOXELS, STRAIGHT, number=number, FrameOfReferenceUID=frame), tmp_path / str(number))
        for number, frame in enumerate((FRAME, OTHER_FRAME, THIRD_FRAME), start=1)
    ]


def test_images_pick_their_items(tmp_path, images):
    path = save(registration({THIRD_FRAME: [OTHER_PUSH], OTHER_FRAME: [PUSH]}), tmp_path / "reg.dcm")
    pushes = [np.eye(4), PUSH, OTHER_PUSH]
    for moving, fixed in ((1, 0), (0, 1), (1, 2), (2, 1)):
        expected = in_ras(np.linalg.inv(pushes[fixed]) @ pushes[moving])
        np.testing.assert_allclose(ma.load_transform(path, None, images[moving], images[fixed]), expected, atol=1e-7)
    np.testing.assert_allclose(ma.load_transform(path, moving=images[2]), in_ras(OTHER_PUSH), atol=1e-7)
    with pytest.raises(ma.MissingImageError, match="2 frames of reference"):
        ma.load_transform(path)


def test_several_matrices_act_in_their_order(tmp_path):
    path = save(registration({OTHER_FRAME: [PUSH, OTHER_PUSH], FRAME: [np.eye(4)]}), tmp_path / "reg.dcm")
    np.testing.assert_allclose(ma.load_transform(path), in_ras(OTHER_PUSH @ PUSH), atol=1e-7)


def test_direction_is_never_guessed(tmp_path, images):
    path = save(registration({FRAME: [np.eye(4)], OTHER_FRAME: [PUSH]}), tmp_path / "reg.dcm")
    with pytest.raises(ma.FormatError, match=f"does not register .*{THIRD_FRAME}"):
        ma.resample(images[2], path, like=images[0])
    with pytest.raises(ma.MissingImageError, match="own frame of reference"):
        ma.resample(images[0], path)
    back = ma.resample(images[0], f"inv:{path}", header_only=True)
    np.testing.assert_allclose(back.affine, LPS_TO_RAS @ np.linalg.inv(PUSH) @ STRAIGHT, atol=1e-5)
    with pytest.warns(ma.MipaffineWarning, match="another frame of reference"):
        ma.resample(images[1], like=images[0])


def test_plastimatchs_registration(tmp_path, images):
    push = ma.TransMatrix(in_ras(PUSH))
    ma.save_transform(push, tmp_path / "a.tfm")
    ends = ("--fixed-rcs", images[0], "--moving-rcs", images[1])
    tool("plastimatch", "xf-convert", "--input", tmp_path / "a.tfm", "--output-dicom", tmp_path / "out", *ends)
    (path,) = (tmp_path / "out").iterdir()
    np.testing.assert_allclose(ma.load_transform(path, "dicom", images[1], images[0]), push, atol=1e-4)


def test_the_registered_series_is_in_the_fixed_frame(tmp_path, images):
    path = save(registration({FRAME: [np.eye(4)], OTHER_FRAME: [PUSH]}), tmp_path / "reg.dcm")
    mipaffine("resample", images[1], tmp_path / "out", "-t", path, "--fit", "--to", "dicom")
    assert {pydicom.dcmread(file).FrameOfReferenceUID for file in (tmp_path / "out").iterdir()} == {FRAME}


def test_a_deformable_registration_is_refused_by_name(tmp_path):
    path = save(instance(uid.DeformableSpatialRegistrationStorage, "REG", 60), tmp_path / "reg.dcm")
    with pytest.raises(ma.FormatError, match="Deformable"):
        ma.load_transform(path)
