"""Image files as other programs write them, and our outputs as other programs read them."""

import gzip
import struct

import h5py
import nibabel as nib
import numpy as np
import pytest
import scipy.io
import SimpleITK as sitk
from file_inputs import (
    LPS,
    affine,
    assert_same_in_world,
    integers,
    list_axis_last,
    mentions,
    nrrd_axes,
    ramp,
    read_nifti,
    read_nrrd,
    read_ome_zarr,
    run,
    write_nifti,
    write_nrrd,
    write_ome_zarr,
)
from helpers import IMAGES, NIBABEL_DATA, nifti, tool, voxels

import mipaffine as ma

VOLUME, SERIES = ramp((4, 5, 6)), ramp((4, 5, 6, 3))
GRID = affine((2, 3, 4), (10, 20, 30))
AXES, ORIGIN = "(2,0,0) (0,3,0) (0,0,4)", "space origin: (10,20,30)"
IN_LPS = ["space: left-posterior-superior", f"space directions: {AXES}", ORIGIN]
ZYX = [("z", "space"), ("y", "space"), ("x", "space")]
SEGMENTS = {
    "Segment0_ID": "liver",
    "Segment0_Name": "Liver, left lobe",
    "Segment0_Color": "0.8 0.5 0.4",
    "Segment0_LabelValue": "10",
    "Segment0_Layer": "0",
    "Segment1_ID": "lesion",
    "Segment1_Name": "Lesion",
    "Segment1_Color": "0.5 0.9 0.5",
    "Segment1_LabelValue": "40",
    "Segment1_Layer": "0",
    "Segmentation_SourceRepresentation": "Binary labelmap",
}


def two_labels():
    labels = np.zeros((9, 5, 4), "u1")
    labels[1:3, 1:4, 1:3], labels[3:5, 1:4, 1:3] = 10, 40
    return labels


def write_segmentation(path):
    pairs = SEGMENTS | {"Segment0_Extent": "1 2 1 3 1 2", "Segment1_Extent": "3 4 1 3 1 2"}
    write_nrrd(path, two_labels(), [*IN_LPS, *(f"{key}:={value}" for key, value in pairs.items())], "gzip")


# NRRD


def test_nrrd_in_microns(tmp_path):
    """Directions and origin are in the `space units`, so a step of 2 microns is 0.002 mm (NRRD format)."""
    write_nrrd(tmp_path / "in.nrrd", VOLUME, [*IN_LPS, 'space units: "microns" "microns" "microns"'])
    run(tmp_path, "resample", "in.nrrd", "out.nii")
    assert_same_in_world(tmp_path / "out.nii", VOLUME, np.diag([1e-3, 1e-3, 1e-3, 1]) @ LPS @ GRID, 1e-7)


def test_nrrd_in_ras_with_time(tmp_path):
    """The space right-anterior-superior-time is RAS, so x and y keep their signs (NRRD format)."""
    lines = [
        "space: right-anterior-superior-time",
        "space directions: (2,0,0,0) (0,3,0,0) (0,0,4,0) (0,0,0,1.5)",
        "space origin: (10,20,30,0)",
        "kinds: space space space time",
    ]
    write_nrrd(tmp_path / "in.nrrd", SERIES, lines)
    run(tmp_path, "resample", "in.nrrd", "out.nii")
    assert_same_in_world(tmp_path / "out.nii", SERIES, GRID)
    assert nib.load(tmp_path / "out.nii").header.get_zooms()[3] == 1.5


def test_nrrd_in_las(tmp_path):
    """In the space left-anterior-superior only x is reversed (NRRD format); SimpleITK 2.4.1 gets this wrong."""
    write_nrrd(tmp_path / "in.nrrd", VOLUME, ["space: left-anterior-superior", *IN_LPS[1:]])
    run(tmp_path, "resample", "in.nrrd", "out.nii")
    assert_same_in_world(tmp_path / "out.nii", VOLUME, np.diag([-1, 1, 1, 1]) @ GRID)


