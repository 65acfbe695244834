"""Matrix files of FreeSurfer, elastix, FSL, SPM and greedy."""

import io
import re

import nibabel as nib
import numpy as np
from file_inputs import LPS, affine, attempt, mentions, ramp, run, shown_matrix, write_nifti
from scipy.spatial.transform import Rotation

IMAGES = ("--moving", "moving.nii", "--reference", "reference.nii")
ELASTIX_GRID = [
    "FixedImageDimension 3",
    "MovingImageDimension 3",
    'FixedInternalImagePixelType "float"',
    'MovingInternalImagePixelType "float"',
    "Size 4 4 4",
    "Index 0 0 0",
    "Spacing 1 1 1",
    "Origin 0 0 0",
    "Direction 1 0 0 0 1 0 0 0 1",
    'UseDirectionCosines "true"',
    'HowToCombineTransforms "Compose"',
]

# One volume of a run of MCFLIRT 2111.0 (among fMRIPrep's test data), on an LAS reference with this centre of mass.
MCFLIRT_ROW = [-0.0255577, -0.0454922, -0.0914561, 3.55338, 1.80252, 2.33584]
MCFLIRT_MATRIX = [
    [0.994791, -0.091234, 0.045477, 9.324224],
    [0.092456, 0.995389, -0.025529, -5.055213],
    [-0.042938, 0.029600, 0.998639, 3.904690],
    [0, 0, 0, 1],
]
MCFLIRT_CENTRE = np.array([97.171893, 91.029260, 66.855299])


def write_elastix(path, entries, initial="NoInitialTransform"):
    entries = [*entries, f'InitialTransformParametersFileName "{initial}"', *ELASTIX_GRID]
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join(f"({entry})\n" for entry in entries))


def elastix_translation(shift):
    return ['Transform "TranslationTransform"', "NumberOfParameters 3", f"TransformParameters {shift}"]


def assert_pulls_to(push, points):
    """`points` are where transformix -def puts the origin and the three unit points, in LPS."""
    pull = LPS @ np.linalg.inv(push) @ LPS
    np.testing.assert_allclose(nib.affines.apply_affine(pull, np.eye(4)[:, 1:]), points, atol=1e-5)


def write_mcflirt_images(folder):
    """A coarse reference with MCFLIRT_CENTRE as its centre of mass above a background. Returns FSL's frame to RAS."""
    x, y, z = (np.maximum(1 - np.abs(np.arange(8) - place), 0) for place in MCFLIRT_CENTRE / 20)
    reference, grid = 200 + 1000 * np.einsum("i,j,k", x, y, z), affine((-20, 20, 20), (101, -72, -99))
    write_nifti(folder / "reference.nii", reference, grid)
    write_nifti(folder / "moving.nii", ramp((8, 8, 8, 2)), grid)
    return grid @ np.diag([1 / 20, 1 / 20, 1 / 20, 1])


def test_lta_keeps_its_subject(tmp_path):
    """FreeSurfer's LTAprint ends a file with the subject, by which its tools find the anatomy; it is kept."""
    volume = (
        "valid = 1\nfilename = {}\nvolume = 8 8 8\nvoxelsize = 2 2 2\n"
        "xras = -1 0 0\nyras = 0 0 -1\nzras = 0 1 0\ncras = 1 2 3\n"
    )
    (tmp_path / "in.lta").write_text(
        "type = 1\nnxforms = 1\nmean = 0 0 0\nsigma = 1\n1 4 4\n1 0 0 4\n0 1 0 5\n0 0 1 6\n0 0 0 1\n"
        f"src volume info\n{volume.format('bold.nii')}dst volume info\n{volume.format('orig.mgz')}"
        "subject sub-07\nfscale 0.100000\n"
    )
    run(tmp_path, "matrix", "convert", "out.lta", "-t", "in.lta")
    assert "subject sub-07" in (tmp_path / "out.lta").read_text().splitlines()


def test_elastix_stage_in_an_itk_file(tmp_path):
    """(Transform "File") takes its matrix from TransformFileName; the points are those of elastix 5.3.1."""
    (tmp_path / "rigid.tfm").write_text(
        "#Insight Transform File V1.0\n#Transform 0\nTransform: Euler3DTransform_double_3_3\n"
        "Parameters: 0.1 -0.2 0.3 4 -5 6\nFixedParameters: 10 20 -5 0\n"
    )
    write_elastix(tmp_path / "stage.txt", ['Transform "File"', 'TransformFileName "rigid.tfm"'])
    points = [
        [9.654923, -7.479011, 1.902415],
        [10.597078, -7.208330, 2.100092],
        [9.360879, -6.528448, 2.002249],
        [9.494042, -7.631196, 2.877586],
    ]
    assert_pulls_to(shown_matrix(tmp_path, "-t", "stage.txt"), points)


