from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import KERNELS, dice, interior, itk_transform, nifti, noise, random_affine, saved, voxels, world_of
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial.transform import Rotation
from warp_inputs import by_itk, centred, itk_field, pulled_by, waves

import mipaffine as ma
from mipaffine.sampling import native_engine
from mipaffine.sampling.routes import Deformation
from mipaffine.warps.warp import steps_of

GRID = centred((30, 34, 22))
PUSH = random_affine(np.random.default_rng(5), 0.1, 1)
TURN = nib.affines.from_matvec(Rotation.from_euler("xyz", (10, -15, 35), degrees=True).as_matrix())


@pytest.fixture
def field(run):
    return itk_field("warp.nii")


@pytest.mark.parametrize(("interp", "order"), [("nearest", 0), ("linear", 1), ("bspline3", 3)])
def test_scipy_at_itks_positions(field, engine, interp, order):
    image = nifti(noise(GRID.shape, "f8"), GRID.affine)
    ours = voxels(ma.resample(image, [PUSH, field], like=GRID, interp=interp, clip=False, fill="nan", engine=engine))
    at = apply_affine(np.linalg.inv(PUSH @ GRID.affine), pulled_by(by_itk(field), world_of(GRID)))
    theirs = ndimage.map_coordinates(voxels(image), at.T, order=order, mode="mirror" if order == 3 else "nearest")
    theirs[((at < -0.5) | (at > np.array(GRID.shape) - 0.5)).any(axis=1)] = np.nan
    np.testing.assert_allclose(ours.ravel(), theirs, atol=2e-3)


@pytest.mark.usefixtures("_native")
@pytest.mark.parametrize("seed", range(len(KERNELS)))
def test_the_engines_agree_on_every_kernel(field, seed):
    rng = np.random.default_rng(seed)
    shape, dtype = rng.permutation([rng.choice([1, 3, 14]), 17, 21]), rng.choice(["u1", "i2", "f4", "f8"])
    data = np.asarray(noise(shape, dtype, seed), order=rng.choice(["C", "F"]))
    if data.dtype.kind == "f":
        data[0, 0, 0] = np.nan
    image, chain = nifti(data, centred(shape).affine), [field, PUSH, f"inv:{field}"][: rng.integers(1, 4)]
    options = {"like": centred((300, 7, 6), (0.1, 3, 3)), "interp": KERNELS[seed], "fill": 7}
    ours, theirs = (voxels(ma.resample(image, chain, engine=each, **options)) for each in ("native", "scipy"))
    assert (ours != 7).any()
    assert np.mean(~np.isclose(ours, theirs, atol=2e-3, equal_nan=True)) < 1e-3  # a tie may round either way


@pytest.mark.usefixtures("_native")
@pytest.mark.parametrize(("order", "nodes"), [(1, (40, 5, 6)), (3, (40, 5, 6)), (1, (1, 5, 1)), (1, (700, 5, 6))])
@pytest.mark.parametrize("step", [0.13, -0.13, 1, 2.5])
def test_points_along_a_row_of_the_field(order, nodes, step):
    """They share its columns, unless they lie farther apart than those."""
    values = np.asfortranarray(noise((*nodes, 3)))
    far = np.full(3, 1e9)
    route = (Deformation(np.eye(4), values, order, np.eye(4), np.eye(3), -far, far, "continued"),)
    points = np.array([np.arange(300) * step + (41 if step < 0 else -1.7), np.full(300, 2.3), np.full(300, 3.6)])
    at = np.clip(points, *np.array(route[0].span)[..., None])
    shifts = [ndimage.map_coordinates(values[..., n], at, "f8", order, prefilter=False) for n in range(3)]
    for instructions in native_engine.instruction_sets():
        moved = native_engine.NativeEngine(1, instructions).follow(route, points)
        np.testing.assert_allclose(moved, points + shifts, atol=1e-9)


@pytest.mark.usefixtures("_native")
def test_the_instruction_sets_agree(field):
    steps, points = steps_of(ma.load_warp(field)), np.random.default_rng(0).normal(0, 20, (3, 999))
    for route in (steps.pull_route(), steps.push_route()):
        results = [
            native_engine.NativeEngine(2, each).follow(route, points) for each in native_engine.instruction_sets()
        ]
        np.testing.assert_allclose(results[0], results[-1], atol=1e-5)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)], ids=["motion first", "motion last"])
