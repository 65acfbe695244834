"""The two promises: programs written for 0.1 and 0.2 keep working, and what they stored opens whole."""

import gzip
import importlib
import inspect
import json
import pickle
import shutil
import subprocess
import sys
import typing
from operator import attrgetter
from pathlib import Path

import dicom_inputs
import interface
import nibabel as nib
import numpy as np
import pydicom
import pytest
from helpers import ROOT, assert_same_push, nifti, noise, oblique_affine, vertices, voxels, world_of
from scipy.spatial.transform import Rotation

import mipaffine as ma
from mipaffine._support import old_pickles
from mipaffine.jobs.files.manifest import _COLUMNS

BY_0_1 = ROOT / "tests" / "data" / "format_1"
BY_0_2 = ROOT / "tests" / "data" / "format_2"
LABELS = BY_0_1 / "labels.nii.gz"
GRID = BY_0_2 / "grid.nii.gz"
PUSH = ma.TransMatrix.from_params((1.5, -2, 0.25), (5, 10, 15), zoom=(1.1, 0.9, 1))
# What every stored warp does. Its vectors are float32.
BEND = ma.TransMatrix.from_params((-1, 0.5, 2), (4, -3, 6), zoom=(0.95, 1.05, 1.02))
FIELDS = ("itk", "fsl", "fsl-abs", "mrtrix", "niftyreg", "afni", "spm", "x5")
# Of the periodic cubic spline through the corners of a square of 200 mm².
SPLINE_AREA = 305
POINTS = np.array([[1, 2, 3], [-6, 4.5, -2], [5, -7, 1]])
# Where the signature now shows what None stood for.
SHOWN_DEFAULTS = {"center": "image", "space": "world", "mipav_flip": True, "fill": 0, "border": "voxel"}
SHOWN_DEFAULTS |= {"engine": "auto", "overlay": "edges"}
SHOWN_DEFAULTS |= dict.fromkeys(("fit", "antialias", "header_only", "reslice", "force"), False)
HOLDS_POSIX_PATHS = pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot make the pickled PosixPath")


@pytest.fixture(params=[BY_0_1, BY_0_2], ids=["0.1", "0.2"])
def release(request):
    return request.param


def interface_of(release):
    return json.loads((release / "interface.json").read_text())


def unpickled(release, name):
    return pickle.loads(gzip.decompress((release / f"{name}.pickle.gz").read_bytes()))


def test_python_names_and_parameters_are_kept(release):
    released = interface_of(release)
    names = interface.python_names()
    assert names.keys() >= released["python"].keys()
    for name, before in released["python"].items():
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


def test_commands_flags_and_columns_are_kept(release):
    released = interface_of(release)
    commands = interface.commands()
    for command, flags in released["commands"].items():
        for flag, takes in flags.items():
            assert set(commands[command][flag]) >= set(takes), (command, flag)
        assert all("optional" in commands[command][flag] for flag in commands[command].keys() - flags.keys())
    assert _COLUMNS.keys() >= released["columns"].keys()


def test_none_means_the_default(tmp_path, release):
    image = nifti(noise((6, 7, 8)), oblique_affine())
    nones = dict.fromkeys(interface_of(release)["python"]["resample_file"])
    ma.resample_file(**nones | {"image": image, "output": tmp_path / "a.nii", "rotate": (5, 10, 15)})
    np.testing.assert_array_equal(voxels(tmp_path / "a.nii"), voxels(ma.resample(image, rotate=(5, 10, 15))))


def test_a_star_import_brings_no_module():
    assert not [name for name in ma.__all__ if inspect.ismodule(getattr(ma, name))]
    assert ma.errors.FormatError is ma.FormatError
    assert "sinc" in str(typing.get_type_hints(ma.resample)["interp"])


@pytest.mark.parametrize("name", ["traced", "traced.csv", "traced.mrk.json", "traced.dcm"])
def test_traced_labels_fill_again(name):
    vois = ma.load_vois(BY_0_1 / name, LABELS)
    assert [voi.name for voi in vois] == ["label_3", "label_7"]
    np.testing.assert_array_equal(voxels(ma.voi_mask(vois, LABELS)), voxels(LABELS))


def test_a_name_comment_is_read():
    voi = ma.load_voi(BY_0_1 / "named.xml", LABELS)
    assert (voi.name, voi.color) == ("Hépatique <1> & co", (10, 20, 30))
    np.testing.assert_array_equal(voxels(ma.voi_mask(voi, LABELS)), voxels(LABELS) == 3)