def test_nrrd_list_axis_is_a_series(tmp_path):
    """A `list` of three byte volumes is a series of three, not one RGB volume (Slicer's .seq.nrrd)."""
    series = ramp((4, 5, 4, 3), "u1")
    lines = [IN_LPS[0], f"space directions: none {AXES}", ORIGIN, "kinds: list domain domain domain"]
    write_nrrd(tmp_path / "in.seq.nrrd", np.moveaxis(series, 3, 0), lines)
    run(tmp_path, "resample", "in.seq.nrrd", "out.nii")
    assert_same_in_world(tmp_path / "out.nii", series, LPS @ GRID)


def test_nrrd_without_orientation_warns(tmp_path):
    """With no `space`, left is unknown: warn, as for such a NIfTI header (docs/coordinates.md)."""
    write_nrrd(tmp_path / "in.nrrd", VOLUME, ["spacings: 2 3 4"])
    result = run(tmp_path, "resample", "in.nrrd", "out.nii")
    assert nib.load(tmp_path / "out.nii").header.get_zooms() == (2, 3, 4)
    assert mentions(result, "orientation|left"), "no warning"


def test_nrrd_series_is_written_in_a_3d_space(tmp_path):
    """A series has a named 3D space and one `list` axis with the direction `none` (Slicer's .seq.nrrd)."""
    write_nifti(tmp_path / "in.nii", SERIES, GRID)
    run(tmp_path, "resample", "in.nii", "out.nrrd")
    data, fields, _ = read_nrrd(tmp_path / "out.nrrd")
    to_file = {"left-posterior-superior": LPS, "right-anterior-superior": np.eye(4)}
    assert fields.get("space") in to_file
    axes = nrrd_axes(fields)
    assert fields["kinds"].split()[axes.index(None)] == "list"
    np.testing.assert_allclose([axis for axis in axes if axis], (to_file[fields["space"]] @ GRID)[:3, :3].T)
    np.testing.assert_array_equal(list_axis_last(data, fields), SERIES)


def test_nrrd_in_bzip2(tmp_path):
    """bzip2 is a valid encoding (Teem's unu reads this file)."""
    write_nrrd(tmp_path / "in.nrrd", VOLUME, IN_LPS, "bzip2")
    run(tmp_path, "resample", "in.nrrd", "out.nii")
    assert_same_in_world(tmp_path / "out.nii", VOLUME, LPS @ GRID)


def test_nrrd_key_value_pairs_carry_over(tmp_path):
    """Pairs that say nothing of geometry stay true after a move, so they are kept as they were."""
    notes = {"specimen": "mouse 12, left tibia", "stain": "I2KI 3.75%"}
    write_nrrd(tmp_path / "in.nrrd", VOLUME, [*IN_LPS, *(f"{key}:={value}" for key, value in notes.items())])
    run(tmp_path, "resample", "in.nrrd", "out.nrrd", "--translate", "2,0,0")
    pairs = read_nrrd(tmp_path / "out.nrrd")[2]
    assert {key: pairs.get(key) for key in notes} == notes


def test_segmentation_keeps_its_segments(tmp_path):
    """Names, colours and values are kept, and each extent holds its moved segment (Slicer's .seg.nrrd)."""
    write_segmentation(tmp_path / "in.seg.nrrd")
    run(tmp_path, "resample", "in.seg.nrrd", "out.seg.nrrd", "--translate=-6,0,0", "--interp", "nearest")
    data, _, pairs = read_nrrd(tmp_path / "out.seg.nrrd")
    np.testing.assert_array_equal(data, np.roll(two_labels(), 3, axis=0))
    assert {key: pairs.get(key) for key in SEGMENTS} == SEGMENTS
    for key, label in (("Segment0_Extent", 10), ("Segment1_Extent", 40)):
        extent, voxels = np.array(integers(pairs[key])), np.argwhere(data == label)
        assert extent.tolist() == np.transpose([voxels.min(axis=0), voxels.max(axis=0)]).ravel().tolist()


def test_segmentation_defaults_to_label_interpolation(tmp_path):
    """After a shift of 0.4 voxel each voxel's own label weighs most, so nothing changes (closed form)."""
    write_segmentation(tmp_path / "in.seg.nrrd")
    run(tmp_path, "resample", "in.seg.nrrd", "out.seg.nrrd", "--translate", "0.8,0,0")
    np.testing.assert_array_equal(read_nrrd(tmp_path / "out.seg.nrrd")[0], two_labels())


