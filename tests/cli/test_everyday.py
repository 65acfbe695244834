"""Slips and mishaps of daily use."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pytest
import shapely
import SimpleITK as sitk
from helpers import IMAGES, nifti, noise, saved

import mipaffine as ma
from mipaffine.formats.transforms import folders

COMMAND = [sys.executable, "-m", "mipaffine"]


@pytest.mark.parametrize("command", ["convert ants.mat --to ras", "rigid -o ants.mat --to ras", "motion -o ants.mat"])
def test_no_file_is_replaced_without_a_transform(run, command):
    ma.save_transform(ma.TransMatrix.from_params(translate=(5, 0, 0)), "ants.mat", "itk")
    before = Path("ants.mat").read_bytes()
    for flags in ([], ["--force"]):
        said = run("matrix", *command.split(), *flags, status=1).stderr
        assert ("give it with -t" in said, "--force" in said) == (True, False)
    assert Path("ants.mat").read_bytes() == before
    run("matrix", "convert", "identity.txt", "--to", "ras")
    np.testing.assert_array_equal(np.loadtxt("identity.txt"), np.eye(4))


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize(("name", "status"), [("SIGINT", -2), ("SIGHUP", 128 + 1)])
def test_a_signal_cleans_up_and_ctrl_c_kills(tmp_path, name, status):
    """A shell's loop stops only for a child that died of SIGINT."""
    number = signal.Signals[name]
    command = [*COMMAND, "resample", IMAGES / "series.nii.gz", tmp_path / "out.nii.gz", "--tr", "0.0005"]
    with subprocess.Popen(command, preexec_fn=lambda: signal.signal(number, signal.SIG_DFL)) as process:
        while process.poll() is None and not any(tmp_path.glob(".mipaffine-*/*")):
            time.sleep(0.01)
        process.send_signal(number)
    assert (process.returncode, list(tmp_path.iterdir())) == (status, [])


@pytest.mark.parametrize(
    ("columns", "cells", "outcome"),
    [("rotate\tspacing", "7,5\t1,5", (1.5, 1.5)), ("spacing", "1,5", None), ("rotate\ttranslate", "7,5\t1,5", None)],
)
def test_decimal_commas_in_a_tsv_manifest(tmp_path, columns, cells, outcome):
    saved(nifti(noise((30, 30))), tmp_path / "in.nii")
    (tmp_path / "rows.tsv").write_text(f"input\toutput\t{columns}\nin.nii\tout.nii\t{cells}\n")
    (row,) = ma.batch(tmp_path / "rows.tsv")
    assert nib.load(row.output).header.get_zooms() == outcome if outcome else "one number or two" in row.error


@pytest.mark.parametrize(("name", "page"), [("拔蛊", "gbk"), ("肝", "gbk"), ("간", "cp949"), ("L1脊椎", "gbk")])
def test_two_byte_code_pages_are_noticed(tmp_path, name, page):
    (tmp_path / "points.csv").write_bytes(f"label,r,a,s\n{name},1,2,3\n".encode(page))
    with pytest.warns(ma.MipaffineWarning, match="garbled"):
        ma.load_voi(tmp_path / "points.csv")


@pytest.mark.parametrize("name", ["Coração", "Größe", "pää", "CORAÇÃO", "“é”", "5 µm", "créé"])
def test_western_words_are_not_doubted(tmp_path, name):
    (tmp_path / "points.csv").write_bytes(f"label,r,a,s\n{name},1,2,3\n".encode("cp1252"))
    assert ma.load_voi(tmp_path / "points.csv").curves[0].columns["label"][0] == name


def test_a_folder_of_matrices_is_listed_in_linear_work(tmp_path, monkeypatch):
    for index in range(300):
        (tmp_path / f"MAT_{index:04}").touch()
    compared = []
    monkeypatch.setattr(folders, "min", lambda *values: compared.append(values) or min(*values), raising=False)
    assert (len(folders.members(tmp_path)), len(compared)) == (300, 1)