@pytest.mark.filterwarnings("ignore:.*as ANTs does")
@pytest.mark.parametrize("name", ["points.csv", "points_lps.tsv", "points.fcsv"])
def test_points_are_read(name):
    (curve,) = ma.load_voi(BY_0_1 / name).curves
    assert curve.points.tolist() == [[1, 2, 3], [-4.5, 5, 6]]
    assert list(curve.columns["label"]) == ["=A", "b, c"]


@pytest.mark.parametrize("path", sorted(BY_0_1.glob("push.*")), ids=lambda path: path.name)
def test_matrices_are_read(path):
    assert_same_push(ma.load_transform(path, path.suffix[1:], LABELS, LABELS), PUSH, 1e-4)


def test_a_manifest_runs(tmp_path):
    (row,) = ma.batch(shutil.copytree(BY_0_1, tmp_path / "study") / "cohort.csv")
    np.testing.assert_array_equal(
        voxels(row.output), voxels(ma.resample(LABELS, translate=(1, 0, 2), interp="nearest"))
    )


@pytest.mark.filterwarnings("ignore::mipaffine.MipaffineWarning")
@pytest.mark.parametrize(
    ("name", "spacing", "origin"),
    [("upright.ome.zarr", (-2, 1.5, 3), (5, -3, 7)), ("plain.zarr", (1, 1, 1), (1, 2, 3))],
)
def test_zarr_stores_are_read(name, spacing, origin):
    image = ma.resample(BY_0_1 / name)
    np.testing.assert_allclose(image.affine, nib.affines.from_matvec(np.diag(spacing), origin))
    np.testing.assert_array_equal(voxels(image), voxels(LABELS))


def test_a_contour_keeps_its_curve_type():
    """Slicer's closed curves are splines, unless our mark says that they are polygons."""
    assert ma.load_voi(BY_0_2 / "square.mrk.json").area == pytest.approx(200)
    assert ma.load_voi(BY_0_2 / "spline.mrk.json").area == pytest.approx(SPLINE_AREA, rel=2e-3)


def stored_field(format):
    (path,) = (BY_0_2 / "fields").glob(f"{format}.*")
    return path


@pytest.mark.parametrize("format", FIELDS)
def test_fields_are_read(format):
    warp = ma.load_warp(stored_field(format), format, LABELS, GRID)
    np.testing.assert_allclose(warp.apply(POINTS), BEND.apply(POINTS), atol=1e-3)


def test_an_absolute_fsl_field_is_known_by_its_intent_name():
    assert nib.load(stored_field("fsl-abs")).header["intent_name"] == b"absolute"
    warp = ma.load_warp(stored_field("fsl-abs"), None, LABELS, GRID)
    np.testing.assert_allclose(warp.apply(POINTS), BEND.apply(POINTS), atol=1e-3)


@pytest.mark.parametrize(("name", "shift"), [("derived", (1, 2, 3)), ("own.xml", (0, 0, 0))])
def test_images_are_read(name, shift):
    image = ma.resample(BY_0_2 / name)
    expected = nib.affines.from_matvec(np.eye(3), shift) @ oblique_affine((1.5, 0.9, 2.2))
    np.testing.assert_allclose(image.affine, expected, atol=1e-4)
    np.testing.assert_array_equal(voxels(image), voxels(LABELS))


def test_structures_fill_again_on_a_derived_series():
    vois = ma.load_vois(BY_0_2 / "structures.dcm", BY_0_2 / "derived")
    np.testing.assert_array_equal(voxels(ma.voi_mask(vois, BY_0_2 / "derived")), voxels(LABELS))


def test_a_derived_series_is_still_known_as_ours(tmp_path):
    """Only a folder that holds one of our series may be replaced."""
    folder = shutil.copytree(BY_0_2 / "derived", tmp_path / "derived")
    ma.resample_file(BY_0_2 / "derived", folder, to="dicom", shape=(4, 5, 3), force=True)
    assert [pydicom.dcmread(path).Rows for path in folder.iterdir()] == [5] * 3


@pytest.mark.parametrize(
    "name", ["forward.nii.gz", "pair.hdr", "microns.nii.gz", "pixdim.nii.gz", "derived", "own.xml"]
)
def test_files_in_mipavs_frame_are_read(name):
    image = BY_0_2 / name
    stem = BY_0_2 / "mipav" / name.partition(".")[0]
    assert_same_push(ma.load_transform(f"{stem}.mtx", None, image, image), PUSH, 1e-3)
    for ending in (".xml", ".voi"):
        mask = ma.voi_mask(ma.load_voi(f"{stem}{ending}", image), image)
        np.testing.assert_array_equal(voxels(mask) > 0, voxels(LABELS) == 3)
    line = ma.load_voi(f"{stem}_line.xml", image)
    np.testing.assert_allclose(vertices(line), [[-5, 14, 0], [-3, 15, 4], [-4, 17, 2]], atol=1e-3)