# NIfTI, MGH and MINC


def test_label_intent_defaults_to_label_interpolation(tmp_path):
    """Values under NIFTI_INTENT_LABEL are indices (nifti1.h), so a shift of 0.4 voxel changes none."""
    image = nib.Nifti1Image(two_labels(), GRID)
    image.header.set_intent("label")
    image.to_filename(tmp_path / "in.nii")
    run(tmp_path, "resample", "in.nii", "out.nii", "--translate", "0.8,0,0")
    np.testing.assert_array_equal(read_nifti(tmp_path / "out.nii")[0], two_labels())


def test_afni_extension_does_not_keep_the_old_place(tmp_path):
    """AFNI lets IJK_TO_DICOM_REAL override the header (THD_datablock_apply_atr): it must go."""
    numbers = " ".join(map(str, (LPS @ GRID)[:3].ravel()))
    attributes = (
        "<?xml version='1.0' ?>\n"
        '<AFNI_attributes self_idcode="XYZ_phantom" NIfTI_nums="4,5,6,1,1,4" ni_form="ni_group" >\n'
        f'<AFNI_atr ni_type="float" ni_dimen="12" atr_name="IJK_TO_DICOM_REAL" >\n {numbers}\n</AFNI_atr>\n'
        '<AFNI_atr ni_type="String" ni_dimen="1" atr_name="HISTORY_NOTE" >\n "3dvolreg"\n</AFNI_atr>\n'
        "</AFNI_attributes>\n"
    )
    image = nib.Nifti1Image(VOLUME, GRID)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("afni", attributes.encode()))
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"a phantom"))
    image.to_filename(tmp_path / "in.nii")
    run(tmp_path, "resample", "in.nii", "out.nii", "--header-only", "--rotate", "0,0,20")
    moved = nib.load(tmp_path / "out.nii")
    extensions = b"".join(extension.content for extension in moved.header.extensions).decode()
    assert "a phantom" in extensions
    assert "IJK_TO_DICOM_REAL" not in extensions
    assert "3dvolreg" in extensions


def test_complex_scaling_applies_to_both_parts(tmp_path):
    """Slope and intercept act on both parts (nifti1.h)."""
    stored = (VOLUME - 3j * VOLUME).astype("c8")
    write_nifti(tmp_path / "in.nii", stored, GRID)
    content = bytearray((tmp_path / "in.nii").read_bytes())
    struct.pack_into("=ff", content, 112, 2.0, 10.0)  # scl_slope, scl_inter
    (tmp_path / "in.nii").write_bytes(content)
    run(tmp_path, "resample", "in.nii", "out.nii", "--dtype", "complex64")
    np.testing.assert_allclose(read_nifti(tmp_path / "out.nii")[0], 2 * stored + (10 + 10j))


def test_spm_mat_beside_a_series(tmp_path):
    """SPM keeps each volume's one-based affine in NAME.mat: a warning names that file."""
    series = ramp((4, 5, 6, 2))
    write_nifti(tmp_path / "bold.nii", series, GRID)
    one_based = GRID @ affine((1, 1, 1), (-1, -1, -1))
    realigned = affine((1, 1, 1), (2, 0, 0)) @ one_based
    scipy.io.savemat(tmp_path / "bold.mat", {"mat": np.stack([one_based, realigned], axis=-1)})
    assert mentions(run(tmp_path, "resample", "bold.nii", "out.nii"), r"bold\.mat")
    np.savetxt(tmp_path / "bold.mat", np.eye(4))  # FLIRT's
    assert not run(tmp_path, "resample", "bold.nii", "again.nii").stderr


def test_mgh_without_orientation(tmp_path):
    """With goodRASFlag 0, FreeSurfer's mghRead warns and takes 1 mm LIA."""
    content = bytearray(nib.MGHImage(VOLUME, GRID).to_bytes())
    content[28:90] = bytes(62)  # the flag, and the geometry that it vouches for
    (tmp_path / "in.mgh").write_bytes(content)
    assert mentions(run(tmp_path, "resample", "in.mgh", "out.nii"), "orientation")
    coronal = np.array([[-1, 0, 0, 2], [0, 0, 1, -3], [0, -1, 0, 2.5], [0, 0, 0, 1]])
    assert_same_in_world(tmp_path / "out.nii", VOLUME, coronal)


