"""Warps by blocks give the voxels that they give in memory."""

import os
import pickle
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import zarr
from helpers import KERNELS, kill, nifti, noise, oblique_affine, saved, stays_below, voxels
from scipy import ndimage

import mipaffine as ma
from mipaffine.formats.images.raw_stream import RawRegions
from mipaffine.jobs.resampling import block_layout

SHAPE = (70, 61, 50)
AFFINE = oblique_affine()
COARSE = AFFINE @ nib.affines.from_matvec(np.diag([5.0, 6, 4]), (-3, -2, 1))
LITTLE = "1MB"


def waves(shape=(16, 12, 12), height=4.0, width=2.0):
    """Smooth displacements of up to `height` mm."""
    vectors = ndimage.gaussian_filter(noise((*shape, 3), low=-1, high=1, seed=4), (width, width, width, 0))
    return vectors * np.float32(height / np.abs(vectors).max())


def field_file(path, vectors, affine=COARSE, kind="itk"):
    """With its prefix. `vectors` are displacements, which become positions for the formats that hold those."""
    if kind in ("spm", "mrtrix"):
        places = nib.affines.apply_affine(affine, np.moveaxis(np.indices(vectors.shape[:3]), 0, -1))
        vectors = (vectors + places).astype(np.float32)
    saved(nifti(vectors if kind in ("mrtrix", "fsl") else vectors[:, :, :, None], affine), path)
    return f"{kind}:{path}"


def assert_blocks_agree(folder, values, transform, memory=LITTLE, affine=AFFINE, scheduler=None, **options):
    source = saved(nifti(values, affine), folder / "in.nii")
    options.setdefault("like", source)
    totals = []
    running = {"memory": memory, "scheduler": scheduler, "progress": lambda done, total: totals.append(total)}
    ma.resample_file(source, folder / "blocks.nii", transform, **running, **options)
    whole = ma.resample(source, transform, **options)
    blocks = nib.load(folder / "blocks.nii")

    assert len(totals) == totals[0] > np.prod(values.shape[3:])
    assert np.mean(voxels(whole) > 0) > 0.1
    np.testing.assert_allclose(blocks.affine, whole.affine, atol=1e-4)
    if whole.get_data_dtype().kind == "f":
        np.testing.assert_allclose(voxels(blocks), voxels(whole), rtol=1e-5, atol=1e-5 * 100)
    else:
        np.testing.assert_array_equal(voxels(blocks), voxels(whole))


@pytest.mark.parametrize("interp", [*KERNELS, "area"])
def test_every_kernel(tmp_path, interp):
    data = noise(SHAPE, np.int16) // 20 if interp == "label" else noise(SHAPE)
    assert_blocks_agree(tmp_path, data, field_file(tmp_path / "warp.nii", waves()), interp=interp, rotate=(5, -8, 12))


@pytest.mark.parametrize("prefix", ["", "inv:"])
@pytest.mark.parametrize("kind", ["itk", "ras", "afni", "fsl", "spm"])
@pytest.mark.parametrize("is_large", [False, True])
def test_each_kind_of_edge_both_ways(tmp_path, kind, prefix, is_large):
    """The field ends inside the image, where it jumps back, has no value or goes on. A large one is read in parts."""
    vectors = waves((44, 40, 36), 3, 5) if is_large else waves((11, 8, 9))
    affine = AFFINE @ nib.affines.from_matvec(np.diag([1.3, 1.2, 1.1]), (4, 3, 6)) if is_large else COARSE
    warp = field_file(tmp_path / "warp.nii", vectors + np.float32([6, -3, 4]), affine, kind)
    assert_blocks_agree(tmp_path, noise(SHAPE), prefix + warp, fill=-5)