@pytest.mark.parametrize("release", [BY_0_1, pytest.param(BY_0_2, marks=HOLDS_POSIX_PATHS)], ids=["0.1", "0.2"])
def test_pickled_matrices_and_results_open(release):
    found = unpickled(release, "objects")
    for matrix in (found["matrix"], found["series"][0], found["spacetime"].matrix, found["entry"].matrix):
        assert_same_push(matrix, PUSH, 1e-9)
    assert found["matrix"].label is found["label"] is ma.TransformLabel("talairach")
    assert (found["spacetime"].toff, found["spacetime"].tscale) == (2, 3)
    assert found["entry"].settings == ma.MtxSettings(spacing=(1, 2, 3), shape=(4, 5, 6), interp="sinc")
    assert found["parameters"].zoom == pytest.approx((1.1, 0.9, 1))
    assert (found["displacement"].rms, found["fit"].rms) == pytest.approx((5, 0))
    assert found["motion"].framewise_displacement[1] == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:.*reach outside")
def test_pickled_vois_and_rows_of_0_1_open(tmp_path):
    found = unpickled(BY_0_1, "objects")
    assert found["row"] == ma.RowResult(2, None, None, "failed", "why")
    assert isinstance(found["error"], ma.FormatError)
    assert list(found["long"].curves[0].columns["label"]) == ["p"] * 10_000
    for name in ("traced", "structures", "markups"):
        np.testing.assert_array_equal(voxels(ma.voi_mask(found[name], LABELS)), voxels(LABELS))
    for name, vois in found["vois"].items():
        ma.save_voi(vois, tmp_path / name, LABELS)
        np.testing.assert_allclose(vertices(ma.load_voi(tmp_path / name, LABELS)), vertices(vois[0]), atol=1e-6)


@HOLDS_POSIX_PATHS
def test_pickled_images_rows_and_errors_of_0_2_open():
    found = unpickled(BY_0_2, "objects")
    for name in ("image", "mask"):
        np.testing.assert_array_equal(voxels(found[name]), voxels(LABELS))
    assert [(row.line, row.status, row.output.name) for row in found["rows"]] == [(2, "done", "out.nii")]
    for error in found["errors"]:
        assert type(error) is getattr(ma, type(error).__name__)
        assert str(error) == "why"


@pytest.mark.parametrize("state", ["fresh", "used"])
@pytest.mark.parametrize("name", ["dense", "spline", "staged", *FIELDS])
def test_pickled_warps_open(state, name):
    """A warp that has been used holds what it cached, too."""
    found = unpickled(BY_0_2, "warps")[state]
    push = BEND @ PUSH if name == "staged" else BEND
    like = nifti(np.zeros((3, 4, 2), "f4"), oblique_affine(origin=(1, -2, 0)))
    ramp = nifti(world_of(nib.load(GRID)) @ (1, 2, 4), nib.load(GRID).affine)
    voi = ma.Voi([POINTS], slice_step=(0, 0, 1))
    for warp, matrix in ((found[name], push), (found[f"inverted {name}"], push.inv())):
        np.testing.assert_allclose(warp.apply(POINTS), matrix.apply(POINTS), atol=1e-3)
        np.testing.assert_allclose(warp.inv().apply(POINTS), matrix.inv().apply(POINTS), atol=1e-3)
        np.testing.assert_allclose(vertices(voi.transform(warp)), matrix.apply(POINTS), atol=1e-3)
        expected = matrix.inv().apply(world_of(like)) @ (1, 2, 4)
        np.testing.assert_allclose(voxels(ma.resample(ramp, warp, like=like)), expected, atol=1e-2)
        assert repr(pickle.loads(pickle.dumps(warp))) == repr(warp)


def test_pickled_vois_of_0_2_open(tmp_path):
    found = unpickled(BY_0_2, "vois")
    series = BY_0_2 / "derived"
    for name in ("traced", "structures", "resliced"):
        np.testing.assert_array_equal(voxels(ma.voi_mask(found[name], series)), voxels(LABELS))
    ma.save_voi(found["structures"], tmp_path / "structures.dcm", series)
    written = pydicom.dcmread(tmp_path / "structures.dcm")
    assert [roi.ROIName for roi in written.StructureSetROISequence] == ["label_3", "label_7"]
    assert list(found["long"].curves[0].columns["label"]) == ["p"] * 10_000
    # 6 mm² on the slices at 2 and 4 mm, whose neighbours are at 0 and 10.
    assert found["uneven"].volume == pytest.approx(6 * (2 + 4))
    assert found["by file"]["square.mrk.json"][0].area == pytest.approx(200)
    assert found["by file"]["spline.mrk.json"][0].area == pytest.approx(SPLINE_AREA, rel=2e-3)


