"""Modulation keeps the integral."""

import nibabel as nib
import numpy as np
import pytest
from helpers import nifti, noise, oblique_affine, saved, tool, voxels, world_of
from warp_inputs import centred

import mipaffine as ma

GRID = centred((24, 22, 20))


def positions(scale=1.0, wave=1.5):
    """Where each voxel of the grid comes from, as MRtrix's deformation."""
    world = world_of(GRID)
    moved = scale * world + wave * np.sin(world / 5 + np.roll(world, 1, axis=-1) / 9)
    return saved(nifti(moved.astype("f4"), GRID.affine), "warp.nii")


def test_a_mirror_keeps_the_integral(engine):
    blob = np.pad(noise((10, 10, 10), "i2"), 15)
    result = ma.resample(blob, zoom=(-1.5, 1.25, 0.8), interp="area", modulate=True, engine=engine)
    assert result.dtype == np.float32
    assert result.min() >= 0
    assert result.sum() == pytest.approx(blob.sum(), rel=1e-5)


def test_the_size_of_the_voxels_does_not_enter():
    image = nifti(np.full((6, 6, 6), 5, "f4"), oblique_affine())
    np.testing.assert_allclose(voxels(ma.resample(image, shape=(3, 9, 4), modulate=True)), 5)


def test_a_single_slice_keeps_its_sum():
    picture = np.pad(noise((6, 6)), 8)
    assert ma.resample(picture, zoom=2, interp="area", modulate=True).sum() == pytest.approx(picture.sum(), rel=1e-5)


@pytest.mark.parametrize(("interp", "edge"), [("linear", 12), ("cubic", 12), ("area", 2.5)])
def test_the_fill_is_not_multiplied(tmp_path, interp, edge):
    image = nifti(np.full((6, 4, 4), 2, "i2"))
    image.header.set_slope_inter(2, 2)
    options = {"zoom": (0.5, 1, 1), "interp": interp, "modulate": True}
    source = saved(image, tmp_path / "in.nii")
    row = voxels(ma.resample(source, fill=-7, **options))[:, 1, 1]
    np.testing.assert_allclose(row, [-7, edge, 12, 12, edge, -7], rtol=1e-6)
    assert np.isnan(voxels(ma.resample(source, fill="nan", **options))[[0, 2], 1, 1]).tolist() == [True, False]


def test_each_volume_has_its_own_matrix():
    series = ma.TransformSeries([np.diag([2.0, 1, 1, 1]), np.diag([1, 4.0, 1.25, 1])])
    result = ma.resample(np.full((4, 4, 4, 2), 10 + 20j), series, modulate=True)
    np.testing.assert_allclose(result[1, 1, 1], [5 + 10j, 2 + 4j])


@pytest.mark.usefixtures("run")
def test_mrtransform(engine):
    source = saved(nifti(noise(GRID.shape), GRID.affine), "in.nii")
    warp = positions(0.8)
    flags = "-modulate jac -interp linear -oversample 1".split()
    tool("mrtransform", source, "theirs.nii", "-warp", warp, *flags)
    ours = voxels(ma.resample(source, f"mrtrix:{warp}", modulate=True, engine=engine))
    inner = (slice(1, -1),) * 3  # on the field's faces, MRtrix takes a one-sided difference
    np.testing.assert_allclose(ours[inner], voxels(nib.load("theirs.nii"))[inner], atol=2e-3)


@pytest.mark.usefixtures("run")
def test_a_small_lesion_keeps_its_integral_through_a_chain():
    lesion = np.zeros(GRID.shape, "f4")
    lesion[11:13, 9:11, 10:12] = 100
    chain = [np.diag([1.2, -0.9, 1, 1]), f"mrtrix:{positions()}"]
    series = nifti(np.stack([lesion, 2 * lesion], axis=-1), GRID.affine)
    result = ma.resample(series, chain, interp="area", modulate=True)
    assert voxels(result).sum(axis=(0, 1, 2)) == pytest.approx([800, 1600], rel=0.01)


@pytest.mark.usefixtures("run")
def test_folds_are_reported():
    with pytest.warns(ma.MipaffineWarning, match="folds over"):
        result = ma.resample(nifti(noise(GRID.shape), GRID.affine), f"mrtrix:{positions(wave=8)}", modulate=True)
    assert voxels(result).min() >= 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interp": "label"}, "labels are no amounts"),
        ({"data": "label", "interp": "nearest"}, "labels are no amounts"),
        ({"data": "vector", "convention": "ras"}, "directions are no amounts"),
        ({"dtype": "int16"}, "would round"),
        ({"header_only": True}, "Keep one"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ma.OptionError, match=message):
        ma.resample(nifti(noise((4, 4, 4, 3))), zoom=2, modulate=True, **options)
