"""The area kernel: the mean, or the majority, over each output voxel."""

import pickle

import nibabel as nib
import numpy as np
import pytest
from helpers import nifti, noise, oblique_affine, random_affine, saved, voxels, write_dicom
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation
from warp_inputs import centred, itk_field

import mipaffine as ma
from mipaffine.formats.images.image import RGB
from mipaffine.sampling.kernels import AREA, MAJORITY, NEAREST, combined


def block_means(array, factors):
    shape = [n for length, factor in zip(array.shape, factors, strict=True) for n in (length // factor, factor)]
    return array.reshape(shape).mean(axis=(1, 3, 5))


def by_points(array, pull, shape, count, fill=0):
    """The values at count^3 points in each output voxel, on the last axis."""
    offsets = (np.indices((count,) * 3).reshape(3, -1).T + 0.5) / count - 0.5
    at = np.floor(apply_affine(pull, np.moveaxis(np.indices(shape), 0, -1)[..., None, :] + offsets) + 0.5).astype(int)
    at = np.clip(at + 1, 0, np.add(array.shape, 1))
    return np.pad(array, 1, constant_values=fill)[tuple(np.moveaxis(at, -1, 0))]


# Permuted and flipped, with faces on quarters of a voxel, and reaching past the input on every axis.
PARALLEL = from_matvec(np.array([[0, 0, -2.0], [1.0, 0, 0], [0, 0.5, 0]]), (9.25, -1.75, -0.875))


@pytest.mark.parametrize("order", "CF")
def test_block_means(engine, order):
    array = np.asarray(noise((12, 9, 10), "f8"), order=order)
    result = ma.resample(array, shape=(3, 3, 5), interp="area", engine=engine)
    np.testing.assert_allclose(result, block_means(array, (4, 3, 2)), atol=1e-12)
    assert ma.resample(array, shape=1, interp="area", engine=engine).item() == pytest.approx(array.mean())


@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "f4", "i8"])
def test_wide_rows_and_boxes_of_many_voxels(engine, dtype):
    array = np.asfortranarray(noise((45, 38, 4), dtype))
    result = ma.resample(array, shape=(9, 2, 2), orientation="RPS", interp="area", dtype="f8", engine=engine)
    np.testing.assert_allclose(result[:, ::-1], block_means(array.astype(float), (5, 19, 2)), atol=1e-10)


def test_fractional_factors_in_2d(engine):
    array = noise((21, 16))
    expected = block_means(array.repeat(8, 0).repeat(7, 1)[..., None].astype(float), (21, 16, 1))[..., 0]
    np.testing.assert_allclose(ma.resample(array, shape=(8, 7), interp="area", engine=engine), expected, atol=1e-5)


def test_opencv():
    cv2 = pytest.importorskip("cv2")
    array = noise((61, 47))
    theirs = cv2.resize(array, (13, 25), interpolation=cv2.INTER_AREA)
    np.testing.assert_allclose(ma.resample(array, shape=(25, 13), interp="area"), theirs, atol=1e-4)


@pytest.mark.parametrize("order", "CF")
def test_permuted_and_flipped_axes_of_an_oblique_image_with_a_fill(engine, order):
    array = np.asarray(noise((9, 5, 3), "f8"), order=order)
    image = nifti(array, oblique_affine())
    like = nifti(np.zeros((9, 9, 7), "u1"), (image.affine @ PARALLEL).astype("f4"))
    result = ma.resample(image, like=like, interp="area", fill=-50, engine=engine)
    np.testing.assert_allclose(voxels(result), by_points(array, PARALLEL, like.shape, 8, -50).mean(-1), atol=2e-3)


def test_a_header_leaves_no_sliver_of_the_fill(engine):
    image = nifti(noise((12, 9, 10)), oblique_affine().astype("f4"))
    like = ma.resample(image, shape=(3, 3, 5))
    like = nifti(voxels(like), like.affine.astype("f4"))
    result = ma.resample(image, like=like, interp="area", fill="nan", engine=engine)
    np.testing.assert_allclose(voxels(result), block_means(voxels(image), (4, 3, 2)), atol=1e-4)


@pytest.mark.parametrize("rotate", [(0, 0, 30), (12, -20, 33)])
def test_a_rotation_against_many_points(engine, rotate):
    array = noise((9, 8, 7), "f8")
    pull = np.asarray(ma.TransMatrix.from_params((1.2, -1, 0.4), rotate, zoom=(2, 1.5, -1.2))) + np.outer(
        (0, 0, 5, 0), (0, 0, 0, 1)
    )
    result = ma.resample(array, like=((4, 5, 5), pull), interp="area", fill=20, engine=engine)
    np.testing.assert_allclose(result, by_points(array, pull, (4, 5, 5), 36, 20).mean(-1), atol=0.8)