def test_a_series_is_its_volumes(field, order):
    motion = [random_affine(np.random.default_rng(n), 0.03, 1) for n in range(3)]
    data = noise((*GRID.shape, 3))
    ours = voxels(ma.resample(nifti(data, GRID.affine), [ma.TransformSeries(motion), field][order], like=GRID))
    for index, matrix in enumerate(motion):
        alone = ma.resample(nifti(data[..., index], GRID.affine), [matrix, field][order], like=GRID)
        np.testing.assert_allclose(ours[..., index], voxels(alone), atol=2e-3)


def test_a_simpleitk_transform_is_a_step(field):
    saved(nifti(noise(GRID.shape), GRID.affine), "in.nii")
    spline = sitk.BSplineTransformInitializer(sitk.ReadImage("in.nii"), (2, 3, 2))
    spline.SetParameters(np.random.default_rng(0).normal(0, 2, spline.GetNumberOfParameters()).tolist())
    chain = sitk.CompositeTransform([itk_transform(PUSH), by_itk(field), spline])
    theirs = sitk.GetArrayFromImage(sitk.Resample(sitk.ReadImage("in.nii"), chain)).T
    np.testing.assert_allclose(voxels(ma.resample("in.nii", chain)), theirs, atol=5e-3)


@pytest.mark.parametrize("strain", ["ppd", "fs"])
@pytest.mark.parametrize("data", ["tensor", "vector", "axis"])
def test_directions_follow_a_warp_that_is_an_affine(run, data, strain):
    itk_field("warp.nii", lambda points: apply_affine(np.linalg.inv(PUSH @ TURN), points))
    values = [12, 4, 7, -2, 1, 5] if data == "tensor" else [1, 2, 6]
    image = nifti(np.tile(values, (*GRID.shape, 1)).astype("f4"), GRID.affine)
    options = {"data": data, "convention": "ants", "strain": strain, "like": GRID}
    ours, theirs = (voxels(ma.resample(image, each, **options))[8:-8, 8:-8, 7:-7] for each in ("warp.nii", PUSH @ TURN))
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_vectors_follow_the_local_jacobian(run):
    itk_field("warp.nii", grid=GRID)
    image = nifti(np.tile([0, 1, 0], (*GRID.shape, 1)).astype("f4"), GRID.affine)
    ours, points = voxels(ma.resample(image, "warp.nii", data="vector", convention="ras")), world_of(GRID)
    jacobians = np.stack([waves(points + 1e-4 * axis) - waves(points) for axis in np.eye(3)], axis=-1) / 1e-4
    inside = interior(GRID, np.eye(4), GRID, 4)
    np.testing.assert_allclose(ours[inside], np.linalg.inv(jacobians)[inside][..., 1], atol=5e-3)


def test_gradients_take_the_linear_steps_and_say_so(run, field):
    saved(nifti(noise((8, 8, 8, 2)), centred((8, 8, 8)).affine), "dwi.nii")
    np.savetxt("dwi.b", [[0, 0, 0, 0], [1, 0, 0, 1000]])
    np.savetxt("turn.txt", TURN)
    assert "linear steps" in run("resample", "dwi.nii", "out.nii", "-t", "ras:turn.txt", "-t", field).stderr
    np.testing.assert_allclose(np.loadtxt("out.b")[1, :3], TURN[:3, 0], atol=1e-6)


@pytest.mark.parametrize("flags", [("--header-only",), ("--fit",), ("--pad",), ("--deoblique",)])
def test_flags_that_need_an_affine(run, field, flags):
    said = run("resample", saved(GRID, "in.nii"), "out.nii", "-t", field, *flags, status=1).stderr
    assert flags[0] in said
    assert "warp" in said


def test_vois_a_preview_and_a_batch(run, field):
    ball = nifti((np.linalg.norm(world_of(GRID), axis=-1) < 11).astype("u1"), GRID.affine)
    ma.save_voi(ma.trace_mask(saved(ball, "ball.nii"))[0], "ball.xml", "ball.nii")
    flags = ("-t", field, "--like", "ball.nii", "--interp", "nearest")
    run("resample", "ball.nii", "out.nii", *flags, "--voi", "ball.xml", "--reslice", "--preview", "look.png")
    moved = voxels(Path("out.nii"))
    assert dice(voxels(ma.voi_mask(ma.load_voi("out_ball.xml", "out.nii"), "out.nii")), moved) > 0.99
    assert dice(moved, voxels(ball)) < 0.95
    assert "--reslice" in run("resample", "ball.nii", "bent.nii", *flags, "--voi", "ball.xml").stderr
    Path("jobs.csv").write_text(
        "input,output,transform,like,interp\nball.nii,again.nii,itk:warp.nii,ball.nii,nearest\n"
    )
    run("batch", "jobs.csv")
    assert np.array_equal(voxels(Path("again.nii")), moved)
