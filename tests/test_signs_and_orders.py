"""Closed forms for the side roads, where a swapped order, sign or image would otherwise go unnoticed."""

from pathlib import Path

import nibabel as nib
import nrrd
import numpy as np
import pytest
from helpers import LPS, assert_same_push, nifti, noise, oblique_affine, saved, voxels, world_of
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation
from warp_inputs import WARPS, centred, itk_field

import mipaffine as ma
from mipaffine.geometry.grid import Grid
from mipaffine.jobs.transforms import cropping
from mipaffine.warps.warp import steps_of

PUSH = ma.TransMatrix.from_params((1.5, -2, 0.25), (5, 10, 15), zoom=(1.1, 0.9, 1))
POINTS = np.array([[3.0, -5, 7], [-4, 2, 1], [0, 6, -2], [5, 5, 5]])


def scaled_voxels(image):
    """FSL's frame, by its definition."""
    scaled = np.diag([*image.header.get_zooms()[:3], 1])
    if np.linalg.det(image.affine) > 0:
        scaled[0] = -scaled[0, 0], 0, 0, scaled[0, 0] * (image.shape[0] - 1)
    return scaled @ np.linalg.inv(image.affine)


def fnirt_coefficients():
    """Of a run that began from a FLIRT matrix."""
    headers = {path: nib.load(path).header for path in sorted(WARPS.rglob("*.nii.gz"))}
    return next(path for path, header in headers.items() if header["intent_code"] == 2007 and header["srow_x"][3] != 0)


def write_elastix(name, *entries):
    common = ["FixedImageDimension 3", "MovingImageDimension 3", 'UseDirectionCosines "true"']
    Path(name).write_text("".join(f"({entry})\n" for entry in (*entries, *common)))


def numbers(values):
    return " ".join(map(repr, np.ravel(values).tolist()))


def test_a_matrix_on_the_left_acts_last():
    in_time = ma.SpaceTimeAffine(ma.TransMatrix.from_params((1, 2, 3)))
    assert_same_push((PUSH @ in_time).matrix, PUSH.array @ from_matvec(np.eye(3), (1, 2, 3)), 1e-9)


def test_a_fit_s_rms_is_in_mm():
    square = np.array([[1, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0.0]])
    assert ma.fit_landmarks(10 * square, 13 * square).rms == pytest.approx(3 * np.sqrt(2))


def test_a_mirror_is_fitted_only_to_landmarks_that_have_depth():
    mirror = np.diag([-1, 1, 1.0])
    assert ma.fit_landmarks(POINTS, POINTS @ mirror, allow_mirror=True).matrix.det() == pytest.approx(-1)
    for angles in ((0, 0, 0), (10, 70, -40), (-50, 20, 130)):
        flat = Rotation.from_euler("xyz", angles, degrees=True).apply(POINTS * (1, 1, 0))
        assert ma.fit_landmarks(flat, flat @ mirror, allow_mirror=True).matrix.det() == pytest.approx(1)


def test_obliquity_is_the_largest_angle_in_any_orientation():
    for spacing in ((1, 2, 3), (-1, -2, 3)):
        grid = Grid((4, 5, 6), ma.TransMatrix(oblique_affine(spacing, (0, 0, 20))))
        assert grid.obliquity == pytest.approx(20)


def test_grids_match_to_a_share_of_a_voxel():
    coarse = Grid((4, 5, 6), ma.TransMatrix(np.diag([10, 10, 10, 1])))
    assert coarse.matches(coarse.moved(ma.TransMatrix.from_params((0.4, 0, 0))))
    assert not coarse.matches(coarse.moved(ma.TransMatrix.from_params((0.6, 0, 0))))