@pytest.mark.filterwarnings("ignore::mipaffine.MipaffineWarning")
def test_a_pickled_structure_keeps_what_its_file_said(tmp_path):
    series = dicom_inputs.save(
        dicom_inputs.series(np.ones((6, 6, 6), np.int16), np.diag([1, 1, 2, 1])), tmp_path / "ct"
    )
    ma.save_voi(unpickled(BY_0_2, "vois")["uneven"], tmp_path / "out.dcm", series)
    written = pydicom.dcmread(tmp_path / "out.dcm")
    assert written.RTROIObservationsSequence[0].RTROIInterpretedType == "ORGAN"
    assert written.ROIContourSequence[0].ROIDisplayColor == [0, 200, 90]


def test_pickled_markups_keep_their_axes_and_settings(tmp_path):
    (voi,) = unpickled(BY_0_2, "vois")["by file"]["spline.mrk.json"]
    ma.save_voi(voi.transform(ma.TransMatrix.from_params(rotate=(30, 0, 0))), tmp_path / "a.mrk.json")
    (markup,) = json.loads((tmp_path / "a.mrk.json").read_text())["markups"]
    point = markup["controlPoints"][0]
    to_file = np.diag([-1, -1, 1]) if markup["coordinateSystem"] == "LPS" else np.eye(3)
    axes = to_file @ Rotation.from_euler("zx", (90, 30), degrees=True).as_matrix()
    np.testing.assert_allclose(point["orientation"], axes.ravel(), atol=1e-6)
    assert (markup["locked"], point["description"]) == (True, "kept")


@pytest.mark.filterwarnings("ignore::mipaffine.MipaffineWarning")
def test_pickled_vois_are_written_as_their_files_are(tmp_path):
    image = BY_0_2 / "pair.hdr"
    for name, vois in unpickled(BY_0_2, "vois")["by file"].items():
        output = tmp_path / Path(name).name
        ma.save_voi(ma.load_vois(BY_0_2 / name, image), output, image)
        expected = output.read_text("utf-8")
        ma.save_voi(vois, output, image, force=True)
        assert output.read_text("utf-8") == expected, name


def test_pickled_functions_and_classes_are_todays(release):
    """If this fails after a move, see _support/old_pickles.py."""
    for name, value in unpickled(release, "callables")["names"].items():
        assert value is attrgetter(name)(ma)


def test_pickled_calls_run(release):
    calls = unpickled(release, "callables")["calls"]
    data = noise((4, 5, 6))
    np.testing.assert_array_equal(voxels(calls["partial"](nifti(data)))[1:], data[:-1])
    np.testing.assert_array_equal(calls["ndimage"](data)[1:], data[:-1])
    assert calls["bound method"]([1, 1, 1]).tolist() == [2, 3, 4]
    assert calls["plain method"](calls["class method"]((1, 2, 3))).apply([1, 1, 1]).tolist() == [0, -1, -2]


@HOLDS_POSIX_PATHS
def test_pickles_open_before_the_package_is_imported():
    script = """if True:
        import gzip, pickle, sys
        for path in sys.argv[1:]:
            for name in [name for name in sys.modules if name.partition(".")[0] == "mipaffine"]:
                del sys.modules[name]
            sys.meta_path[:] = [finder for finder in sys.meta_path if "mipaffine" not in finder.__module__]
            print(type(pickle.load(gzip.open(path))).__name__)
    """
    paths = [*BY_0_1.glob("*.pickle.gz"), *BY_0_2.glob("*.pickle.gz")]
    assert subprocess.check_output([sys.executable, "-c", script, *paths], text=True).split() == ["dict"] * 6


@pytest.mark.parametrize("name", sorted(old_pickles._FORMER_MODULES))
def test_a_former_module_answers_for_public_names_and_hides_no_real_one(name):
    module = importlib.import_module(name)
    assert module.resample is ma.resample
    assert not hasattr(module, "no_such_name")
    path = Path(ma.__file__).parent.parent.joinpath(*name.split("."))
    for source in (path.with_suffix(".py"), path / "__init__.py"):
        if source.exists():
            assert inspect.getsource(module) == source.read_text(encoding="utf-8")
