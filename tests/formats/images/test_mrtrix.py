"""MRtrix's images, against its own programs and its specification."""

import gzip
import itertools

import nibabel as nib
import numpy as np
import pytest
from file_inputs import affine, assert_same_in_world, mentions, ramp, read_nifti, run, write_nifti, write_nrrd
from helpers import attempt, noise, tool

import mipaffine as ma
from mipaffine.formats.images.image import read_region
from mipaffine.formats.images.mrtrix import keys_of
from mipaffine.formats.images.registry import open_image

GRID = affine((2, 3, 4), (10, -20, 30), (10, -15, 20))
SERIES = ramp((4, 5, 6, 3))
TABLE = np.array([[0, 0, 0, 0], [0.6, 0, -0.8, 1000], [2 / 7, 3 / 7, 6 / 7, 2000]])
LAYOUTS = ["1,2,3,4", "-1,2,3,4", "3,-1,-2,4", "-2,3,1,-4", "2,-3,4,1", "-4,1,3,-2"]
PLAIN = {
    "dim": "4,5,6",
    "vox": "2,3,4",
    "layout": "+0,+1,+2",
    "datatype": "Int16LE",
    "transform": "1,0,0,10\ntransform: 0,1,0,20\ntransform: 0,0,1,30",
    "file": ". 1024",
}


def mrtrix(name, *arguments):
    return tool(name, "-quiet", "-nthreads", 0, *arguments).stdout


def converted(folder, data, *options, name="in.mif"):
    write_nifti(folder / "source.nii", data, GRID)
    mrtrix("mrconvert", folder / "source.nii", folder / name, *options)
    return folder / name


def write_mif(path, data=SERIES[..., 0], newline="\n", **changes):
    lines = [f"{key}: {value}" for key, value in (PLAIN | changes).items() if value is not None]
    header = "\n".join(["mrtrix image", *lines, "END\n"]).replace("\n", newline)
    path.write_bytes(header.encode().ljust(1024, b"\0") + data.tobytes(order="F"))
    return path


def table_of(path, option="-dwgrad"):
    return np.loadtxt(mrtrix("mrinfo", path, option).splitlines())


@pytest.mark.parametrize(("strides", "ending"), list(zip(LAYOUTS, itertools.cycle([".mif", ".mif.gz", ".mih"]))))
def test_every_layout_is_read(tmp_path, strides, ending):
    path = converted(tmp_path, SERIES, "-strides", strides, name=f"in{ending}")
    assert not run(tmp_path, "resample", path, "out.nii").stderr
    assert_same_in_world(tmp_path / "out.nii", SERIES, GRID)


@pytest.mark.parametrize("strides", ["1,2,3,4,5", "-3,1,2,5,4", "3,4,-5,-1,2"])
def test_five_axes(tmp_path, strides):
    data = ramp((4, 5, 6, 3, 2))
    run(tmp_path, "resample", converted(tmp_path, data, "-strides", strides), "out.mif")
    mrtrix("mrconvert", tmp_path / "out.mif", tmp_path / "out.nii")
    assert_same_in_world(tmp_path / "out.nii", data, GRID)


def test_the_grid_is_that_of_mrconverts_nifti_copy(tmp_path):
    """So a .bvec file means the same beside either."""
    np.savetxt(tmp_path / "table.b", TABLE)
    path = converted(tmp_path, SERIES, "-strides", "-3,4,-2,1", "-grad", tmp_path / "table.b")
    mrtrix("mrconvert", path, tmp_path / "copy.nii", "-export_grad_fsl", tmp_path / "x.bvec", tmp_path / "x.bval")
    np.testing.assert_allclose(open_image(path).grid.affine, nib.load(tmp_path / "copy.nii").affine, atol=1e-4)
    run(tmp_path, "resample", path, "out.nii")
    np.testing.assert_allclose(np.loadtxt(tmp_path / "out.bvec"), np.loadtxt(tmp_path / "x.bvec"), atol=1e-6)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "out.bval"), TABLE[:, 3])


@pytest.mark.parametrize(
    "datatype",
    "int8 uint8 int16be uint16le int32le uint32be int64be uint64le float32be float64le cfloat32be cfloat64le".split(),
)
def test_every_datatype_both_ways(tmp_path, datatype):
    path = converted(tmp_path, SERIES[..., 0], "-datatype", datatype, "-strides", "2,-1,3")
    run(tmp_path, "resample", path, "out.mif.gz")
    assert mrtrix("mrinfo", tmp_path / "out.mif.gz", "-datatype").lower().startswith(datatype.rstrip("leb"))
    mrtrix("mrconvert", tmp_path / "out.mif.gz", tmp_path / "out.nii")
    assert_same_in_world(tmp_path / "out.nii", SERIES[..., 0], GRID)


