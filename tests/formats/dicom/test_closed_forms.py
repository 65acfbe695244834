"""Signs and offsets that no outside tool checks for us, against values worked out by hand."""

import dicom_inputs as build
import numpy as np
import pydicom
from dicom_inputs import LPS_TO_RAS, TURNED, VOXELS, save

import mipaffine as ma


def test_the_contour_offset_vector_is_added_in_lps(tmp_path):
    """C.8.8.6.2: it leads from the contour's points to the middle of their slab."""
    ring = np.array([[1, 2, 3], [11, 2, 3], [1, 7, 3]])
    structures = build.structure_set({"A": [ring]}, build.series(VOXELS, TURNED))
    structures.ROIContourSequence[0].ContourSequence[0].ContourOffsetVector = [0.25, -0.5, 1.5]
    (contour,) = ma.load_voi(save(structures, tmp_path / "rs.dcm")).contours()
    assert contour.tolist() == [[-1.25, -1.5, 4.5], [-11.25, -1.5, 4.5], [-1.25, -6.5, 4.5]]


def test_a_derived_slice_takes_its_attributes_from_the_slice_that_moved_there(tmp_path):
    slices = build.series(VOXELS, TURNED)
    for number, dataset in enumerate(slices):
        dataset.AcquisitionNumber = 10 + number
    two_slices_on = (LPS_TO_RAS @ TURNED)[:3, 2] * 2
    ma.resample_file(save(slices, tmp_path / "ct"), tmp_path / "out", translate=two_slices_on, to="dicom")
    written = [pydicom.dcmread(path) for path in sorted((tmp_path / "out").iterdir())]
    np.testing.assert_array_equal(written[3].pixel_array.T, VOXELS[:, :, 1])
    assert [dataset.AcquisitionNumber for dataset in written] == [10, 10, 10, 11, 12]


def test_a_segmentation_of_uneven_slices_stays_out_of_its_gap(tmp_path):
    """Slices 3 mm thick at 0, 2, 5, 15 and 18 mm. On a grid of 2 mm, those at 8, 10 and 12 mm are near to none."""
    fine = build.placed((1.5, 2, 1), (-10, 20, -30), build.OBLIQUE)
    labels = np.zeros((8, 6, 19), np.uint8)
    for column, height in enumerate([0, 2, 5, 15, 18]):
        labels[column, 1:4, height] = 1
    dataset = build.segmentation(labels, fine, build.series(VOXELS, fine))
    dataset.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0].SliceThickness = 3
    ma.resample_file(save(dataset, tmp_path / "seg.dcm"), tmp_path / "out.nii")
    nearest = [0, 2, 5, 5, 8, 10, 12, 15, 15, 18]
    build.assert_image(tmp_path / "out.nii", labels[:, :, nearest], fine @ np.diag([1, 1, 2, 1]))