def test_mgh_keeps_its_scan_parameters(tmp_path):
    """TR, flip angle, TE and TI follow the voxels in an MGH file (FreeSurfer's mghRead); a move changes none."""
    scan = {"tr": 2300, "flip_angle": 0.157, "te": 2.98, "ti": 900}
    image = nib.MGHImage(VOLUME, GRID)
    for field, value in scan.items():
        image.header[field] = value
    image.to_filename(tmp_path / "in.mgz")
    run(tmp_path, "resample", "in.mgz", "out.mgz", "--translate", "2,0,0")
    header = nib.load(tmp_path / "out.mgz").header
    np.testing.assert_allclose([header[field] for field in scan], list(scan.values()), rtol=1e-6)


def test_minc_series(tmp_path):
    """Time comes first in this MINC file: mnc2nii's result (minc-tools 2.3)."""
    dimensions = {"time": (3, 2.5, 0), "zspace": (6, 4, 30), "yspace": (5, 3, 20), "xspace": (4, 2, 10)}
    with h5py.File(tmp_path / "in.mnc", "w") as file:
        root = file.create_group("minc-2.0")
        root.create_group("info")
        for name, (length, step, start) in dimensions.items():
            root.create_dataset(f"dimensions/{name}", data=np.int32(0)).attrs.update(
                length=np.uint32(length), step=float(step), start=float(start), spacing=np.bytes_("regular__")
            )
        voxels = root.create_dataset("image/0/image", data=SERIES.T.astype("f4"))
        voxels.attrs.update(dimorder=np.bytes_(",".join(dimensions)), valid_range=[1.0, 360.0])
        root["image/0/image-min"], root["image/0/image-max"] = 1.0, 360.0
    run(tmp_path, "resample", "in.mnc", "out.nii")
    assert_same_in_world(tmp_path / "out.nii", SERIES, GRID)
    assert nib.load(tmp_path / "out.nii").header.get_zooms()[3] == 2.5


# OME-Zarr


def test_ome_zarr_name_is_not_a_path(tmp_path):
    """A multiscale's `name` is free text (OME-NGFF 0.4): it is kept, and the output can be read again."""
    name = "/scans/day 2/brain.czi"
    write_ome_zarr(tmp_path / "in.zarr", VOLUME.T, ZYX, (4, 3, 2), name)
    run(tmp_path, "resample", "in.zarr", "out.zarr")
    run(tmp_path, "info", "out.zarr")
    data, attributes = read_ome_zarr(tmp_path / "out.zarr")
    assert attributes["multiscales"][0]["name"] == name
    np.testing.assert_array_equal(data, VOLUME.T)


def test_ome_zarr_with_x_first(tmp_path):
    """The order z, y, x is only advised (OME-NGFF 0.4), so x, y, z gives the same image, in any order."""
    write_ome_zarr(tmp_path / "in.zarr", VOLUME, ZYX[::-1], (2, 3, 4))
    run(tmp_path, "resample", "in.zarr", "out.zarr")
    data, attributes = read_ome_zarr(tmp_path / "out.zarr")
    (multiscale,) = attributes["multiscales"]
    order = [[axis["name"] for axis in multiscale["axes"]].index(name) for name in "xyz"]
    np.testing.assert_array_equal(data.transpose(order), VOLUME)
    scale = multiscale["datasets"][0]["coordinateTransformations"][0]["scale"]
    np.testing.assert_allclose(np.take(scale, order), [2, 3, 4])