def test_bits_are_a_mask(tmp_path):
    mask = (noise((3, 5, 7, 2)) > 50).astype(np.uint8)
    path = converted(tmp_path, mask, "-datatype", "bit", "-strides", "-2,1,3,4")
    run(tmp_path, "resample", path, "out.nii")
    assert_same_in_world(tmp_path / "out.nii", mask, GRID)
    assert open_image(path).is_labels


def test_scaling_both_ways(tmp_path):
    values = SERIES * 0.5 - 7
    run(tmp_path, "resample", converted(tmp_path, values, "-datatype", "int16", "-scaling", "-7,0.5"), "out.mif")
    assert open_image(tmp_path / "out.mif").scaling == (0.5, -7)
    mrtrix("mrconvert", tmp_path / "out.mif", tmp_path / "out.nii", "-datatype", "float32")
    assert_same_in_world(tmp_path / "out.nii", values, GRID)


@pytest.mark.parametrize("orientation", ["RAS", "LAS", "PIL", "SLA"])
def test_mrtrix_reads_what_we_write(tmp_path, orientation):
    image = write_nifti(tmp_path / "in.nii", SERIES, GRID)
    image.header.set_zooms((2, 3, 4, 2.5))
    image.header["descrip"] = b"a note"
    image.to_filename(tmp_path / "in.nii")
    run(tmp_path, "resample", "in.nii", "out.mif", "--orientation", orientation)
    mrtrix("mrconvert", tmp_path / "out.mif", tmp_path / "out.nii")
    assert_same_in_world(tmp_path / "out.nii", SERIES, GRID)
    assert nib.load(tmp_path / "out.nii").header.get_zooms()[3] == open_image(tmp_path / "out.mif").time.step == 2.5
    assert mrtrix("mrinfo", tmp_path / "out.mif", "-property", "comments").strip() == "a note"


def test_gradients_turn_as_in_mrtransform(tmp_path):
    np.savetxt(tmp_path / "table.b", TABLE)
    np.savetxt(tmp_path / "pull.txt", affine(1, (1, 2, 3), (20, -30, 40)))
    path = converted(tmp_path, SERIES, "-strides", "-2,3,4,1", "-grad", tmp_path / "table.b")
    mrtrix("mrtransform", path, tmp_path / "theirs.mif", "-linear", tmp_path / "pull.txt")
    run(tmp_path, "resample", path, "ours.mif", "-t", "mrtrix:pull.txt", "--header-only")
    np.testing.assert_allclose(table_of(tmp_path / "ours.mif"), table_of(tmp_path / "theirs.mif"), atol=1e-5)
    mrtrix("mrconvert", tmp_path / "theirs.mif", tmp_path / "theirs.nii")
    mrtrix("mrconvert", tmp_path / "ours.mif", tmp_path / "ours.nii")
    assert_same_in_world(tmp_path / "ours.nii", *read_nifti(tmp_path / "theirs.nii"))
    run(tmp_path, "resample", path, "bare.mif", "--no-gradients")
    assert b"dw_scheme" not in (tmp_path / "bare.mif").read_bytes()


@pytest.mark.parametrize("table", ["0,0,0,0", "0,0,0\ndw_scheme: 0,0,0\ndw_scheme: 0,0,0", "x"])
def test_a_table_that_does_not_fit_is_left_behind(tmp_path, table):
    write_mif(tmp_path / "in.mif", SERIES, dim="4,5,6,3", layout="0,1,2,3", dw_scheme=table)
    assert mentions(run(tmp_path, "resample", "in.mif", "out.mif"), "left behind.*dw_scheme")
    assert open_image(tmp_path / "out.mif").gradients is None


