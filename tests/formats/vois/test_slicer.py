"""3D Slicer's point files. The rules come from its storage nodes and its markups schema 1.0.3."""

import csv
import json

import numpy as np
import pytest
from file_inputs import affine, mentions, read_nifti, run, write_nifti

import mipaffine as ma

HEADER = (
    "# Markups fiducial file version = 5.6\n"
    "# CoordinateSystem = LPS\n"
    "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"
)
LABEL, STATUS, AUTO_CREATED = 11, 14, 15


def fcsv_rows(path):
    return list(csv.reader(line for line in path.read_text().splitlines() if line and not line.startswith("#")))


def placed_points(path):
    """As Slicer reads them: cells by their position, and a point is placed if its status is 2 or absent."""
    rows = [row for row in fcsv_rows(path) if row[STATUS : STATUS + 1] in ([], [""], ["2"])]
    return {row[LABEL]: [float(cell) for cell in row[1:4]] for row in rows}


def write_markup(path, **markup):
    path.write_text(json.dumps({"markups": [markup]}))


def test_fcsv_with_a_carriage_return_inside_a_row(tmp_path):
    """Slicer ends rows at line feeds only, and saves a CRLF file's CR before its two last cells: two points."""
    rows = "1,1,2,3,0,0,0,1,1,1,0,AC,,vtkMRMLScalarVolumeNode1\r,2,0\n2,4,5,6,0,0,0,1,1,1,0,PC,,\r,2,0\n"
    (tmp_path / "in.fcsv").write_bytes((HEADER + rows).encode())
    run(tmp_path, "voi", "transform", "in.fcsv", "out.fcsv", "--translate", "0,0,10")
    assert placed_points(tmp_path / "out.fcsv") == {"AC": [1, 2, 13], "PC": [4, 5, 16]}


def test_fcsv_unplaced_point_stays_unplaced(tmp_path):
    """A 0 in the 15th cell means no position (Slicer): the point is left out with a warning."""
    rows = "1,1,2,3,0,0,0,1,1,1,0,nasion,,,2,0\n2,0,0,0,0,0,0,1,1,1,0,inion,,,0,0\n"
    (tmp_path / "in.fcsv").write_text(HEADER + rows)
    result = run(tmp_path, "voi", "transform", "in.fcsv", "out.fcsv", "--translate", "0,0,10")
    assert placed_points(tmp_path / "out.fcsv") == {"nasion": [1, 2, 13]}
    assert mentions(result, "inion")


def test_fcsv_extra_columns_do_not_land_on_the_status(tmp_path):
    """Slicer reads cells 15 and 16 as status and a flag, whatever the header says: others come later."""
    (tmp_path / "in.csv").write_text("label,l,p,s,visit,rater\nAC,1,2,3,0,kim\nPC,4,5,6,1,lee\n")
    result = run(tmp_path, "voi", "transform", "in.csv", "out.fcsv", "--to-space", "lps")
    rows = fcsv_rows(tmp_path / "out.fcsv")
    assert placed_points(tmp_path / "out.fcsv") == {"AC": [1, 2, 3], "PC": [4, 5, 6]}
    assert all(row[AUTO_CREATED : AUTO_CREATED + 1] in ([], [""], ["0"]) for row in rows)
    assert rows[0][16:] == ["0", "kim"]
    assert not result.stderr
    assert list(ma.load_voi(tmp_path / "out.fcsv").curves[0].columns["visit"]) == ["0", "1"]


def test_markups_point_orientation_turns_with_the_point(tmp_path):
    """The matrix's columns are the point's axes in the file's space: they turn (closed form)."""
    point = {"label": "entry", "position": [1, 2, 3], "orientation": [0, -1, 0, 1, 0, 0, 0, 0, 1]}
    write_markup(tmp_path / "in.mrk.json", type="Fiducial", coordinateSystem="LPS", controlPoints=[point])
    result = run(
        tmp_path, "voi", "transform", "in.mrk.json", "out.mrk.json", "--rotate", "90,0,0", "--center", "origin"
    )
    (moved,) = json.loads((tmp_path / "out.mrk.json").read_text())["markups"][0]["controlPoints"]
    np.testing.assert_allclose(moved["position"], [1, 3, -2], atol=1e-6)
    assert not result.stderr
    np.testing.assert_allclose(moved["orientation"], [0, -1, 0, 0, 0, 1, -1, 0, 0], atol=1e-6)


