from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from helpers import nifti, oblique_affine, saved
from scipy.spatial.transform import Rotation

import mipaffine as ma

FIBRE = np.array([0.6, -0.48, 0.64])
TURN = Rotation.from_euler("xyz", (25, -10, 40), degrees=True).as_matrix()
IN_RAS = np.vstack([np.zeros(3), Rotation.random(14, random_state=1).apply([1, 0, 0])])
B_VALUES = np.array([0, *[1000, 2000] * 7])


def fsl_axes(affine):
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return axes * (-np.sign(np.linalg.det(axes)), 1, 1)


def simulate(hand=1, stem="dwi"):
    affine = oblique_affine((2 * hand, 2.2, 2.5), origin=(0, 0, 0))
    affine[:3, 3] = -affine[:3, :3] @ (4, 4, 4)
    signal = 1000 * np.exp(-B_VALUES * (3e-4 + 1.4e-3 * (IN_RAS @ FIBRE) ** 2))
    saved(nifti(np.tile(signal, (9, 9, 9, 1)).astype("f4"), affine), f"{stem}.nii.gz")
    np.savetxt(f"{stem}.bvec", (IN_RAS @ fsl_axes(affine)).T)
    np.savetxt(f"{stem}.bval", B_VALUES[None])
    np.savetxt("turn.txt", nib.affines.from_matvec(TURN))


