"""Signs, orders and scales beside the main road, each against a value worked out by hand."""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
import zarr
from file_inputs import write_nrrd
from helpers import itk_transform, nifti, noise, saved, voxels, world_of
from warp_inputs import by_itk, centred, itk_field

import mipaffine as ma

# Left-handed, so that FSL's gradient frame is the voxel axes as they are.
LAS = np.diag([-2, 1.5, 3, 1])
DIRECTIONS = np.array([[2, 3, 6], [1, -4, 8], [-6, 2, 9]]) / [[7], [9], [11]]
# They do not commute.
STRETCH = ma.TransMatrix.from_params((1, -2, 0.5), (20, 0, 10), zoom=(1.3, 0.8, 1.1))
TURN = ma.TransMatrix.from_params((-1, 0.5, 2), (0, 30, -15), zoom=(0.9, 1, 1.2))


def series(data, step):
    image = nifti(data, LAS)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = step
    return image


def test_a_b_matrix_is_its_gradient_times_itself(tmp_path):
    """So its eigenvalue, and not that value's square, is the volume's share of the file's b."""
    shares = np.array([1, 0.25, 0.6])
    lines = [
        "space: right-anterior-superior",
        "space directions: (-2,0,0) (0,1.5,0) (0,0,3) none",
        "kinds: space space space list",
        "space origin: (0,0,0)",
        "measurement frame: (1,0,0) (0,1,0) (0,0,1)",
        "modality:=DWMRI",
        "DWMRI_b-value:=2000",
    ]
    for volume, (direction, share) in enumerate(zip(DIRECTIONS, shares, strict=True)):
        upper = share * np.outer(direction, direction)[np.triu_indices(3)]
        lines.append(f"DWMRI_B-matrix_{volume:04}:={' '.join(map(str, upper))}")
    write_nrrd(tmp_path / "dwi.nrrd", noise((4, 5, 6, 3)), lines)

    with pytest.warns(ma.MipaffineWarning, match="B-matrix"):
        ma.resample_file(tmp_path / "dwi.nrrd", tmp_path / "out.nii")

    np.testing.assert_allclose(np.loadtxt(tmp_path / "out.bval"), [2000, 500, 1200], rtol=1e-6)
    cosines = np.sum(np.loadtxt(tmp_path / "out.bvec").T * (-1, 1, 1) * DIRECTIONS, axis=1)
    np.testing.assert_allclose(np.abs(cosines), 1, atol=1e-6)


def test_time_terms_act_in_the_chains_order(tmp_path):
    """t becomes 3 (2 t + 1) + 5. The other order would give 6 t + 11."""
    chain = [ma.SpaceTimeAffine(STRETCH, toff=1, tscale=2), ma.SpaceTimeAffine(TURN, toff=5, tscale=3)]
    header = ma.resample(series(noise((4, 5, 6, 3)), 1.5), chain).header
    assert (header["toffset"], header["pixdim"][4]) == (8, 9)

    (tmp_path / "in.csv").write_text("r,a,s,t\n1,2,3,10\n")
    ma.transform_voi_file(tmp_path / "in.csv", tmp_path / "out.csv", chain)
    assert float(ma.load_voi(tmp_path / "out.csv").curves[0].columns["t"][0]) == 68


def test_gradients_stay_with_their_volumes_when_time_runs_backwards(tmp_path):
    """Each volume has a rotation of its own, which it must keep: 0, 90 and 180 degrees about z."""
    b_values = np.array([500, 1000, 3000])
    source = saved(series(np.ones((5, 5, 3, 1), "f4") * b_values.astype("f4"), 2), tmp_path / "dwi.nii")
    np.savetxt(tmp_path / "dwi.b", np.column_stack([DIRECTIONS, b_values]))
    middle = (-4, 3, 3)
    motion = ma.TransformSeries([ma.TransMatrix.from_params(rotate=(0, 0, a), center=middle) for a in (0, 90, 180)])

    ma.resample_file(source, tmp_path / "out.nii", motion, proj="+proj=affine +tscale=-1 +toff=4")

    np.testing.assert_allclose(voxels(tmp_path / "out.nii")[2, 2, 1], [3000, 1000, 500])
    expected = [[6 / 11, -2 / 11, 9 / 11, 3000], [4 / 9, 1 / 9, 8 / 9, 1000], [2 / 7, 3 / 7, 6 / 7, 500]]
    np.testing.assert_allclose(np.loadtxt(tmp_path / "out.b"), expected, atol=1e-6)


