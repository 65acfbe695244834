"""One clear message, the right exit status, and nothing lost."""

import gzip
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import pytest
import SimpleITK as sitk
from helpers import IMAGES, MIPAV, nifti, noise, saved

import mipaffine as ma

HEAD = IMAGES / "head.nii.gz"


def command(*arguments, **options):
    return subprocess.run(
        [sys.executable, "-m", "mipaffine", *map(str, arguments)], capture_output=True, text=True, **options
    )


def with_header(**fields):
    data = gzip.decompress(HEAD.read_bytes())
    header = nib.Nifti1Header(data[:348])
    for name, value in fields.items():
        header[name] = value
    return header.binaryblock + data[348:]


def with_flipped_checksum():
    data = bytearray(HEAD.read_bytes())
    data[-6] ^= 1
    return data


HUGE = [3, 30000, 30000, 30000, 1, 1, 1, 1]


@pytest.fixture
def refused(run, tmp_path):
    """Run `resample` over an existing output, which must survive with nothing left beside it."""

    def refused(source, *flags, status=1):
        Path("out.nii").write_text("precious")
        before = set(tmp_path.iterdir())
        result = run("resample", source, "out.nii", "--force", *flags, status=status)
        assert (Path("out.nii").read_text(), set(tmp_path.iterdir()), result.stdout) == ("precious", before, "")
        return result.stderr

    return refused


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.nii", lambda: b"", "empty"),
        ("a.nii", lambda: b"words " * 200, "not an image"),
        ("a.nii.gz", lambda: b"words " * 200, "not an image"),
        ("a.txt", lambda: b"words", "not an image"),
        ("a.mgz", lambda: b"words " * 200, "damaged"),
        ("a.nrrd", lambda: b"words " * 200, "damaged"),
        ("a.nii", lambda: with_header()[:200], "cut off"),
        ("a.nii", lambda: with_header()[:-1], "header claims"),
        ("a.nii.gz", lambda: HEAD.read_bytes()[:50000], "cut off"),
        ("a.nii.gz", lambda: gzip.compress(with_header()[:-9], 1), "voxels end"),
        ("a.nii.gz", with_flipped_checksum, "damaged"),
        ("a.nii", lambda: with_header(dim=HUGE), "header claims"),
        ("a.nii.gz", lambda: gzip.compress(with_header(dim=HUGE), 1), "header claims"),
        ("a.nii", lambda: with_header(dim=[3, 4, 0, 4, 1, 1, 1, 1]), "no voxels"),
        ("a.nii", lambda: with_header(datatype=999), "damaged"),
        ("a.nii", lambda: with_header(srow_x=0), "singular"),
        ("a.nii", lambda: with_header(srow_x=float("nan")), "not finite"),
    ],
)
def test_bad_images(refused, run, name, content, message):
    Path(name).write_bytes(content())
    stderr = refused(name)
    assert stderr.startswith(f"Error: {name}: ")
    assert message in stderr
    assert stderr.count("\n") == 1
    run("info", name, status=1)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("name", ["a.nrrd", "a.mha"])
def test_cut_off_itk_files(refused, capfd, name, compressed):
    sitk.WriteImage(sitk.ReadImage(str(HEAD)), name, compressed)
    os.truncate(name, Path(name).stat().st_size // 2)
    capfd.readouterr()
    assert f"{name}: the image is damaged" in refused(name)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--zoom 1,0,1", 1, "singular"),
        ("--translate 1,nan,0", 1, "finite"),
        ("--translate 1,2,3,4", 2, "3 or 2 numbers"),
        ("--rotate 1,2", 2, "3 or 1 numbers"),
        ("--translate 1,2 --rotate 1,2,3", 1, "1 number in 2D"),
        ("--spacing 1,2", 1, "3 numbers"),
        ("--spacing -1", 1, "positive"),
        ("--shape 4,4.5,4", 1, "whole"),
        ("--spacing 1e-12", 1, "too large"),
        ("--spacing 1e-320", 1, "too large"),
        ("--shape 90000,90000,90000", 1, "GB"),
        ("--fit --shape 4,4,4", 1, "Keep one"),
        ("--header-only --spacing 2", 1, "Keep one"),
        ("--interp best", 2, "lagrange3"),
        ("--fill much", 1, "min or nan"),
        ("--fill -1 --dtype uint8", 1, "does not fit"),
        ("--dtype text", 1, "float32"),
        ("--dtype complex64", 1, "cannot be stored"),
        ("--threads 0", 2, "threads"),
        ("-t nowhere.mtx", 1, "nowhere.mtx: no such file"),
        ("-t flirty:a.mat", 1, "unknown transform format"),
        ("--like nowhere.nii", 1, "nowhere.nii: no such file"),
    ],
)
def test_bad_flags(refused, flags, status, message):
    assert message in refused(HEAD, *flags.split(), status=status)