def test_fsl_scales_by_pixdim_along_the_voxel_axes(run):
    image = nifti(noise((6, 7, 8)), oblique_affine())
    image.header["pixdim"][1:4] = 1, 2, 3
    image.header["qform_code"] = 0
    image = nib.Nifti1Image(image.dataobj, None, image.header)
    reference = centred((5, 6, 7), (2, 2, 2))
    stated = nib.load(saved(image, Path("in.nii")))
    assert stated.header.get_zooms() == (1, 2, 3)
    np.savetxt("flirt.mat", scaled_voxels(reference) @ PUSH.array @ np.linalg.inv(scaled_voxels(stated)))
    assert_same_push(ma.load_transform("flirt.mat", "fsl", "in.nii", reference), PUSH, 1e-4)


def test_mcflirt_s_rows_act_between_the_two_images_frames(run):
    series = nifti(noise((6, 7, 8, 2)), oblique_affine())
    reference = nifti(noise((9, 5, 4)), oblique_affine((2, 2, 3), (0, 5, 0)))
    np.savetxt("bold.par", [[0, 0, 0, 1, -2, 3]] * 2)
    shift = from_matvec(np.eye(3), (1, -2, 3))
    for given, end in ((reference, reference), (None, series)):
        expected = np.linalg.inv(scaled_voxels(end)) @ shift @ scaled_voxels(series)
        assert_same_push(ma.load_transforms("bold.par", "mcflirt", series, given)[1], expected, 1e-4)


def test_register_dat_states_the_moving_image_s_pixel_and_slice(run):
    moving = nifti(noise((6, 7, 8)), np.diag([1.5, 2, 4, 1]))
    ma.save_transform(PUSH, "register.dat", "tkreg", moving, centred((5, 6, 7)))
    assert np.loadtxt("register.dat", skiprows=1, max_rows=2).tolist() == [1.5, 4]


def test_elastix_s_grid_starts_at_its_index(run):
    axes = Rotation.from_euler("xyz", (10, 20, 30), degrees=True).as_matrix()
    grid = ["Size 4 5 6", "Index 2 -1 3", "Spacing 1 2 3", "Origin -4 -3 -9", f"Direction {numbers(axes.T)}"]
    write_elastix(
        "t.txt", 'Transform "TranslationTransform"', "NumberOfParameters 3", "TransformParameters 0 0 0", *grid
    )
    expected = LPS @ from_matvec(axes * (1, 2, 3), (-4, -3, -9)) @ (2, -1, 3, 1)
    np.testing.assert_allclose(ma.resample(centred((40, 40, 40)), "t.txt").affine[:, 3], expected, atol=1e-4)


def test_gradients_follow_the_matrix_that_an_elastix_spline_is_added_to(run):
    turn = Rotation.from_euler("z", 30, degrees=True).as_matrix()
    affine = ['Transform "AffineTransform"', "NumberOfParameters 12", f"TransformParameters {numbers(turn)} 0 0 0"]
    write_elastix("0.txt", *affine, "CenterOfRotationPoint 0 0 0")
    spline = ['Transform "BSplineTransform"', "NumberOfParameters 648", f"TransformParameters {numbers(np.zeros(648))}"]
    knots = ["GridSize 6 6 6", "GridIndex 0 0 0", "GridSpacing 40 40 40", "GridOrigin -100 -100 -100"]
    write_elastix(
        "1.txt", *spline, *knots, 'InitialTransformParametersFileName "0.txt"', 'HowToCombineTransforms "Add"'
    )
    assert_same_push(steps_of(ma.load_warp("1.txt")).linear.matrices[0], from_matvec(turn.T), 1e-6)


def test_gradients_follow_the_matrix_inside_fnirt_s_coefficients():
    """It is FLIRT's, in the sform."""
    moving, fixed = (nib.load(WARPS / name) for name in ("moving.nii.gz", "fixed.nii.gz"))
    path = fnirt_coefficients()
    expected = np.linalg.inv(scaled_voxels(fixed)) @ nib.load(path).header.get_sform() @ scaled_voxels(moving)
    assert_same_push(steps_of(ma.load_warp(path, "fsl", moving, fixed)).linear.matrices[0], expected, 1e-3)


