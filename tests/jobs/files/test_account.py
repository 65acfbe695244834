"""No job writes over what it reads, or over what is not its own; and no row over another's."""

import errno
import locale
import os
import shutil
import stat
import unicodedata
from pathlib import Path

import dicom_inputs
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import nifti, noise, saved, voxels

import mipaffine as ma
from mipaffine.formats import file_identity, itk_calls

RAMP = np.arange(120, dtype="<i2").reshape(4, 5, 6, order="F")
HEADERS = {
    ".mhd": "NDims = 3\nTransformMatrix = 1 0 0 0 1 0 0 0 1\nDimSize = 4 5 6\nElementType = MET_SHORT\n"
    "ElementDataFile = {}\n",
    ".nhdr": "NRRD0005\ntype: short\ndimension: 3\nsizes: 4 5 6\nendian: little\nencoding: raw\nspace: LPS\n"
    "space directions: (1,0,0) (0,1,0) (0,0,1)\nspace origin: (0,0,0)\ndata file: {}\n",
    ".mih": "mrtrix image\ndim: 4,5,6\nvox: 1,1,1\nlayout: +0,+1,+2\ndatatype: Int16LE\ntransform: 1,0,0,0\n"
    "transform: 0,1,0,0\ntransform: 0,0,1,0\nfile: {} 0\nEND\n",
}


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def refused(run, command):
    before = everything()
    said = run(*command.split(), status=1).stderr
    assert everything() == before
    return said


def detached(header, data):
    Path(data).write_bytes(RAMP.tobytes(order="F"))
    Path(header).write_text(HEADERS[Path(header).suffix].format(data))


def diffusion(stem="dwi"):
    saved(nifti(noise((6, 6, 6, 3)), np.diag([-2.0, 2, 2, 1])), f"{stem}.nii")
    np.savetxt(f"{stem}.bvec", np.eye(3))
    np.savetxt(f"{stem}.bval", [[1000] * 3])


def field(name):
    image = nifti(np.ones((4, 5, 6, 1, 3), "f4"))
    image.header.set_intent("vector")
    saved(image, name)


def series(folder="ct"):
    dicom_inputs.save(dicom_inputs.series(RAMP, dicom_inputs.placed((1, 1, 1), (0, 0, 0))), Path(folder))


def rows(text, **keywords):
    Path("jobs.csv").write_text(text)
    return ma.batch("jobs.csv", **keywords)


@pytest.fixture(autouse=True)
def _image(run):
    saved(nifti(RAMP), "in.nii")


@pytest.mark.parametrize("ending", HEADERS)
@pytest.mark.parametrize("stem", ["scan", "other"])
def test_an_inputs_voxels_are_never_replaced(run, ending, stem):
    detached(stem + ending, "scan.raw")
    for flags in ("", "--force"):
        said = refused(run, f"resample {stem}{ending} scan.xml --rotate 0,0,20 {flags}")
        assert ("scan.raw" in said, "--force" in said) == (True, False)


def test_the_voxels_that_a_mipav_header_names_are_never_replaced(run):
    run("resample", "in.nii", "scan.xml")
    header = Path("scan.xml").rename("renamed.xml")
    header.write_text(header.read_text().replace("<image ", '<image filename="scan.raw" '))
    assert "scan.raw: it is read" in refused(run, "resample renamed.xml scan.xml --force")


@pytest.mark.parametrize("command", ["resample in.nii scan.xml", "voi mask roi.csv scan.xml --image in.nii"])
def test_nor_are_a_bystanders(run, command):
    detached("scan.mhd", "scan.raw")
    Path("roi.csv").write_text("r,a,s\n1,2,3\n")
    assert "voxels of scan.mhd" in refused(run, f"{command} --force")


@pytest.mark.parametrize(
    ("arguments", "flag"),
    [
        ("other.nii --crop other.nii", "--crop"),
        ("pair.img --crop pair.hdr", "--crop"),
        ("hard.nii --crop other.nii", "--crop"),
        ("other.nii --between in.nii other.nii", "--between"),
        ("1Warp.nii.gz -t inv:itk:1Warp.nii.gz", "-t"),
        ("1Warp.nii.gz -t ants:./", "-t"),
        ("a.nii --voi roi.csv --voi a_roi.csv", "--voi"),
        ("a.png --preview a.png", "preview"),
        ("a.nii --like flat.png --preview flat.png", "--like"),
    ],
)
def test_what_an_option_reads_is_never_replaced(run, arguments, flag):
    for name in ("other.nii", "pair.hdr"):
        saved(nifti(RAMP), name)
    os.link("other.nii", "hard.nii")
    field("1Warp.nii.gz")
    ma.save_transform(ma.TransMatrix.identity(), "0GenericAffine.mat", "itk")
    sitk.WriteImage(sitk.Image([4, 4], sitk.sitkUInt8), "flat.png")
    for name in ("roi.csv", "a_roi.csv"):
        Path(name).write_text("r,a,s\n1,2,3\n")
    assert flag in refused(run, f"resample in.nii {arguments} --force")