def test_a_slice_step_follows_a_warps_stages_in_order(tmp_path):
    """It moves by the affine that is nearest to the warp. This warp is an affine, and then a field that holds one."""
    field = by_itk(itk_field(tmp_path / "field.nii", TURN.inv().apply))
    sitk.WriteTransform(sitk.CompositeTransform([itk_transform(STRETCH), field]), str(tmp_path / "stages.h5"))
    voi = ma.Voi([[[0, 0, 0], [4, 0, 0], [0, 3, 0]]], slice_step=(0, 0, 2))

    moved = voi.transform(ma.load_warp(tmp_path / "stages.h5"))

    np.testing.assert_allclose(moved.slice_step, TURN.apply_vectors(STRETCH.apply_vectors([0, 0, 2])), atol=1e-4)


@pytest.mark.parametrize("offset", [0.1, 0.9])
def test_a_jacobian_is_exact_beside_places_without_a_value(run, offset):
    """MRtrix marks them with NaN. A tenth of a voxel after one, or before it, the difference is one-sided."""
    field = centred((9, 8, 7))
    pulled = STRETCH.inv().apply(world_of(field)).astype("f4")
    pulled[4, 3, 3] = np.nan
    saved(nifti(pulled, field.affine), "field.nii")
    shift = nib.affines.from_matvec(np.eye(3), [offset] * 3)
    saved(nifti(np.zeros((8, 7, 6), "f4"), field.affine @ shift), "grid.nii")

    run("warp", "jacobian", "jacobian.nii", "-t", "mrtrix:field.nii", "--like", "grid.nii")

    expected = np.full((8, 7, 6), 1 / (1.3 * 0.8 * 1.1))
    expected[3:5, 2:4, 2:4] = np.nan
    np.testing.assert_allclose(nib.load("jacobian.nii").get_fdata(), expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*which side is left")
def test_an_ome_zarr_with_coordinate_systems_is_placed(tmp_path):
    """Version 0.6 names its axes there. They run z, y, x, and the shift follows the scale."""
    data = noise((4, 5, 6))
    group = zarr.open_group(tmp_path / "in.ome.zarr", mode="w")
    group.create_array("finest", data=data.T, dimension_names=list("zyx"))
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    steps = [
        {"type": "scale", "scale": [3000, 1500, 2000]},
        {"type": "translation", "translation": [7000, -3000, 5000]},
    ]
    placement = {"type": "sequence", "input": {"path": "finest"}, "output": {"name": "world"}, "transformations": steps}
    multiscale = {
        "coordinateSystems": [{"name": "world", "axes": axes}],
        "datasets": [{"path": "finest", "coordinateTransformations": [placement]}],
    }
    group.attrs["ome"] = {"version": "0.6", "multiscales": [multiscale]}

    image = ma.resample(tmp_path / "in.ome.zarr")

    np.testing.assert_array_equal(voxels(image), data)
    assert image.header.get_xyzt_units()[0] == "micron"
    np.testing.assert_allclose(image.affine, nib.affines.from_matvec(np.diag([2000, 1500, 3000]), (5000, -3000, 7000)))


@pytest.mark.filterwarnings("ignore:.*which side is left")
def test_an_ome_zarr_whose_axes_are_bare_names_is_read(tmp_path):
    """As in version 0.3, which has no scale."""
    data = noise((4, 5, 6))
    group = zarr.open_group(tmp_path / "in.ome.zarr", mode="w", zarr_format=2)
    group.create_array("0", data=data.T)
    group.attrs["multiscales"] = [{"version": "0.3", "axes": list("zyx"), "datasets": [{"path": "0"}]}]

    image = ma.resample(tmp_path / "in.ome.zarr")

    np.testing.assert_array_equal(voxels(image), data)
    np.testing.assert_array_equal(image.affine, np.eye(4))