def test_a_warp_s_local_push_is_that_of_the_matrix_that_it_holds(tmp_path):
    warp = ma.load_warp(itk_field(tmp_path / "field.nii", lambda points: PUSH.inv().apply(points)))
    bent = ma.load_warp(itk_field(tmp_path / "bent.nii"))
    np.testing.assert_allclose(steps_of(warp).push_jacobians(POINTS)[..., 2], PUSH.array[:3, :3], atol=1e-3)
    columns = [(bent.apply(POINTS + step) - bent.apply(POINTS - step)) / 0.05 for step in 0.025 * np.eye(3)]
    np.testing.assert_allclose(steps_of(bent).push_jacobians(POINTS), np.transpose(columns, (2, 0, 1)), atol=0.01)


def test_the_inverse_crosses_a_gap_in_a_field_of_positions(run):
    grid = centred((20, 22, 18), (3, 3, 3.5))
    positions = PUSH.inv().apply(world_of(grid)).astype("f4")
    positions[8:12, 9:13, 7:11] = np.nan
    warp = ma.load_warp(saved(nifti(positions, grid.affine), Path("field.nii")), "mrtrix")
    beside_the_gap = apply_affine(grid.affine, [[6.5, 10, 9], [12.5, 11, 8], [9, 7.2, 9], [10, 11, 11.3]])
    np.testing.assert_allclose(warp.apply(PUSH.inv().apply(beside_the_gap)), beside_the_gap, atol=1e-3)


def test_the_log_jacobian_of_a_mirror_is_that_of_its_size(run):
    nib.save(centred((4, 5, 6)), "in.nii")
    said = run("warp", "jacobian", "log.nii", "--zoom", "-2,1,1", "--moving", "in.nii", "--like", "in.nii", "--log")
    assert "folds" not in said.stderr
    np.testing.assert_allclose(voxels(Path("log.nii")), np.log(0.5), atol=1e-5)


@pytest.mark.parametrize("with_warp", [False, True])
def test_two_pictures_at_other_depths_meet_in_their_plane(tmp_path, with_warp):
    """Coronal ones, so that the shift between their planes is along y, which the matrix scales."""
    values = noise((12, 14))
    axes = np.array([[1, 0, 0], [0, 0, 1], [0, 1, 0.0]])
    picture = nifti(values, from_matvec(axes, (-6, 3, -7)))
    reference = nifti(values, from_matvec(axes, (-6, -4, -7)))
    chain = [ma.TransMatrix.from_params((2, 0, 0), zoom=(1, 2, 1))]
    if with_warp:
        chain.append(itk_field(tmp_path / "still.nii", lambda points: points))
    np.testing.assert_allclose(voxels(ma.resample(picture, chain, like=reference))[2:], values[:-2], atol=1e-3)


def test_a_2d_mtx_leaves_the_slices_of_a_volume(run):
    image = nifti(noise((6, 8, 5)), np.diag([1, -1.5, 4, 1]))
    settings = ma.MtxSettings(spacing=(0.5, 0.75, 1), shape=(12, 16, 1))
    ma.write_mtx([ma.MtxEntry(ma.TransMatrix.identity(2), settings)], "flat.mtx")
    result = ma.resample(image, "flat.mtx")
    assert (result.shape, result.header.get_zooms()) == ((12, 16, 5), (0.5, 0.75, 4))


def test_a_mask_s_box_is_found_across_slabs(monkeypatch):
    monkeypatch.setattr(cropping, "_SLAB_VOXELS", 100)
    mask = np.zeros((9, 8, 7), np.uint8)
    mask[2:4, 5, 3:6] = 1
    result = ma.resample(nifti(mask), crop=nifti(mask))
    assert (result.shape, result.affine[:3, 3].tolist()) == ((2, 1, 3), [2, 5, 3])


