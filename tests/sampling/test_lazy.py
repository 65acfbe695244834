import dask.array as da
import numpy as np
import pytest
from helpers import assert_close, noise, random_affine
from scipy import ndimage

from mipaffine.ndimage import affine_transform

MODES = ["constant", "grid-constant", "nearest", "mirror", "reflect", "wrap", "grid-wrap"]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("order", range(6))
def test_chunks_agree_with_scipy_on_the_whole(order, mode):
    rng = np.random.default_rng(order)
    data, turn = noise((150, 131), np.float64), random_affine(rng, shift=15)[[0, 1]][:, [0, 1, 3]]
    options = {"output_shape": (170, 120), "order": order, "mode": mode, "cval": -7.5}
    lazy = affine_transform(da.from_array(data, ((20, 33, 1, 30, 33, 33), 25)), turn, **options)
    assert lazy.npartitions > 20
    assert_close(lazy.compute(), ndimage.affine_transform(data, turn, **options), 1e-6)


@pytest.mark.parametrize("order", [0, 1, 3, 5])
@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_volumes_have_no_seams(order, dtype):
    data, pull = noise((90, 41, 75), dtype), random_affine(np.random.default_rng(1), shift=8)
    lazy = affine_transform(da.from_array(data, (16, 20, 19)), pull, order=order)
    assert lazy.dtype == dtype
    assert_close(lazy.compute(), affine_transform(data, pull, order=order), 1e-5)


@pytest.mark.parametrize("mode", ["constant", "grid-constant", "mirror", "reflect"])
@pytest.mark.parametrize(
    ("matrix", "offset"),
    [
        (np.diag([0.1, 1 / 6]), 0.1),
        ([0.1, 0.7], (0.3, -0.2)),
        ([[np.cos(np.pi / 2), -1], [1, np.cos(np.pi / 2)]], (99, 0)),
        ([[np.cos(np.pi), -np.sin(np.pi)], [np.sin(np.pi), np.cos(np.pi)]], (99.5, 99)),
    ],
)
def test_ties_and_borders_fall_as_in_the_whole(matrix, offset, mode):
    data = noise((100, 100))
    lazy = affine_transform(da.from_array(data, 13), matrix, offset, order=0, mode=mode)
    np.testing.assert_array_equal(lazy.compute(), ndimage.affine_transform(data, matrix, offset, order=0, mode=mode))


@pytest.mark.parametrize("mode", MODES)
def test_an_axis_that_moves_by_whole_voxels_past_the_edge(mode):
    data, options = (
        noise((60, 11), np.float64),
        {"offset": (0.3, 20), "order": 5, "mode": mode, "output_shape": (50, 17)},
    )
    lazy = affine_transform(da.from_array(data, (20, 3)), np.diag([0.9, -1]), **options)
    assert_close(lazy.compute(), ndimage.affine_transform(data, np.diag([0.9, -1]), **options), 1e-6)


def test_chunks_do_not_skip_the_prefilter():
    impulse = np.zeros((16, 16), np.float32)
    impulse[7, 8] = 1
    assert_close(affine_transform(da.from_array(impulse, 8), np.eye(2), order=3).compute(), impulse, 1e-6)


@pytest.mark.parametrize("shape", [(50,), (3, 12, 14, 11)])
@pytest.mark.parametrize(
    "options", [{"output": np.int16, "cval": 2.6}, {"prefilter": False}, {"output": "float32", "order": 1}]
)
def test_other_ranks_and_options(shape, options):
    data, matrix = noise(shape, np.float64), np.diag([1, 0.9, 1.1, 0.7][: len(shape)])
    offset = [-20.3] if len(shape) == 1 else [0, -6.3, 0.2, 1]
    expected = ndimage.affine_transform(data, matrix, offset, **options)
    actual = affine_transform(da.from_array(data, 2 + len(shape) % 3 * 2), matrix, offset, **options).compute()
    assert actual.dtype == expected.dtype
    np.testing.assert_allclose(actual, expected, atol=1e-4)


def test_a_chunk_reads_only_what_it_needs():
    read = []

    def chunk(block_id=None):
        read.append(block_id)
        return np.ones((32, 32), np.float32)

    source = da.map_blocks(chunk, chunks=((32,) * 20,) * 2, meta=np.empty((0, 0), np.float32))
    lazy = affine_transform(source, [[0.8, -0.6], [0.6, 0.8]], (100, 10), order=1)
    assert not read
    assert lazy.blocks[5, 3].compute().min() == 1
    rows, columns = np.mgrid[160:192, 96:128]
    touched = np.floor([0.8 * rows - 0.6 * columns + 100, 0.6 * rows + 0.8 * columns + 10]) // 32
    needed = set(map(tuple, touched.reshape(2, -1).T.tolist()))
    assert needed <= set(read)
    assert len(read) <= len(needed) + 1


def test_shrinking_makes_smaller_chunks_instead_of_reading_everything():
    lazy = affine_transform(da.zeros((1024,) * 3, chunks=128), np.eye(3) * 8.5, output_shape=(120,) * 3, order=1)
    assert max(lazy.chunksize) <= 30


def test_slices_stay_slices_unless_they_are_tilted():
    stack, c, s = da.zeros((128, 512, 512), chunks=(1, 512, 512)), np.cos(0.4), np.sin(0.4)
    assert affine_transform(stack, [[1, 0, 0], [0, c, -s], [0, s, c]]).chunks == stack.chunks
    assert affine_transform(stack, [[c, -s, 0], [s, c, 0], [0, 0, 1]]).chunksize == (64, 64, 64)


def test_errors_are_scipys_and_come_at_once():
    with pytest.raises(RuntimeError, match="spline order"):
        affine_transform(da.zeros((8, 8)), np.eye(2), order=6)
    with pytest.raises(RuntimeError, match="affine matrix"):
        affine_transform(da.zeros((8, 8)), np.eye(5))


def test_an_output_array_is_filled():
    data, output = noise((20, 20)), np.empty((10, 30))
    assert affine_transform(da.from_array(data, 7), [0.9, 0.6], output=output) is output
    assert_close(output, ndimage.affine_transform(data, [0.9, 0.6], output=np.empty((10, 30))), 1e-6)
