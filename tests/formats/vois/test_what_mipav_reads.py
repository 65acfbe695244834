"""Matrices and VOIs as MIPAV takes them. Each value here was loaded in MIPAV, and gave the intended result."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, vertices, voxels

import mipaffine as ma


@pytest.fixture(autouse=True)
def _inputs(tmp_path):
    shutil.copytree(ROOT / "tests" / "data" / "mipav_cases", tmp_path, dirs_exist_ok=True)


def points_in(name):
    return [list(map(float, text.split(","))) for text in re.findall(r"<Pt>([^<]*)", Path(name).read_text())]


def matrix_in(name):
    return np.asarray(ma.read_mtx(name)[0].matrix)


def test_scanner_space_of_dicom_is_true_lps(run):
    run("voi", "transform", "drawn_on_dicom.xml", "back.csv", "--image", "dicom", "--to-space", "voxel")
    found = np.loadtxt("back.csv", delimiter=",", skiprows=1, usecols=(0, 1, 2))
    np.testing.assert_allclose(found, [[3, 4, 2], [7, 4, 2], [7, 9, 2]], atol=1e-4)
    run("voi", "transform", "point.csv", "p.xml", "--image", "dicom")
    np.testing.assert_allclose(points_in("p.xml"), [[-1.5, -1.5, 199.4]], atol=1e-4)


def test_numbers_are_in_the_file_s_units(run):
    run("matrix", "convert", "m.mtx", "--translate", "0.02,0,0", "--moving", "micron.nii", "--reference", "micron.nii")
    assert matrix_in("m.mtx")[0, 3] == pytest.approx(20)
    assert ma.read_mtx("m.mtx")[0].settings.spacing == (10, 10, 20)
    by_file, by_flags = (
        ma.resample("micron.nii", *given, translate=shift, space="mipav")
        for given, shift in ((["m.mtx"], None), ([], (0.02, 0, 0)))
    )
    np.testing.assert_allclose(by_file.affine, by_flags.affine, atol=1e-4)
    np.testing.assert_allclose(voxels(by_file), voxels(by_flags), atol=1e-4)
    run("voi", "transform", "point.csv", "p.xml", "--image", "micron.nii")
    np.testing.assert_allclose(points_in("p.xml"), [[15, 15, -6]], atol=1e-4)


@pytest.mark.parametrize("name", ["edge.xml", "edge.voi"])
def test_a_contour_stays_within_the_first_column(run, name):
    run("voi", "trace", "edge.nii", name)
    run("voi", "transform", name, "indices.csv", "--image", "edge.nii", "--to-space", "voxel")
    assert np.loadtxt("indices.csv", delimiter=",", skiprows=1, usecols=0).min() == 0
    for rule in ("even-odd", "mipav"):
        mask = ma.voi_mask(ma.load_voi(name, "edge.nii"), "edge.nii", fill_rule=rule)
        np.testing.assert_array_equal(voxels(mask) > 0, voxels(Path("edge.nii")) > 0)


def test_mipav_s_fill_rule(run):
    run("voi", "transform", "square.csv", "sq.xml", "--image", "plain.nii")
    for rule, columns in (("even-odd", [3, 4, 5, 6]), ("mipav", [2, 3, 4, 5])):
        run("voi", "mask", "sq.xml", f"{rule}.nii", "--image", "plain.nii", "--fill-rule", rule)
        assert np.flatnonzero(voxels(Path(f"{rule}.nii")).any(axis=(1, 2))).tolist() == columns
    ring = ma.trace_mask("ring.nii")
    assert [np.count_nonzero(voxels(ma.voi_mask(ring, "ring.nii", fill_rule=rule))) for rule in (None, "mipav")] == [
        32,
        36,
    ]


def test_one_slice_is_2d(run):
    run("matrix", "convert", "m.mtx", "--translate", "2,3,0", "--moving", "one_slice.nii")
    np.testing.assert_allclose(matrix_in("m.mtx"), [[1, 0, 2], [0, 1, -3], [0, 0, 1]], atol=1e-9)


@pytest.mark.parametrize(
    ("image", "shift", "expected"),
    [("pair.hdr", 3, 3), ("unoriented.nii", 3, 3), ("other_qform.nii", 3, 3), ("scaled_sform.nii", 4, -2)],
)
def test_headers_that_give_another_frame(run, image, shift, expected):
    run("matrix", "convert", "m.mtx", "--translate", f"0,{shift},0", "--moving", image)
    assert matrix_in("m.mtx")[1, 3] == pytest.approx(expected)


def test_the_scanner_form_s_dangers_are_said(run):
    assert "misplaces" in run("voi", "transform", "outside.csv", "p.xml", "--image", "plain.nii").stderr
    run("voi", "trace", "block.nii", "b.xml")
    tilted = run("voi", "transform", "b.xml", "tilt.xml", "--image", "plain.nii", "--rotate", "15,0,0")
    assert "masks will be wrong" in tilted.stderr


def test_no_file_is_written_that_mipav_refuses(run):
    run("voi", "trace", "block.nii", "b.xml")
    for name in ("e.xml", "e.voi", "folder"):
        result = run("voi", "transform", "b.xml", name, "--image", "plain.nii", "--translate", "0,0,50", "--reslice")
        assert "not written" in result.stderr
        assert not Path(name).exists()
    assert (
        "left out" in run("voi", "transform", "b.xml", "h.voi", "--image", "plain.nii", "--translate", "0,0,6").stderr
    )
    numbers = map(int, re.findall(r"(\d+)\s+# slice number", Path("h.voi").read_text()))
    assert max(numbers) == voxels(Path("plain.nii")).shape[2] - 1
    run("matrix", "convert", "s.mtx", "-t", "ras:two.txt", "--moving", "series.nii", "--reference", "plain.nii")
    assert [entry.settings for entry in ma.read_mtx("s.mtx")] == [None, None]


@pytest.mark.parametrize(("image", "written"), [("dicom", "-1.5,-1.5,-190.6"), ("micron.nii", "0.015,0.015,-0.006")])
def test_the_upgrade_step_for_format_version_1(run, image, written):
    """`written` is what that version wrote for point.csv."""
    Path("old.xml").write_text(f"<VOI><Curve-type>3</Curve-type><Contour><Pt>{written}</Pt></Contour></VOI>")
    run("upgrade", "old.xml", "new.xml", "--from", "0.1", "--image", image)
    expected = vertices(ma.load_voi("point.csv", image))
    np.testing.assert_allclose(vertices(ma.load_voi("new.xml", image)), expected, atol=1e-5)


def test_the_upgrade_step_for_a_matrix(run):
    Path("old.mtx").write_text("4\n4\n1 0 0 0\n0 1 0 -3\n0 0 1 0\n0 0 0 1\n")
    run("upgrade", "old.mtx", "new.mtx", "--from", "0.1", "--moving", "other_qform.nii")
    assert matrix_in("new.mtx")[1, 3] == pytest.approx(3)