@pytest.mark.parametrize("seed", range(8))
def test_one_voxels_integral_under_a_rotation(engine, seed):
    rng = np.random.default_rng(seed)
    spike = np.zeros((9, 9, 9), "f4")
    spike[4, 3, 5] = 1000
    spacing = rng.uniform(1, 3)
    turn = Rotation.random(random_state=seed).as_matrix() * spacing
    grid = ((5, 5, 5), from_matvec(turn, (4, 3, 5) - turn @ rng.uniform(1.5, 2.5, 3)))
    assert ma.resample(spike, like=grid, interp="area", engine=engine).sum() * spacing**3 == pytest.approx(1000, 0.01)


@pytest.mark.parametrize("seed", [29, 76, 954, 1051])
def test_one_voxels_integral_in_the_hardest_poses(engine, seed):
    """The worst of 1200 for a coarser lattice of sub-samples, which misses by over 1 %."""
    spike = np.pad(np.full((1, 1, 1), 1000, "f4"), 1)
    turn = Rotation.random(random_state=seed).as_matrix()
    centre = 2 + np.random.default_rng(seed).uniform(-0.5, 0.5, 3)
    grid = ((5, 5, 5), from_matvec(turn, 1 - turn @ centre))
    assert ma.resample(spike, like=grid, interp="area", engine=engine).sum() == pytest.approx(1000, 0.01)


