import csv
import json
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import MIPAV, cases, nifti, oblique_affine, vertices

import mipaffine as ma

CASES = cases(MIPAV / "vois.json")
RAS = MIPAV / "images/ras.nii.gz"
AWKWARD = "=1+2 <a href=\"x\">&amp; 'é', b"
FCSV = "# Markups fiducial file version = 5.6\n# CoordinateSystem = {}\n"
FCSV += "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"
ROW = '1,1.5,-2,3,0,0,0,1,1,1,0,"tip, left",note,,2,0\n'


def markups(**fields):
    point = {"label": "tip", "position": [1.5, -2, 3], "locked": True}
    return json.dumps({"markups": [{"type": "Fiducial", "controlPoints": [point], **fields}]}, indent=1)


def numbers_in(path):
    text = re.sub(r"#.*|<\?.*|<VOI.*|(<Pt>[^,<]*,[^,<]*),9\.0", r"\1", path.read_text())
    return np.array(re.findall(r"-?\d[\d.]*(?:E-?\d+)?", text), float)


def written(tmp_path, name, content):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_mipavs_files(case):
    voi = ma.load_voi(MIPAV / case["file"], MIPAV / case["image"])
    assert ({curve.kind for curve in voi.curves}, voi.color) == ({case["kind"]}, (255, 64, 0))
    for curve, expected in zip(voi.curves, case["ras"], strict=True):
        np.testing.assert_allclose(curve, expected, atol=1e-3)


@pytest.mark.parametrize("case", [case for case in CASES if "-lps" not in case["file"]], ids=lambda case: case["file"])
def test_written_as_mipav_writes_it(tmp_path, case):
    theirs, image = MIPAV / case["file"], MIPAV / case["image"]
    ours = tmp_path / theirs.name
    ma.save_voi(ma.load_voi(re.sub(r"-\w+\.\w+$", "-lps.xml", str(theirs)), image), ours, image)
    np.testing.assert_allclose(numbers_in(ours), numbers_in(theirs), atol=1e-4)
    if theirs.suffix == ".xml":
        assert [e.tag for e in ElementTree.parse(ours).iter()] == [e.tag for e in ElementTree.parse(theirs).iter()]


def test_scanner_form_without_an_image_warns_and_slices_need_one():
    case = next(case for case in CASES if case["file"] == "voi/ras-contour-lps.xml")
    with pytest.warns(ma.MipaffineWarning, match="true LPS"):
        np.testing.assert_allclose(ma.load_voi(MIPAV / case["file"]).curves[0], case["ras"][0], atol=1e-3)
    with pytest.raises(ma.MissingImageError, match="image="):
        ma.load_voi(MIPAV / "voi/ras-contour-slices.xml")


@pytest.mark.parametrize(
    ("name", "content", "sign"),
    [
        *(("a.fcsv", FCSV.format(space) + ROW, 1) for space in ("0", "RAS", "ras")),
        *(("a.fcsv", FCSV.format(space) + ROW, -1) for space in ("1", "LPS")),
        ("a.mrk.json", markups(coordinateSystem="LPS"), -1),
        ("a.mrk.json", markups(coordinateSystem="RAS", coordinateUnits=["mm", "UCUM", "millimeter"]), 1),
        ("a.csv", "label,L,P,S\ntip,1.5,-2,3\n", -1),
        ("a.csv", "# space: LPS\nx,y,z\n1.5,-2,3\n", -1),
        ("a.tsv", "x\ty\tz\tSpace\n1.5\t-2\t3\tras\n", 1),
        ("a.csv", "X (RAS), Y (RAS), Z (RAS)\n1.5, -2, 3", 1),
        ("A.CSV", "Mesures;;\r\n\r\nR;A;S;\r\n1,5;\u22122;3;\r\n;;\r\n".encode("utf-16"), 1),
    ],
)
def test_declared_spaces(tmp_path, name, content, sign):
    assert vertices(ma.load_voi(written(tmp_path, name, content))).tolist() == [[1.5 * sign, -2 * sign, 3]]


def test_microns_and_voxels(tmp_path):
    small = written(tmp_path, "a.mrk.json", markups(coordinateSystem="RAS", coordinateUnits="um"))
    np.testing.assert_allclose(vertices(ma.load_voi(small)), [[0.0015, -0.002, 0.003]])
    image = nifti(np.zeros((4, 4, 4)), oblique_affine())
    voi = ma.load_voi(written(tmp_path, "a.csv", "i,j,k\n1,2,3\n"), image)
    np.testing.assert_allclose(vertices(voi)[0], (image.affine @ [1, 2, 3, 1])[:3])


def test_an_undeclared_space_is_asked_for(run):
    Path("a.csv").write_text("x,y,z\n1,2,3\n")
    assert "--points-space" in run("voi", "transform", "a.csv", "b.csv", status=1).stderr
    run("voi", "transform", "a.csv", "b.csv", "--points-space", "lps", "--translate", "10,0,0")
    assert Path("b.csv").read_text() == "# space: LPS\nx,y,z\n-9.0,2.0,3.0\n"
    assert "lps and in ras" in run("voi", "transform", "b.csv", "c.csv", "--points-space", "ras", status=1).stderr


def test_ants_tables_keep_their_layout(run):
    Path("a.csv").write_text("x,y,z,t,label,Comment\n1,2,3,0,007,-5\n")
    assert "LPS" in run("voi", "transform", "a.csv", "b.csv", "--translate", "10,0,1").stderr
    assert Path("b.csv").read_text() == "x,y,z,t,label,Comment\n-9.0,2.0,4.0,0,007,-5\n"


