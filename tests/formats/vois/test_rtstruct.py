"""RT Structure Sets, checked both ways against plastimatch."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from helpers import LPS, dice, ellipsoid, nifti, oblique_affine, saved, tool, vertices, voxels, write_dicom

import mipaffine as ma

AXIAL = LPS @ oblique_affine((0.9, 1.2, 2.5), (0, 0, 0))


@pytest.fixture
def labels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = voxels(ellipsoid(np.eye(4), (40, 36, 12), (14, 11, 4))).copy()
    data[17:22, 15:19] = 0
    data[2:6, 3:5, 1:3] = 2
    return data


def series(labels, affine):
    write_dicom(Path("ct"), labels.astype(np.int16), affine)
    return saved(nifti(labels, affine), "labels.nii")


def test_plastimatch_reads_ours(labels, run):
    run("voi", "trace", series(labels, AXIAL), "rs.dcm", "--image", "ct")
    tool(
        "plastimatch",
        "convert",
        "--input",
        "rs.dcm",
        "--referenced-ct",
        "ct",
        "--output-prefix",
        "out",
        "--prefix-format",
        "nii",
    )
    for value in (1, 2):
        theirs = nib.load(f"out/label_{value}.nii")
        np.testing.assert_allclose(theirs.affine, AXIAL, atol=1e-4)
        np.testing.assert_array_equal(voxels(theirs) > 0, labels == value)


def test_we_read_plastimatchs(labels, run):
    series(labels, AXIAL)
    Path("masks").mkdir()
    for value, name in ((1, "a_hollow"), (2, "b_box")):
        saved(nifti((labels == value).astype(np.uint8), AXIAL), f"masks/{name}.nii")
    tool("plastimatch", "convert", "--input-prefix", "masks", "--referenced-ct", "ct", "--output-dicom", "out")
    vois = sorted(ma.load_vois(next(Path("out").glob("rtss*")), "ct"), key=lambda voi: voi.name)
    assert [voi.name for voi in vois] == ["a_hollow", "b_box"]
    np.testing.assert_array_equal(voxels(ma.voi_mask(vois, "ct")), labels)


def test_oblique_series_and_references(labels, run):
    affine = oblique_affine((0.9, 1.2, 2.5))
    run("voi", "trace", series(labels, affine), "rs.dcm", "--image", "ct")
    run("voi", "transform", "rs.dcm", "again.dcm", "--image", "ct")
    for image in ("ct", "labels.nii"):
        np.testing.assert_array_equal(voxels(ma.voi_mask(ma.load_vois("again.dcm", image), image)), labels)
    first, second = pydicom.dcmread("rs.dcm"), pydicom.dcmread("again.dcm")
    slices = {part.SOPInstanceUID: part for part in map(pydicom.dcmread, Path("ct").iterdir())}
    assert len({first.SOPInstanceUID, second.SOPInstanceUID, first.SeriesInstanceUID, second.SeriesInstanceUID}) == 4
    for contour in second.ROIContourSequence[0].ContourSequence:
        image = slices[contour.ContourImageSequence[0].ReferencedSOPInstanceUID]
        normal = np.cross(*np.reshape(image.ImageOrientationPatient, (2, 3)))
        assert np.abs((np.reshape(contour.ContourData, (-1, 3)) - image.ImagePositionPatient) @ normal).max() < 1e-3
        assert (second.StudyInstanceUID, second.FrameOfReferenceUID) == (
            image.StudyInstanceUID,
            image.FrameOfReferenceUID,
        )
    assert "label_2" in run("info", "rs.dcm").stdout


def test_turned_contours_are_resliced_and_say_so(labels, run):
    run("voi", "trace", series(labels, AXIAL), "rs.dcm", "--image", "ct")
    assert (
        "was resliced"
        in run("resample", "ct", "out.nii", "--voi", "rs.dcm", "--rotate", "8,0,0", "--interp", "nearest").stderr
    )
    assert dice(voxels(ma.voi_mask(ma.load_vois("out_rs.dcm", "ct"), "ct")), voxels(Path("out.nii"))) > 0.999


def test_names_colours_points_and_empty_rois(labels):
    series(labels, AXIAL)
    vois = [ma.Voi([ma.Curve([[-5, -20, 3.3]], "point")], '=<é & "ß">', (1, 2, 3)), ma.Voi([], "empty")]
    ma.save_voi(vois, "rs.dcm", "ct")
    point, empty = ma.load_vois("rs.dcm")
    assert (point.name, point.color, vertices(point).tolist(), empty.curves) == (
        vois[0].name,
        (1, 2, 3),
        [[-5, -20, 3.3]],
        (),
    )


def test_bad_structure_sets(labels, run):
    assert "DICOM series" in run("voi", "trace", series(labels, AXIAL), "rs.dcm", status=1).stderr
    run("voi", "trace", "labels.nii", "rs.dcm", "--image", "ct")
    data = Path("rs.dcm").read_bytes()
    for share in (0.05, 0.3, 0.6, 0.9):
        Path("cut.dcm").write_bytes(data[: int(len(data) * share)])
        with pytest.raises(ma.FormatError, match="cut off"):
            ma.load_vois("cut.dcm")
    dataset = pydicom.dcmread("rs.dcm")
    dataset.ROIContourSequence[1].ContourSequence[0].NumberOfContourPoints = 5
    dataset.save_as("count.dcm")
    with pytest.raises(ma.FormatError, match="'label_2', contour 1: 5 points"):
        ma.load_vois("count.dcm")