@pytest.mark.parametrize("name", ["a.nii.gz", "a.hdr", "a.xml", "a.nrrd", "a.ome.zarr"])
def test_a_file_is_resampled_onto_its_own_name(run, name):
    run("resample", "in.nii", name)
    run("resample", name, f"./{name}", "--translate", "1,0,0", "--like", name, "--force")
    run("resample", name, "back.nii", "--like", "in.nii")
    np.testing.assert_array_equal(voxels(Path("back.nii"))[1:], RAMP[:-1])


@pytest.mark.parametrize("name", ["a.nii", "a.xml"])
def test_an_output_may_be_its_own_reference(run, name):
    run("resample", "in.nii", name)
    run("resample", "in.nii", name, "--translate", "1,0,0", "--like", name, "--force")
    np.testing.assert_array_equal(voxels(ma.resample(name, like="in.nii"))[1:], RAMP[:-1])


def test_a_series_onto_its_own_name_keeps_no_old_table(run):
    diffusion()
    Path("dwi.bvec").rename("dwi.bvecs")
    run("resample", "dwi.nii", "dwi.nii", "--rotate", "0,0,90", "--force")
    assert not Path("dwi.bvecs").exists()
    np.testing.assert_allclose(np.loadtxt("dwi.bvec"), [[0, 1, 0], [-1, 0, 0], [0, 0, 1]], atol=1e-6)


def test_force_does_not_replace_the_table_of_a_namesake(run):
    diffusion()
    diffusion("a")
    assert "table of a.nii" in run("resample", "dwi.nii", "a.nii.gz", "--rotate", "0,0,9", "--force").stderr
    np.testing.assert_array_equal(np.loadtxt("a.bvec"), np.eye(3))


def test_a_series_that_is_read_through_its_parent_is_never_replaced(run):
    series()
    Path("study").mkdir()
    run("resample", "ct", "study/moved", "--to", "dicom")
    assert "part of the input" in refused(run, "resample study study/moved --to dicom --force")
    assert "--like" in refused(run, "resample ct study/moved --to dicom --like study --force")
    for _ in range(2):
        run("resample", "ct", "ct/moved", "--to", "dicom", "--force")


@pytest.mark.parametrize("source", ["in.nii", "a.ome.zarr"])
def test_force_replaces_only_the_image_of_a_store(run, source):
    run("resample", "in.nii", "a.ome.zarr")
    Path("a.ome.zarr/labels").mkdir()
    run("resample", "in.nii", "a.ome.zarr/labels/cells.zarr")
    Path("a.ome.zarr/notes.txt").write_text("mine")
    others = {path: data for path, data in everything().items() if {"labels", "notes.txt"} & {*path.parts}}
    assert "labels stay" in run("resample", source, "a.ome.zarr", "--shape", "2,2,2", "--force").stderr
    assert others.items() <= everything().items()
    run("resample", "a.ome.zarr", "back.nii")
    assert voxels(Path("back.nii")).shape == (2, 2, 2)
    assert "part of the input" in refused(run, "resample a.ome.zarr/scale0/image a.ome.zarr --force")


@pytest.mark.skipif(os.name != "posix", reason="modes and links")
@pytest.mark.parametrize("output", ["out --to dicom", "out.zarr"])
def test_a_folder_keeps_its_mode_and_its_link(run, output):
    series()
    real = Path("other_disk")
    real.mkdir(mode=0o700)
    litter = [real / name for name in (".DS_Store", "._a", "desktop.ini", "Thumbs.db")]
    for path in litter:
        path.touch()
    link = Path(output.split()[0])
    link.symlink_to(real)
    inode = real.stat().st_ino
    for flags, depth in (([], 6), (["--force"], 3)):
        run("resample", "ct", *output.split(), "--shape", f"4,5,{depth}", *flags)
        assert (link.is_symlink(), real.stat().st_ino, stat.S_IMODE(real.stat().st_mode)) == (True, inode, 0o700)
        run("resample", link, "back.nii", "--force")
        assert voxels(Path("back.nii")).shape == (4, 5, depth)
        assert all(path.exists() for path in litter)
        for path in litter:
            path.unlink()
        litter = []


def test_a_series_into_the_working_folder(run, monkeypatch):
    series()
    Path("out").mkdir()
    Path("p.csv").write_text("r,a,s\n1,2,3\n")
    monkeypatch.chdir("out")
    run("resample", "../ct", ".", "--to", "dicom", "--voi", "../p.csv")
    assert len(list(Path().iterdir())) == 6
    assert Path("../out_p.csv").exists()


