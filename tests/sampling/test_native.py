"""The native engine against the SciPy engine, on every instruction set that this machine runs."""

import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import KERNELS, ROOT, nifti, noise, random_affine, voxels

import mipaffine as ma
from mipaffine._support import machine
from mipaffine.sampling import engine as engines
from mipaffine.sampling import native_engine
from mipaffine.sampling.kernels import kernel_named
from mipaffine.sampling.lattice import VoxelMap
from mipaffine.sampling.native_engine import NativeEngine, instruction_sets
from mipaffine.sampling.sampler import Sampler
from mipaffine.sampling.scipy_engine import ScipyEngine

needs_native = pytest.mark.usefixtures("_native")
TYPES = "f4 f8 f4 f8 u1 i1 u2 i2 u4 i4 u8 i8".split()
CASES = int(os.environ.get("MIPAFFINE_PROPERTY_CASES", 80))


def random_source(rng):
    shape = rng.choice([1, 2, 3, 5, 9, 14, 23], 3)
    dtype = np.dtype(rng.choice(TYPES))
    values = rng.random(shape * 2)
    if rng.random() < 0.2:
        values = np.indices(shape * 2).sum(axis=0) % 2.0  # the hardest case for a spline prefilter
    if dtype.kind == "f":
        values = (values + rng.choice([0, -0.5, 3, 1e4])) * rng.choice([1, 1, 1e3, 1e-30, 1e33])
    else:
        values = (values - (dtype.kind == "i") / 2) * min(np.iinfo(dtype).max, 10**6)
    array = np.asarray(values.astype(dtype), order=rng.choice(["C", "F"]))
    steps = rng.choice([1, 1, 1, 2, -1], 3)
    view = array[tuple(slice(None, None, step) for step in steps)][tuple(slice(n) for n in shape)]
    return view.transpose(rng.permutation(3))


def random_pull(rng, source_shape, target_shape):
    pull = random_affine(rng, strength=rng.choice([0.02, 0.5]), shift=0.7)
    style = rng.integers(6)
    if style == 0:  # ties and borders, hit exactly
        pull[:3] = np.column_stack(
            [np.diag(rng.choice([-1, 0.5, 1, 2], 3))[rng.permutation(3)], rng.integers(-2, 3, 3) / 2]
        )
    elif style == 1:  # slice by slice
        axis = rng.integers(3)
        pull[axis], pull[:3, axis] = 0, np.eye(3)[axis]
        pull[axis, axis] = 1
    elif style == 2:
        pull[:3, :3] *= 10.0 ** rng.choice([-30, -9, -3, 0, 3, 9, 30], 3)
    if np.abs(pull).max() < 100:
        pull[:3, 3] += np.array(source_shape) // 2 - pull[:3, :3] @ (np.array(target_shape) // 2)
    return pull


def sampled(engine, interp, source, pull, shape, dtype, order="F", **options):
    target = np.empty(shape, dtype, order=order)
    inside = Sampler(engine, kernel_named(interp), **options).sample(source, target, VoxelMap(pull), np.array(3, dtype))
    return target, inside


@needs_native
@pytest.mark.parametrize("interp", KERNELS)
def test_engines_agree(interp):
    rng = np.random.default_rng(KERNELS.index(interp))
    for case in range(CASES):
        source, shape = random_source(rng), rng.choice([1, 2, 7, 12, 19], 3)
        if case % 20 == 0:
            shape = np.array([600, 3, 1])
        dtype = source.dtype if rng.random() < 0.7 else np.dtype(rng.choice(["f4", "f8"]))
        job = (interp, source, random_pull(rng, source.shape, shape), shape, dtype, rng.choice(["C", "F"]))
        options = {"border": rng.choice(["voxel", "mipav"]), "clip": rng.random() < 0.5}
        expected, inside = sampled(ScipyEngine(1), *job, **options)
        spread = float(source.max()) - float(source.min())
        # No type resolves less than its own last place, however small the range.
        last_place = np.spacing(np.abs(source).max().astype(dtype if dtype.kind == "f" else float))
        tolerance = {"f": max(1e-5 * spread, last_place), "d": max(1e-10 * spread, 300 * last_place)}.get(dtype.char, 0)
        for instructions in instruction_sets():
            actual, count = sampled(NativeEngine(2, instructions), *job, **options)
            assert count == inside, (case, instructions)
            error = np.abs(actual.astype(float) - expected).max()
            assert error <= (0 if kernel_named(interp).copies else tolerance), (case, instructions)


def assert_engines_agree(interp, source, pull, shape, tolerance=0, **options):
    expected, _ = sampled(ScipyEngine(1), interp, source, pull, shape, source.dtype, **options)
    for instructions in instruction_sets():
        actual, _ = sampled(NativeEngine(2, instructions), interp, source, pull, shape, source.dtype, **options)
        np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


