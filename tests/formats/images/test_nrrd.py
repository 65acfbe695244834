"""NRRD as Teem, Fiji and early versions of 3D Slicer mean it."""

import numpy as np
import pytest
from file_inputs import integers, mentions, ramp, read_nifti, read_nrrd, run, write_nifti, write_nrrd
from nibabel.affines import apply_affine

GRADIENTS = np.array([(0, 0, 0), (1, 0, 1), (0, 1, -1), (0.5, 0.5, 0)])


def b_values_in(pairs):
    """By Teem's rule."""
    rows = np.loadtxt([value for key, value in pairs.items() if key.startswith("DWMRI_gradient")])
    lengths = np.linalg.norm(rows, axis=1)
    return float(pairs["DWMRI_b-value"]) * (lengths / lengths.max()) ** 2


def write_dwi(path, kind, rows):
    lines = ["space: RAS", "space directions: (1,0,0) (0,1,0) (0,0,1) none", "kinds: space space space list"]
    lines += ["modality:=DWMRI", "DWMRI_b-value:=800"]
    lines += [f"DWMRI_{kind}_{index:04}:={' '.join(map(str, row))}" for index, row in enumerate(rows)]
    write_nrrd(path, ramp((3, 4, 5, 4)), lines)


@pytest.mark.parametrize("scale", [1, 0.5])
def test_the_b_value_belongs_to_the_longest_gradient(tmp_path, scale):
    write_dwi(tmp_path / "in.nrrd", "gradient", scale * GRADIENTS)
    run(tmp_path, "resample", "in.nrrd", "out.nii")
    np.testing.assert_allclose(np.loadtxt(tmp_path / "out.bval"), [0, 800, 800, 200])
    run(tmp_path, "resample", "in.nrrd", "turned.nrrd", "--rotate", "10,20,30")
    np.testing.assert_allclose(b_values_in(read_nrrd(tmp_path / "turned.nrrd")[2]), [0, 800, 800, 200])


def test_the_b_value_belongs_to_the_largest_b_matrix(tmp_path):
    write_dwi(tmp_path / "in.nrrd", "B-matrix", [800 * np.outer(row, row)[np.triu_indices(3)] for row in GRADIENTS])
    run(tmp_path, "resample", "in.nrrd", "out.nii")
    np.testing.assert_allclose(np.loadtxt(tmp_path / "out.bval"), [0, 800, 800, 200], atol=1e-6)


def test_a_new_table_brings_its_own_b_value(tmp_path):
    write_dwi(tmp_path / "in.nrrd", "gradient", GRADIENTS)
    np.savetxt(tmp_path / "table.b", [[0, 0, 0, 5], [1, 0, 0, 1000], [0, 1, 0, 3000], [0, 0, 1, 2000]])
    assert not mentions(run(tmp_path, "resample", "in.nrrd", "out.nrrd", "--grad", "table.b"), "warning")
    np.testing.assert_allclose(b_values_in(read_nrrd(tmp_path / "out.nrrd")[2]), [0, 1000, 3000, 2000])


def test_a_volume_with_no_direction_does_not_set_the_b_value(tmp_path):
    write_nifti(tmp_path / "in.nii", ramp((3, 4, 5, 3)), np.eye(4))
    np.savetxt(tmp_path / "in.b", [[1, 0, 0, 500], [0, 1, 0, 1000], [0, 0, 0, 2000]])
    assert mentions(run(tmp_path, "resample", "in.nii", "out.nrrd"), "no direction")
    np.testing.assert_allclose(b_values_in(read_nrrd(tmp_path / "out.nrrd")[2]), [500, 1000, 0])


@pytest.mark.parametrize(
    "lines",
    [
        ["spacings: 1 2 3", 'units: "pixel" "pixel" "pixel"'],
        ["space: LPS", "space directions: (1,0,0) (0,2,0) (0,0,3)", 'space units: "Pixels" "Pixels" "Pixels"'],
    ],
)
def test_a_unit_of_pixels_is_no_unit(tmp_path, lines):
    write_nrrd(tmp_path / "in.nrrd", ramp((5, 4, 3)), lines)
    run(tmp_path, "resample", "in.nrrd", "out.nii")
    np.testing.assert_allclose(np.diag(read_nifti(tmp_path / "out.nii")[1]), [-1, -2, 3, 1])


@pytest.mark.parametrize("layer_count", [1, 2])
def test_an_early_segmentation_is_ras_and_starts_at_its_extent(tmp_path, layer_count):
    labels = np.zeros((4, 3, 2, layer_count), np.uint8)
    labels[1, 2, 0] = 1
    lines = [
        "space dimension: 4",
        "space directions: (-1,0,0,0) (0,-2,0,0) (0,0,2.5,0) (0,0,0,1)",
        "kinds: domain domain domain domain",
        "space origin: (250,240,-120,0)",
        "Segment0_Extent:=220 223 -20 -18 24 25",
        "Segment0_ID:=Target",
        "Segmentation_Extent:=220 223 -20 -18 24 25",
    ]
    write_nrrd(tmp_path / "in.seg.nrrd", labels, lines)
    assert not run(tmp_path, "resample", "in.seg.nrrd", "new.seg.nrrd").stderr
    pairs = read_nrrd(tmp_path / "new.seg.nrrd")[2]
    assert "Segmentation_Extent" not in pairs
    assert integers(pairs["Segment0_Extent"]) == [1, 1, 2, 2, 0, 0]
    for name in ("in.seg.nrrd", "new.seg.nrrd"):
        run(tmp_path, "resample", name, "out.nii", "--force")
        data, matrix = read_nifti(tmp_path / "out.nii")
        np.testing.assert_allclose(apply_affine(matrix, np.argwhere(data)[0, :3]), (29, 276, -60))
