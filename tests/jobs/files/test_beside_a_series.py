"""A series is read along its normal, whatever grid it was written from. What lies beside it must count on that."""

from dataclasses import replace
from pathlib import Path

import dicom_inputs
import nibabel as nib
import numpy as np
import pydicom
import pytest
from helpers import LPS, vertices

import mipaffine as ma
from mipaffine.formats.images.header_fields import GradientTable
from mipaffine.formats.images.registry import open_image

AFFINE = dicom_inputs.placed((1, 1.5, 3), (4, -7, 10))
IN_RAS = np.array([[0.6, 0.48, 0.64], [0, 0.6, 0.8], [0.8, 0, 0.6]])
ORIENTATIONS = ["LAS", "LPI", "RAS", "PSL", "ASL"]


def axes_by_the_headers(folder):
    """In RAS, with the slices along the normal."""
    row, column = np.reshape(pydicom.dcmread(min(Path(folder).iterdir())).ImageOrientationPatient, (2, 3))
    return LPS[:3, :3] @ np.column_stack([row, column, np.cross(row, column)])


@pytest.mark.parametrize("orientation", ORIENTATIONS[:3])
@pytest.mark.parametrize("name", ["roi.xml", "roi.dcm"])
def test_contours(run, orientation, name):
    block = np.zeros((10, 10, 8), "i2")
    block[2:6, 3:7, 1:3] = 1
    dicom_inputs.save(dicom_inputs.series(block, AFFINE), Path("ct"))
    run("voi", "trace", "ct", name)
    run("resample", "ct", "out", "--to", "dicom", "--orientation", orientation, "--voi", name)
    before, after = vertices(ma.load_voi(name, "ct")), vertices(ma.load_voi(f"out_{name}", "out"))
    np.testing.assert_allclose([after.min(0), after.max(0)], [before.min(0), before.max(0)], atol=1e-3)
    if name == "roi.dcm":
        slices = {each.SOPInstanceUID: each for each in map(pydicom.dcmread, Path("out").iterdir())}
        for contour in pydicom.dcmread("out_roi.dcm").ROIContourSequence[0].ContourSequence:
            named = slices[contour.ContourImageSequence[0].ReferencedSOPInstanceUID]
            assert named.ImagePositionPatient[2] == pytest.approx(contour.ContourData[2])


@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_voxel_points(run, orientation):
    marked = np.zeros((5, 6, 7), "i2")
    marked[1, 4, 2] = 9
    dicom_inputs.save(dicom_inputs.series(marked, AFFINE), Path("ct"))
    Path("p.csv").write_text("i,j,k\n1,4,2\n")
    run("resample", "ct", "out", "--to", "dicom", "--orientation", orientation, "--voi", "p.csv")
    point = ma.load_voi("out_p.csv", "out")
    np.testing.assert_allclose(vertices(point), vertices(ma.load_voi("p.csv", "ct")), atol=1e-4)
    back = ma.resample("out")
    index = np.rint(nib.affines.apply_affine(np.linalg.inv(back.affine), vertices(point)[0])).astype(int)
    assert back.dataobj[tuple(index)] == 9


@pytest.mark.filterwarnings("ignore::mipaffine.errors.MipaffineWarning")
@pytest.mark.parametrize("orientation", ORIENTATIONS)
@pytest.mark.parametrize("is_inside", [False, True])
def test_gradients(run, orientation, is_inside):
    dicom_inputs.save(dicom_inputs.time_series(np.ones((6, 6, 4, 3), "i2"), AFFINE), Path("mr.1"))
    source = open_image("mr.1")
    if is_inside:
        source = replace(source, gradients=lambda: GradientTable(IN_RAS, np.full(3, 1000.0)))
    else:
        np.savetxt("mr.1.bvec", (IN_RAS @ axes_by_the_headers("mr.1") * (-1, 1, 1)).T)
        np.savetxt("mr.1.bval", [[1000] * 3])
    ma.resample_file(source, "out.2", to="dicom", orientation=orientation)
    np.testing.assert_allclose(
        np.loadtxt("out.2.bvec").T * (-1, 1, 1), IN_RAS @ axes_by_the_headers("out.2"), atol=1e-6
    )
    ma.resample_file("out.2", "back.nii", orientation="LAS")
    np.testing.assert_allclose(np.loadtxt("back.bvec").T * (-1, 1, 1), IN_RAS, atol=1e-6)
