"""Files that the real tools wrote, and what people do to them."""

import json
import os
import shutil
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import FORMAT_CASES, FORMATS, LPS, assert_close, assert_same_push, interior, nifti, noise, saved, voxels

import mipaffine as ma

# Some cases' files belong to other projects. MIPAFFINE_REFERENCE may name a folder whose formats/ holds them.
FOLDERS = [FORMATS]
if "MIPAFFINE_REFERENCE" in os.environ:
    FOLDERS.append(Path(os.environ["MIPAFFINE_REFERENCE"]) / "formats")
BARE = ("fsl", "niftyreg")
TEXT_CASES = (
    "itk_composite elastix_euler fsl_oblique mrtrix_rigid mni_two_blocks lta_surfa_vox2vox afni_volreg_series".split()
)


def spec(case, path=None):
    """Only bare files get a prefix; the others must be recognised."""
    return f"{case['format']}:" * (case["format"] in BARE) + str(path or FORMATS / case["file"])


def images(case):
    return {role: FORMATS / case[role] for role in ("moving", "reference") if case[role]}


def load(case, path=None):
    return np.squeeze(ma.load_transforms(spec(case, path), **images(case)))


def edited(tmp_path, name, old, new):
    text = (FORMATS / FORMAT_CASES[name]["file"]).read_text()
    assert old in text
    (tmp_path / "edited.txt").write_text(text.replace(old, new))
    return tmp_path / "edited.txt"


@pytest.mark.parametrize("name", FORMAT_CASES)
def test_matrices(name, run):
    case = FORMAT_CASES[name]
    path = next((folder / case["file"] for folder in FOLDERS if (folder / case["file"]).exists()), None)
    if path is None:
        pytest.skip("this file belongs to nitransforms; set MIPAFFINE_REFERENCE")
    flags = [f"--{role}={image}" for role, image in images(case).items()]
    result = run("matrix", "show", "-t", spec(case, path), *flags, "--json")
    assert result.stderr == ""
    assert_same_push(json.loads(result.stdout)["ras"], case["ras"], case["tol_mm"])


@pytest.mark.parametrize("name", [name for name, case in FORMAT_CASES.items() if case["resampled"]])
def test_resampled_images(name, engine):
    case = FORMAT_CASES[name]
    moving, reference = map(nib.load, images(case).values())
    ours = voxels(ma.resample(moving, spec(case), like=reference, dtype="float32", engine=engine))
    theirs = nib.load(FORMATS / case["resampled"]).get_fdata()
    inside = np.stack([interior(moving, push, reference) for push in np.reshape(case["ras"], (-1, 4, 4))], axis=-1)
    inside = inside.reshape(ours.shape)
    assert inside.mean() > 0.2
    assert_close(ours[inside], theirs.reshape(ours.shape)[inside], 1e-4)


@pytest.mark.parametrize("name", TEXT_CASES)
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.upper().replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        lambda text: ("Résumé\n" + text).replace("\n", "\r").encode("cp1252"),
        lambda text: text.replace(" ", "\t").replace("\t-", "\t\u2212").encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, name, save):
    case = FORMAT_CASES[name]
    (tmp_path / "ä b").write_bytes(save((FORMATS / case["file"]).read_text()))
    np.testing.assert_array_equal(load(case, tmp_path / "ä b"), load(case))


@pytest.mark.parametrize("spell", [float.hex, lambda x: f"{x:.17E}".replace("E", "D"), lambda x: f"{x!r},"])
def test_old_number_spellings(tmp_path, spell):
    case = FORMAT_CASES["fsl_oblique"]
    rows = np.loadtxt(FORMATS / case["file"]).tolist()
    (tmp_path / "old.mat").write_text("# note\n" + "".join(" ".join(map(spell, row)) + "\n" for row in rows))
    np.testing.assert_array_equal(load(case, tmp_path / "old.mat"), load(case))


@pytest.mark.parametrize("name", [*TEXT_CASES, "ants_affine", "itk_h5_composite"])
@pytest.mark.parametrize("kept", [0.21, 0.45, 0.6])
def test_cut_off_files_are_refused(tmp_path, name, kept):
    case = FORMAT_CASES[name]
    data = (FORMATS / case["file"]).read_bytes()
    (tmp_path / "cut").write_bytes(data[: int(len(data) * kept)])
    with pytest.raises(ma.FormatError, match="cut"):
        load(case, tmp_path / "cut")


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("itk_translation", "TranslationTransform", "BSplineTransform", "BSplineTransform.*describe no grid"),
        ("itk_translation", "2.6317383535146623", "nan", "NaN"),
        ("itk_workbench", "0.9332531690597534 -0.1545145660638809 -0.1610739529132843", "0 0 0", "singular"),
        ("elastix_euler", "EulerTransform", "BSplineTransform", "no .GridSize"),
        ("elastix_euler", 'Cosines "true"', 'Cosines "false"', "UseDirectionCosines"),
        ("elastix_euler", "NoInitialTransform", "edited.txt", "loops"),
        ("elastix_euler", "NoInitialTransform", "/gone/edited.txt", "missing"),
        ("mni_inverted", "= Linear", "= Grid_Transform", "Grid_Transform is nonlinear"),
        ("lta_surfa_ras2ras", "= 1 #", "= 21 #", "type 21"),
        ("lta_surfa_vox2vox", "valid = 1", "valid = 0", "valid"),
        ("afni_volreg_series", "3dvolreg matrices", "3dAllineate parameters", "1Dmatrix_save"),
    ],
)
def test_refused_by_name(tmp_path, name, old, new, message):
    with pytest.raises(ma.MipaffineError, match=f"edited.txt.*{message}"):
        load(FORMAT_CASES[name], edited(tmp_path, name, old, new))


