"""Against what MIPAV itself produced, and its .mtx files."""

import re

import nibabel as nib
import numpy as np
import pytest
from helpers import MIPAV, assert_close, cases, nifti, noise, voxels, world_of

import mipaffine as ma

RESAMPLED = {case["name"]: case for case in cases(MIPAV / "resampled.json")}
REGISTRATION = cases(MIPAV / "registration.json")
MOVING, FIXED, MTX = (MIPAV / REGISTRATION[key] for key in ("moving", "reference", "mtx"))
RAS = MIPAV / "images/ras.nii.gz"
WITH_SETTINGS = MIPAV / "mtx/file-params.mtx"


@pytest.mark.parametrize("name", RESAMPLED)
def test_resampled_images(name, engine, run):
    case = RESAMPLED[name]
    if "mtx" in case:
        flags = ["-t", MIPAV / case["mtx"]]
    else:
        flags = ["--space", "mipav", "--center", case["center"], "--interp", case["interp"], *["--pad"] * case["pad"]]
        for key in {"translate", "rotate", "skew", "zoom", "spacing", "shape"} & case.keys():
            flags += [f"--{key}", ",".join(map(str, case[key]))]
    run("resample", MIPAV / case["image"], "out.nii", "--border", "mipav", "--engine", engine, *flags)
    tolerance = 5e-4 if "lagrange" in case["interp"] else 1e-5
    assert_close(voxels(nib.load("out.nii")), np.load(MIPAV / case["expected"]), tolerance)


def test_registration(engine):
    np.testing.assert_allclose(ma.load_transform(MTX, moving=MOVING, reference=FIXED), REGISTRATION["ras"], atol=1e-4)
    result = ma.resample(MOVING, MTX, like=FIXED, border="mipav", engine=engine)
    assert_close(voxels(result), np.load(MIPAV / REGISTRATION["expected"]), 1e-5)
    np.testing.assert_allclose(result.affine, nib.load(FIXED).affine)


def test_world_matrix_is_written_as_mipav_wrote_it(tmp_path):
    ma.save_transform(REGISTRATION["ras"], tmp_path / "a.mtx", moving=MOVING, reference=FIXED)
    (ours,), (theirs,) = ma.read_mtx(tmp_path / "a.mtx"), ma.read_mtx(MTX)
    np.testing.assert_allclose(ours.matrix, theirs.matrix, atol=1e-4)
    assert (ours.settings.spacing, ours.settings.shape) == (theirs.settings.spacing, theirs.settings.shape)


def test_written_text_suits_mipavs_reader(tmp_path):
    settings = ma.MtxSettings(spacing=(1e-5, 2, 3), shape=(4, 5, 6), interp="sinc", pad=True)
    entries = [
        ma.MtxEntry(ma.TransMatrix.from_params((1e-7, 1e17, -2), (1, 2, 3)), settings),
        ma.MtxEntry(ma.TransMatrix.from_params(rotate=30)),
    ]
    ma.write_mtx(entries, tmp_path / "a.mtx")
    lines = (tmp_path / "a.mtx").read_text().split("\n")
    assert all(re.fullmatch(r"(-?\d+\.\d+ ){3}-?\d+\.\d+", line) for line in lines[2:6])
    assert "|".join(lines[6:20]) == "|Have transform parameters|8|0.00001|2.0|3.0|4|5|6|false|true|true|3|3"
    assert ma.read_mtx(tmp_path / "a.mtx") == entries


def test_matrices_may_follow_free_text(tmp_path):
    (tmp_path / "two.mtx").write_text(MTX.read_text() + WITH_SETTINGS.read_text())
    assert ma.read_mtx(tmp_path / "two.mtx") == ma.read_mtx(MTX) + ma.read_mtx(WITH_SETTINGS)
    assert len(ma.load_transforms(tmp_path / "two.mtx", moving=RAS)) == 2
    with pytest.raises(ma.FormatError, match="load_transforms"):
        ma.load_transform(tmp_path / "two.mtx", moving=RAS)


@pytest.mark.parametrize(("flip", "world_y"), [(True, -3), (False, 3)])
def test_flip_preference(tmp_path, run, flip, world_y):
    (tmp_path / "y.mtx").write_text("4\n4\n1 0 0 0\n0 1 0 3\n0 0 1 0\n0 0 0 1\n")
    np.testing.assert_allclose(
        ma.load_transform("y.mtx", moving=RAS, mipav_flip=flip).apply([0, 0, 0]), [0, world_y, 0], atol=1e-9
    )
    run("resample", RAS, "out.nii", "-t", "y.mtx", "--header-only", *["--no-mipav-flip"] * (not flip))
    assert nib.load("out.nii").affine[1, 3] - nib.load(RAS).affine[1, 3] == pytest.approx(world_y)


def test_flags_override_stored_settings():
    matrix = ma.load_transform(WITH_SETTINGS, moving=RAS)
    overridden = ma.resample(RAS, WITH_SETTINGS, like=RAS, interp="nearest")
    np.testing.assert_array_equal(voxels(overridden), voxels(ma.resample(RAS, matrix, interp="nearest")))