@needs_native
@pytest.mark.parametrize("interp", ["nearest", "linear"])
@pytest.mark.parametrize(("dtype", "most"), [("u1", 255), ("i1", 127), ("i2", 3000), ("u2", 9000)])
def test_integers_round_as_in_float64_along_long_rows(interp, dtype, most):
    rng = np.random.default_rng(most)
    source = np.asfortranarray(rng.integers(-most * (dtype[0] == "i"), most, (900, 40, 9)).astype(dtype))
    pull = np.eye(4)
    pull[:3] += rng.normal(0, 0.004, (3, 4))
    assert_engines_agree(interp, source, pull, source.shape)
    pull[:3] = [[0.5, 0.5, 0, 0], [1 / 64, 0.5, 0, 0], [0, 0, 1, 0]]  # many exact ties
    assert_engines_agree(interp, source, pull, source.shape)


@needs_native
@pytest.mark.parametrize("interp", ["linear", "lagrange3"])
@pytest.mark.parametrize(("dtype", "tolerance"), [("i2", 0), ("f4", 1e-3), ("f8", 1e-9)])
@pytest.mark.parametrize("step", [0.4, -0.7, 1.6, -5.3])
def test_parallel_grids_in_several_slabs(interp, dtype, tolerance, step):
    source = np.asfortranarray(noise((27, 9, 110), dtype))
    pull = np.eye(4)
    pull[:3] = np.column_stack([np.diag([1.43, 0.8, step]), [-1.2, 0.3, 111 * (step < 0) - 0.9]])
    assert_engines_agree(interp, source, pull, (21, 11, round(113 / abs(step))), tolerance)


@needs_native
@pytest.mark.parametrize("dtype", ["u1", "i2", "f4", "f8"])
@pytest.mark.parametrize("step", [1, -1, 0.37, 1.43, -1.9, 2.6])
@pytest.mark.parametrize("axes", [[0, 1, 2], [2, 1, 0], [1, 0, 2], [0, 2, 1]])
def test_nearest_along_the_axes(dtype, step, axes):
    source, pull = np.asfortranarray(noise((150, 70, 9), dtype)), np.eye(4)
    pull[:3] = np.column_stack([np.diag([step, 0.7, 1])[:, axes], [140 * (step < 0) - 3, 1, 0]])
    assert_engines_agree("nearest", source, pull, np.array([139, 80, 9])[axes])