def test_ome_zarr_axis_is_known_by_its_type(tmp_path):
    """An axis's name is free and its `type` says what it is (OME-NGFF 0.4), so each channel moves alike."""
    channels = SERIES.T
    write_ome_zarr(tmp_path / "in.zarr", channels, [("channel", "channel"), *ZYX], (1, 4, 3, 2))
    run(tmp_path, "resample", "in.zarr", "out.zarr", "--translate", "2,0,0")
    data, attributes = read_ome_zarr(tmp_path / "out.zarr")
    assert [axis["type"] for axis in attributes["multiscales"][0]["axes"]] == ["channel", "space", "space", "space"]
    np.testing.assert_array_equal(data[..., 1:], channels[..., :-1])


def test_ome_zarr_label_image_keeps_its_colours(tmp_path):
    """`image-label` marks a label image and holds its colours and properties (OME-NGFF 0.4); they are kept."""
    label = {
        "version": "0.4",
        "colors": [{"label-value": 10, "rgba": [255, 0, 0, 255]}, {"label-value": 40, "rgba": [0, 0, 255, 128]}],
        "properties": [{"label-value": 10, "class": "nucleus"}],
    }
    write_ome_zarr(tmp_path / "in.zarr", two_labels().T, ZYX, (4, 3, 2), extra={"image-label": label})
    run(tmp_path, "resample", "in.zarr", "out.zarr", "--translate", "2,0,0", "--interp", "label")
    kept = read_ome_zarr(tmp_path / "out.zarr")[1].get("image-label", {})
    assert (kept.get("colors"), kept.get("properties")) == (label["colors"], label["properties"])


def test_ome_zarr_keeps_all_channel_settings(tmp_path):
    """Channel settings are kept (docs/large-jobs.md): all that `omero` holds in OME-NGFF 0.4."""
    window = {"min": 0, "max": 255, "start": 3, "end": 99}
    channel = {"label": "DAPI", "color": "0000FF", "window": window}
    channel |= {"active": False, "inverted": True, "family": "linear"}
    omero = {"channels": [channel], "rdefs": {"model": "greyscale"}}
    write_ome_zarr(tmp_path / "in.zarr", VOLUME.T[None], [("c", "channel"), *ZYX], (1, 4, 3, 2), extra={"omero": omero})
    run(tmp_path, "resample", "in.zarr", "out.zarr", "--translate", "2,0,0")
    kept = read_ome_zarr(tmp_path / "out.zarr")[1]["omero"]
    assert {key: kept.get(key) for key in omero} == omero


# New grids


def test_orientation_permutes_and_flips(tmp_path):
    """An oblique PIL series becomes RAS with no value changed or moved (nibabel's as_closest_canonical)."""
    pil = np.array([[0, 0, -4, 9], [-2, 0, 0, 7], [0, -3, 0, 5], [0, 0, 0, 1]])
    image = write_nifti(tmp_path / "in.nii", SERIES, affine((1, 1, 1), (0, 0, 0), (8, -5, 12)) @ pil)
    run(tmp_path, "resample", "in.nii", "out.nii", "--orientation", "RAS")
    data, matrix = read_nifti(tmp_path / "out.nii")
    expected = nib.as_closest_canonical(image)
    assert data.dtype == SERIES.dtype
    np.testing.assert_array_equal(data, expected.dataobj)
    np.testing.assert_allclose(matrix, expected.affine, atol=1e-4)


def test_deoblique_holds_the_whole_image(tmp_path):
    """The new grid is axis-aligned and just holds every voxel; a linear field stays itself (closed form)."""
    shape, oblique, slope = (12, 10, 8), affine((2, 2, 2), (-9, -7, -5), (20, 0, 15)), np.array([1, 2, -3])

    def places(shape, matrix):
        return nib.affines.apply_affine(matrix, np.indices(shape).reshape(3, -1).T)

    write_nifti(tmp_path / "in.nii", (places(shape, oblique) @ slope).reshape(shape).astype("f4"), oblique)
    run(tmp_path, "resample", "in.nii", "out.nii", "--deoblique")
    data, matrix = read_nifti(tmp_path / "out.nii")
    assert (np.abs(matrix[:3, :3]) > 1e-5).sum() == 3
    old_in_new = places(shape, np.linalg.inv(matrix) @ oblique)
    margins = np.array([old_in_new.min(axis=0), np.subtract(data.shape, 1) - old_in_new.max(axis=0)])
    assert ((margins >= -0.5) & (margins < 2.5)).all()
    new_in_old = places(data.shape, np.linalg.inv(oblique) @ matrix)
    inside = ((new_in_old >= 0) & (new_in_old <= np.subtract(shape, 1))).all(axis=1)
    assert inside.sum() > 300
    np.testing.assert_allclose(data.ravel()[inside], (places(data.shape, matrix) @ slope)[inside], atol=1e-3)


