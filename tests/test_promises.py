"""The two promises: programs written for commit b406b3f keep working, and what it stored opens whole."""

import gzip
import inspect
import json
import pickle
import shutil
import subprocess
import sys
import typing

import interface
import nibabel as nib
import numpy as np
import pytest
from helpers import ROOT, assert_same_push, nifti, noise, oblique_affine, vertices, voxels

import mipaffine as ma
from mipaffine.jobs.files.manifest import _COLUMNS

STORED = ROOT / "tests" / "data" / "format_1"
LABELS = STORED / "labels.nii.gz"
RELEASED = json.loads((STORED / "interface.json").read_text())
PUSH = ma.TransMatrix.from_params((1.5, -2, 0.25), (5, 10, 15), zoom=(1.1, 0.9, 1))
# Where the signature now shows what None stood for.
SHOWN_DEFAULTS = {"center": "image", "space": "world", "mipav_flip": True, "fill": 0, "border": "voxel"}
SHOWN_DEFAULTS |= {"engine": "auto", "overlay": "edges"}
SHOWN_DEFAULTS |= dict.fromkeys(("fit", "antialias", "header_only", "reslice", "force"), False)


def test_python_names_and_parameters_are_kept():
    names = interface.python_names()
    assert names.keys() >= RELEASED["python"].keys()
    for name, before in RELEASED["python"].items():
        now = names[name]
        if before is None:
            continue
        positional = [key for key, (kind, _) in before.items() if kind != "KEYWORD_ONLY"]
        assert list(now)[: len(positional)] == positional, name
        for key, (kind, default) in before.items():
            shown = repr(SHOWN_DEFAULTS.get(key)) if default == "None" else default
            assert now[key][0] == kind, (name, key)
            assert default is None or now[key][1] in (default, shown), (name, key)
        assert all(now[key][1] is not None for key in now.keys() - before.keys()), name


def test_commands_flags_and_columns_are_kept():
    commands = interface.commands()
    for command, flags in RELEASED["commands"].items():
        for flag, takes in flags.items():
            assert set(commands[command][flag]) >= set(takes), (command, flag)
        assert all("optional" in commands[command][flag] for flag in commands[command].keys() - flags.keys())
    assert _COLUMNS.keys() >= RELEASED["columns"].keys()


def test_none_means_the_default(tmp_path):
    image, nones = nifti(noise((6, 7, 8)), oblique_affine()), dict.fromkeys(RELEASED["python"]["resample_file"])
    ma.resample_file(**nones | {"image": image, "output": tmp_path / "a.nii", "rotate": (5, 10, 15)})
    np.testing.assert_array_equal(voxels(tmp_path / "a.nii"), voxels(ma.resample(image, rotate=(5, 10, 15))))


def test_a_star_import_brings_no_module():
    assert not [name for name in ma.__all__ if inspect.ismodule(getattr(ma, name))]
    assert ma.errors.FormatError is ma.FormatError
    assert "sinc" in str(typing.get_type_hints(ma.resample)["interp"])


@pytest.mark.parametrize("name", ["traced", "traced.csv", "traced.mrk.json", "traced.dcm"])
def test_traced_labels_fill_again(name):
    vois = ma.load_vois(STORED / name, LABELS)
    assert [voi.name for voi in vois] == ["label_3", "label_7"]
    np.testing.assert_array_equal(voxels(ma.voi_mask(vois, LABELS)), voxels(LABELS))


def test_a_name_comment_is_read():
    voi = ma.load_voi(STORED / "named.xml", LABELS)
    assert (voi.name, voi.color) == ("Hépatique <1> & co", (10, 20, 30))
    np.testing.assert_array_equal(voxels(ma.voi_mask(voi, LABELS)), voxels(LABELS) == 3)


@pytest.mark.filterwarnings("ignore:.*as ANTs does")
@pytest.mark.parametrize("name", ["points.csv", "points_lps.tsv", "points.fcsv"])
def test_points_are_read(name):
    (curve,) = ma.load_voi(STORED / name).curves
    assert curve.points.tolist() == [[1, 2, 3], [-4.5, 5, 6]]
    assert list(curve.columns["label"]) == ["=A", "b, c"]


@pytest.mark.parametrize("path", sorted(STORED.glob("push.*")), ids=lambda path: path.name)
def test_matrices_are_read(path):
    assert_same_push(ma.load_transform(path, path.suffix[1:], LABELS, LABELS), PUSH, 1e-4)


def test_a_manifest_runs(tmp_path):
    (row,) = ma.batch(shutil.copytree(STORED, tmp_path / "study") / "cohort.csv")
    np.testing.assert_array_equal(
        voxels(row.output), voxels(ma.resample(LABELS, translate=(1, 0, 2), interp="nearest"))
    )


@pytest.mark.filterwarnings("ignore::mipaffine.MipaffineWarning")
@pytest.mark.parametrize(
    ("name", "spacing", "origin"),
    [("upright.ome.zarr", (-2, 1.5, 3), (5, -3, 7)), ("plain.zarr", (1, 1, 1), (1, 2, 3))],
)
def test_zarr_stores_are_read(name, spacing, origin):
    image = ma.resample(STORED / name)
    np.testing.assert_allclose(image.affine, nib.affines.from_matvec(np.diag(spacing), origin))
    np.testing.assert_array_equal(voxels(image), voxels(LABELS))


@pytest.mark.filterwarnings("ignore:.*reach outside")
def test_pickles_open(tmp_path):
    found = pickle.loads(gzip.decompress((STORED / "objects.pickle.gz").read_bytes()))
    for matrix in (found["matrix"], found["series"][0], found["spacetime"].matrix, found["entry"].matrix):
        assert_same_push(matrix, PUSH, 1e-9)
    assert found["matrix"].label is found["label"] is ma.TransformLabel("talairach")
    assert (found["spacetime"].toff, found["spacetime"].tscale) == (2, 3)
    assert found["entry"].settings == ma.MtxSettings(spacing=(1, 2, 3), shape=(4, 5, 6), interp="sinc")
    assert found["parameters"].zoom == pytest.approx((1.1, 0.9, 1))
    assert (found["displacement"].rms, found["fit"].rms) == pytest.approx((5, 0))
    assert found["row"] == ma.RowResult(2, None, None, "failed", "why")
    assert isinstance(found["error"], ma.FormatError)
    assert list(found["long"].curves[0].columns["label"]) == ["p"] * 10_000
    for name in ("traced", "structures", "markups"):
        np.testing.assert_array_equal(voxels(ma.voi_mask(found[name], LABELS)), voxels(LABELS))
    for name, vois in found["vois"].items():
        ma.save_voi(vois, tmp_path / name, LABELS)
        np.testing.assert_allclose(vertices(ma.load_voi(tmp_path / name, LABELS)), vertices(vois[0]), atol=1e-6)


def test_pickles_open_before_the_package_is_imported():
    script = "import gzip, pickle, sys; print(len(pickle.load(gzip.open(sys.argv[1]))['long'].curves[0]))"
    assert subprocess.check_output([sys.executable, "-c", script, STORED / "objects.pickle.gz"], text=True) == "10000\n"
