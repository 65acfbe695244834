"""Gradients, tensors, surfaces and tracts against what MRtrix, ANTs, DIPY and Workbench made of them."""

import shutil
from pathlib import Path

import nibabel as nib
import nrrd
import numpy as np
import pytest
from helpers import ROOT, cases

FOLDER = ROOT / "tests" / "data" / "directions"
CASES = cases(FOLDER / "cases.json")


def of_kind(*kinds):
    return pytest.mark.parametrize("case", [pytest.param(c, id=c["name"]) for c in CASES if c["kind"] in kinds])


@pytest.fixture
def expected(case, run, tmp_path):
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("expected"))
    run(*case["args"])
    return {key: FOLDER / name for key, name in case["expected"].items()}


def gaps(ours, theirs, signed):
    return np.min([np.linalg.norm(ours - sign * theirs, axis=-1) for sign in (1, 1 if signed else -1)], axis=0)


def assert_same_voxels(case, ours, reference):
    theirs = nib.load(reference).get_fdata()
    assert ours.shape == theirs.shape
    assert np.isfinite(ours).all()
    lengths = np.linalg.norm(theirs, axis=-1)
    assert np.nanmax(gaps(ours, theirs, case["kind"] != "axis")) <= case["tol"]["voxels"] * np.median(
        lengths[lengths > 0]
    )


@of_kind("tensor", "axis", "vector", "bvec", "b")
def test_images_and_their_tables(case, expected):
    image = nib.load(case["output"])
    assert_same_voxels(case, image.get_fdata(), expected["image"])
    np.testing.assert_allclose(image.affine, nib.load(expected["image"]).affine, atol=2e-3)
    assert image.header["intent_code"] == case.get("intent_code", image.header["intent_code"])
    if case["kind"] == "bvec":
        assert gaps(np.loadtxt("out.bvec").T, np.loadtxt(expected["bvec"]).T, False).max() < 1e-3
        np.testing.assert_allclose(np.loadtxt("out.bval"), np.loadtxt(expected["bval"]))
    if case["kind"] == "b":
        ours, theirs = np.loadtxt("out.b"), np.loadtxt(expected["b"])
        assert gaps(ours[:, :3], theirs[:, :3], False).max() < 1e-3
        np.testing.assert_allclose(ours[:, 3], theirs[:, 3], atol=1)


@of_kind("nrrd")
def test_diffusion_nrrd(case, expected):
    data, header = nrrd.read(case["output"])
    table = np.loadtxt(expected["b"])
    stored = np.array([header[f"DWMRI_gradient_{n:04}"].split() for n in range(len(table))], float)
    in_ras = stored @ header["measurement frame"] * ((-1, -1, 1) if header["space"].startswith("left") else 1)
    shares = np.sqrt(table[:, 3:] / float(header["DWMRI_b-value"]))
    assert gaps(in_ras, table[:, :3] * shares, False).max() < 1e-3
    assert header["modality"] == "DWMRI"
    assert_same_voxels(case, np.moveaxis(data, header["kinds"].index("list"), -1).astype(float), expected["image"])


@of_kind("gifti", "freesurfer")
def test_surfaces(case, expected):
    def read(path):
        if case["kind"] == "freesurfer":
            points, triangles, footer = nib.freesurfer.read_geometry(path, read_metadata=True)
            return points, triangles, {key: np.round(footer[key], 3).tolist() for key in ("volume", "xras", "cras")}
        image = nib.load(path)
        return *image.agg_data(("pointset", "triangle")), dict(image.darrays[0].meta)

    ours, theirs = read(Path(case["output"])), read(expected["surface"])
    np.testing.assert_allclose(ours[0], theirs[0], atol=case["tol"]["mm"])
    assert np.any([(np.roll(ours[1], n, axis=1) == theirs[1]).all(axis=1) for n in range(3)], axis=0).all()
    assert ours[2].items() >= theirs[2].items()


@of_kind("tck", "trk")
def test_tracts(case, expected):
    ours, theirs = nib.streamlines.load(case["output"]), nib.streamlines.load(expected["tracts"])
    assert list(map(len, ours.streamlines)) == list(map(len, theirs.streamlines))
    np.testing.assert_allclose(ours.streamlines.get_data(), theirs.streamlines.get_data(), atol=case["tol"]["mm"])
    if case["kind"] == "trk":
        np.testing.assert_allclose(ours.affine, theirs.affine, atol=2e-3)
        for key in ("dimensions", "voxel_order"):
            assert np.array_equal(ours.header[key], theirs.header[key])
    for key, values in theirs.tractogram.data_per_point.items():
        np.testing.assert_allclose(ours.tractogram.data_per_point[key].get_data(), values.get_data())
    for key, values in theirs.tractogram.data_per_streamline.items():
        np.testing.assert_allclose(ours.tractogram.data_per_streamline[key], values)
