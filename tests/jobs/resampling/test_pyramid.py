"""OME-Zarr pyramids, as ngff-zarr reads them."""

from pathlib import Path

import ngff_zarr
import numpy as np
import pytest
import zarr
from helpers import nifti, noise, saved

import mipaffine as ma

AFFINE = np.array([[0.4, 0, 0, 4], [0, 0.7, 0, 12.5], [0, 0, 2.5, -30], [0, 0, 0, 1]])


def levels_of(path, version="0.5"):
    ngff_zarr.validate(dict(zarr.open_group(path, mode="r").attrs), version=version)
    return ngff_zarr.from_ngff_zarr(str(path), validate=True).images


def block_means(data, axes):
    """Of pairs along each of the `axes`; an odd one out stays as it is."""
    for axis in axes:
        starts = np.arange(0, data.shape[axis], 2)
        data = np.add.reduceat(data, starts, axis) / np.add.reduceat(np.ones_like(data), starts, axis)
    return data


@pytest.mark.parametrize("how", ["in memory", "by blocks", "on a cluster"])
@pytest.mark.parametrize("shape", [(75, 64, 37), (301, 258), (21, 18, 3, 2), (21, 18, 9, 2, 3)])
def test_each_level_holds_the_block_means_of_the_last(tmp_path, request, shape, how):
    running = {} if how == "in memory" else {"memory": "1MB"}
    if how == "on a cluster":
        running = {"memory": "8MB", "scheduler": request.getfixturevalue("cluster")}
    affine = AFFINE if len(shape) > 2 else AFFINE * [[1], [1], [0], [1]] + np.diag([0, 0, 1, 0])
    source = saved(nifti(noise(shape), affine), tmp_path / "in.nii")
    ma.resample_file(source, tmp_path / "out.ome.zarr", levels=4, **running)

    levels = levels_of(tmp_path / "out.ome.zarr")
    expected = noise(shape).astype(np.float64)
    assert len(levels) == 4
    for level in levels:
        order = [level.dims.index(dim) for dim in "xyztc" if dim in level.dims]
        np.testing.assert_allclose(level.data.compute().transpose(order), expected, atol=1e-4)
        expected = block_means(expected, range(min(len(shape), 3)))


def test_a_ramp_holds_its_own_coordinates_at_every_level(tmp_path):
    """Its two slices become one, which then stays as thick as it is."""
    weights = {"x": 1, "y": -3, "z": 7}
    places = AFFINE[:3, :3] @ np.indices((32, 16, 2)).reshape(3, -1) + AFFINE[:3, 3:]
    ramp = (list(weights.values()) @ places).reshape(32, 16, 2)
    ma.resample_file(nifti(ramp, AFFINE), tmp_path / "out.zarr", levels=4)

    levels = levels_of(tmp_path / "out.zarr")
    for level in levels:
        indices = dict(zip(level.dims, np.indices(level.data.shape), strict=True))
        expected = sum(n * (level.translation[dim] + level.scale[dim] * indices[dim]) for dim, n in weights.items())
        np.testing.assert_allclose(level.data, expected, atol=1e-4)
    assert levels[-1].scale == pytest.approx({"x": 3.2, "y": 5.6, "z": 5})


def labels():
    """Blocks of 2 x 2 x 2, in each of which three voxels are of another label."""
    coarse = np.kron(noise((4, 4, 4), np.int16, high=5) * 10, np.ones((8, 8, 8), np.int16))
    fine = np.kron(coarse, np.ones((2, 2, 2), np.int16))
    fine[:, 0:8:2, ::2] = 77
    fine[1::2, 1:8:2, 1::2] = 77
    return fine, coarse


@pytest.mark.parametrize("options", [{"interp": "label"}, {"data": "label"}, {"interp": "nearest"}])
@pytest.mark.parametrize("memory", [None, "1MB"])
def test_labels_go_by_majority(tmp_path, options, memory):
    fine, coarse = labels()
    source = saved(nifti(fine, AFFINE), tmp_path / "in.nii")
    ma.resample_file(source, tmp_path / "out.zarr", levels=2, memory=memory, **options)
    np.testing.assert_array_equal(levels_of(tmp_path / "out.zarr")[1].data.T, coarse)


def test_labels_that_are_not_named_so_get_a_warning(tmp_path):
    image = nifti(labels()[0], AFFINE)
    with pytest.warns(ma.MipaffineWarning, match='coarser levels blend labels. If so, use data="label"'):
        ma.resample_file(image, tmp_path / "out.zarr", levels=2)
    ma.resample_file(image, tmp_path / "scalar.zarr", levels=2, data="scalar")


@pytest.mark.filterwarnings("ignore:.*which side is left")
def test_a_plain_array_becomes_ome_zarr_and_version_0_4_stays(tmp_path):
    zarr.create_array(tmp_path / "plain.zarr", data=noise((6, 8, 10)))
    image = ngff_zarr.to_multiscales(ngff_zarr.to_ngff_image(noise((6, 8, 10))), [], cache=False)
    ngff_zarr.to_ngff_zarr(str(tmp_path / "old.zarr"), image, version="0.4")
    for name, version in (("plain.zarr", "0.5"), ("old.zarr", "0.4")):
        ma.resample_file(tmp_path / name, tmp_path / f"out_{name}", levels=2)
        coarse = levels_of(tmp_path / f"out_{name}", version)[1]
        np.testing.assert_allclose(coarse.data, block_means(noise((6, 8, 10)), range(3)), atol=1e-4)


def test_a_scaled_image_is_scaled_once(tmp_path):
    image = nifti(noise((8, 6, 4), np.int16), AFFINE)
    image.header.set_slope_inter(0.5, 7)
    ma.resample_file(saved(image, tmp_path / "in.nii"), tmp_path / "out.zarr", levels=2, data="scalar")
    fine, coarse = levels_of(tmp_path / "out.zarr")
    np.testing.assert_allclose(coarse.data, block_means(fine.data.compute(), range(3)), atol=1e-4)


def test_the_command_and_a_manifest_and_force_leaves_no_old_level(run):
    saved(nifti(noise((20, 18, 16)), AFFINE), "in.nii")
    run("resample", "in.nii", "out.zarr", "--levels", "3")
    assert len(levels_of("out.zarr")) == 3
    Path("rows.csv").write_text("input,output,levels\nin.nii,out.zarr,2\n")
    run("batch", "rows.csv", "--force")
    assert len(levels_of("out.zarr")) == 2
    assert not Path("out.zarr/scale2").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["out.nii", "--levels", "2"], "End the name in .ome.zarr"),
        (["out", "--to", "dicom", "--levels", "2"], "End the name in .ome.zarr"),
        (["out.zarr", "--levels", "7"], "at most 6"),
        (["out.zarr", "--levels", "2", "--data", "vector", "--convention", "ras"], "directions"),
    ],
)
def test_refusals(run, arguments, message):
    saved(nifti(noise((20, 18, 16, 3)), AFFINE), "in.nii")
    assert message in run("resample", "in.nii", *arguments, status=1).stderr
    assert [path.name for path in Path().iterdir()] == ["in.nii"]