@pytest.mark.usefixtures("_native", "run")
@pytest.mark.parametrize("seed", range(8))
def test_the_engines_agree(seed):
    rng = np.random.default_rng(seed)
    labels = seed % 2
    dtype = rng.choice(["i2", "f4", "i8", "u1"])
    data = np.asarray(noise((13, 9, 11), dtype, seed, 0 if dtype == "u1" else -3, 4), order=rng.choice(["C", "F"]))
    field = itk_field("warp.nii")
    chain = [None, random_affine(rng), field, f"inv:{field}"][seed // 2]
    options = {"like": centred((7, 5, 6), (3, 4, 4)), "interp": "area", "fill": 2}
    options |= {"data": "label"} if labels else {"data": "scalar", "dtype": "f8"}
    image = nifti(data.round(), centred(data.shape).affine)
    ours, theirs = (voxels(ma.resample(image, chain, engine=each, **options)) for each in ("native", "scipy"))
    assert (ours != 2).any()
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_the_majority_counts_the_fill_and_settles_ties(engine):
    labels = noise((9, 5, 3), "f8", low=-2, high=2).round().astype("i2")
    result = ma.resample(labels, like=((9, 9, 7), PARALLEL), interp="area", data="label", fill=1, engine=engine)
    counts = (by_points(labels, PARALLEL, result.shape, 8, 1)[..., None] == np.arange(-2, 3)).sum(axis=3)
    tied = counts == counts.max(axis=-1, keepdims=True)
    central = by_points(labels, PARALLEL, result.shape, 1, 1)
    is_tied = np.take_along_axis(tied, central + 2, -1)[..., 0]
    np.testing.assert_array_equal(result, np.where(is_tied, central[..., 0], tied.argmax(-1) - 2))


def test_a_file_of_labels_gets_the_majority(engine):
    block = np.full((4, 4, 4), 2**40 + 1, "u8")
    block[1:3, 1:3, 1:3] = 2
    image = nifti(block)
    image.header.set_intent("label")
    result = ma.resample(image, spacing=4, interp="area", engine=engine)
    assert voxels(result).item() == 2**40 + 1
    assert result.header.get_intent()[0] == "label"


def test_many_labels_in_one_box(engine):
    labels = np.arange(1000, dtype="u2").reshape(10, 10, 10)
    labels[0, 0, 0] = 777
    assert ma.resample(labels, shape=1, interp="area", data="label", engine=engine).item() == 777


@pytest.mark.parametrize("interp", ["label", "area"])
@pytest.mark.parametrize("dtype", ["i1", "i2", "i8", "f4"])
def test_a_tie_goes_to_the_lowest_of_negative_labels(engine, interp, dtype):
    for low, high in [(-1, 2), (-3, -2)]:
        block = np.array([high, high, high, low, low, low, 5, 7], dtype).reshape(2, 2, 2)
        result = ma.resample(block, shape=1, size=(2, 1, 1), fill=-9, interp=interp, data="label", engine=engine)
        assert result.ravel().tolist() == [low, -9]


def test_a_mask_gives_fractions_and_a_scan_keeps_its_type():
    mask = noise((8, 8, 8)) > 70
    for stored in (mask, mask.astype("u1"), mask.astype("i2") * 255):
        result = ma.resample(stored, spacing=4, interp="area")
        assert result.dtype == np.float32
        np.testing.assert_allclose(result, block_means(stored, (4, 4, 4)), rtol=1e-6)
    assert ma.resample(mask, spacing=4, interp="area", data="label").dtype == bool
    scan = noise((8, 8, 8), "i2")
    result = ma.resample(scan, spacing=2, interp="area")
    assert result.dtype == np.int16
    np.testing.assert_array_equal(result, np.floor(block_means(scan, (2, 2, 2)) + 0.5))


def test_an_atlas_that_does_not_say_so_gets_a_hint():
    atlas = noise((4, 4, 4), "u1", high=9).repeat(5, 0).repeat(5, 1).repeat(5, 2)
    with pytest.warns(ma.MipaffineWarning, match="data=.label"):
        ma.resample(atlas, spacing=3, interp="area")


@pytest.mark.parametrize("rotate", [None, (0, 0, 20)])
def test_nan_and_infinity_spoil_only_their_own_boxes(engine, rotate):
    array = noise((15, 15, 5))
    marks = np.zeros_like(array)
    options = {"shape": (6, 6, 2), "rotate": rotate, "interp": "area", "engine": engine}
    clean = ma.resample(array, **options)
    for value in (np.nan, -np.inf):
        array[5, 7, 1] = value
        marks[5, 7, 1] = 1
        expected = np.where(ma.resample(marks, **options) > 0, value, clean)
        np.testing.assert_allclose(ma.resample(array, **options), expected, rtol=1e-6)


def test_colours_complex_values_scaling_and_series(tmp_path, engine):
    planes = noise((6, 6, 4, 3), "u1", high=255)
    means = np.stack([block_means(planes[..., n], (3, 3, 2)) for n in range(3)], axis=-1)
    options = {"shape": (2, 2, 2), "interp": "area", "engine": engine}
    colours = ma.resample(planes.view(RGB)[..., 0], **options)
    np.testing.assert_array_equal(colours["B"], np.floor(means[..., 2] + 0.5))
    waves = ma.resample(planes[..., 0] + 1j * planes[..., 1], **options)
    np.testing.assert_allclose(waves, means[..., 0] + 1j * means[..., 1])
    scaled = nifti(planes)
    scaled.header.set_slope_inter(-0.5, 10)
    result = ma.resample(saved(scaled, tmp_path / "in.nii"), dtype="f4", **options)
    np.testing.assert_allclose(voxels(result), means * -0.5 + 10, atol=1e-4)


def test_a_single_slice_has_no_thickness(engine):
    array = noise((6, 8))
    result = ma.resample(
        array, like=((3, 4), from_matvec(np.diag([2.0, 2, 5]), (0.5, 0.5, 0))), interp="area", engine=engine
    )
    np.testing.assert_allclose(result, block_means(array[..., None], (2, 2, 1))[..., 0], atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*(uneven|gap|missing)")
def test_each_of_uneven_slices_reaches_halfway_to_the_next(tmp_path, engine):
    data = noise((4, 4, 10), "i2", high=1000)
    write_dicom(tmp_path / "in", data, np.eye(4))
    for k in (3, 6, 7):
        (tmp_path / "in" / f"{(k * 7919) % 1009}.dcm").unlink()
    halves = np.delete(data, (3, 6, 7), axis=2).repeat((2, 2, 3, 3, 4, 4, 2), axis=2)
    options = {"shape": (2, 2, 4), "interp": "area", "dtype": "f8", "engine": engine}
    np.testing.assert_allclose(voxels(ma.resample(tmp_path / "in", **options)), block_means(halves, (2, 2, 5)))
    turned = ma.resample(tmp_path / "in", rotate=(20, 0, 0), margin=5, **options)
    assert voxels(turned).sum() * 10 == pytest.approx(halves.sum() / 2, rel=0.005)


def test_tensors_stay_tensors():
    tensors = np.tile(np.float32([3, 0.2, 0.1, 2, 0.3, 1]), (6, 6, 6, 1))
    result = ma.resample(nifti(tensors), spacing=3, interp="area", data="tensor", convention="fsl")
    np.testing.assert_allclose(voxels(result), tensors[:2, :2, :2], atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"spacing": (2.5, 7, 1.3), "margin": 5, "fill": 7},
        {"shape": (97, 80, 1)},
        {"spacing": 3, "orientation": "PSL", "data": "label"},
        {"spacing": 4, "rotate": (10, -15, 20)},
        {"spacing": (1.2, 1, 5), "interp": ("cubic", "nearest", "area"), "margin": 4},
    ],
)
def test_blocks_give_the_same_voxels(tmp_path, options):
    source = saved(nifti(noise((97, 80, 70), "i2", low=-40), oblique_affine()), tmp_path / "in.nii")
    options = {"interp": "area"} | options
    steps = []
    ma.resample_file(source, tmp_path / "out.nii", memory="1MB", progress=lambda *step: steps.append(step), **options)
    assert len(steps) > 1
    np.testing.assert_array_equal(voxels(nib.load(tmp_path / "out.nii")), voxels(ma.resample(source, **options)))


def test_an_absurd_box_is_refused_at_once():
    with pytest.raises(ma.TooLargeError, match="too many to average"):
        ma.resample(noise((4, 4, 4)), rotate=(5, 6, 7), zoom=1e-4, interp="area")


def test_kernels_reach_a_cluster_as_themselves():
    restored = pickle.loads(pickle.dumps([AREA, combined([MAJORITY, MAJORITY, NEAREST])]))
    assert restored[0] is AREA
    assert restored[1].axes[0] is MAJORITY
