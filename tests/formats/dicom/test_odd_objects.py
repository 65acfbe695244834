"""Objects that bend the standard, or that a usual decoder gets wrong."""

import dicom_inputs as build
import nibabel as nib
import numpy as np
import pytest
from dicom_inputs import TURNED, VOXELS, assert_image, mipaffine, save
from pydicom import uid


@pytest.mark.parametrize("lacking", [["SOPClassUID"], ["SOPClassUID", "Modality"]])
def test_dose_without_its_sop_class_is_scaled_and_placed(tmp_path, lacking):
    backwards = TURNED @ np.diag([1, 1, -1, 1])
    dose = build.dose(VOXELS, backwards, 0.015)
    for keyword in lacking:
        del dose[keyword]
    dose.save_as(tmp_path / "dose.dcm", implicit_vr=True, little_endian=True)
    assert mipaffine("resample", tmp_path / "dose.dcm", tmp_path / "out.nii").stderr == ""
    assert_image(tmp_path / "out.nii", 0.015 * VOXELS, backwards)


@pytest.mark.parametrize("unit", ["frame", "segment"])
def test_segmentation_with_padded_bits(tmp_path, unit):
    labels = np.zeros((5, 5, 9), np.uint8)
    labels[:2, 1:4] = 1
    labels[3:, :2] = 2
    labels[2:4, 3:] = 3
    dataset = build.segmentation(labels, TURNED, build.series(VOXELS, TURNED))
    runs = np.array([(labels == n).T for n in (1, 2, 3)]).reshape(27 if unit == "frame" else 3, -1)
    dataset.PixelData = np.packbits(runs, axis=1, bitorder="little").tobytes()
    said = mipaffine("resample", save(dataset, tmp_path / "seg.dcm"), tmp_path / "out.nii").stderr
    assert f"each {unit} starts on a new byte" in said
    assert_image(tmp_path / "out.nii", labels, TURNED)


def test_rle_of_wide_colours(tmp_path):
    colours = build.noise((6, 8, 3)) * 30  # row, column, colour
    (dataset,) = build.series(colours[:, :, :1].swapaxes(0, 1), TURNED, "MR")
    dataset.update({"SamplesPerPixel": 3, "PhotometricInterpretation": "RGB", "PlanarConfiguration": 0})
    dataset.PixelData = colours.tobytes()
    save(dataset, tmp_path / "in.dcm")
    dataset.compress(uid.RLELossless, encoding_plugin="pydicom")
    mipaffine("resample", save(dataset, tmp_path / "in.dcm", uid.RLELossless), tmp_path / "out.nii")
    np.testing.assert_array_equal(nib.load(tmp_path / "out.nii").get_fdata().squeeze(), colours.swapaxes(0, 1))


@pytest.mark.parametrize(("other", "spacing"), [({}, (1, 1)), ({"ImagerPixelSpacing": [0.2, 0.1]}, (0.1, 0.2))])
def test_pixel_spacing_of_zeros_is_unknown(tmp_path, other, spacing):
    dataset = build.series(VOXELS, TURNED, PixelSpacing=[0, 0], **other)[0]
    assert "no Pixel Spacing" in mipaffine("resample", save(dataset, tmp_path / "a.dcm"), tmp_path / "out.nii").stderr
    assert nib.load(tmp_path / "out.nii").header.get_zooms()[:2] == pytest.approx(spacing)