def test_slicer_files_keep_what_they_held(run):
    Path("a.fcsv").write_text(FCSV.format("0") + ROW)
    run("voi", "transform", "a.fcsv", "b.fcsv", "--translate", "1,0,0")
    assert Path("b.fcsv").read_text().splitlines()[1::2] == [
        "# CoordinateSystem = RAS",
        '1,2.5,-2.0,3.0,0,0,0,1,1,1,0,"tip, left",note,',
    ]
    Path("a.mrk.json").write_text(
        markups(coordinateSystem="LPS", name="N", display={"color": [0.1, 0.2, 1], "glyphScale": 2})
    )
    run("voi", "transform", "a.mrk.json", "b.mrk.json", "--translate", "1,0,0")
    (markup,) = json.loads(Path("b.mrk.json").read_text())["markups"]
    assert (markup["name"], markup["display"]) == ("N", {"color": [0.1, 0.2, 1], "glyphScale": 2})
    assert markup["controlPoints"][0].items() >= {"label": "tip", "position": [0.5, -2, 3], "locked": True}.items()


@pytest.mark.parametrize("name", ["a.mrk.json", "a.csv", "a.tsv"])
def test_every_kind_and_order_survives(tmp_path, name):
    rng = np.random.default_rng(0)
    counts = {"contour": 5, "polyline": 4, "line": 2, "protractor": 3, "point": 2}
    vois = [ma.Voi([ma.Curve(rng.normal(size=(n, 3)), kind) for _ in "ab"], kind) for kind, n in counts.items()]
    ma.save_voi(vois, tmp_path / name)
    for before, after in zip(vois, ma.load_vois(tmp_path / name), strict=True):
        assert (after.name, after.curves[0].kind) == (before.name, before.name)
        np.testing.assert_allclose(vertices(after), vertices(before), atol=1e-9)


@pytest.mark.parametrize("name", ["a.mrk.json", "a.csv", "a.fcsv", "a.xml"])
def test_names_stay_text(tmp_path, name):
    labels = {} if name == "a.xml" else {"label": [AWKWARD, "'=x"]}
    ma.save_voi(ma.Voi([ma.Curve(np.eye(3)[:2], "point", labels)], AWKWARD), tmp_path / name, RAS)
    voi = ma.load_voi(tmp_path / name, RAS)
    assert list(voi.curves[0].columns.get("label", [])) == labels.get("label", [])
    if name.endswith("csv"):
        assert not any(
            cell.startswith("=")
            for row in csv.reader((tmp_path / name).read_text("utf-8").splitlines())
            for cell in row
        )
    else:
        assert voi.name == AWKWARD


XML, LEGACY = ((MIPAV / "voi" / name).read_text() for name in ("ras-contour-slices.xml", "ras-contour-legacy.voi"))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.xml", XML[:500], r"line \d+: .*cut off"),
        ("a.xml", XML.replace("13.09,11.0", "NaN,11.0"), "line 11: .*not finite"),
        ("a.xml", XML.replace("13.09,11.0", "13.09"), "line 11: expected 2 or 3"),
        ("a.xml", XML.replace("type>0", "type>2"), "line 8: a line has 2 points, not 12"),
        ("a.xml", XML.replace("type>0", "type>9"), "line 5: curve type 9"),
        ("a.xml", '<!DOCTYPE VOI [<!ENTITY a "b">]><VOI>&a;</VOI>', "never expanded"),
        ("a.xml", "<a>" * 99, "nested"),
        ("a.xml", "<svg/>", "not a MIPAV VOI"),
        ("a.voi", LEGACY[:700], r"line \d+: "),
        ("a.voi", LEGACY.replace("12\t", "13\t", 1), "line 23: expected 2 numbers"),
        ("a.voi", LEGACY.replace("\n3\t", "\n2\t", 1), "more lines follow"),
        ("a.voi", LEGACY.replace("\n3\t", "\n3000000000000\t", 1), "cut off"),
        ("a.fcsv", FCSV.format("LAS") + ROW, "unknown coordinate system"),
        ("a.fcsv", FCSV.format("0") + ROW + ROW[:9], "line 5: .*cut off"),
        ("a.fcsv", FCSV.format("0") + ROW.replace("1.5", "inf"), "line 4: .*finite"),
        ("a.mrk.json", markups(coordinateSystem="LPS")[:90], r"line \d+: .*cut off"),
        ("a.mrk.json", markups(coordinateSystem="LPS").replace("1.5", "NaN"), "control point 1: .*finite"),
        ("a.mrk.json", markups(coordinateSystem="LPS", type="ROI"), "ROI is not supported"),
        ("a.mrk.json", markups(coordinateSystem="RSA"), "unknown coordinate system"),
        ("a.mrk.json", "[" * 100000, "nested"),
        ("a.csv", "1,2,3\n", "no header"),
        ("a.csv", "r,a,s\n1,2,3\n\n1,two,3\n", "line 4: 'two' is not a number"),
        ("a.csv", 'r,a,s\n"1,234",2,3\n', "decimals or thousands"),
        ("a.csv", "", "empty"),
    ],
    ids=lambda value: value[:12],
)
def test_bad_files_are_named_by_file_and_line(tmp_path, name, content, message):
    with pytest.raises(ma.FormatError, match=f"{name}.*{message}"):
        ma.load_vois(written(tmp_path, name, content), RAS)


def test_formats_that_cannot_hold_it(tmp_path):
    point = ma.Voi([ma.Curve([[0, 0, 0.3]], "point", {"label": ["tip"]})])
    with pytest.raises(ma.FormatError, match="one VOI, not 2"):
        ma.save_voi([point, point], tmp_path / "a.xml", RAS)
    with pytest.warns(ma.MipaffineWarning, match="label"), pytest.raises(ma.FormatError, match="between"):
        ma.save_voi(point, tmp_path / "a.voi", RAS)
    assert list(tmp_path.iterdir()) == []
