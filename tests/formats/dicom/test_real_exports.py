"""Scanners' own files, which are other projects'. MIPAFFINE_REFERENCE may name a folder whose scanners/ has them."""

import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from dicom_inputs import LPS_TO_RAS, assert_image, dcm2niix, mipaffine, table_beside, validation_errors, voxels_on

EXPORTS = Path(os.environ.get("MIPAFFINE_REFERENCE", "")) / "scanners"

pytestmark = pytest.mark.skipif(not EXPORTS.is_dir(), reason="these files are other projects'; set MIPAFFINE_REFERENCE")


def converted(name, tmp_path):
    mipaffine("resample", EXPORTS / name, tmp_path / "out.nii")
    return nib.load(tmp_path / "out.nii")


def assert_same_image(ours, path):
    assert_image(path, ours.get_fdata(), LPS_TO_RAS @ ours.affine)


@pytest.mark.parametrize(
    ("name", "shape", "step"),
    [
        ("dcm_qa_ge/ge_group_delay_3s", (64, 64, 4, 3), 5),
        ("dcm_qa_philips/philips_fmri", (64, 64, 9, 3), 2),
        ("dcm_qa_nih/siemens_mosaic", (72, 72, 5, 2), 2.435),
    ],
)
def test_time_series(tmp_path, name, shape, step):
    image = converted(name, tmp_path)
    assert image.shape == shape
    assert image.header.get_zooms()[3] == pytest.approx(step, abs=1e-3)
    mipaffine("resample", EXPORTS / name, tmp_path / "written", "--to", "dicom")
    assert nib.load(dcm2niix(tmp_path / "written", tmp_path / "check")).shape == shape
    assert validation_errors(next((tmp_path / "written").iterdir())) == []


@pytest.mark.parametrize("name", ["dcm_qa_ge/ge_diffusion", "dcm_qa_xa60/siemens_enhanced_diffusion"])
def test_diffusion_agrees_with_dcm2niix(tmp_path, name):
    theirs = dcm2niix(EXPORTS / name, tmp_path / "check")
    for published in (EXPORTS / name).glob("*.bv*"):
        theirs.with_suffix(published.suffix).write_bytes(published.read_bytes())
    assert_same_image(converted(name, tmp_path), theirs)
    b_values, directions = table_beside(tmp_path / "out.nii")
    assert len(b_values) == 7
    np.testing.assert_allclose(b_values, table_beside(theirs)[0])
    np.testing.assert_allclose(np.cross(directions, table_beside(theirs)[1]), 0, atol=1e-4)
    np.testing.assert_allclose(np.linalg.norm(directions, axis=1), b_values > 0, atol=1e-3)


def test_dose_without_a_sop_class(tmp_path):
    image = converted("pymedphys-data/varian_dose/rtdose_non_square_pixels.dcm", tmp_path)
    assert image.get_fdata().max() == pytest.approx(749.4)


def test_feet_first_dose_lies_where_itk_puts_it(tmp_path):
    name = "pymedphys-data/varian_dose/RD.TBB_feet_in_supine.dcm"
    theirs = sitk.ReadImage(EXPORTS / name)
    sitk.WriteImage(theirs, tmp_path / "itk.nii")
    ours = converted(name, tmp_path)
    found = voxels_on(tmp_path / "itk.nii", ours.shape, LPS_TO_RAS @ ours.affine)
    np.testing.assert_allclose(ours.get_fdata() / ours.get_fdata().max(), found / found.max(), atol=1e-6)


def test_segmentation_of_an_odd_size(tmp_path):
    sitk.WriteImage(sitk.ReadImage(EXPORTS / "dcmqi/odd_size_seg/label.nrrd"), tmp_path / "labels.nii")
    assert_same_image(converted("dcmqi/odd_size_seg/label.seg", tmp_path), tmp_path / "labels.nii")


def test_rle_colours(tmp_path):
    colours = converted("pydicom/rle/SC_rgb_rle_16bit.dcm", tmp_path).get_fdata().squeeze()
    assert colours[0, 0].tolist() == [65535, 0, 0]