def test_bare_files_list_their_candidates(tmp_path):
    with pytest.raises(ma.FormatError, match="FORMAT: prefix.*fsl, niftyreg, mrtrix"):
        ma.load_transform(FORMATS / "niftyreg/rigid.txt")
    with pytest.raises(ma.FormatError, match="afni, mrtrix"):
        ma.load_transform(shutil.copy(FORMATS / "afni/cat_matvec_3x4.1D", tmp_path / "a.txt"))
    with pytest.raises(ma.FormatError, match="nonlinear warp"):
        ma.load_transform(FORMATS / "images/ras.nii.gz")


def test_missing_images_are_named(run):
    case = FORMAT_CASES["fsl_oblique"]
    moving, reference = images(case).values()
    assert "reference image. Give it with --like" in run("resample", moving, "o.nii", "-t", spec(case), status=1).stderr
    stderr = run("matrix", "show", "-t", spec(case), "--reference", reference, status=1).stderr
    assert "moving image. Give it with --moving" in stderr
    chain = "-t", spec(case), "-t", FORMATS / "afni/allineate_oblique.aff12.1D"
    stderr = run("resample", moving, "o.nii", *chain, "--like", reference, status=1).stderr
    assert "mipaffine matrix convert" in stderr
    with pytest.raises(ma.MissingImageError, match="oblique.*reference"):
        ma.load_transform(FORMATS / "afni/allineate_oblique.aff12.1D", moving=moving)
    with pytest.warns(ma.MipaffineWarning, match="not oblique"):
        assert_same_push(
            ma.load_transform(FORMATS / "afni/allineate.aff12.1D"), FORMAT_CASES["afni_allineate"]["ras"], 1e-3
        )


def test_inverse_swaps_the_images():
    case = FORMAT_CASES["fsl_permuted"]
    moving, reference = map(nib.load, images(case).values())
    back = ma.resample(reference, "inv:" + spec(case), like=moving, header_only=True)
    assert_same_push(reference.affine @ np.linalg.inv(back.affine), case["ras"], case["tol_mm"])


@pytest.mark.parametrize("name", ["lta_surfa_ras2ras", "lta_surfa_vox2vox", "elastix_affine", "elastix_chain_new"])
def test_the_files_own_grid(name):
    case = FORMAT_CASES[name]
    moving, reference = map(nib.load, images(case).values())
    result = ma.resample(moving, spec(case))
    assert result.shape == reference.shape
    np.testing.assert_allclose(result.affine, reference.affine, atol=1e-4)
    with pytest.warns(ma.MipaffineWarning, match="not on the reference grid"):
        ma.resample(moving, spec(case), like=moving)
    if case["format"] == "lta":
        np.testing.assert_allclose(ma.resample(reference, "inv:" + spec(case)).affine, moving.affine, atol=1e-4)
        with pytest.warns(ma.MipaffineWarning, match="inv:"):
            ma.resample(reference, spec(case))


@pytest.mark.parametrize("stale", ["/old/run//", "C:\\data\\run\\", "out/"])
def test_stale_elastix_paths(tmp_path, stale):
    case = FORMAT_CASES["elastix_chain"]
    for path in (FORMATS / case["file"]).parent.iterdir():
        (tmp_path / path.name).write_text(path.read_text().replace('"./', '"' + stale))
    assert_same_push(load(case, tmp_path / Path(case["file"]).name), case["ras"], case["tol_mm"])


def test_folder_is_a_series_in_number_order(tmp_path):
    image = nifti(noise((4, 4, 4)), np.diag([-1.0, 1, 1, 1]))
    for index in range(12):
        np.savetxt(tmp_path / f"MAT_{index}", nib.affines.from_matvec(np.eye(3), (0, index, 0)))
    (tmp_path / "notes.txt").write_text("not a matrix")
    assert [m.apply([0, 0, 0])[1] for m in ma.load_transforms(tmp_path, "fsl", image, image)] == list(range(12))
    (tmp_path / "MAT_7").unlink()
    with pytest.raises(ma.FormatError, match="MAT_0007 is missing"):
        ma.load_transforms(tmp_path, "fsl", image, image)