def test_area_takes_little_more_than_linear_work(monkeypatch):
    handled, merge = [], shapely.symmetric_difference
    monkeypatch.setattr(
        shapely,
        "symmetric_difference",
        lambda *pair, **_: handled.extend(shapely.get_num_geometries(pair)) or merge(*pair),
    )
    square = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    assert ma.Voi([square + np.array([2 * n, 0, 0]) for n in range(256)]).area == pytest.approx(256)
    assert sum(handled) == 256 * 8


def test_files_are_called_what_they_are(run):
    assert (
        "this is an image"
        in run("resample", IMAGES / "head.nii.gz", "a.nii", "--voi", IMAGES / "head.nii.gz", status=1).stderr
    )
    for name in ("slice.bmp", "slice.jpg"):
        sitk.WriteImage(sitk.Image([8, 8], sitk.sitkUInt8), name)
        for command in (["info", name], ["resample", name, "a.nii"]):
            assert "not an image in a supported format" in run(*command, status=1).stderr
    sitk.WriteImage(sitk.Image([16, 16, 16], sitk.sitkInt16), "ct.mha")
    Path("ct.mha").write_bytes(Path("ct.mha").read_bytes()[:4000])
    assert "Reason" not in run("resample", "ct.mha", "a.nii", status=1).stderr


def test_python_errors_name_keywords_and_the_command_s_name_flags(run):
    identity = ma.TransMatrix.identity()
    ma.save_transform(identity, "a --force.tfm")
    for call, words in (
        (lambda: ma.compare_transforms(identity, identity), "image= or mask="),
        (lambda: ma.save_transform(identity, "a --force.tfm"), r"^a --force\.tfm: .* use force=True"),
        (lambda: ma.save_transform(identity, "a.txt"), "with format="),
        (lambda: ma.save_transform(identity, "a.txt", "fsl"), "with moving=. Give it with reference="),
    ):
        with pytest.raises(ma.MipaffineError, match=words):
            call()
    assert "with --to" in run("matrix", "convert", "a.txt", "--translate", "1,2,3", status=1).stderr


def test_a_voi_prints_briefly():
    voi = ma.Voi([noise((5000, 3)), ma.Curve([[0, 0, 0]], "point")], "liver")
    assert repr([voi, *voi.curves[:1]]) == "[<Voi 'liver': 1 contour, 5001 points>, <Curve: contour, 5000 points>]"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_behind_stdout_gets_one_message():
    with Path("/dev/full").open("w") as full:
        result = subprocess.run([*COMMAND, "matrix", "show"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)


def test_an_image_does_not_stay_without_its_voi(run, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    Path("p.csv").write_text("r,a,s\n0,10,5\n")
    monkeypatch.setattr(Path, "write_bytes", full)
    assert "out_p.csv" in run("resample", IMAGES / "head.nii.gz", "out.nii", "--voi", "p.csv", status=1).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["p.csv"]


def test_a_dry_run_sees_a_read_only_folder(tmp_path, monkeypatch):
    (tmp_path / "jobs.csv").write_text(f"input,output\n{IMAGES / 'head.nii.gz'},new/a.nii\n")
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path) != tmp_path)
    assert "read-only" in ma.batch(tmp_path / "jobs.csv", dry_run=True)[0].error


def test_a_header_past_the_limit_is_told_of_it(tmp_path):
    (tmp_path / "p.csv").write_text("# note\n" * 120 + "r,a,s\n1,2,3\n")
    with pytest.raises(ma.FormatError, match="first 99 lines"):
        ma.load_voi(tmp_path / "p.csv")


def test_any_name_can_be_drawn(tmp_path):
    point = ma.Curve([[0, 0, 0]], "point")
    ma.view(IMAGES / "slice.nii.gz", voi=ma.Voi([point], "a\x1b[0m")).savefig(tmp_path / "a.svg")
    assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")
    with pytest.warns(ma.MipaffineWarning, match="no installed font"):
        ma.view(IMAGES / "slice.nii.gz", voi=ma.Voi([point], "\U00030000"))