@pytest.mark.parametrize("memory", [LITTLE, "2MB"])
def test_a_bump_between_a_blocks_faces_reads_from_far_away(tmp_path, memory):
    vectors = np.zeros((64, 64, 64, 3), np.float32)
    vectors[3:6, 3:6, 3:6] = (50, 41, 55)
    data = noise((64, 64, 64))
    assert_blocks_agree(tmp_path, data, field_file(tmp_path / "warp.nii", vectors, np.eye(4), "ras"), memory, np.eye(4))
    np.testing.assert_array_equal(voxels(tmp_path / "blocks.nii")[3:6, 3:6, 3:6], data[53:56, 44:47, 58:61])


@pytest.mark.parametrize("prefix", ["", "inv:"])
@pytest.mark.parametrize("is_large", [False, True])
def test_gaps(tmp_path, prefix, is_large):
    vectors = waves(SHAPE, 3, 6) if is_large else waves()
    x, y, z = np.array(vectors.shape[:3]) // 4
    vectors[:x] = np.nan
    vectors[2 * x : 3 * x, y : 2 * y, z : 3 * z] = 1e5
    warp = field_file(tmp_path / "warp.nii", vectors, AFFINE if is_large else COARSE)
    assert_blocks_agree(tmp_path, noise(SHAPE), prefix + warp, fill="nan")


@pytest.mark.parametrize("prefix", ["", "inv:"])
def test_a_field_that_folds(tmp_path, prefix):
    warp = field_file(tmp_path / "warp.nii", waves(height=25, width=0.7))
    assert_blocks_agree(tmp_path, noise((70, 61, 20), np.float64), prefix + warp)


def test_folds_are_counted_over_all_blocks(tmp_path):
    warp = field_file(tmp_path / "warp.nii", waves(height=25, width=0.7))
    with pytest.warns(ma.MipaffineWarning, match="fold") as caught:
        assert_blocks_agree(tmp_path, noise(SHAPE), warp, modulate=True)
    assert len(caught) == 2
    assert str(caught[0].message) == str(caught[1].message)


@pytest.mark.parametrize(
    "options",
    [
        {"modulate": True, "fill": 7, "interp": "cubic"},
        {"modulate": True, "fill": 7, "interp": "area", "spacing": 2.5},
        {"interp": "area", "data": "label", "spacing": 2.5},
        {"antialias": True, "spacing": (4, 1, 3)},
        {"margin": 6, "size": (0, 50, 71), "orientation": "LIA"},
        {"engine": "scipy", "interp": "nearest"},
        {"border": "mipav", "interp": "lagrange3"},
    ],
    ids=lambda options: "-".join(options),
)
def test_options(tmp_path, options):
    warp = field_file(tmp_path / "warp.nii", waves(height=2), kind="afni")
    assert_blocks_agree(tmp_path, noise(SHAPE, np.int16), warp, **options)


def test_modulation_by_a_matrix(tmp_path):
    assert_blocks_agree(tmp_path, noise(SHAPE), None, modulate=True, zoom=(0.8, 1.1, -0.7), fill=3)


@pytest.mark.parametrize("series_is_first", [False, True])
def test_a_series_of_matrices_among_two_fields(tmp_path, series_is_first):
    series = ma.TransformSeries(ma.TransMatrix.from_params((t, 0, -2 * t), (0, 3 * t, 5 * t)) for t in range(3))
    small = field_file(tmp_path / "small.nii", waves())
    large = field_file(tmp_path / "large.nii", waves(SHAPE, 2, 6), AFFINE)
    chain = [series, f"inv:{small}", large] if series_is_first else [small, series, large]
    assert_blocks_agree(tmp_path, noise((*SHAPE, 3), np.int16, high=30000), chain)


@pytest.mark.parametrize("prefix", ["", "inv:"])
@pytest.mark.parametrize("side", [20, 300])
def test_a_large_slice(tmp_path, prefix, side):
    vectors = waves((side, side, 1), 6, side / 8)[..., :2]
    warp = field_file(tmp_path / "warp.nii", vectors, np.diag([480 / side, 400 / side, 1, 1]))
    assert_blocks_agree(tmp_path, noise((500, 410)), prefix + warp, affine=np.eye(4), interp="cubic")


