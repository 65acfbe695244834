"""What 0.1 and 0.2 wrote in MIPAV's frame, on every kind of image whose rule has changed since."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import MIPAV, ROOT, assert_same_push, nifti, noise, vertices, voxels
from mipav_inputs import CONTOUR, LINE, SHAPE, VOXEL_PUSH, WRITTEN_BY, sample
from nibabel.affines import apply_affine

import mipaffine as ma

STORED = {"0.1": ROOT / "tests" / "data" / "format_1", "0.2": ROOT / "tests" / "data" / "format_2"}
CASES = [(release, name) for release, names in WRITTEN_BY.items() for name in names]

pytestmark = pytest.mark.filterwarnings("ignore:.*(qform|pixdim|no orientation|left and right|is not known for)")


def stored(release, name, ending):
    return STORED[release] / "upgrade" / (name.partition(".")[0] + ending)


@pytest.mark.parametrize(("release", "name"), CASES)
def test_a_matrix_keeps_its_meaning(run, tmp_path, release, name):
    image, affine = sample(name, tmp_path)
    new = "new.tfm" if name == "shuffled.dcm" else "new.mtx"
    result = run("upgrade", stored(release, name, ".mtx"), new, "--from", release, "--moving", image)
    assert "seems" not in result.stderr
    assert_same_push(ma.load_transform(new, None, image, image), affine @ VOXEL_PUSH @ np.linalg.inv(affine), 5e-3)
    if new == "new.mtx":  # its stored grid is still the image's own
        grid = ma.resample(image, new, interp="nearest")
        assert grid.shape == SHAPE
        np.testing.assert_allclose(grid.affine, ma.resample(image).affine, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("ending", [".xml", ".voi", "_line.xml"])
@pytest.mark.parametrize(("release", "name"), CASES)
def test_a_voi_keeps_its_place(run, tmp_path, release, name, ending):
    image, affine = sample(name, tmp_path)
    is_line = ending == "_line.xml"
    new = "new.mrk.json" if is_line and name == "shuffled.dcm" else f"new{ending}"
    result = run("upgrade", stored(release, name, ending), new, "--from", release, "--image", image)
    assert "seems" not in result.stderr
    voi = ma.load_voi(new, image)
    np.testing.assert_allclose(vertices(voi), apply_affine(affine, LINE if is_line else CONTOUR), atol=1e-3)
    assert ending != ".xml" or voi.name == "lesion"


MISREAD = {
    "reversed.dcm": {".mtx", ".xml", ".voi", "_line.xml"},
    "shared.dcm": {"_line.xml"},
    "tilted": {".mtx", "_line.xml"},
    "registered.xml": {"_line.xml"},
    **{name: {".mtx", ".xml", ".voi"} for name in ("mgh.mgz", "nrrd.nrrd", "metaimage.mha")},
}


@pytest.mark.parametrize("name", MISREAD)
def test_an_old_file_is_pointed_out_just_where_it_reads_otherwise(tmp_path, name):
    image, _ = sample(name, tmp_path)
    warned = set()
    for ending in (".mtx", ".xml", ".voi", "_line.xml"):
        path = stored("0.2", name, ending)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if ending == ".mtx":
                ma.load_transform(path, moving=image)
            else:
                ma.load_voi(path, image)
        if any(f"mipaffine upgrade {path}" in str(each.message) for each in caught):
            warned.add(ending)
    assert warned == MISREAD[name]


def test_mipav_s_own_files_and_new_ones_are_not_pointed_out(run, tmp_path):
    image, _ = sample("nrrd.nrrd", tmp_path)
    ma.write_mtx([ma.MtxEntry(ma.TransMatrix.from_params((0, 3, 0)))], "numbers.mtx")
    for path in (MIPAV / "mtx" / "file-plain.mtx", "numbers.mtx"):
        assert not run("matrix", "show", path, "--moving", image).stderr
    for name in ("ras-contour-slices.xml", "ras-contour-legacy.voi"):
        assert "seems" not in run("info", MIPAV / "voi" / name, "--image", image).stderr


@pytest.mark.parametrize("ending", [".mtx", ".xml", ".voi"])
def test_a_file_is_upgraded_only_once(run, tmp_path, ending):
    image, _ = sample("nrrd.nrrd", tmp_path)
    path = shutil.copy(stored("0.2", "nrrd", ending), tmp_path)
    arguments = ("upgrade", path, path, "--from", "0.2", "--image", image)
    assert "--force" in run(*arguments, status=1).stderr
    run(*arguments, "--force")
    assert "already" in run(*arguments, "--force", status=1).stderr


def test_the_mark_is_no_comment_of_the_voi(run, tmp_path):
    image, _ = sample("nrrd.nrrd", tmp_path)
    plain, _ = sample("plain.nii", tmp_path)
    run("upgrade", stored("0.2", "nrrd", ".xml"), "new.xml", "--from", "0.2", "--image", image)
    ma.save_voi(ma.load_voi("new.xml", image), "plain.xml", plain)
    assert Path("plain.xml").read_text() == stored("0.1", "plain", ".xml").read_text()


def test_each_end_of_a_matrix_has_its_own_rule(run, tmp_path):
    """Both images have one grid, which 0.2 reversed in both. So the numbers are those between two NRRD files."""
    moving, affine = sample("nrrd.nrrd", tmp_path)
    reference, _ = sample("plain.nii", tmp_path)
    old = stored("0.2", "nrrd", ".mtx")
    run("upgrade", old, "new.mtx", "--from", "0.2", "--moving", moving, "--reference", reference)
    push = ma.load_transform("new.mtx", None, moving, reference)
    assert_same_push(push, affine @ VOXEL_PUSH @ np.linalg.inv(affine), 5e-3)


def test_files_that_were_written_without_the_flip(run, tmp_path):
    image, _ = sample("nrrd.nrrd", tmp_path)
    old = stored("0.2", "nrrd", ".mtx")
    run("upgrade", old, "new.mtx", "--from", "0.2", "--moving", image, "--no-mipav-flip")
    np.testing.assert_allclose(ma.read_mtx("new.mtx")[0].matrix, ma.read_mtx(old)[0].matrix, atol=1e-9)


def test_a_matrix_on_one_slice_gets_the_size_that_mipav_needs(run):
    ma.resample_file(nifti(noise((8, 7, 1))), "slice.xml")
    Path("old.mtx").write_text("3\n3\n1.0 0.0 3.0\n0.0 1.0 4.0\n0.0 0.0 1.0\n\n")
    run("upgrade", "old.mtx", "new.mtx", "--from", "0.2", "--moving", "slice.xml")
    np.testing.assert_allclose(ma.read_mtx("new.mtx")[0].matrix, ma.TransMatrix.from_params((3, 4, 0)), atol=1e-9)


def test_a_folder_of_vois(run):
    labels = STORED["0.1"] / "labels.nii.gz"
    run("upgrade", STORED["0.1"] / "traced", "new", "--from", "0.1", "--image", labels)
    np.testing.assert_array_equal(voxels(ma.voi_mask(ma.load_vois("new", labels), labels)), voxels(labels))


@pytest.mark.parametrize("name", ["push.itk", "points.csv"])
def test_other_formats_are_refused(run, name):
    folder = STORED["0.1"]
    result = run("upgrade", folder / name, name, "--from", "0.1", "--image", folder / "labels.nii.gz", status=1)
    assert "only MIPAV's" in result.stderr