def test_orientation_takes_the_slice_timing_along(tmp_path):
    """Slices taken upwards from the second, along the third axis, are taken downwards along the first."""
    image = nifti(np.where(SERIES == 7, np.nan, SERIES / 3), affine((0.7, 1.1, 2.3), (-911.3, 20.1, 30.7), (3, 4, 5)))
    image.header.set_dim_info(freq=0, phase=1, slice=2)
    image.header["slice_code"], image.header["slice_start"], image.header["slice_duration"] = 3, 1, 0.1
    for options in ({"interp": "cubic"}, {"header_only": True}):
        result = ma.resample(image, orientation="ilA", **options)
        np.testing.assert_array_equal(voxels(result), voxels(image)[::-1, :, ::-1].transpose(2, 0, 1, 3))
        assert result.header.get_dim_info() == (1, 2, 0)
        assert result.header.get_slice_times() == image.header.get_slice_times()[::-1]
    assert ma.resample(image, orientation="ILA", rotate=(0, 0, 5)).header["slice_code"] == 0
    with pytest.raises(ma.OptionError, match="one each of"):
        ma.resample(image, orientation="RLS")


# More of each format


@pytest.mark.parametrize("layout", ["ascii", "hex", "skip", "last bytes", "list", "pattern"])
def test_nrrd_voxels_in_every_layout(tmp_path, layout):
    data, encoding, lines = VOLUME.astype(">i2").tobytes("F"), "raw", ["data file: in.raw"]
    if layout in ("ascii", "hex"):
        encoding, data = layout, (data.hex("\n", 9) if layout == "hex" else " ".join(map(str, range(1, 121)))).encode()
    elif layout == "skip":
        encoding, data, lines = (
            "gzip",
            b"a line\n" + gzip.compress(b"123" + data),
            [*lines, "lineskip: 1", "byte skip: 3"],
        )
    elif layout == "last bytes":
        data, lines = b"preamble" + data, [*lines, "byte skip: -1"]
    else:
        names = [f"s{index:02}.raw" for index in range(1, 7)]
        lines = ["data file: LIST", *names] if layout == "list" else ["data file: s%02d.raw 1 6 1"]
        for index, name in enumerate(names):
            (tmp_path / name).write_bytes(data[40 * index : 40 * index + 40])
    (tmp_path / "in.raw").write_bytes(data)
    header = ["NRRD0004", "type: short", "dimension: 3", "sizes: 4 5 6", "endian: big", f"encoding: {encoding}"]
    (tmp_path / "in.nhdr").write_bytes("\r\n".join([*header, *IN_LPS, *lines, ""]).encode())
    assert not run(tmp_path, "resample", "in.nhdr", "out.nii").stderr
    assert_same_in_world(tmp_path / "out.nii", VOLUME, LPS @ GRID)


def test_nrrd_plane_in_a_3d_space(tmp_path):
    write_nrrd(tmp_path / "in.nrrd", VOLUME[:, :, 0], ["space: RAS", "space directions: (2, 0, 0) (0,0,3)", ORIGIN])
    run(tmp_path, "resample", "in.nrrd", "out.nrrd")
    assert sitk.ReadImage(tmp_path / "out.nrrd").TransformIndexToPhysicalPoint((1, 2, 0)) == (-12, -20, 36)


@pytest.mark.parametrize(
    ("line", "message"),
    [('space units: "cubit" "mm" "mm"', "cubit"), ("kinds: domain domain", "kinds"), ("encoding: zrl", "zrl")],
)
def test_nrrd_is_refused_by_the_field(tmp_path, line, message):
    write_nrrd(tmp_path / "in.nrrd", VOLUME, [*IN_LPS, line])
    with pytest.raises(ma.FormatError, match=message):
        ma.resample(tmp_path / "in.nrrd")