def test_a_block_that_a_warp_spreads_out_is_sampled_in_pieces(tmp_path, monkeypatch):
    """Along x, the middle of the output draws on nearly all of the input."""
    vectors = np.zeros((9, 2, 2, 3), np.float32)
    vectors[..., 0] = (np.array([0, 4, 8, 12, 16, 1000, 1008, 1016, 1024]) - np.arange(9) * 128)[:, None, None]
    warp = field_file(tmp_path / "warp.nii", vectors, np.diag([128, 64, 64, 1]), "ras")
    sizes = record_reads(monkeypatch, "in.nii")
    assert_blocks_agree(tmp_path, noise((1024, 64, 64)), warp, "4MB", np.eye(4), threads=1)
    assert max(sizes) <= 1024 * 64 * 64 * 4 / 8


def test_a_warp_that_scatters_voxels_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(block_layout, "ALWAYS_ALLOWED", 0)
    source = saved(nifti(noise((100, 100, 100))), tmp_path / "in.nii")
    warp = field_file(tmp_path / "warp.nii", noise((12, 12, 12, 3), low=-90, high=90), np.diag([9, 9, 9, 1]))
    with pytest.raises(ma.TooLargeError, match="check the warp"):
        ma.resample_file(source, tmp_path / "out.nii", warp, like=source, memory="8MB")


def record_reads(monkeypatch, name):
    """The bytes of each part that is read from a file."""
    sizes = []
    read = RawRegions.read

    def recording(self, volume, box, into):
        if self.path.name == name:
            sizes.append(into.nbytes)
        read(self, volume, box, into)

    monkeypatch.setattr(RawRegions, "read", recording)
    return sizes


@pytest.mark.parametrize("prefix", ["", "inv:"])
def test_a_large_field_is_never_in_memory(tmp_path, prefix):
    shape = (160, 160, 160)
    source = saved(nifti(noise(shape, np.uint8)), tmp_path / "in.nii")
    vectors = np.broadcast_to(np.float32([2, -3, 1]), (*shape, 3))
    warp = field_file(tmp_path / "warp.nii", vectors, np.eye(4), "ras")
    job = partial(ma.resample_file, source, tmp_path / "out.nii", prefix + warp, memory="40MB", force=True)
    assert stays_below(vectors.nbytes / 2, job)
    shift = np.array([2, -3, 1]) * (1 if prefix else -1)
    np.testing.assert_array_equal(voxels(tmp_path / "out.nii"), ndimage.shift(voxels(source), shift, order=0))


@pytest.mark.filterwarnings("ignore:.*which side is left")
def test_a_large_field_in_a_zarr_store(tmp_path):
    vectors = waves(SHAPE, 5, 6)
    zarr.create_array(tmp_path / "warp.zarr", data=vectors.T, chunks=(1, 20, 32, 25), dimension_names=list("czyx"))
    data = noise(SHAPE)
    assert_blocks_agree(tmp_path, data, f"ras:{tmp_path / 'warp.zarr'}", affine=np.eye(4))
    expected = ndimage.map_coordinates(data, np.indices(SHAPE) + np.moveaxis(vectors, 3, 0), order=1)
    inner = (slice(6, -6),) * 3
    np.testing.assert_allclose(voxels(tmp_path / "blocks.nii")[inner], expected[inner], atol=1e-3)


def test_niftyregs_large_field_of_positions(tmp_path):
    field_file(tmp_path / "warp.nii", waves(SHAPE, 3, 6), AFFINE, "spm")
    image = nib.load(tmp_path / "warp.nii")
    image.header.set_intent("vector", name="NREG_TRANS")
    assert_blocks_agree(tmp_path, noise(SHAPE), saved(image, tmp_path / "def.nii"))


def test_a_large_field_that_fits_serves_a_job_in_memory(tmp_path):
    source = saved(nifti(noise(SHAPE), AFFINE), tmp_path / "in.nii.gz")
    warp = "inv:" + field_file(tmp_path / "warp.nii", waves(SHAPE, 3, 6), AFFINE)
    ma.resample_file(source, tmp_path / "out.nii.gz", warp, like=source, memory="40MB")
    np.testing.assert_array_equal(voxels(tmp_path / "out.nii.gz"), voxels(ma.resample(source, warp, like=source)))


