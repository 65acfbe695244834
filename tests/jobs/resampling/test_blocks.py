"""Volumes larger than memory: by blocks, the result is the in-memory one."""

import subprocess
import sys
import threading

import dask.array as da
import nibabel as nib
import numpy as np
import pytest
from helpers import KERNELS, assert_close, nifti, noise, oblique_affine, random_affine, saved, voxels
from scipy import ndimage

import mipaffine as ma
from mipaffine._support.cluster import on_threads
from mipaffine.ndimage import affine_transform

SHAPE = (97, 80, 70)
TURN = {"rotate": (10, -15, 20), "translate": (3.3, 0, -2)}
LITTLE = "1MB"


def assert_blocks_agree(folder, image, transform=None, scheduler=None, **options):
    source, steps = saved(image, folder / "in.nii"), []
    running = {
        "memory": "12MB" if scheduler else LITTLE,
        "scheduler": scheduler,
        "progress": lambda done, total: steps.append(total),
    }
    ma.resample_file(source, folder / "blocks.nii", transform, **running, **options)
    ma.resample_file(source, folder / "whole.nii", transform, **options)
    blocks, whole = nib.load(folder / "blocks.nii"), nib.load(folder / "whole.nii")
    assert len(steps) == steps[0] > 1
    assert blocks.header.binaryblock == whole.header.binaryblock
    if whole.get_data_dtype().kind in "fc":
        np.testing.assert_allclose(voxels(blocks), voxels(whole), rtol=0, atol=1e-5 * 100)
    else:
        np.testing.assert_array_equal(voxels(blocks), voxels(whole))


@pytest.mark.parametrize("interp", KERNELS)
def test_every_kernel_on_a_cluster(tmp_path, cluster, interp):
    data = (noise(SHAPE) // 20 * 25 if interp == "label" else noise(SHAPE)) * np.linspace(0.2, 1, SHAPE[2], dtype="f4")
    assert_blocks_agree(tmp_path, nifti(data, oblique_affine()), scheduler=cluster, interp=interp, **TURN)


@pytest.mark.parametrize("order", range(6))
def test_a_lazy_array_on_a_cluster(cluster, order):
    data, pull = noise((70, 40, 50)), random_affine(np.random.default_rng(2))
    lazy = affine_transform(da.from_array(data, 25), pull, order=order)
    assert_close(cluster.compute(lazy).result(), ndimage.affine_transform(data, pull, order=order), 1e-5)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("i2", {"interp": "cubic", **TURN}),
        (">i2", {"interp": "sinc", "clip": False, "fill": "min", "fit": True, **TURN}),
        ("u1", {"interp": "nearest", "translate": (0.5, -0.5, 0.5), "zoom": (1.2, 2, 1)}),
        ("f4", {"interp": "cubic", "rotate": 25}),
        ("f4", {"interp": "lagrange5", "rotate": 25, "translate": (2, 0.5), "space": "mipav", "border": "mipav"}),
        ("f4", {"interp": "linear", "border": "mipav", "translate": (-0.9, 0.9, -0.7)}),
        ("f4", {"spacing": (3.1, 1, 2.2), "antialias": True, "interp": "lagrange3"}),
        ("f4", {"rotate": (0, 90, 0), "translate": (60, 0, 0), "fill": "nan"}),
        ("f4", {"interp": "bspline2", "engine": "scipy", **TURN}),
        ("i2", {"interp": "label", "engine": "scipy", **TURN}),
        ("c8", {"interp": "lagrange3", **TURN}),
        ("f8", {"header_only": True, **TURN}),
    ],
)
def test_options(tmp_path, dtype, options):
    data = (noise(SHAPE) * np.linspace(0.2, 1, SHAPE[2])).astype(dtype)
    assert_blocks_agree(tmp_path, nifti(data + 1j * data[::-1] if dtype == "c8" else data), **options)


@pytest.mark.parametrize("interp", ["linear", "cubic"])
def test_nans_stay_where_they_are_in_the_whole(tmp_path, interp):
    data = noise(SHAPE)
    data[28:36, 30:34, 25:40], data[64, 64, 32] = np.nan, np.inf
    assert_blocks_agree(tmp_path, nifti(data), interp=interp, **TURN)


def test_a_scaled_series_with_a_matrix_for_each_volume(tmp_path):
    image = nifti(noise((70, 66, 40, 3), np.int16))
    image.header.set_slope_inter(0.5, 7)
    series = ma.TransformSeries(ma.TransMatrix.from_params(rotate=(0, 3 * t, 5 * t)) for t in range(3))
    assert_blocks_agree(tmp_path, image, series, interp="cubic", dtype="float32", proj="+proj=affine +tscale=2")


def test_a_large_slice(tmp_path):
    assert_blocks_agree(tmp_path, nifti(noise((700, 500))), rotate=33, interp="cubic")


def test_blocks_on_this_machine_need_no_extra(tmp_path):
    image = nifti(noise(SHAPE))
    saved(image, tmp_path / "in.nii")
    script = "import sys, mipaffine.cli.main as m; sys.modules.update(dask=None, distributed=None, zarr=None); m.main()"
    arguments = ["resample", "in.nii", "out.nii", "--memory", LITTLE, "--translate", "2,0,0"]
    subprocess.run([sys.executable, "-c", script, *arguments], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(voxels(tmp_path / "out.nii")[2:], voxels(image)[:-2])


def test_results_keep_their_order_when_tasks_overtake():
    last_is_done = threading.Event()

    def work(item):
        if item == 0:
            assert last_is_done.wait(30)
        if item == 9:
            last_is_done.set()
        return -item

    assert on_threads(work, range(10), 2, lambda: None) == [-item for item in range(10)]


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_no_task_starts_after_a_failure_or_outlives_it(error):
    all_started = threading.Barrier(3)
    started, ended = [], []

    def work(item):
        started.append(item)
        all_started.wait(30)
        ended.append(item)
        if error is ZeroDivisionError:
            raise error

    def done():
        raise error

    with pytest.raises(error):
        on_threads(work, range(1000), 3, done)
    assert sorted(started) == sorted(ended) == [0, 1, 2]


def test_an_interrupted_job_leaves_nothing(tmp_path):
    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    source = saved(nifti(noise(SHAPE)), tmp_path / "in.nii")
    for name in ("out.nii", "out.zarr"):
        with pytest.raises(KeyboardInterrupt):
            ma.resample_file(source, tmp_path / name, memory=LITTLE, progress=interrupt, **TURN)
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize(
    ("source", "output", "flags", "message"),
    [
        ("in.nii.gz", "out.nii", ["--memory", "1MB"], "Uncompress"),
        ("in.nii", "out.nii.gz", ["--memory", "1MB"], "Write a .nii"),
        ("in.nii", "out.zarr", ["--spacing", "0.0001"], "Check the spacing"),
        ("in.nii", "out.nii", ["--memory", "2"], "with its unit"),
        ("in.nii", "out.nii", ["--scheduler", "nonsense://127.0.0.1:1"], "no Dask scheduler"),
    ],
)
def test_refusals_give_the_way_out(tmp_path, run, source, output, flags, message):
    saved(nifti(noise(SHAPE)), source)
    assert message in run("resample", source, output, *flags, status=1).stderr
    assert [path.name for path in tmp_path.iterdir()] == [source]
    run("resample", source, output, "--memory", "1 GiB")