def test_voxel_points_that_give_a_box_count_on_the_reference(run):
    reference = nifti(noise((9, 8, 7)), np.diag([2, 2, 2, 1]))
    Path("box.csv").write_text("x,y,z\n1,2,3\n4,3,3\n")
    result = ma.resample(nifti(noise((20, 20, 20))), like=reference, crop="box.csv", points_space="voxel")
    assert (result.shape, result.affine[:3, 3].tolist()) == ((4, 2, 1), [2, 4, 6])


def test_under_inv_a_missing_image_is_named_by_the_chain_s_end(run):
    np.savetxt("flirt.mat", np.eye(4))
    nib.save(centred((4, 5, 6)), "in.nii")
    assert "--reference" in run("matrix", "show", "inv:fsl:flirt.mat", "--moving", "in.nii", status=1).stderr
    in_chain = run("matrix", "show", "inv:fsl:flirt.mat", "ras:flirt.mat", "--moving", "in.nii", status=1)
    assert "--between" in in_chain.stderr


@pytest.mark.usefixtures("_in_examples")
def test_parameters_after_a_file_keep_the_grid_that_it_records():
    assert ma.resample("moving.nii.gz", "reg.lta", translate=(1, 0, 0)).shape == nib.load("fixed.nii.gz").shape


@pytest.mark.parametrize("first_is_inverted", [False, True])
def test_two_fsl_fields_meet_on_the_grid_of_the_one_that_faces_the_middle(run, first_is_inverted):
    """The second is inverted, so its own grid is the middle one. Under inv:, the first faces the other way."""
    a, b, c = (
        centred((12, 13, 11), (4, 4, 4)),
        centred((20, 18, 22), (-4, 4, 4), (0, 0, 9)),
        centred((9, 8, 14), (3, 3, 3)),
    )

    def write_field(name, moving, reference, push):
        to_moving = scaled_voxels(moving) @ push.inv().array
        vectors = apply_affine(to_moving, world_of(reference)) - apply_affine(
            scaled_voxels(reference), world_of(reference)
        )
        return f"fsl:{saved(nifti(vectors.astype('f4'), reference.affine), name)}"

    first = f"inv:{write_field('1.nii', b, a, PUSH.inv())}" if first_is_inverted else write_field("1.nii", a, b, PUSH)
    second = f"inv:{write_field('2.nii', c, b, ma.TransMatrix.from_params((1, 2, 3)))}"
    moved = ma.load_warp([first, second], moving=a, reference=c).apply(POINTS)
    np.testing.assert_allclose(moved, PUSH.apply(POINTS) - (1, 2, 3), atol=1e-3)


def test_a_matrix_that_stretches_or_shrinks_one_axis_is_not_rigid():
    assert not any(ma.TransMatrix.from_params(rotate=(5, 10, 15), zoom=(1, z, 1)).is_rigid() for z in (0.8, 1.2))


def test_grids_that_meet_at_one_corner_do_not_match():
    grid = Grid((4, 5, 6), ma.TransMatrix.identity())
    assert not any(grid.matches(grid.moved(ma.TransMatrix.from_params(zoom=(z, 1, 1)))) for z in (0.8, 1.2))


def test_a_mask_s_negative_voxels_count():
    mask = np.zeros((5, 5, 5))
    mask[4, 0, 0] = -1
    doubled = ma.TransMatrix.from_params(zoom=2)
    assert ma.compare_transforms(doubled, np.eye(4), mask=nifti(mask)) == pytest.approx((4, 4))


def test_mipav_s_parameters_are_in_mm_whatever_the_file_s_unit():
    image = nifti(noise((6, 7, 8)), from_matvec(np.diag([-500, -400, 900]), (3000, 1000, -2000)))
    image.header.set_xyzt_units("micron")
    moved = ma.resample(image, translate=(1, 0, 0), space="mipav", header_only=True)
    np.testing.assert_allclose(moved.affine[:3, 3], (2000, 1000, -2000), atol=1e-2)