def test_what_needs_the_whole_of_a_large_field_is_refused(run):
    saved(nifti(noise(SHAPE), AFFINE), "in.nii")
    Path("points.csv").write_text("x,y,z\n1,2,3\n")
    flags = ["resample", "in.nii", "out.nii", "--memory", LITTLE, "-t"]
    compressed = field_file("warp.nii.gz", waves(SHAPE), AFFINE)
    assert "Uncompress" in run(*flags, compressed, status=1).stderr
    plain = field_file("warp.nii", waves(SHAPE), AFFINE)
    assert "VOIs in a step" in run(*flags, plain, "--voi", "points.csv", "--points-space", "ras", status=1).stderr
    assert not Path("out.nii").exists()


def test_a_loaded_warp_outlives_its_file(tmp_path):
    warp = ma.load_warp(field_file(tmp_path / "warp.nii", waves(SHAPE, 3, 6), AFFINE))
    (tmp_path / "warp.nii").unlink()
    assert_blocks_agree(tmp_path, noise(SHAPE), pickle.loads(pickle.dumps(warp)))


def test_the_box_of_nonzero_voxels_is_found_within_the_limit(tmp_path):
    data = np.zeros((260, 250, 240), np.float32)
    data[100:140, 30:90, 150:200] = 1
    source = saved(nifti(data), tmp_path / "in.nii")
    warp = field_file(tmp_path / "warp.nii", waves(), np.diag([18, 23, 22, 1]))
    options = {"like": source, "crop": "nonzero", "margin": 2}
    job = partial(ma.resample_file, source, tmp_path / "out.nii", warp, memory="160MB", force=True, **options)
    assert stays_below(160e6 / 4, job)
    expected = ma.resample(source, warp, **options)
    np.testing.assert_array_equal(nib.load(tmp_path / "out.nii").affine, expected.affine)
    np.testing.assert_allclose(voxels(tmp_path / "out.nii"), voxels(expected), atol=1e-5)


def test_that_box_is_refused_where_it_cannot_be(run):
    saved(nifti(noise(SHAPE)), "in.nii.gz")
    refusal = run(
        "resample", "in.nii.gz", "out.nii", "--crop", "nonzero", "--spacing", "0.5", "--memory", LITTLE, status=1
    )
    assert "--crop nonzero samples the whole result" in refusal.stderr


def test_a_cluster_is_sent_no_field_and_survives_a_killed_worker(tmp_path, cluster, monkeypatch):
    held = ma.load_warp(field_file(tmp_path / "held.nii", waves(SHAPE, 3, 6), AFFINE))
    chain = [held.inv(), field_file(tmp_path / "stored.nii", waves(SHAPE, 2, 5), AFFINE)]
    source = saved(nifti(noise(SHAPE), AFFINE), tmp_path / "in.nii")
    sent = []
    victim = next(iter(cluster.run(os.getpid).values()))
    map_tasks = cluster.map

    def recording(task, items, **keywords):
        sent.append(len(pickle.dumps((task, items, keywords))))
        return map_tasks(task, items, **keywords)

    def kill_one(done, total):
        if done == 1:
            assert total > 4
            kill(victim)

    monkeypatch.setattr(cluster, "map", recording)
    ma.resample_file(source, tmp_path / "out.nii", chain, scheduler=cluster, memory=LITTLE, progress=kill_one)
    np.testing.assert_allclose(voxels(tmp_path / "out.nii"), voxels(ma.resample(source, chain)), atol=1e-3)
    assert 0 < sum(sent) < 50_000
    assert sorted(path.name for path in tmp_path.iterdir()) == ["held.nii", "in.nii", "out.nii", "stored.nii"]
    cluster.wait_for_workers(2, timeout=60)
