"""Files as people save them, and the limits on their size."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import IMAGES, vertices

import mipaffine as ma
from mipaffine.formats.transforms import WRITTEN

HEAD = IMAGES / "head.nii.gz"
SAVINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
}
AS_TYPED = {
    "upper case": lambda text: text.upper().encode(),
    "unicode minus": lambda text: re.sub(r"(?<![\w-])-(?=[0-9])", "\u2212", text).encode(),
}


@pytest.mark.parametrize("saving", SAVINGS | AS_TYPED)
@pytest.mark.parametrize("format", WRITTEN)
def test_matrices(tmp_path, format, saving):
    push = ma.TransMatrix.from_params((1.5, -2.25, 3), (10, -20, 30), zoom=(1, 1.2, 0.9))
    ma.save_transform(push, tmp_path / "clean", format, HEAD, HEAD)
    (path := tmp_path / "Sujet é 1.TXT").write_bytes((SAVINGS | AS_TYPED)[saving]((tmp_path / "clean").read_text()))
    np.testing.assert_allclose(ma.load_transform(path, format, HEAD, HEAD), push, atol=1e-9)


@pytest.mark.parametrize("saving", SAVINGS | AS_TYPED)
@pytest.mark.parametrize("ending", [".xml", ".voi", ".fcsv", ".mrk.json", ".csv", ".tsv"])
def test_vois(tmp_path, ending, saving):
    points = [[-1.5, 2.25, 3], [8, -10.5, 3]]
    ma.save_voi(ma.Voi([ma.Curve(points, "point")], "crête"), tmp_path / f"clean{ending}", HEAD)
    text = (tmp_path / f"clean{ending}").read_text("utf-8")
    (path := tmp_path / f"Sujet é 1{ending.upper()}").write_bytes((SAVINGS | AS_TYPED)[saving](text))
    np.testing.assert_allclose(vertices(ma.load_voi(path, HEAD)), points, atol=1e-9)


@pytest.mark.parametrize("format", "mipav fsl itk elastix afni lta mni mrtrix proj".split())
def test_a_title_above_a_matrix(tmp_path, format):
    push, path = ma.TransMatrix.from_params((1.5, -2.25, 3), (10, -20, 30)), tmp_path / "a.txt"
    ma.save_transform(push, path, format, HEAD, HEAD)
    path.write_text("Subject 1, second visit\n" + path.read_text())
    np.testing.assert_allclose(ma.load_transform(path, format, HEAD, HEAD), push, atol=1e-9)


def label_in(tmp_path, data):
    (tmp_path / "a.csv").write_bytes(b"r,a,s,label\n1,2,3," + data + b"\n")
    return ma.load_voi(tmp_path / "a.csv").curves[0].columns["label"][0]


def test_code_pages(tmp_path):
    assert label_in(tmp_path, "Größe à côté".encode("cp1252")) == "Größe à côté"
    assert label_in(tmp_path, "Größe ".encode() + b"\xe9") == "Größe é"
    with pytest.warns(ma.MipaffineWarning, match="Save it as UTF-8"):
        label_in(tmp_path, "Переносица".encode("cp1251"))


def test_xml_in_its_declared_encoding(tmp_path):
    ma.save_voi(ma.Voi([ma.Curve([[1, 2, 3]], "point")], "Переносица"), tmp_path / "a.xml", HEAD)
    text = (tmp_path / "a.xml").read_text("utf-8").replace("UTF-8", "windows-1251")
    (tmp_path / "a.xml").write_bytes(text.encode("cp1251"))
    assert ma.load_voi(tmp_path / "a.xml", HEAD).name == "Переносица"


@pytest.mark.parametrize(
    ("name", "start", "repeated", "count", "message"),
    [
        ("a.mtx", "4\n4\n", "1\n", 10**6, "200,000 lines"),
        ("a.1D", "1 0 0 0\n", "1 ", 10**6, "a.1D"),
        ("a.xml", "<VOI>", "<a/>", 10**7, "tags or brackets"),
        ("a.xml", "<VOI>", "<a>", 10**5, "nested"),
        ("a.mrk.json", '{"markups":', "[", 10**6, "nested"),
        ("a.csv", "r,a,s", ",n", 5000, "1000 columns"),
        ("a.csv", "r,a,s", "\n", 10**7 + 1, "lines"),
    ],
)
def test_counts_past_a_limit_are_refused(run, name, start, repeated, count, message):
    Path(name).write_text(start + repeated * count)
    assert message in run("info", name, status=1).stderr


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
@pytest.mark.parametrize(("command", "name"), [("info", "a.tfm"), ("info", "a.csv"), ("batch", "a.csv")])
def test_a_huge_file_is_refused_unread(tmp_path, command, name):
    with (tmp_path / name).open("wb") as file:
        file.truncate(2**33)
    script = "import resource as r, mipaffine.cli.main as m; r.setrlimit(r.RLIMIT_AS, (2**29,) * 2); m.main()"
    result = subprocess.run([sys.executable, "-c", script, command, tmp_path / name], capture_output=True, text=True)
    assert result.returncode == 1
    assert f"{name}: larger than the limit" in result.stderr


def test_a_flat_transform_is_named_by_its_file(run):
    Path("flat.proj").write_text("+proj=affine +s11=0")
    assert "flat.proj: the matrix is singular" in run("resample", HEAD, "a.nii", "-t", "flat.proj", status=1).stderr


@pytest.mark.parametrize("first", ["n/a 0 0 1 0 0", "O.1 0 0 1 0 0", "n/a n/a n/a n/a n/a n/a", "NA NA NA 1 0 0"])
def test_a_first_row_with_a_bad_cell_is_no_title(tmp_path, first):
    """Each later volume would get the next one's matrix."""
    path = tmp_path / "rp.txt"
    rows = "0 0 0 0 0 0\n2 0 0 0 0 0\n"
    path.write_text(f"Motion of run 1\nx y z pitch roll yaw\n{rows}")
    assert len(ma.load_transforms(path, "spm")) == 2
    path.write_text(f"{first}\n{rows}")
    with pytest.raises(ma.FormatError, match="line 1"):
        ma.load_transforms(path, "spm")