def test_bare_matrix_is_never_guessed(refused):
    Path("m.txt").write_text("1 0 0 5\n0 1 0 0\n0 0 1 0\n0 0 0 1\n")
    assert "fsl:m.txt" in refused(HEAD, "-t", "m.txt")


def test_outputs_are_replaced_only_by_force(run):
    for existing, output in (("a.nii", "a.nii"), ("b.img", "b.hdr")):
        Path(existing).write_text("precious")
        Path(existing).chmod(0o640)
        assert "--force" in run("resample", HEAD, output, status=1).stderr
        assert Path(existing).read_text() == "precious"
        run("resample", HEAD, output, "--force")
        assert nib.load(output).shape == nib.load(HEAD).shape
        if os.name == "posix":
            assert Path(existing).stat().st_mode & 0o777 == 0o640


def test_an_image_can_replace_itself(run):
    data = noise((5, 4, 3))
    saved(nifti(data), "a.nii")
    run("resample", "a.nii", "a.nii", "--zoom", "-1,1,1", "--force")
    assert (nib.load("a.nii").get_fdata() == data[::-1]).all()


@pytest.mark.parametrize(
    ("output", "message"), [("no/a.nii", "does not exist"), ("a.bmp", ".nii.gz"), ("d.nii", "folder")]
)
def test_bad_output_paths(run, output, message):
    Path("d.nii").mkdir()
    assert message in run("resample", HEAD, output, "--force", status=1).stderr


def test_too_little_disk_is_seen_up_front(refused, monkeypatch):
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=1000))
    assert "disk" in refused(HEAD)


@pytest.mark.parametrize("name", ["out.nii", "out.nii.gz", "out.nrrd", "out.mha"])
def test_a_write_that_fails_halfway(tmp_path, name):
    resource = pytest.importorskip("resource")
    (tmp_path / name).write_text("precious")
    result = command(
        "resample",
        HEAD,
        tmp_path / name,
        "--force",
        timeout=60,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)),
    )
    assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
    assert "cannot write" in result.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


@pytest.mark.parametrize(
    ("builtin", "call"),
    [
        (FileNotFoundError, lambda: ma.resample("nowhere.nii")),
        (FileExistsError, lambda: ma.resample_file(HEAD, HEAD)),
        (MemoryError, lambda: ma.resample(HEAD, shape=(10**5,) * 3)),
        (MemoryError, lambda: ma.resample(IMAGES / "series.nii.gz", shape=(10**5,) * 3)),
        (ValueError, lambda: ma.resample(42)),
        (ValueError, lambda: ma.resample(HEAD, interp="best")),
        (ValueError, lambda: ma.resample(HEAD, threads=1.5)),
    ],
)
def test_errors_are_ours_and_builtin(builtin, call):
    with pytest.raises(builtin) as caught:
        call()
    assert isinstance(caught.value, ma.MipaffineError)


def test_misspelt_keyword():
    with pytest.raises(TypeError, match="'order'"):
        ma.resample(HEAD, order=3)


def test_info(run):
    facts = json.loads(run("info", IMAGES / "series.nii.gz", "--json").stdout)
    assert (facts["shape"], facts["spacing_mm"], facts["orientation"]) == ([40, 52, 34, 5], [4, 4, 5], "RAS")
    assert facts["tr_seconds"] == pytest.approx(2.2)
    assert "LAS" in run("info", IMAGES / "head_oblique.nii.gz").stdout
    assert "lagrange3" in run("info", MIPAV / "mtx/file-params.mtx").stdout