def test_markups_without_a_coordinate_system_are_lps(tmp_path):
    """`coordinateSystem` is optional and its default is LPS (markups schema), so 1, 2, 3 is RAS -1, -2, 3."""
    write_markup(tmp_path / "in.mrk.json", type="Fiducial", controlPoints=[{"label": "AC", "position": [1, 2, 3]}])
    run(tmp_path, "voi", "transform", "in.mrk.json", "out.fcsv", "--to-space", "ras")
    assert placed_points(tmp_path / "out.fcsv") == {"AC": [-1, -2, 3]}


def test_closed_curve_is_a_spline(tmp_path):
    """Slicer's periodic cubic spline here holds 305 mm2, its polygon 200 (VTK 9.7)."""
    points = [{"position": position} for position in ([10, 0, 0], [0, 10, 0], [-10, 0, 0], [0, -10, 0])]
    write_markup(tmp_path / "in.mrk.json", type="ClosedCurve", coordinateSystem="RAS", controlPoints=points)
    write_nifti(tmp_path / "grid.nii", np.zeros((100, 100, 3), "u1"), affine((0.25, 0.25, 1), (-12.3, -12.4, -1)))
    result = run(tmp_path, "voi", "mask", "in.mrk.json", "mask.nii", "--image", "grid.nii")
    assert not result.stderr
    np.testing.assert_allclose(np.count_nonzero(read_nifti(tmp_path / "mask.nii")[0]) / 16, 305, rtol=0.02)


def test_our_own_closed_curves_still_give_their_voxels_back(tmp_path):
    """What `voi trace` writes is filled to the same voxels (docs/vois.md), whatever is done about splines."""
    labels = np.zeros((24, 24, 3), "u1")
    labels[4:20, 4:12, 1] = labels[4:10, 12:20, 1] = 1
    write_nifti(tmp_path / "labels.nii", labels, affine((1, 1, 2), (-12, -12, 0)))
    run(tmp_path, "voi", "trace", "labels.nii", "traced.mrk.json")
    run(tmp_path, "voi", "mask", "traced.mrk.json", "mask.nii", "--image", "labels.nii")
    np.testing.assert_array_equal(read_nifti(tmp_path / "mask.nii")[0], labels)


def test_a_spline_moves_by_its_control_points_and_a_polygon_stays_one(tmp_path):
    corners = [[10, 0, 0], [0, 10, 0], [-10, 0, 0], [0, -10, 0]]
    points = [{"position": position} for position in corners]
    write_markup(tmp_path / "in.mrk.json", type="ClosedCurve", coordinateSystem="RAS", controlPoints=points)
    ma.transform_voi_file(tmp_path / "in.mrk.json", tmp_path / "out.mrk.json", zoom=(2, 1, 1), center="origin")
    moved = ma.load_voi(tmp_path / "out.mrk.json")
    assert (len(moved.curves[0]), moved.area) == (4, pytest.approx(610, rel=0.005))
    with pytest.warns(ma.MipaffineWarning, match="splines"):
        ma.save_voi(moved, tmp_path / "out.csv")
    ma.save_voi(ma.Voi([corners], "diamond"), tmp_path / "polygon.mrk.json")
    assert ma.load_voi(tmp_path / "polygon.mrk.json").area == pytest.approx(200)
    as_version_1 = (tmp_path / "polygon.mrk.json").read_text().replace('"curveType": "linear", ', "")
    (tmp_path / "old.mrk.json").write_text(as_version_1)
    assert ma.load_voi(tmp_path / "old.mrk.json").area == pytest.approx(200)


def test_fcsv_with_every_cell_quoted(tmp_path):
    lines = (HEADER + "1,1,2,3,0,0,0,1,1,1,0,AC,,,2,0").splitlines()
    (tmp_path / "in.fcsv").write_text("".join('"' + line.replace(",", '","') + '"\n' for line in lines))
    (curve,) = ma.load_voi(tmp_path / "in.fcsv").curves
    assert (curve.points.tolist(), list(curve.columns["label"])) == ([[-1, -2, 3]], ["AC"])


def test_fcsv_orientation_is_not_left_stale_in_silence(tmp_path):
    (tmp_path / "in.fcsv").write_text(HEADER + "1,1,2,3,0.5,0,1,0,1,1,0,AC,,\n")
    assert not run(tmp_path, "voi", "transform", "in.fcsv", "a.fcsv", "--translate", "1,0,0").stderr
    result = run(tmp_path, "voi", "transform", "in.fcsv", "b.fcsv", "--rotate", "9,0,0", "--center", "origin")
    assert mentions(result, "orientation is not rotated")