def test_elastix_initial_transform_in_the_working_folder(tmp_path):
    """A relative name is sought in the working folder first, so this is no loop: transformix 5.0.1 gives 11, 22, 33."""
    name = "TransformParameters.0.txt"
    write_elastix(tmp_path / name, elastix_translation("1 2 3"))
    write_elastix(tmp_path / "second" / name, elastix_translation("10 20 30"), initial=name)
    assert_pulls_to(shown_matrix(tmp_path, "-t", f"second/{name}"), np.eye(4)[:, 1:] + [11, 22, 33])


def test_elastix_toml(tmp_path):
    """elastix also writes its keys as TOML, with bare booleans; the points are those of elastix 5.3.1."""
    (tmp_path / "TransformParameters.0.toml").write_text(
        "CenterOfRotationPoint = [10, 20, -5]\n"
        "ComputeZYX = true\n"
        "Direction = [1, 0, 0, 0, 1, 0, 0, 0, 1]\n"
        "FixedImageDimension = 3\n"
        'HowToCombineTransforms = "Compose"\n'
        "Index = [0, 0, 0]\n"
        'InitialTransformParameterFileName = "NoInitialTransform"\n'
        "MovingImageDimension = 3\n"
        "NumberOfParameters = 6\n"
        "Origin = [0, 0, 0]\n"
        "Size = [4, 4, 4]\n"
        "Spacing = [1, 1, 1]\n"
        'Transform = "EulerTransform"\n'
        "TransformParameters = [0.1, -0.2, 0.3, 4, -5, 6]\n"
        "UseDirectionCosines = true\n"
    )
    points = [
        [10.100177, -7.559304, 1.932290],
        [11.036471, -7.269675, 2.130960],
        [9.787186, -6.614602, 2.030134],
        [9.940832, -7.713096, 2.907461],
    ]
    assert_pulls_to(shown_matrix(tmp_path, "-t", "TransformParameters.0.toml"), points)


def test_register_dat(tmp_path):
    """The file pulls between the two images' tkregister frames (FreeSurfer's MRItkRegMtx; the frames are nibabel's)."""

    def world_to_tkregister(name, shape, grid):
        write_nifti(tmp_path / name, ramp(shape), grid)
        return nib.MGHImage(ramp(shape), grid).header.get_vox2ras_tkr() @ np.linalg.inv(grid)

    moving = world_to_tkregister("moving.nii", (6, 7, 5), affine((-3, 3, 4), (9, -12, -6), (15, 0, 0)))
    reference = world_to_tkregister("reference.nii", (9, 8, 10), affine((1, 1, 1.2), (-4, 3, -8)))
    push = affine((1, 1, 1), (3, -2, 5), (4, -7, 10))
    rows = "".join(" ".join(map(str, row)) + "\n" for row in moving @ np.linalg.inv(reference @ push))
    (tmp_path / "register.dat").write_text(f"sub-07\n3.000000\n4.000000\n0.150000\n{rows}round\n")
    np.testing.assert_allclose(shown_matrix(tmp_path, "-t", "tkreg:register.dat", *IMAGES), push, atol=1e-4)


def test_mcflirt_par(tmp_path):
    """A row of the .par gives the matrix that MCFLIRT 2111.0 wrote for the same volume."""
    to_world = write_mcflirt_images(tmp_path)
    (tmp_path / "bold_mcf.par").write_text(f"0  -0  0  0  0  0  \n{'  '.join(map(str, MCFLIRT_ROW))}  \n")
    expected = [np.eye(4), to_world @ MCFLIRT_MATRIX @ np.linalg.inv(to_world)]
    np.testing.assert_allclose(shown_matrix(tmp_path, "-t", "mcflirt:bold_mcf.par", *IMAGES), expected, atol=1e-3)