@pytest.mark.parametrize("orientation", ["LAS", "PIL", "SRP"])
def test_the_axes_of_acquisition_stay_the_same_in_the_world(tmp_path, orientation):
    """MRtrix reports them along its own axes, which are near RAS."""
    scheme = [[0, -1, 0, 0.05], [1, 0, 0, 0.06], [0, 0, 1, 0.05]]
    np.savetxt(tmp_path / "scheme.txt", scheme)
    options = ["-import_pe_table", tmp_path / "scheme.txt", "-set_property", "SliceTiming", "0,3,1,4,2,5"]
    path = converted(tmp_path, SERIES, "-strides", "3,-1,-2,4", *options)
    assert not run(tmp_path, "resample", path, "out.mif", "--orientation", orientation).stderr
    np.testing.assert_allclose(table_of(tmp_path / "out.mif", "-petable"), scheme)
    assert mrtrix("mrinfo", tmp_path / "out.mif", "-property", "SliceEncodingDirection").strip() == "k"
    assert keys_of(open_image(tmp_path / "out.mif"))["SliceTiming"] == ["0,3,1,4,2,5"]


def test_a_phase_encoding_direction_follows_the_axes(tmp_path):
    write_mif(tmp_path / "in.mif", PhaseEncodingDirection="j-", linear1="1 0 0 5")
    run(tmp_path, "resample", "in.mif", "out.mif", "--orientation", "PSR")
    keys = keys_of(open_image(tmp_path / "out.mif"))
    assert keys["PhaseEncodingDirection"] == ["i"]
    assert keys["linear1"] == ["1 0 0 5"]


@pytest.mark.parametrize(
    ("options", "dropped"),
    [
        (["--rotate", "0,0,30"], {"PhaseEncodingDirection", "SliceTiming", "SliceEncodingDirection", "linear1"}),
        (["--rotate", "0,0,30", "--header-only"], {"linear1"}),
        (["--header-only"], set()),
        (["--orientation", "RAS", "--tr", "1"], {"SliceTiming", "RepetitionTime"}),
    ],
)
def test_keys_that_are_no_longer_true_are_dropped(tmp_path, options, dropped):
    keys = {
        "PhaseEncodingDirection": "j-",
        "SliceEncodingDirection": "k",
        "SliceTiming": "0,1,0,1,0,1",
        "RepetitionTime": "2",
        "EchoTime": "0.03",
        "linear1": "1 0 0 5",
        "command_history": "mrconvert a b",
    }
    write_mif(
        tmp_path / "in.mif", SERIES, dim="4,5,6,3", vox="2,3,4,2", layout="0,1,2,3", mrtrix_version="3.0.3", **keys
    )
    result = run(tmp_path, "resample", "in.mif", "out.mif", *options)
    assert all(key in result.stderr for key in dropped)
    assert mentions(result, "dropped") == bool(dropped)
    expected = {key: [value] for key, value in keys.items() if key not in dropped}
    expected["command_history"].append(f"mipaffine  (version={ma.__version__})")
    assert keys_of(open_image(tmp_path / "out.mif")) == expected


def test_another_format_has_no_place_for_the_keys(tmp_path):
    write_mif(tmp_path / "in.mif", EchoTime="0.03")
    assert mentions(run(tmp_path, "resample", "in.mif", "out.nii"), "no place for the keys EchoTime")
    assert keys_of(open_image(tmp_path / "out.nii")) == {}


def test_a_tensor_with_a_frame_is_written_as_mrtrix_reads_it(tmp_path):
    tensors = np.broadcast_to(np.float32([1, 2, 3, 4, 5, 6])[:, None, None, None], (6, 2, 2, 2))
    lines = ["space: LPS", "space directions: none (1,0,0) (0,1,0) (0,0,1)"]
    write_nrrd(tmp_path / "in.nrrd", tensors, [*lines, "kinds: 3D-symmetric-matrix space space space"])
    run(tmp_path, "resample", "in.nrrd", "out.mif")
    np.testing.assert_allclose(open_image(tmp_path / "out.mif").stored()[0, 0, 0], [1, 4, 6, 2, -3, -5], atol=1e-5)


def test_a_series_is_read_a_volume_at_a_time(tmp_path):
    path = write_mif(tmp_path / "in.mif", SERIES[..., :1], dim="5,4,6,3", layout="-1,+0,+2,+3")
    volumes = open_image(path, header_only=True).volumes()
    np.testing.assert_array_equal(next(volumes), SERIES[..., 0])
    with pytest.raises(ma.FormatError, match="cut off"):
        next(volumes)


def test_a_box_is_read_on_its_own(tmp_path):
    path = write_mif(tmp_path / "in.mif", SERIES.astype(">i2"), dim="5,4,6,3", layout="-1,0,2,3", datatype="Int16BE")
    image = open_image(path)
    box = np.s_[1:3, 2:5, 4:6]
    np.testing.assert_array_equal(read_region(image.regions, 2, box, image.dtype), SERIES[..., 2][box])