def assert_fibre(stem, expected):
    image, table = nib.load(f"{stem}.nii.gz"), gradient_table(f"{stem}.bval", bvecs=f"{stem}.bvec")
    fit = TensorModel(table).fit(image.get_fdata()[tuple(n // 2 for n in image.shape[:3])])
    assert abs(fsl_axes(image.affine) @ fit.evecs[:, 0] @ expected) == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(fit.evals, (1.7e-3, 3e-4, 3e-4), rtol=1e-3)


@pytest.mark.parametrize("hand", [1, -1])
@pytest.mark.parametrize("mirror", [1, -1])
@pytest.mark.parametrize("flags", [(), ("--header-only",), ("--orientation", "PSL"), ("--deoblique",)])
def test_dipy_finds_the_fibre_rotated(run, hand, mirror, flags):
    simulate(hand)
    np.savetxt("turn.txt", nib.affines.from_matvec(TURN * (1, mirror, 1)))
    said = run("resample", "dwi.nii.gz", "out.nii.gz", "-t", "ras:turn.txt", *flags).stderr
    assert said.count("out.bvec and out.bval") == 1
    assert_fibre("out", TURN * (1, mirror, 1) @ FIBRE)


def test_the_table_changes_form_through_nrrd(run):
    simulate()
    run("resample", "dwi.nii.gz", "dwi.nrrd", "-t", "ras:turn.txt")
    assert "in its header" in run("info", "dwi.nrrd").stdout
    run("resample", "dwi.nrrd", "out.nii.gz", "-t", "ras:turn.txt", "--orientation", "LAS")
    assert_fibre("out", TURN @ TURN @ FIBRE)


def test_a_batch_moves_each_table(run):
    simulate(1, "a")
    simulate(-1, "b")
    Path("jobs.csv").write_text(
        "input,output,transform\na.nii.gz,x.nii.gz,ras:turn.txt\nb.nii.gz,y.nii.gz,ras:turn.txt\n"
    )
    run("batch", "jobs.csv")
    for stem in "xy":
        assert_fibre(stem, TURN @ FIBRE)


@pytest.mark.parametrize("fault", ["short", "text", "taken"])
def test_a_found_table_warns_and_a_named_one_stops(run, fault):
    simulate()
    if fault == "short":
        np.savetxt("dwi.bvec", IN_RAS[1:].T)
        np.savetxt("dwi.bval", B_VALUES[None, 1:])
    else:
        Path("dwi.bvec" if fault == "text" else "out.bval").write_text("mine\n")
    before = set(Path().iterdir())
    run("resample", "dwi.nii.gz", "out.nii.gz", "--rotate", "0,0,9", "--bvec", "dwi.bvec", status=1)
    assert set(Path().iterdir()) == before
    assert "left behind" in run("resample", "dwi.nii.gz", "out.nii.gz", "--rotate", "0,0,9").stderr
    assert set(Path().iterdir()) == before | {Path("out.nii.gz")}


def test_the_input_keeps_its_own_table(run):
    simulate()
    before = Path("dwi.bvec").read_bytes()
    assert not run("resample", "dwi.nii.gz", "dwi.nii").stderr
    assert "own table" in run("resample", "dwi.nii.gz", "dwi.nii", "--rotate", "0,0,9", "--force").stderr
    assert Path("dwi.bvec").read_bytes() == before


@pytest.mark.parametrize("output", ["out.nii.gz", "out.hdr", "out.nrrd"])
def test_a_forced_output_takes_its_old_tables_with_it(run, output):
    simulate()
    run("resample", "dwi.nii.gz", output, "--no-gradients")
    old = [Path(name) for name in ("out.bvec", "out.bvals", "out.b")]
    for path in old:
        path.write_text("old")
    assert "out.bvec" in run("resample", "dwi.nii.gz", output, "--no-gradients", "--force").stderr
    assert not any(path.exists() for path in old)


def test_a_new_table_replaces_one_of_the_other_form(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate()
    Path("out.b").write_text("old")
    ma.resample_file("dwi.nii.gz", "out.nii.gz", force=True)
    assert not Path("out.b").exists()
    assert_fibre("out", FIBRE)


def test_old_tables_stay_if_the_job_fails(run):
    simulate()
    run("resample", "dwi.nii.gz", "out.nii.gz")
    Path("cut.nii.gz").write_bytes(Path("dwi.nii.gz").read_bytes()[:-20])
    run("resample", "cut.nii.gz", "out.nii.gz", "--force", status=1)
    assert_fibre("out", FIBRE)


@pytest.mark.parametrize("output", ["dwi.nii", "dwi.nii.gz"])
def test_force_spares_the_inputs_table(run, output):
    simulate()
    run("resample", "dwi.nii.gz", output, "--no-gradients", "--force")
    assert_fibre("dwi", FIBRE)


def test_force_spares_the_table_of_a_namesake(run):
    simulate()
    simulate(stem="out")
    assert "out.bvec" in run("resample", "dwi.nii.gz", "out.nii", "--no-gradients", "--force").stderr
    assert_fibre("out", FIBRE)


def test_a_sheared_grid_has_no_bvec(run):
    simulate()
    flags = ("--skew", "20,0,0", "--header-only", "--bvec", "dwi.bvec")
    assert "right angles" in run("resample", "dwi.nii.gz", "out.nii.gz", *flags, status=1).stderr


def test_leaving_the_table_behind(run):
    simulate()
    assert not run("resample", "dwi.nii.gz", "out.nii.gz", "--rotate", "0,0,9", "--no-gradients").stderr
    assert not Path("out.bvec").exists()
    with pytest.warns(ma.MipaffineWarning, match="resample_file"):
        ma.resample("dwi.nii.gz", rotate=(0, 0, 9))


@pytest.mark.parametrize(("encoding", "gap", "end"), [("utf-16", "\t", "\r\n"), ("utf-8-sig", ";", "\n\n")])
def test_tables_as_people_save_them(run, encoding, gap, end):
    simulate()
    for path in map(Path, ("dwi.bvec", "dwi.bval")):
        path.write_bytes(path.read_text().replace(" ", gap).replace("\n", end).encode(encoding))
    run("resample", "dwi.nii.gz", "out.nii.gz", "-t", "ras:turn.txt")
    assert_fibre("out", TURN @ FIBRE)


def test_info(run):
    simulate()
    assert "dwi.bvec" in run("info", "dwi.nii.gz").stdout
    assert "2000" in run("info", "dwi.bval").stdout
    assert "15" in run("info", "dwi.bvec").stdout


@pytest.mark.parametrize(
    ("stem", "table", "applies"),
    [
        ("data", "bvecs", True),
        ("dmri", "bvecs.txt", True),
        ("eddy", "eddy.eddy_rotated_bvecs", True),
        ("sub-1/ses-2/dwi/sub-1_ses-2_dwi", "dwi.bvec", True),
        ("sub-1/dwi/sub-1_acq-a_run-1_dwi", "sub-1/dwi/sub-1_acq-a_dwi.bvec", True),
        ("sub-1/dwi/sub-1_acq-a_dwi", "acq-b_dwi.bvec", False),
        ("sub-1/func/sub-1_bold", "dwi.bvec", False),
        ("eddy", "other.eddy_rotated_bvecs", False),
    ],
)
def test_a_table_under_another_name_is_pointed_out(run, stem, table, applies):
    Path(stem).parent.mkdir(parents=True, exist_ok=True)
    simulate(stem=stem)
    Path(f"{stem}.bvec").rename(table)
    Path(f"{stem}.bval").rename("b_values")
    job = ("resample", f"{stem}.nii.gz", "out.nii.gz", "--force")
    for flags in (("-t", "ras:turn.txt"), ("--orientation", "PSL")):
        said = run(*job, *flags).stderr
        assert all(word in said for word in (str(Path(table)), "--bvec", "--bval")) if applies else not said
    assert not Path("out.bvec").exists()
    for flags in (("--translate", "1,0,0"), ("--spacing", "3"), ("-t", "ras:turn.txt", "--no-gradients")):
        assert not run(*job, *flags).stderr
    assert "Warning" not in run(*job, "-t", "ras:turn.txt", "--bvec", table, "--bval", "b_values").stderr


@pytest.mark.parametrize("shape", [(9, 9, 9), (9, 9, 9, 4)])
def test_other_images_in_a_bedpostx_folder_get_no_warning(run, shape):
    np.savetxt("bvecs", IN_RAS.T)
    saved(nifti(np.ones(shape, "f4")), "other.nii")
    assert not run("resample", "other.nii", "out.nii", "--rotate", "0,0,9").stderr
