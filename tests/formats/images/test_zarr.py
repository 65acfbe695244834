import json
import shutil

import dask.array as da
import ngff_zarr
import nibabel as nib
import numpy as np
import pytest
import zarr
from helpers import assert_close, nifti, noise, oblique_affine, saved, voxels, world_of
from scipy import ndimage

import mipaffine as ma

SCALE, TRANSLATION = {"z": 2.5, "y": 0.7, "x": 0.4}, {"z": -30.0, "y": 12.5, "x": 4.0}
MICRONS = dict.fromkeys("zyx", "micrometer")


def ome(
    path, data, dims="zyx", version="0.5", sides=ngff_zarr.RAS, scale=SCALE, translation=TRANSLATION, units=MICRONS
):
    image = ngff_zarr.NgffImage(da.from_array(data), tuple(dims), scale, translation, "brain", units, sides)
    levels = ngff_zarr.to_multiscales(image, [], chunks=24, cache=False)
    ngff_zarr.to_ngff_zarr(str(path), levels, version=version)
    return path


def opened(path):
    return ngff_zarr.from_ngff_zarr(str(path)).images[0]


@pytest.mark.parametrize("memory", [None, "1MB"])
@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_a_store_moves_in_millimetres_and_keeps_its_metadata(tmp_path, version, memory):
    data = noise((50, 70, 90))
    source = ome(tmp_path / "in.ome.zarr", data, version=version)
    ma.resample_file(source, tmp_path / "out.zarr", translate=(0.001, 0, -0.005), memory=memory)
    result = opened(tmp_path / "out.zarr")
    assert (result.scale, result.translation, result.axes_units) == (SCALE, TRANSLATION, MICRONS)
    assert (result.name, result.axes_orientations) == ("brain", ngff_zarr.RAS)
    assert (tmp_path / "out.zarr" / ".zgroup").exists() == (version == "0.4")
    assert_close(result.data.compute()[:, :, 3:], ndimage.shift(data, (-2, 0, 2.5), order=1)[:, :, 3:], 1e-5)


def test_blocks_on_a_cluster_equal_the_whole(tmp_path, cluster):
    source = ome(tmp_path / "in.zarr", noise((50, 70, 90), np.uint16))
    options = {"rotate": (5, 10, 20), "interp": "cubic", "fit": True}
    ma.resample_file(source, tmp_path / "out.zarr", memory="16MB", scheduler=cluster, **options)
    np.testing.assert_array_equal(opened(tmp_path / "out.zarr").data.T, voxels(ma.resample(source, **options)))


def test_lps_axes_lie_where_itk_puts_them(tmp_path):
    source = ome(tmp_path / "in.zarr", noise((3, 4, 5)), sides=ngff_zarr.LPS, units=dict.fromkeys("zyx", "millimeter"))
    itk = ngff_zarr.ngff_image_to_itk_image(opened(source))
    lps = nib.affines.from_matvec(itk.direction * itk.spacing, itk.origin)
    np.testing.assert_allclose(ma.resample(source).affine, np.diag([-1, -1, 1, 1]) @ lps, atol=1e-6)


@pytest.mark.parametrize("axes", [np.diag([-2, 1.5, 3]), [[0, 0, 2], [-1.5, 0, 0], [0, -3, 0]]])
def test_any_upright_nifti_keeps_its_place(tmp_path, axes):
    image = nifti(noise((6, 7, 8, 2, 3), np.int16), nib.affines.from_matvec(np.array(axes, float), (10, -20, 30)))
    image.header.set_slope_inter(0.5, 1)
    image.header.set_xyzt_units("mm", "msec")
    image.header["pixdim"][4] = 2200
    source = saved(image, tmp_path / "in.nii")
    ma.resample_file(source, tmp_path / "out.ome.zarr")
    store = opened(tmp_path / "out.ome.zarr")
    assert (tuple(store.dims), store.scale["t"], store.axes_units["t"]) == (tuple("tczyx"), 2.2, "second")
    for dim, index in zip("xyz", (1, 2, 3), strict=True):
        side = store.axes_orientations[dim].value.split("-")[-1]
        axis, backwards = divmod("right left anterior posterior superior inferior".split().index(side), 2)
        assert (store.translation[dim] + index * store.scale[dim]) * (-1) ** backwards == world_of(image)[1, 2, 3, axis]
    back = ma.resample(tmp_path / "out.ome.zarr")
    np.testing.assert_allclose(back.affine, image.affine)
    np.testing.assert_array_equal(voxels(back), voxels(source))