def test_nrrd_keeps_its_space_unit_and_text_but_no_copied_header(tmp_path):
    lines = ["space: RAS", *IN_LPS[1:], 'space units: "um" "um" "um"', "site:=Zürich: 脑", "srow_x:=2 0 0 10"]
    write_nrrd(tmp_path / "in.nrrd", VOLUME, lines)
    run(tmp_path, "resample", "in.nrrd", "out.nrrd", "--translate", "0.002,0,0", "--header-only")
    _, fields, pairs = read_nrrd(tmp_path / "out.nrrd")
    assert (fields["space"], fields["space units"]) == ("right-anterior-superior", '"um" "um" "um"')
    assert (fields["space origin"], pairs) == ("(12,20,30)", {"site": "Zürich: 脑"})
    assert mentions(run(tmp_path, "resample", "in.nrrd", "out.nii"), "no place for the keys site")


def test_segmentation_in_layers(tmp_path):
    layers = np.stack([two_labels() == 10, two_labels() > 0]).astype("u1")
    pairs = [f"Segment{n}_{key}:={value}" for n in (0, 1) for key, value in (("Layer", n), ("LabelValue", 1))]
    pairs.append("Segmentation_ConversionParameters:=Reference image geometry|1;0;0;|About&Smoothing factor|0.5|About&")
    lines = [IN_LPS[0], f"space directions: none {AXES}", ORIGIN, "kinds: list domain domain domain", *pairs]
    write_nrrd(tmp_path / "in.seg.nrrd", layers, lines)
    run(tmp_path, "resample", "in.seg.nrrd", "out.seg.nrrd", "--translate=-2.4,0,0")
    data, fields, pairs = read_nrrd(tmp_path / "out.seg.nrrd")
    np.testing.assert_array_equal(data, np.roll(layers, 1, axis=1))
    assert (fields["kinds"][:4], pairs["Segment0_Extent"], pairs["Segment1_Extent"]) == (
        "list",
        "2 3 1 3 1 2",
        "2 5 1 3 1 2",
    )
    assert pairs["Segmentation_ConversionParameters"] == "Reference image geometry||About&Smoothing factor|0.5|About&"


@pytest.mark.parametrize("dtype", ["c8", "f8", "i8"])
def test_nrrd_types_both_ways_with_simpleitk(tmp_path, dtype):
    values = (VOLUME * (1 - 2j if dtype == "c8" else -3)).astype(dtype)
    sitk.WriteImage(sitk.GetImageFromArray(values.T), tmp_path / "in.nrrd")
    np.testing.assert_array_equal(voxels(ma.resample(tmp_path / "in.nrrd")), values)
    ma.resample_file(tmp_path / "in.nrrd", tmp_path / "out.nrrd")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "out.nrrd")).T, values)


def test_metaimage_fields_that_itk_passes_over(tmp_path):
    fields = {"NDims": 3, "DimSize": "4 5 6", "ElementSpacing": "2 3 4", "AnatomicalOrientation": "LPI"}
    fields |= {"DistanceUnits": "cm", "ElementToIntensityFunctionSlope": 2, "ElementToIntensityFunctionOffset": -5}
    fields |= {"Stain": "HE", "ElementType": "MET_SHORT", "ElementDataFile": "LOCAL"}
    header = "".join(f"{key} = {value}\n" for key, value in fields.items())
    (tmp_path / "in.mha").write_bytes(header.encode() + VOLUME.tobytes("F"))
    run(tmp_path, "resample", "in.mha", "out.nii")
    assert_same_in_world(tmp_path / "out.nii", 2 * VOLUME - 5, np.diag([20, 30, 40, 1]))
    run(tmp_path, "resample", "in.mha", "out.mha")
    assert sitk.ReadImage(tmp_path / "out.mha").GetMetaData("Stain") == "HE"