def test_an_inverted_warp_turns_gradients_back_and_keeps_its_matrix_beyond_its_field():
    """FNIRT's coefficients state a matrix apart from their field."""
    moving, fixed = (nib.load(WARPS / name) for name in ("moving.nii.gz", "fixed.nii.gz"))
    warp = ma.load_warp(fnirt_coefficients(), "fsl", moving, fixed)
    (push,) = steps_of(warp).linear.matrices
    assert_same_push(steps_of(warp.inv()).linear.matrices[0], push.inv(), 1e-6)
    far = np.array([900.0, -700, 800])
    np.testing.assert_allclose(warp.apply(far), push.apply(far), atol=1e-3)


def test_a_field_is_in_the_reference_s_space(run):
    for name, code in (("moving.nii", 1), ("fixed.nii", 4)):
        image = centred((4, 5, 6))
        image.header["sform_code"] = code
        nib.save(image, name)
    run(
        "warp",
        "convert",
        "field.nii",
        "--translate",
        "1,2,3",
        "--moving",
        "moving.nii",
        "--like",
        "fixed.nii",
        "--to",
        "itk",
    )
    assert nib.load("field.nii").header["sform_code"] == 4


def test_an_inverse_is_written_for_mipav_with_either_image_alone(run):
    image = nifti(noise((6, 7, 8)), np.diag([-1, -2, 3, 1]))
    nib.save(image, "in.nii")
    np.savetxt("shift.txt", from_matvec(np.eye(3), (1, 2, 3)))
    for side in ("moving", "reference"):
        run("matrix", "invert", "ras:shift.txt", f"{side}.mtx", f"--{side}", "in.nii")
        assert ma.read_mtx(f"{side}.mtx")[0].matrix[:3, 3].tolist() == [1, 2, -3]


def test_a_mtx_for_a_reference_holds_its_grid_and_is_anchored_as_mipav_holds_that_image(run):
    moving = nifti(noise((6, 7, 8)), from_matvec(np.diag([-1, -2, 3]), (0, 9, 0)))
    reference = nifti(noise((5, 9, 4)), np.diag([-2, 1, 2, 1]))
    ma.save_transform(np.eye(4), "same.mtx", moving=moving, reference=reference)
    assert ma.read_mtx("same.mtx")[0].settings.shape == (5, 9, 4)
    result = ma.resample(moving, "same.mtx", like=reference, shape=(5, 4, 4), spacing=2)
    assert apply_affine(result.affine, (0, 3, 0)).tolist() == [0, 8, 0]  # MIPAV counts this y from its far end


def test_gradients_of_any_length_go_into_an_nrrd_as_unit_vectors_scaled_by_b(run):
    nib.save(nifti(noise((4, 5, 6, 3)), np.diag([-2, 2, 2, 1])), "dwi.nii")
    np.savetxt("dwi.b", [[0, 0, 0, 0], [0, 0, 2, 1000], [0, 0.5, 0, 250]])
    assert "unit vectors" in run("resample", "dwi.nii", "dwi.nrrd").stderr
    header = nrrd.read_header("dwi.nrrd")
    assert float(header["DWMRI_b-value"]) == 1000
    rows = [list(map(float, header[f"DWMRI_gradient_000{index}"].split())) for index in range(3)]
    assert rows == [[0, 0, 0], [0, 0, 1], [0, -0.5, 0]]


def test_the_matrices_on_either_side_of_a_warp_keep_their_order(tmp_path):
    """Their product turns the gradients."""
    turn = ma.TransMatrix.from_params(rotate=(40, 0, -25))
    warp = ma.load_warp([PUSH, itk_field(tmp_path / "field.nii"), turn])
    assert_same_push(steps_of(warp).linear.matrices[0], turn @ PUSH, 1e-9)
