"""Contours keep their thickness, and their gaps, on finer, coarser and shifted slices, in every format."""

import json
import re
from pathlib import Path

import dicom_inputs
import numpy as np
import pytest
from helpers import nifti, saved, voxels

import mipaffine as ma

pytestmark = pytest.mark.filterwarnings("ignore:.*(lie in no slices|was resliced)")

ENDINGS = [".mrk.json", ".csv", ".xml", ".voi", ".dcm"]
THICK = np.diag([1.0, 1, 3, 1])
DRAWN = {"every second": [2, 4, 6], "lone": [4]}
# Each flag, and the heights that it adds. No slab's face falls on a slice's middle.
MOVES = {
    "--spacing 1": 0,
    "--spacing 1,1,1.5": 0,
    "--spacing 1,1,5.4": 0,
    "--translate 0,0,1": 1,
    "--spacing 1 --translate 0,0,0.25": 0.25,
}


def drawn(slices):
    """Each slice has its own width, so that a contour in the wrong one shows."""
    mask = np.zeros((10, 6, 9), np.uint8)
    for index in slices:
        mask[1 : 2 + index, 2:5, index] = 1
    return mask


def assert_fills(path, image, mask, lift=0):
    filled = ma.voi_mask(ma.load_vois(path, image), image)
    heights = (filled.affine[2, 2] * np.arange(filled.shape[2]) + filled.affine[2, 3]) - lift
    np.testing.assert_array_equal(voxels(filled), mask[:, :, np.round(heights / 3).astype(int).clip(0, 8)])


def thick_series(mask):
    return dicom_inputs.save(dicom_inputs.series(mask.astype(np.uint16), THICK), Path("thick"))


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("slices", DRAWN.values(), ids=DRAWN)
def test_with_the_image(run, ending, slices):
    mask = drawn(slices)
    run("voi", "trace", thick_series(mask), f"roi{ending}")
    for flags, lift in MOVES.items():
        run("resample", "thick", "new", "--to", "dicom", "--voi", f"roi{ending}", "--force", *flags.split())
        assert_fills(f"new_roi{ending}", "new", mask, lift)


@pytest.mark.parametrize("ending", ENDINGS[:-1])
@pytest.mark.parametrize("rising", [1, -1])
def test_alone_from_a_manifest_and_from_python(run, ending, rising):
    mask = drawn([1, 2, 3, 5, 7])
    thick = saved(nifti(mask, THICK), "thick.nii")
    if rising < 0:
        ma.resample_file(thick, thick, orientation="RAI", force=True)
    run("voi", "trace", thick, f"roi{ending}")
    Path("jobs.csv").write_text(f"input,output,spacing,voi\nthick.nii,thin.nii,1,roi{ending}\n")
    run("batch", "jobs.csv")
    result = run("voi", "transform", f"roi{ending}", f"alone{ending}", "--image", thick, "--spacing", 1)
    assert ending == ".voi" or result.stderr == ""
    ma.save_voi(ma.trace_mask(thick), f"python{ending}", "thin.nii")
    for stem in ("thin_roi", "alone", "python"):
        assert ma.load_voi(stem + ending, "thin.nii").volume == pytest.approx(3 * mask.sum())
        filled = ma.voi_mask(ma.load_voi(stem + ending, "thin.nii"), "thin.nii")
        np.testing.assert_array_equal(voxels(filled), mask[:, :, ::rising].repeat(3, axis=2))


def test_mipav_gets_the_exact_outline_in_each_slice(tmp_path):
    triangle = np.array([[1.25, 1, 6], [7.5, 2.125, 6], [3, 4.75, 6]])
    thin = nifti(np.zeros((10, 6, 8)))
    ma.save_voi(ma.Voi([triangle], slice_step=(0, 0, 5)), tmp_path / "a.xml", thin)
    assert re.findall(r"number>(\d+)", (tmp_path / "a.xml").read_text()) == ["4", "5", "6", "7"]
    for contour in ma.load_voi(tmp_path / "a.xml", thin).contours():
        np.testing.assert_allclose(contour[:, :2], triangle[:, :2])


@pytest.mark.parametrize("name", ["old.mrk.json", "old.csv"])
def test_a_file_with_no_thickness_keeps_its_gaps_through_a_conversion(run, name):
    mask = drawn(DRAWN["every second"])
    thick = saved(nifti(mask, THICK), "thick.nii")
    ma.save_voi(ma.Voi(ma.trace_mask(thick)[0].curves), name)
    assert "slab" not in Path(name).read_text()
    run("voi", "transform", name, "new.mrk.json")
    for path in (name, "new.mrk.json"):
        assert_fills(path, thick, mask)
    assert "--image" in run("voi", "transform", name, "guessed.csv", "--like", thick).stderr
    assert run("voi", "transform", name, "known.csv", "--like", thick, "--image", thick).stderr == ""
    assert_fills("known.csv", thick, mask)


@pytest.mark.parametrize("ending", [".mrk.json", ".csv", ".xml"])
def test_the_thickness_follows_a_rotation_and_a_zoom(run, ending):
    mask = drawn(DRAWN["every second"])
    run("voi", "trace", saved(nifti(mask, THICK), "thick.nii"), f"a{ending}")
    flags = "--image", "thick.nii", "--rotate", "20,-35,10", "--zoom", "1,1,-0.5"
    run("voi", "transform", f"a{ending}", f"b{ending}", *flags)
    run("voi", "transform", f"b{ending}", f"c{ending}", *flags)
    assert ma.load_voi(f"c{ending}", "thick.nii").volume == pytest.approx(3 * mask.sum() / 4)


def test_a_slab_whose_faces_fall_on_slices_fills_the_same_ones_from_mipavs_file(tmp_path):
    voi = ma.Voi([[[1, 1, 3], [5, 1, 3], [5, 4, 3]], [[1, 1, 0], [2, 2, 0]]], slice_step=(0, 0, 2))
    thin = nifti(np.zeros((7, 6, 6)))
    ma.save_voi(voi, tmp_path / "a.xml", thin)
    stored = ma.load_voi(tmp_path / "a.xml", thin)
    assert [contour[0, 2] for contour in stored.contours()] == [2, 3, 0]
    np.testing.assert_array_equal(voxels(ma.voi_mask(stored, thin)), voxels(ma.voi_mask(voi, thin)))


def test_a_markups_thickness_is_in_its_unit_and_must_be_positive(tmp_path):
    path = tmp_path / "a.mrk.json"
    ma.save_voi(ma.trace_mask(np.ones((2, 3))), path)
    document = json.loads(path.read_text())
    document["markups"][0]["coordinateUnits"] = "cm"
    path.write_text(json.dumps(document))
    assert ma.load_voi(path).volume == pytest.approx(6000)
    document["markups"][0]["slabThickness"] = -1
    path.write_text(json.dumps(document))
    with pytest.raises(ma.FormatError, match="thickness"):
        ma.load_voi(path)