@needs_native
@pytest.mark.parametrize("interp", ["linear", "bspline3", "lagrange3"])
def test_smoothing_and_nan(interp):
    rng = np.random.default_rng(0)
    for case in range(CASES // 2):
        source, shape = noise(rng.choice([1, 4, 21], 3), "f8", case), rng.choice([1, 6, 11], 3)
        source[rng.random(source.shape) < 0.03 * (case % 2)] = np.nan
        pull = random_pull(rng, source.shape, shape) @ np.diag([*rng.choice([1, 1 / 3, 2.2, 3], 3), 1])
        assert_engines_agree(interp, source, pull, shape, 1e-8, antialias=case % 4 < 2, order=rng.choice(["C", "F"]))


@needs_native
@pytest.mark.parametrize("names", ["RGB", "RGBA"])
def test_colours_equal_their_channels_in_scipy(names):
    rng, dtype = np.random.default_rng(len(names)), np.dtype([(name, "u1") for name in names])
    for case in range(CASES):
        shape, wanted = rng.choice([1, 2, 9, 40], 3), rng.choice([1, 7, 33], 3)
        if case % 10 == 0:
            shape = wanted = np.array([700, 30, 1 + case % 4])
        source = rng.integers(256, size=(*shape[::-1], len(names)), dtype="u1").view(dtype)[..., 0].T
        source = np.asarray(source, order=rng.choice(["C", "F"]))[:: rng.choice([1, 1, -1]), :: rng.choice([1, -1])]
        pull = random_pull(rng, shape, wanted)
        if case % 20 == 0:
            pull[:3] = [[0.5, 0.5, 0, -3], [1 / 64, 0.5, 0, 0], [0, 0, 1, 0]]  # many exact ties
        fill = np.array(tuple(range(7, 7 + len(names))), dtype)
        results = []
        for engine in (ScipyEngine(1), *(NativeEngine(2, each) for each in instruction_sets())):
            target = np.empty(wanted, dtype, order=rng.choice(["C", "F"]))
            inside = Sampler(engine, kernel_named("linear")).sample(source, target, VoxelMap(pull), fill)
            results.append((inside, target.tobytes()))
        assert len(set(results)) == 1, case


@needs_native
@pytest.mark.parametrize(
    "job", [{"rotate": (5, 9, 20), "tr": 0.4}, {"transform": ROOT / "examples" / "1Warp.nii.gz", "spacing": 8}]
)
def test_colours_through_time_and_through_a_warp(job):
    colours = np.random.default_rng(0).integers(256, size=(3, 20, 30, 40, 3), dtype="u1")
    image = nifti(colours.view([(name, "u1") for name in "RGB"])[..., 0].T, np.diag([2, 2, 3, 1]))
    ours, expected = (voxels(ma.resample(image, **job, engine=engine)) for engine in ("native", "scipy"))
    assert ours["G"].any()
    assert np.mean(ours == expected) > 0.9999


@needs_native
@pytest.mark.parametrize("interp", ["bspline3", "bspline4"])
@pytest.mark.parametrize(("dtype", "tolerance"), [("i2", 0), ("u8", 0), ("f4", 1e-3), ("f8", 1e-8)])
@pytest.mark.parametrize("steps", [(1.43, 1.43, 0.4), (-1.2, 2.1, -0.7), (0.9, 1.6, 3.3)])
def test_splines_that_shrink_the_plane_need_no_coefficient_volume(monkeypatch, interp, dtype, tolerance, steps):
    monkeypatch.setattr(NativeEngine, "prefilter", None)
    source, pull = np.asfortranarray(noise((800, 37, 11), dtype)), np.diag([*steps, 1])
    pull[:3, 3] = np.where(np.array(steps) < 0, np.array(source.shape) + 1.2, -2.3)
    assert_engines_agree(interp, source, pull, (700, 30, 31), tolerance)


@needs_native
@pytest.mark.parametrize("interp", KERNELS)
def test_same_bits_for_any_thread_count(interp):
    image = nifti(np.asfortranarray(noise((70, 61, 50))))
    for job in ({"rotate": (10, 15, 20)}, {"spacing": (1.4, 1.3, 0.6)}):
        one, *others = (voxels(ma.resample(image, **job, interp=interp, threads=n)) for n in (1, 2, 7))
        assert all(other.tobytes() == one.tobytes() for other in others)


@needs_native
@pytest.mark.parametrize("interp", ["nearest", "linear", "lagrange3"])
def test_offsets_beyond_32_bits(tmp_path, interp):
    sparse = np.memmap(tmp_path / "sparse", np.uint8, "w+", shape=(1024, 1024, 4400), order="F")
    corner = noise((12, 12, 12), np.uint8)
    sparse[:12, :12, -12:] = corner
    pull = np.eye(4)
    pull[:3, 3] = 3.3
    expected, _ = sampled(ScipyEngine(1), interp, corner, pull, (5, 5, 5), np.uint8, clip=False)
    pull[2, 3] += 4400 - 12

    class WithoutScan(NativeEngine):
        def value_range(self, source):
            return super().value_range(corner)

    actual, _ = sampled(WithoutScan(1), interp, sparse, pull, (5, 5, 5), np.uint8, clip=False)
    np.testing.assert_array_equal(actual, expected)


def turned(seed):
    return voxels(ma.resample(nifti(noise((60, 60, 60), seed=seed)), rotate=(5, 6, 7), interp="cubic", threads=2))


@needs_native
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_calls_from_threads_and_after_fork():
    expected = [turned(seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(turned, range(4))), expected)
    if "fork" in multiprocessing.get_all_start_methods():
        child = multiprocessing.get_context("fork").Process(
            target=lambda: np.testing.assert_array_equal(turned(0), expected[0])
        )
        child.start()
        child.join(30)
        assert child.exitcode == 0


@needs_native
@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="only Linux moves the helper threads")
def test_the_callers_cores_stay_as_they_are():
    cores = os.sched_getaffinity(0)
    volume = np.zeros((128, 128, 128), np.uint8)  # so quickly searched that a helper may end before it is moved
    for _ in range(200):
        NativeEngine(3).value_range(volume)
    assert os.sched_getaffinity(0) == cores


@pytest.mark.parametrize(("variable", "expected"), [("", 6), ("2", 2), ("3,1", 3), ("64", 6), ("0", 6), ("many", 6)])
def test_default_threads_respect_affinity_and_omp(monkeypatch, variable, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(6)), raising=False)
    monkeypatch.setattr(machine, "_quotas_in_cores", list)
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    assert engines.thread_count() == expected


def test_without_the_extension(monkeypatch):
    monkeypatch.setattr(native_engine, "instruction_sets", tuple)
    engines.announce_slower_engine.cache_clear()
    image = nifti(noise((3, 3, 3)))
    with pytest.warns(ma.MipaffineWarning, match="slower") as caught:
        results = [voxels(ma.resample(image)) for _ in range(2)]
    assert len(caught) == 1
    np.testing.assert_array_equal(results[1], voxels(image))
    with pytest.raises(ma.NotInstalledError, match="compiler"):
        ma.resample(image, engine="native")