@pytest.mark.parametrize(
    ("text", "statuses"),
    [
        ("input,output,rotate\ndwi.nii,a.nii,0 0 20\ndwi.nii,a.nii.gz,0 0 70", "failed failed"),
        ("input,output\ndwi.nrrd,new/a.nii\ndwi.nrrd,new/a.mgz", "failed failed"),
        ("input,output\nin.nii,a.nii\nin.nii,a.nii.gz", "ready ready"),
        ("input,output,transform\nin.nii,warp.nii,\nin.nii,a.nii,inv:warp.nii", "failed ready"),
        ("input,output,between\nin.nii,warp.nii,\nin.nii,a.nii,in.nii|warp.nii", "failed"),
        ("input,output,bvec\ndwi.nii,b.nii,\ndwi.nii,a.nii,b.bvec", "failed ready"),
        ("input,output\nin.nii,data.xml\nscan.mhd,a.nii", "failed ready"),
        ("input,output,preview\nin.nii,a.nii,new/p.png\nin.nii,b.nii,new/p.png", "failed failed"),
        ("input,output\nin.nii,a.zarr\nin.nii,a.zarr/labels/b.zarr", "ready failed"),
        ("input,output,to\nct,study/moved,dicom\nstudy,a.nii,", "failed ready"),
    ],
)
def test_rows_are_checked_against_each_other(run, text, statuses):
    diffusion()
    run("resample", "dwi.nii", "dwi.nrrd")
    for ending in ("bvec", "bval"):
        shutil.copy(f"dwi.{ending}", f"b.{ending}")
    field("warp.nii")
    detached("scan.mhd", "data.raw")
    series()
    Path("study").mkdir()
    run("resample", "ct", "study/moved", "--to", "dicom")
    results = rows(text, force=True, dry_run=True)
    assert " ".join(result.status for result in results).startswith(statuses), results
    assert all("line" in result.error for result in results[: len(statuses.split())] if result.error)


def test_an_edited_row_does_not_keep_its_old_table():
    diffusion()
    rows("input,output,rotate\ndwi.nii,a.nii,0 0 20\n")
    Path("a.nii").unlink()
    edited = "input,output,rotate\ndwi.nii,a.nii,0 0 90\n"
    assert "a.bvec exists" in rows(edited)[0].error
    assert rows(edited, force=True)[0].status == "done"
    np.testing.assert_allclose(np.loadtxt("a.bvec"), [[0, 1, 0], [-1, 0, 0], [0, 0, 1]], atol=1e-6)


SPELLINGS = [("P1a.nii", "P1A.nii"), ("New/a.nii", "new/a.nii"), ("é.nii", unicodedata.normalize("NFD", "é.nii"))]


@pytest.mark.parametrize("names", SPELLINGS)
def test_spellings_count_as_this_disk_counts_them(names):
    text = "input,output\n" + "".join(f"in.nii,{name}\n" for name in names)
    Path("jobs.csv").write_text(text, "utf-8")
    results = ma.batch("jobs.csv", dry_run=True)
    assert {path.name for path in Path().iterdir()} == {"in.nii", "jobs.csv"}
    first, second = (Path(Path(name).parts[0]) for name in names)
    first.touch()
    assert {result.status for result in results} == {"failed" if second.exists() else "ready"}


@pytest.mark.parametrize("names", SPELLINGS)
def test_spellings_on_a_disk_that_ignores_them(monkeypatch, names):
    def plain(path):
        return unicodedata.normalize("NFC", path.name).lower()

    class OnAMac(type(Path())):
        def exists(self):
            return plain(self) in map(plain, self.parent.iterdir())

    monkeypatch.setattr(file_identity, "Path", OnAMac)
    Path("jobs.csv").write_text("input,output\n" + "".join(f"in.nii,{name}\n" for name in names), "utf-8")
    assert all("duplicate output" in result.error for result in ma.batch("jobs.csv", force=True))


@pytest.mark.parametrize("output", ["a.nii", "a.ome.zarr"])
def test_a_disk_without_hard_links_or_fallocate(run, monkeypatch, output):
    def unsupported(*_, **__):
        raise OSError(errno.EBADF, "not on this disk")

    monkeypatch.setattr(os, "link", unsupported)
    monkeypatch.setattr(os, "posix_fallocate", unsupported, raising=False)
    values = noise((128, 128, 64), "i2")
    saved(nifti(values), "large.nii")
    run("resample", "large.nii", output, "--translate", "1,0,0", "--memory", "2MB")
    run("resample", output, "back.nii")
    np.testing.assert_array_equal(voxels(Path("back.nii"))[1:], values[:-1])


def test_itk_gets_utf8_paths_on_windows_and_the_host_its_locale_back(run, monkeypatch):
    locales = ["German_Germany.1252"]
    write = sitk.WriteImage
    during = []

    def setlocale(_, name=None):
        locales.append(name or locales[-1])
        return locales[-1]

    monkeypatch.setattr(itk_calls, "_HAS_CODE_PAGES", True)
    monkeypatch.setattr(locale, "setlocale", setlocale)
    monkeypatch.setattr(sitk, "WriteImage", lambda *arguments: (during.append(locales[-1]), write(*arguments)))
    run("resample", "in.nii", "a.mha")
    assert (during, locales[-1]) == ([".UTF8"], locales[0])