def test_channels_of_a_slice_in_nanometres(tmp_path):
    data, units = noise((2, 30, 40), np.uint8), dict.fromkeys("yx", "nanometer")
    terms = {"scale": {"c": 1, "y": 4, "x": 8}, "translation": {"c": 0, "y": 100, "x": 0}, "units": units}
    with pytest.warns(ma.MipaffineWarning, match="which side is left"):
        ma.resample_file(
            ome(tmp_path / "in.zarr", data, "cyx", sides=None, **terms), tmp_path / "out.zarr", zoom=(-1, 1)
        )
    result = opened(tmp_path / "out.zarr")
    assert (result.scale, result.translation, result.axes_units["x"]) == (
        terms["scale"],
        terms["translation"],
        "nanometer",
    )
    assert not result.axes_orientations
    np.testing.assert_array_equal(result.data, data[:, :, ::-1])


def test_the_transformation_of_all_levels_counts(tmp_path):
    source = ome(tmp_path / "in.zarr", noise((3, 4, 5)), version="0.4")
    (source / ".zmetadata").unlink(missing_ok=True)
    attributes = json.loads((source / ".zattrs").read_text())
    steps = [{"type": "scale", "scale": [1, 1, 10]}, {"type": "translation", "translation": [0, 0, 1]}]
    attributes["multiscales"][0]["coordinateTransformations"] = steps
    (source / ".zattrs").write_text(json.dumps(attributes))
    np.testing.assert_allclose(ma.resample(source).affine[0], [4, 0, 0, 41], atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*which side is left")
@pytest.mark.parametrize("memory", [None, "1MB"])
def test_a_plain_array_stays_one(tmp_path, memory):
    data = noise((40, 60, 80))
    zarr.create_array(tmp_path / "in.zarr", data=data, chunks=(7, 20, 33))
    ma.resample_file(tmp_path / "in.zarr", tmp_path / "out.zarr", spacing=(2, 1, 1), memory=memory)
    assert_close(zarr.open_array(tmp_path / "out.zarr")[...], (data[..., ::2] + data[..., 1::2]) / 2, 1e-6)
    np.testing.assert_allclose(ma.resample(tmp_path / "out.zarr").affine[0], [2, 0, 0, 0.5])


def test_an_oblique_grid_is_refused_or_fitted_upright(tmp_path, run):
    image = nifti(np.zeros((20, 21, 22), np.float32), oblique_affine())
    image.dataobj[...] = world_of(image) @ [1, 2, 3]
    assert "--fit" in run("resample", saved(image, "in.nii"), "out.zarr", status=1).stderr
    run("resample", "in.nii", "out.zarr", "--fit")
    result = ma.resample(tmp_path / "out.zarr")
    middle = tuple(slice(n // 2 - 3, n // 2 + 3) for n in result.shape)
    assert_close(voxels(result)[middle], (world_of(result) @ [1, 2, 3])[middle], 1e-5)


def test_a_damaged_chunk_leaves_the_old_store(tmp_path, run):
    source = ome(tmp_path / "in.zarr", noise((50, 70, 90)))
    shutil.copytree(source, "out.zarr")
    max(path for path in source.glob("*/*/c/*/*/*") if path.is_file()).write_bytes(b"junk")
    assert "--force" in run("resample", "in.zarr", "out.zarr", status=1).stderr
    assert (
        "in.zarr: the image is damaged"
        in run("resample", "in.zarr", "out.zarr", "--memory", "1MB", "--force", status=1).stderr
    )
    np.testing.assert_array_equal(opened("out.zarr").data, noise((50, 70, 90)))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.zarr", "out.zarr"]


def test_a_group_of_other_things_is_neither_read_nor_replaced(run):
    zarr.create_group("all.zarr").create_array("raw", data=noise((3, 4, 5)))
    assert "it holds raw" in run("info", "all.zarr", status=1).stderr
    assert "never replaced" in run("resample", "all.zarr/raw", "all.zarr", "--force", status=1).stderr


def test_channel_settings_are_kept(tmp_path):
    image = ngff_zarr.NgffImage(
        da.ones((1, 3, 4, 5), dtype="u1"),
        tuple("czyx"),
        SCALE | {"c": 1},
        TRANSLATION | {"c": 0},
        axes_orientations=ngff_zarr.RAS,
    )
    levels = ngff_zarr.to_multiscales(image, [], cache=False)
    levels.metadata.omero = ngff_zarr.Omero(
        [ngff_zarr.OmeroChannel("00FF00", ngff_zarr.OmeroWindow(0, 255, 3, 90), "GFP")]
    )
    ngff_zarr.to_ngff_zarr(str(tmp_path / "in.zarr"), levels)
    ma.resample_file(tmp_path / "in.zarr", tmp_path / "out.zarr")
    (channel,) = ngff_zarr.from_ngff_zarr(str(tmp_path / "out.zarr")).metadata.omero.channels
    assert (channel.label, channel.color, channel.window.end) == ("GFP", "00FF00", 90)


SHEAR = {"type": "affine", "affine": [[1, 0, 0, 0], [0, 1, 0.5, 0], [0, 0, 1, 0]]}
TURN = {"type": "rotation", "rotation": [[1, 0, 0], [0, 0, -1], [0, 1, 0]]}
FIELD = {"type": "displacements", "path": "field"}
DOUBLING = {"type": "scale", "scale": [2, 2, 2]}


def with_systems(path, own, onward=None, systems=("world", "atlas")):
    """A store of version 0.6, whose level leads to the system "world", in mm. The other is in metres."""
    group = zarr.open_group(path, mode="w")
    group.create_array("0", data=noise((3, 4, 5)))
    units = {"world": "millimeter", "atlas": "meter"}
    entry = {
        "coordinateSystems": [
            {"name": name, "axes": [{"name": dim, "type": "space", "unit": units[name]} for dim in "zyx"]}
            for name in systems
        ],
        "datasets": [{"path": "0", "coordinateTransformations": [own | {"output": {"name": "world"}}]}],
    }
    if onward:
        entry["coordinateTransformations"] = [onward | {"input": {"name": "world"}, "output": {"name": "atlas"}}]
    group.attrs["ome"] = {"version": "0.6", "multiscales": [entry]}
    return path


@pytest.mark.parametrize("step", [SHEAR, TURN, FIELD, DOUBLING, {"type": "sequence", "transformations": [TURN]}])
def test_a_transformation_to_another_system_is_refused_by_name(tmp_path, step):
    with pytest.raises(ma.FormatError, match=f"'{step['type']}' to another of its coordinateSystems"):
        ma.resample(with_systems(tmp_path / "in.zarr", DOUBLING, step))


@pytest.mark.parametrize("step", [SHEAR, TURN, FIELD])
def test_a_transformation_that_is_no_scale_or_translation_is_refused_by_name(tmp_path, step):
    with_systems(tmp_path / "level.zarr", {"type": "sequence", "transformations": [DOUBLING, step]})
    zarr.create_array(tmp_path / "plain.zarr", data=noise((3, 4, 5)), attributes={"coordinateTransformations": [step]})
    group = zarr.open_group(ome(tmp_path / "all.zarr", noise((3, 4, 5))), use_consolidated=False)
    described = group.attrs["ome"]
    described["multiscales"][0]["coordinateTransformations"] = [step]
    group.attrs["ome"] = described
    for name in ("level.zarr", "plain.zarr", "all.zarr"):
        with pytest.raises(ma.FormatError, match=f"of type '{step['type']}'"):
            ma.resample(tmp_path / name)


@pytest.mark.filterwarnings("ignore:.*which side is left")
def test_a_sequence_acts_in_its_order_and_in_the_units_of_its_own_system(tmp_path):
    own = {"type": "sequence", "transformations": [{"type": "translation", "translation": [1, 2, 3]}, DOUBLING]}
    image = ma.resample(with_systems(tmp_path / "in.zarr", own, systems=("atlas", "world")))
    np.testing.assert_allclose(image.affine, nib.affines.from_matvec(2 * np.eye(3), (6, 4, 2)))