def test_stored_pad_and_clip_apply(tmp_path):
    step = nifti(np.repeat(np.float32([0, 0, 0, 9, 9, 9]), 4).reshape(6, 2, 2))
    settings = ma.MtxSettings(spacing=(1, 1, 1), shape=(6, 2, 2), interp="lagrange3", clip=False, pad=True)
    path = tmp_path / "a.mtx"
    ma.write_mtx([ma.MtxEntry(ma.TransMatrix.from_params((1.5, 0, 0)), settings)], path)
    stored, overridden = voxels(ma.resample(step, path)), voxels(ma.resample(step, path, clip=True, pad=False))
    assert (stored.shape, stored.max() > 9) == ((8, 2, 2), True)
    assert (overridden.shape, overridden.max()) == ((6, 2, 2), 9)


@pytest.mark.parametrize("options", [{"spacing": (0.7, 2, 1.1)}, {"pad": True, "zoom": (1.3, 1.2, 1.1)}])
def test_mipav_grids_keep_the_header_true(options):
    header = nib.load(MIPAV / "images/oblique.nii.gz")
    ramp = nifti(world_of(header) @ [1, 2, 3], header.affine)
    result = ma.resample(ramp, space="mipav", **options)
    source = world_of(result)
    if "zoom" in options:
        source = nib.affines.apply_affine(
            ramp.affine
            @ np.linalg.inv(ma.resample(ramp, space="mipav", zoom=options["zoom"], header_only=True).affine),
            source,
        )
    middle = np.s_[6:10, 6:10, 6:10]
    np.testing.assert_allclose(voxels(result)[middle], (source @ [1, 2, 3])[middle], atol=1e-6)


def test_chain_with_its_inverse_changes_nothing():
    plain = MIPAV / "mtx/file-plain.mtx"
    np.testing.assert_array_equal(voxels(ma.resample(RAS, [plain, f"inv:{plain}"])), voxels(RAS))


def test_inverse_swaps_the_images():
    back = ma.resample(FIXED, f"inv:{MTX}", like=MOVING, header_only=True)
    np.testing.assert_allclose(REGISTRATION["ras"] @ back.affine, nib.load(FIXED).affine, atol=1e-4)


def test_one_matrix_per_volume(tmp_path):
    data = noise((5, 4, 3, 2))
    ma.write_mtx([ma.MtxEntry(ma.TransMatrix.from_params((x, 0, 0))) for x in (0, 1)], tmp_path / "a.mtx")
    result = voxels(ma.resample(nifti(data), tmp_path / "a.mtx"))
    np.testing.assert_array_equal(result[..., 0], data[..., 0])
    np.testing.assert_array_equal(result[1:, ..., 1], data[:-1, ..., 1])


def test_missing_image_is_named():
    with pytest.raises(ma.MissingImageError, match="moving image"):
        ma.load_transform(MTX, reference=FIXED)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:60], "cut off"),
        (lambda text: text[: text.index(" parameters")], "cut off"),
        (lambda text: text.removesuffix("false\n"), "cut off"),
        (lambda text: text + "4\n4\n1 0 0 0\n", "cut off"),
        (lambda text: text.replace("-2.71", ""), "line 3: expected 4 numbers but found 3"),
        (lambda text: text.replace("0.58", "O.58"), "line 4: 'O.58' is not a number"),
        (lambda text: text.replace("0.58", "NaN"), "NaN"),
        (lambda text: text.replace("0.0 0.0 0.0 1.0", "0.0 0.5 0.0 1.0"), "projective"),
        (lambda text: text.replace("1.0975678 -0.066450186 -0.35964522", "0 0 0"), "singular"),
        (lambda text: text.replace("\n5\n", "\n9\n"), "kernel code"),
        (lambda text: text.replace("\n18\n", "\n-18\n"), "positive"),
        (lambda text: text.replace("false", "maybe"), "true or false"),
        (lambda text: "", "empty"),
    ],
)
def test_bad_files(tmp_path, change, message):
    (tmp_path / "bad.mtx").write_text(change(WITH_SETTINGS.read_text()))
    with pytest.raises(ma.MipaffineError, match=f"bad.mtx.*{message}"):
        ma.load_transform(tmp_path / "bad.mtx", moving=RAS)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: ("Recalage é\n" + text).encode("cp1252"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("\n", "\n\n").upper().encode(),
        lambda text: text.replace(" ", "\t").replace("-", "\u2212").encode(),
        lambda text: text.replace(" ", ",").replace("\n", ",,\n").encode(),
        lambda text: text.replace(" ", ";").replace(".", ",").encode(),
        lambda text: text.replace(".", ",").encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, save):
    (tmp_path / "é b.MTX").write_bytes(save(WITH_SETTINGS.read_text()))
    assert ma.read_mtx(tmp_path / "é b.MTX") == ma.read_mtx(WITH_SETTINGS)
    assert ma.load_transform(tmp_path / "é b.MTX", moving=RAS) == ma.load_transform(WITH_SETTINGS, moving=RAS)


def test_nearest_ties_go_up_in_mipavs_reversed_y(engine):
    rows = nifti(np.arange(4, dtype=np.uint8).reshape(1, 4, 1))
    result = ma.resample(rows, translate=(0, -0.5, 0), space="mipav", interp="nearest", border="mipav", engine=engine)
    assert voxels(result).ravel()[::-1].tolist() == [2, 1, 0, 0]