@pytest.mark.parametrize("x_step", [2, -2])
def test_fsls_hidden_flip(tmp_path, x_step):
    image = saved(nifti(noise((5, 6, 7)), np.diag([x_step, 2.0, 2, 1])), tmp_path / "a.nii")
    np.savetxt(tmp_path / "a.mat", nib.affines.from_matvec(np.eye(3), (4, 0, 0)))
    np.testing.assert_allclose(ma.load_transform(tmp_path / "a.mat", "fsl", image, image).apply([0, 0, 0]), [-4, 0, 0])


def test_itk_centre_is_kept():
    push = ma.from_sitk(sitk.Euler3DTransform((10, 0, 0), 0, 0, np.pi / 2))
    np.testing.assert_allclose((LPS @ np.asarray(push.inv()) @ LPS)[:3, 3], [10, -10, 0], atol=1e-12)


@pytest.mark.parametrize("suffix", [".tfm", ".mat", ".h5"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: sitk.Transform(3, sitk.sitkQuaternionRigid),
        lambda: sitk.Transform(3, sitk.sitkScaleLogarithmic),
        lambda: sitk.ScaleTransform(2),
        lambda: sitk.TranslationTransform(2),
        sitk.VersorTransform,
        sitk.ScaleVersor3DTransform,
        sitk.ScaleSkewVersor3DTransform,
        sitk.ComposeScaleSkewVersor3DTransform,
    ],
)
def test_rarer_linear_classes(tmp_path, make, suffix):
    transform, rng = make(), np.random.default_rng(0)
    transform.SetFixedParameters(rng.normal(0, 9, len(transform.GetFixedParameters())).tolist())
    transform.SetParameters(
        (transform.GetParameters() + rng.normal(0, 0.1, transform.GetNumberOfParameters())).tolist()
    )
    sitk.WriteTransform(transform, str(tmp_path / f"a{suffix}"))
    ndim, point = transform.GetDimension(), [3.0, -7, 11]
    pulled = [*transform.TransformPoint(point[:ndim]), *point[ndim:]]
    for push in (ma.load_transform(tmp_path / f"a{suffix}"), ma.from_sitk(transform)):
        np.testing.assert_allclose(push.apply(LPS[:3, :3] @ pulled), LPS[:3, :3] @ point, atol=1e-9)


def test_misspelt_and_nonlinear_h5(tmp_path):
    case = FORMAT_CASES["itk_h5_affine"]
    with h5py.File(shutil.copy(FORMATS / case["file"], tmp_path / "old.h5"), "r+") as file:
        for field in ("Parameters", "FixedParameters"):
            file["TransformGroup/0"].move(f"Transform{field}", f"Tranform{field}")
    assert_same_push(load(case, tmp_path / "old.h5"), case["ras"], case["tol_mm"])
    warp = sitk.CompositeTransform(
        [sitk.AffineTransform(3), sitk.DisplacementFieldTransform(sitk.Image([4] * 3, sitk.sitkVectorFloat64))]
    )
    sitk.WriteTransform(warp, str(tmp_path / "warp.h5"))
    with pytest.raises(ma.FormatError, match="displacement field is a nonlinear"):
        ma.load_transform(tmp_path / "warp.h5")
    with pytest.raises(ma.MatrixError, match="nonlinear"):
        ma.from_sitk(warp)


def test_simpleitks_xfm_is_not_taken_for_mni(tmp_path):
    transform = sitk.AffineTransform(sitk.Euler3DTransform((0, 0, 0), 0.1, 0.2, 0.3).GetMatrix(), (5, 6, 7))
    sitk.WriteTransform(transform, (tmp_path / "a.xfm").as_posix())  # MINC takes a backslash for an escape
    with pytest.raises(ma.FormatError, match="itk:"):
        ma.load_transform(tmp_path / "a.xfm")
    assert_same_push(ma.load_transform(tmp_path / "a.xfm", "itk"), ma.from_sitk(transform), 1e-9)


def test_centred_class_keeps_its_centre_among_the_parameters(tmp_path):
    path = edited(tmp_path, "itk_translation", "TranslationTransform", "CenteredEuler3DTransform")
    path.write_text(path.read_text().replace("\nParameters:", "\nParameters: 0.1 0.2 0.3 4 5 6"))
    offset = sitk.ReadTransform(str(FORMATS / "itk/translation.tfm")).GetParameters()
    assert_same_push(
        ma.load_transform(path), ma.from_sitk(sitk.Euler3DTransform((4, 5, 6), 0.1, 0.2, 0.3, offset)), 1e-9
    )