def test_mgh_keeps_uint16_and_the_tags_that_stay_true(tmp_path):
    def tag(number, data):
        return struct.pack(">iq", number, len(data)) + data

    entry = struct.pack(">2i", 10, 6) + b"liver\0" + struct.pack(">4i", 200, 0, 0, 0)
    table = struct.pack(">4i", 1, -2, 41, 4) + b"lut\0" + struct.pack(">i", 1) + entry
    content = nib.MGHImage(two_labels().astype("i2"), GRID).to_bytes()
    content = content[:20] + struct.pack(">i", 10) + content[24:] + tag(33, b"AutoAlign") + table + tag(3, b"mri_ca\0")
    (tmp_path / "in.mgz").write_bytes(gzip.compress(content))
    assert mentions(run(tmp_path, "resample", "in.mgz", "out.mgh", "--translate", "0.8,0,0"), "tags 33")
    written = (tmp_path / "out.mgh").read_bytes()
    assert written.endswith(table + tag(3, b"mri_ca\0"))
    assert written[20:24] == struct.pack(">i", 10)
    assert written[284 : 284 + 2 * two_labels().size] == two_labels().astype(">u2").tobytes("F")


@pytest.mark.parametrize("name", ["minc1_4d.mnc", "minc2_4d.mnc", "minc1_1_scale.mnc", "small.mnc"])
def test_minc_agrees_with_mnc2nii(tmp_path, name):
    tool("mnc2nii", "-double", NIBABEL_DATA / name, tmp_path / "theirs.nii")
    run(tmp_path, "resample", NIBABEL_DATA / name, "out.nii")
    ours, theirs = (nib.as_closest_canonical(nib.load(tmp_path / file)) for file in ("out.nii", "theirs.nii"))
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-4)
    np.testing.assert_allclose(ours.get_fdata(), theirs.get_fdata(), rtol=1e-6)


def test_a_format_that_only_nibabel_knows_gets_a_warning(tmp_path):
    assert mentions(run(tmp_path, "resample", NIBABEL_DATA / "scaled+tlrc.HEAD", "out.nii"), "has not checked")


def test_ome_zarr_labels_with_free_names_are_not_blended(tmp_path):
    axes, label = [(name, "space") for name in ("plane", "row", "column")], {"source": {"image": "../../"}}
    write_ome_zarr(tmp_path / "in.zarr", two_labels().T, axes, (4, 3, 2), extra={"image-label": label, "well": {}})
    assert mentions(run(tmp_path, "resample", "in.zarr", "out.zarr", "--translate", "0.8,0,0"), "attributes well")
    data, attributes = read_ome_zarr(tmp_path / "out.zarr")
    np.testing.assert_array_equal(data, two_labels().T)
    assert [axis["name"] for axis in attributes["multiscales"][0]["axes"]] == ["plane", "row", "column"]
    assert attributes["image-label"] == {}


# Labels that do not say so


def test_a_label_map_gets_a_hint_and_a_scan_does_not(tmp_path):
    labels, lesion = voxels(IMAGES / "head_labels.nii.gz"), np.zeros((120, 120, 90), "u1")
    lesion[61:66, 3:6, 2:7] = 255
    for values in (labels, np.asfortranarray(labels.astype("i4") * 1000), lesion, labels[:, :, 55]):
        with pytest.warns(ma.MipaffineWarning, match="looks like a label map"):
            ma.resample(nifti(values), translate=(0.4, 0, 0))
    ma.resample(nifti(labels), translate=(2, 0, 0))
    ma.resample(nifti(labels), translate=(0.4, 0, 0), interp="linear")
    smooth = np.indices((90, 40, 40)).sum(axis=0).astype("u1") // 3
    scans = [IMAGES / "head.nii.gz", NIBABEL_DATA / "anatomical.nii", NIBABEL_DATA / "example4d.nii.gz"]
    for image in (*scans, nifti(labels.astype("i2") * 300 - 1000), nifti(smooth)):
        assert ma.resample(image, translate=(0.4, 0, 0)).get_fdata().any()


def test_a_metaimage_header_that_would_crash_itk(tmp_path):
    (tmp_path / "in.mha").write_text(
        "NDims = 1e150\nDimSize = 2 2\nElementType = MET_CHAR\nElementDataFile = LOCAL\n1234"
    )
    with pytest.raises(ma.FormatError, match="NDims"):
        ma.resample(tmp_path / "in.mha")