def test_spm_realignment_parameters(tmp_path):
    """A row is the push T Rx(-pitch) Ry(roll) Rz(-yaw) about the world's origin (spm_realign and spm_matrix)."""
    grid = affine((-3, 3, 4), (40, -20, 15))
    write_nifti(tmp_path / "moving.nii", ramp((4, 5, 6, 2)), grid)
    write_nifti(tmp_path / "reference.nii", ramp((4, 5, 6)), grid)
    np.savetxt(tmp_path / "rp_bold.txt", [[0] * 6, [1.5, -2, 0.75, 0.05, -0.08, 0.11]], "%16.7e", delimiter="")
    turn = Rotation.from_euler("XYZ", [-0.05, -0.08, -0.11]).as_matrix()
    expected = [np.eye(4), nib.affines.from_matvec(turn, [1.5, -2, 0.75])]
    np.testing.assert_allclose(shown_matrix(tmp_path, "-t", "spm:rp_bold.txt", *IMAGES), expected, atol=1e-6)


def test_six_columns_are_not_guessed(tmp_path):
    """MCFLIRT puts the angles first and SPM last, so the file is refused, with both prefixes named."""
    (tmp_path / "motion.txt").write_text("0 0 0 0 0 0\n0.01 0.02 0.03 0.04 0.05 0.06\n")
    result = attempt(tmp_path, "matrix", "show", "-t", "motion.txt")
    assert result.exit_code == 1
    assert mentions(result, "mcflirt, spm")


def test_greedy_matrix(tmp_path):
    """The 4x4 is a pull in RAS mm, as greedy 1.4.0 and c3d 1.4.6 apply this very matrix."""
    pull = [[0.98, -0.17, 0.03, 2.5], [0.16, 1.02, -0.09, -1.5], [-0.02, 0.08, 0.95, 3], [0, 0, 0, 1]]
    np.savetxt(tmp_path / "affine.mat", pull, "%g")
    np.testing.assert_allclose(shown_matrix(tmp_path, "-t", "greedy:affine.mat"), np.linalg.inv(pull), atol=1e-9)


def test_greedy_matrix_in_2d(tmp_path):
    """The 3x3 is a pull of RAS x and y, as greedy 1.4.0 applies this very matrix with -d 2."""
    (tmp_path / "affine.mat").write_text("0.96 -0.26 3 \n0.24 1.05 -2 \n0 0 1 \n")
    pull = [[0.96, -0.26, 0, 3], [0.24, 1.05, 0, -2], [0, 0, 1, 0], [0, 0, 0, 1]]
    np.testing.assert_allclose(shown_matrix(tmp_path, "-t", "greedy:affine.mat"), np.linalg.inv(pull), atol=1e-9)


def test_motion_signs_differ_from_mcflirts_as_the_help_says(tmp_path):
    write_mcflirt_images(tmp_path)
    np.savetxt(tmp_path / "bold.par", [[0] * 6, MCFLIRT_ROW])
    table = run(tmp_path, "matrix", "motion", "-t", "mcflirt:bold.par", *IMAGES).stdout
    row = np.genfromtxt(io.StringIO(table), names=True, delimiter="\t")[1]
    signs = [np.sign(row[f"{kind}_{axis}"]) for kind in ("rot", "trans") for axis in "xyz"]
    assert signs[:4] == list(np.sign(MCFLIRT_ROW[:4]) * [-1, 1, 1, -1])
    assert re.search(r"trans_x\s+and\s+rot_x\s+are\s+opposite", run(tmp_path, "matrix", "motion", "--help").stdout)


def test_register_dat_and_greedy_are_written_as_they_are_defined(tmp_path):
    grids = affine((-3, 3, 4), (9, -12, -6), (15, 0, 0)), affine((1, 1, 1.2), (-4, 3, -8))
    frames = []
    for name, shape, grid in zip(IMAGES[1::2], ((6, 7, 5), (9, 8, 10)), grids, strict=True):
        write_nifti(tmp_path / name, ramp(shape), grid)
        frames.append(nib.MGHImage(ramp(shape), grid).header.get_vox2ras_tkr() @ np.linalg.inv(grid))
    np.savetxt(tmp_path / "push.txt", push := affine((1, 1.1, 1), (3, -2, 5), (4, -7, 10)))
    for name in ("tkreg", "greedy", "c3d"):
        run(tmp_path, "matrix", "convert", name, "--to", name, "-t", "ras:push.txt", *IMAGES)
    written = np.loadtxt(tmp_path / "tkreg", skiprows=4, max_rows=4)
    np.testing.assert_allclose(written, frames[0] @ np.linalg.inv(frames[1] @ push), atol=1e-4)
    for name in ("greedy", "c3d"):
        np.testing.assert_allclose(np.loadtxt(tmp_path / name), np.linalg.inv(push), atol=1e-12)
