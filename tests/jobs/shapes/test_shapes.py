from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import ROOT, nifti, oblique_affine, random_affine, saved, tool
from nibabel.affines import apply_affine

import mipaffine as ma

FOLDER = ROOT / "tests" / "data" / "directions"
PUSH = random_affine(np.random.default_rng(3))
POINTS = np.array([[0, 0, 0], [9, 1, 0], [2, 7, 1], [1, 2, 8]], "f4")
TRIANGLES = np.array([[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]], "i4")


def write_gifti(path, system=None, meta=None):
    points = nib.gifti.GiftiDataArray(POINTS, "pointset", coordsys=system, meta=meta)
    return saved(nib.GiftiImage(darrays=[points, nib.gifti.GiftiDataArray(TRIANGLES, "triangle")]), path)


def test_a_gifti_whose_matrix_leads_to_the_scanner(tmp_path):
    to_scanner = oblique_affine((1, 1, 1))
    path = write_gifti(tmp_path / "in.gii", nib.gifti.GiftiCoordSystem(0, 1, to_scanner))
    ma.transform_surface_file(path, tmp_path / "out.gii", PUSH)
    points = nib.load(tmp_path / "out.gii").darrays[0]
    expected = apply_affine(PUSH @ to_scanner, POINTS)
    np.testing.assert_allclose(apply_affine(points.coordsys.xform, points.data), expected, atol=1e-3)


def test_a_gifti_that_may_be_in_surface_ras_warns(tmp_path):
    path = write_gifti(tmp_path / "in.gii", meta={"VolGeomC_R": "4.5"})
    with pytest.warns(ma.MipaffineWarning, match="surface RAS"):
        ma.transform_surface_file(path, tmp_path / "out.gii", PUSH)


def test_a_freesurfer_file_with_no_geometry_needs_its_image(run):
    nib.freesurfer.write_geometry("lh.white", POINTS, TRIANGLES)
    volume = saved(nib.MGHImage(np.zeros((6, 8, 10), "u1"), oblique_affine()), "orig.mgz")
    flags = ("surface", "transform", "lh.white", "out.gii", "--translate", "1,2,3")
    assert "--image" in run(*flags, status=1).stderr
    run(*flags, "--image", volume)
    header = nib.load(volume).header
    expected = apply_affine(header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr()), POINTS) + np.array(
        [1, 2, 3]
    )
    np.testing.assert_allclose(nib.load("out.gii").agg_data("pointset"), expected, atol=1e-3)


@pytest.fixture
def streamlines(run):
    rng = np.random.default_rng(0)
    lines = [rng.uniform(-9, 9, (count, 3)).astype("f4") for count in (*rng.integers(1, 90, 2000), 60_000)]
    nib.streamlines.save(nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), "in.tck")
    saved(nifti(np.zeros((90, 90, 90), "u1"), oblique_affine((-1, 1.5, 1.2), (5, 5, 5), (40, -55, -60))), "ref.nii")
    return lines


def test_tracts_of_many_batches_through_both_formats(streamlines):
    ma.transform_tracts_file("in.tck", "mid.trk", PUSH, like="ref.nii")
    ma.transform_tracts_file("mid.trk", "out.tck", PUSH)
    for name, push in (("mid.trk", PUSH), ("out.tck", PUSH @ PUSH)):
        result = nib.streamlines.load(name).streamlines
        assert list(map(len, result)) == list(map(len, streamlines))
        np.testing.assert_allclose(result.get_data(), apply_affine(push, np.vstack(streamlines)), atol=1e-3)


def test_mrtrix_reads_our_tracts(streamlines, run):
    run("tracts", "transform", "in.tck", "out.tck", "--translate", "1,2,3")
    tool("tckedit", "out.tck", "again.tck")
    result = nib.streamlines.load("again.tck").streamlines.get_data()
    np.testing.assert_allclose(result - np.vstack(streamlines) - (1, 2, 3), 0, atol=1e-4)
    assert "--like" in run("tracts", "transform", "in.tck", "out.trk", status=1).stderr


@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.9])
@pytest.mark.parametrize(
    "name", ["tck-shear.tck", "trk-oblique.trk", "gifti-shear.surf.gii", "freesurfer-conformed.white"]
)
def test_a_cut_off_file_is_refused_and_nothing_is_written(run, name, share):
    content = (FOLDER / name).read_bytes()
    Path(name).write_bytes(content[: int(share * len(content))])
    command = "tracts" if name.startswith("t") else "surface"
    assert name in run(command, "transform", name, f"out{Path(name).suffix}", "--translate", "1,0,0", status=1).stderr
    assert list(Path().iterdir()) == [Path(name)]


def test_info(streamlines, run):
    assert "2001" in run("info", "in.tck").stdout
    assert "TrackVis" in run("info", FOLDER / "trk-oblique.trk").stdout
    assert "triangles" in run("info", write_gifti("in.gii")).stdout
    assert "FreeSurfer" in run("info", FOLDER / "freesurfer-conformed.white").stdout


def test_a_gifti_that_lacks_an_array(tmp_path):
    path = write_gifti(tmp_path / "in.gii")
    text = Path(path).read_text()
    assert 'NumberOfDataArrays="2"' in text
    Path(path).write_text(text.replace('NumberOfDataArrays="2"', 'NumberOfDataArrays="3"'))
    with pytest.raises(ma.FormatError, match="announces 3 data arrays, and holds 2"):
        ma.transform_surface_file(path, tmp_path / "out.gii", PUSH)