def test_a_header_written_by_hand(tmp_path):
    rows = "1,0,0,10, 0,1,0,20, 0,0,1,30, 0,0,0,1 # all on one line"
    write_mif(tmp_path / "in.mif", newline="\r\n", datatype=None, DataType="int16le", transform=rows)
    run(tmp_path, "resample", "in.mif", "out.nii")
    assert_same_in_world(tmp_path / "out.nii", SERIES[..., 0], affine((2, 3, 4), (10, 20, 30)))


def test_without_a_transform_it_lies_where_mrtrix_puts_it(tmp_path):
    path = write_mif(tmp_path / "in.mif", transform=None, layout="-0,+1,+2")
    assert mentions(run(tmp_path, "resample", path, "out.nii"), "no 'transform'")
    mrtrix("mrconvert", path, tmp_path / "theirs.nii")
    assert_same_in_world(tmp_path / "out.nii", *read_nifti(tmp_path / "theirs.nii"))


def test_a_plane(tmp_path):
    path = write_mif(tmp_path / "in.mif", SERIES[:, :, 0, 0], dim="5,4", vox="2,3", layout="+1,-0")
    mrtrix("mrconvert", path, tmp_path / "theirs.nii")
    data, matrix = read_nifti(tmp_path / "theirs.nii")
    np.testing.assert_array_equal(open_image(path).stored(), data[..., 0])
    np.testing.assert_allclose(open_image(path).grid.affine, matrix)


def test_voxels_in_several_files(tmp_path):
    for index in range(3):
        (tmp_path / f"part {index}.dat").write_bytes(b"xx" + SERIES[..., index].tobytes(order="F"))
    files = "\nfile: ".join(f"part {index}.dat 2" for index in range(3))
    path = write_mif(tmp_path / "in.mih", SERIES[:0], dim="4,5,6,3", layout="0,1,2,3", file=files)
    np.testing.assert_array_equal(open_image(path).stored(), SERIES)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"layout": "+0,+0,+1"}, "'layout'"),
        ({"layout": None}, "no 'layout'"),
        ({"dim": "4,5,0"}, "'dim'"),
        ({"dim": "4,5,7"}, "cut off"),
        ({"vox": "2,nan,4"}, "'vox'"),
        ({"datatype": "Float128"}, "datatype 'Float128'"),
        ({"transform": "1,0,0,0"}, "'transform'"),
        ({"scaling": "2"}, "'scaling'"),
        ({"file": ". 10"}, "within the header"),
        ({"file": "gone.dat"}, "gone.dat"),
    ],
)
def test_a_bad_header_is_refused_by_its_field(tmp_path, changes, cause):
    write_mif(tmp_path / "in.mif", **changes)
    result = attempt("resample", "in.mif", "out.nii", folder=tmp_path)
    assert result.exit_code != 0
    assert cause in result.stderr


def test_a_wrong_checksum_is_noticed(tmp_path):
    packed = bytearray(gzip.compress(write_mif(tmp_path / "in.mif").read_bytes()))
    packed[-6] ^= 1
    (tmp_path / "in.mif.gz").write_bytes(packed)
    with pytest.raises(ma.FormatError, match="damaged"):
        ma.resample(tmp_path / "in.mif.gz")


def test_mipavs_frame_is_that_of_the_nifti_copy(tmp_path):
    """MIPAV reverses this image's second axis, and could only have been given the copy."""
    source = converted(tmp_path, SERIES[..., 0].astype("f4"))
    options = {"zoom": (-1, 1, 1), "translate": (0, 3, 0), "space": "mipav"}
    expected = ma.resample(tmp_path / "source.nii", **options).get_fdata()
    result = attempt("resample", source, tmp_path / "out.nii", "--zoom=-1,1,1", "--translate=0,3,0", "--space=mipav")
    assert not result.stderr
    np.testing.assert_allclose(nib.load(tmp_path / "out.nii").get_fdata(), expected, atol=1e-3)


@pytest.mark.parametrize("vox", ["1e308,3,4", "1e160,3,4", "2,1e-160,4"])
def test_a_voxel_size_that_would_overflow_is_refused(tmp_path, vox):
    with pytest.raises(ma.FormatError, match="too large or too small"):
        ma.resample(write_mif(tmp_path / "in.mif", vox=vox), rotate=(1, 2, 3))
