"""Element types, headers and file formats."""

import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import IMAGES, ROOT, nifti, noise, oblique_affine, saved, voxels, write_dicom

import mipaffine as ma

TURN = {"rotate": (7, -12, 20), "translate": (0.4, 0, -0.3)}
RGB = np.dtype([(name, "u1") for name in "RGB"])


def scaled(path, data, slope, intercept):
    image = nifti(data)
    image.header.set_slope_inter(slope, intercept)
    return saved(image, path)


@pytest.mark.parametrize("dtype", "u1 i1 u2 i2 u4 i4 u8 i8 f4 f8".split())
@pytest.mark.parametrize("byte_order", "<>")
def test_every_type_is_kept_and_rounded(tmp_path, dtype, byte_order, engine):
    data = noise((7, 6, 5), dtype)
    header = nib.Nifti1Header(endianness=byte_order)
    header.set_data_dtype(dtype)
    path = saved(nib.Nifti1Image(data, np.eye(4), header), tmp_path / "in.nii.gz")
    exact = voxels(ma.resample(nifti(data.astype(float)), engine="scipy", **TURN))
    for source in (path, nifti(data.astype(byte_order + dtype))):
        result = voxels(ma.resample(source, engine=engine, **TURN))
        assert result.dtype == dtype
        np.testing.assert_allclose(result, exact if dtype[0] == "f" else np.floor(exact + 0.5), atol=1e-4)


@pytest.mark.parametrize("dtype", [np.int64, np.uint64])
def test_64_bit_extremes(dtype, engine):
    limits = np.iinfo(dtype)
    data = np.array([limits.min] * 3 + [limits.max] * 3 + [limits.max - 1], dtype).reshape(7, 1, 1)
    copied = ma.resample(nifti(data), translate=(1.2, 0, 0), interp="nearest", fill=limits.max - 2, engine=engine)
    assert voxels(copied).ravel().tolist() == [limits.max - 2, *data.ravel()[:-1]]
    blended = voxels(ma.resample(nifti(data), translate=(0.5, 0, 0), interp="cubic", clip=False, engine=engine)).ravel()
    assert (blended[2], blended[4]) == (limits.min, limits.max)


@pytest.mark.parametrize("interp", ["nearest", "linear", "cubic"])
def test_colours_and_complex_go_by_channel(tmp_path, interp, engine):
    planes = noise((3, 7, 6, 5), np.uint8)
    options = {"interp": interp, "engine": engine, **TURN}
    colours = np.empty(planes.shape[1:], RGB)
    colours["R"], colours["G"], colours["B"] = planes
    ma.resample_file(saved(nifti(colours), tmp_path / "rgb.nii"), tmp_path / "out.nii", **options)
    for name, plane in zip("RGB", planes, strict=True):
        np.testing.assert_array_equal(voxels(tmp_path / "out.nii")[name], voxels(ma.resample(nifti(plane), **options)))
    real, imaginary = (voxels(ma.resample(nifti(plane * 1.0), **options)) for plane in planes[:2])
    for dtype in (np.complex64, np.complex128):
        result = voxels(ma.resample(nifti((planes[0] + 1j * planes[1]).astype(dtype)), **options))
        assert result.dtype == dtype
        np.testing.assert_allclose(result, real + 1j * imaginary, atol=1e-3)


def test_label_never_mixes_colours(engine):
    palette = np.array([(255, 0, 0), (0, 255, 0), (255, 255, 9)], RGB)
    result = ma.resample(nifti(palette[noise((6, 6, 6), int) % 3]), spacing=0.7, interp="label", engine=engine)
    assert set(voxels(result).ravel().tolist()) == set(palette.tolist())


def test_five_axes_go_by_volume(tmp_path, engine):
    data = noise((5, 4, 3, 2, 3))
    ma.resample_file(saved(nifti(data), tmp_path / "in.nii"), tmp_path / "out.nii", engine=engine, **TURN)
    for result in (voxels(tmp_path / "out.nii"), voxels(ma.resample(nifti(data), engine=engine, **TURN))):
        for t, c in np.ndindex(2, 3):
            np.testing.assert_allclose(
                result[..., t, c], voxels(ma.resample(nifti(data[..., t, c]), **TURN)), atol=1e-4
            )


def test_scaling_is_kept_and_honoured(tmp_path, engine):
    data = noise((6, 6, 6), np.int16)
    path = scaled(tmp_path / "in.nii", data, -0.1, 5)
    exact = voxels(ma.resample(nifti(nib.load(path).get_fdata()), **TURN))
    ma.resample_file(path, tmp_path / "out.nii", engine=engine, **TURN)
    for result in (nib.load(tmp_path / "out.nii"), ma.resample(nib.load(path), engine=engine, **TURN)):
        assert (result.get_data_dtype(), result.dataobj.slope, result.dataobj.inter) == (np.int16, np.float32(-0.1), 5)
        np.testing.assert_allclose(result.get_fdata(), exact, atol=0.0501)
    np.testing.assert_allclose(voxels(ma.resample(path, dtype="float32", engine=engine, **TURN)), exact, atol=1e-5)
    assert ma.resample(path, translate=(2, 0, 0), fill="min").get_fdata()[0, 0, 0] == nib.load(path).get_fdata().min()


@pytest.mark.parametrize(
    ("fill", "dtype"), [(7, "u1"), ("min", "u1"), (-1, "f4"), (0.5, "f4"), (256, "f4"), ("nan", "f4")]
)
def test_type_widens_only_for_a_fill_that_does_not_fit(fill, dtype, engine):
    result = voxels(
        ma.resample(nifti(np.full((3, 3, 3), 9, np.uint8)), translate=(1.2, 0, 0), fill=fill, engine=engine)
    )
    assert result.dtype == dtype
    np.testing.assert_array_equal(result[:, 0, 0], [9 if fill == "min" else float(fill), 9, 9])


def test_a_fill_never_costs_labels_their_identity():
    def moved(label):
        return ma.resample(nifti(np.full((3, 1, 1), label, np.int64)), translate=(1, 0, 0), interp="label", fill="nan")

    assert voxels(moved(2**24 + 1))[1].item() == 2**24 + 1
    with pytest.raises(ma.OptionError, match="labels"):
        moved(2**53 + 1)


def test_dtype_saturates_and_reports_nan(engine):
    image = nifti(np.array([-5, 2.5, 300, np.nan]).reshape(4, 1, 1))
    with pytest.warns(ma.MipaffineWarning, match="NaN"):
        assert voxels(ma.resample(image, dtype="uint8", engine=engine)).ravel().tolist() == [0, 3, 255, 0]


def test_labels_survive_repeated_saving(tmp_path):
    path = saved(nifti(noise((6, 6, 6), np.int16) % 3 * 3), tmp_path / "0.nii")
    for step in "123":
        path = saved(ma.resample(path, rotate=(0, 0, 10), interp="nearest"), tmp_path / f"{step}.nii")
        image = nib.load(path)
        assert (set(voxels(image).flat), image.dataobj.slope, image.get_data_dtype()) == ({0, 3, 6}, 1, np.int16)


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("name", ["out.nii", "OUT.NII.GZ", "out.hdr", "out.img.gz"])
def test_metadata_is_carried_over(tmp_path, kind, name):
    image = kind(noise((5, 6, 4, 3)), oblique_affine())
    header = image.header
    header.set_xyzt_units("mm", "msec")
    header.set_intent("t test", (12,), "contrast")
    header["descrip"], header["pixdim"][4], header["toffset"], header["slice_code"] = b"a <scan>", 800, 40, 1
    header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"kept"))
    ma.resample_file(saved(image, tmp_path / "in.nii"), tmp_path / name, **TURN)
    ma.resample_file(tmp_path / name, tmp_path / "again.nii")
    for result in (nib.load(tmp_path / name), nib.load(tmp_path / "again.nii")):
        new = result.header
        assert new["sizeof_hdr"] == header["sizeof_hdr"]
        assert (new.get_xyzt_units(), new.get_intent()) == (("mm", "msec"), ("t test", (12,), "contrast"))
        assert (new["descrip"], new["pixdim"][4], new["toffset"], new["slice_code"]) == (b"a <scan>", 800, 40, 0)
        assert [extension.get_content() for extension in new.extensions] == [b"kept"]
        assert new["qform_code"] == new["sform_code"] > 0
        np.testing.assert_allclose(new.get_qform(), image.affine, atol=1e-5)
        np.testing.assert_allclose(voxels(result), voxels(ma.resample(image, **TURN)), atol=1e-3)


@pytest.mark.parametrize(("unit", "per_mm"), [("meter", 1e-3), ("micron", 1e3)])
def test_spatial_units(unit, per_mm):
    plain = nifti(noise((6, 7, 5), np.float64), oblique_affine())
    other = nifti(voxels(plain), np.diag([per_mm] * 3 + [1]) @ plain.affine)
    other.header.set_xyzt_units(unit)
    expected = voxels(ma.resample(plain, **TURN))
    for image, like in ((other, None), (other, plain), (plain, other)):
        result, grid = ma.resample(image, like=like, **TURN), like or image
        np.testing.assert_allclose(voxels(result), expected, atol=1e-9)
        np.testing.assert_allclose(result.affine, grid.affine)
        assert (result.header.get_xyzt_units()[0] == unit) == (grid is other)


def test_sheared_header_loads(tmp_path):
    affine = np.eye(4)
    affine[1, 2] = 0.2
    result = ma.resample(saved(nifti(noise((4, 4, 4)), affine), tmp_path / "in.nii"))
    np.testing.assert_allclose(nib.affines.apply_affine(result.affine, (0, 0, 3)), (0, 0.6, 3), atol=1e-6)
    assert result.header["qform_code"] == 0


def test_sform_wins_with_one_warning(tmp_path, run):
    image = nifti(noise((4, 4, 4)))
    image.set_qform(np.eye(4), 1)
    image.set_sform(nib.affines.from_matvec(np.eye(3), (10, 0, 0)), 1)
    result = run("resample", saved(image, tmp_path / "in.nii"), "out.nii", "--like", tmp_path / "in.nii")
    assert result.stderr.count("Warning") == result.stderr.count("using the sform") == 1
    assert nib.load("out.nii").get_qform()[0, 3] == nib.load("out.nii").get_sform()[0, 3] == 10


def test_missing_orientation_is_reported(tmp_path):
    with pytest.warns(ma.MipaffineWarning, match="left and right"):
        ma.resample(saved(nib.Nifti1Image(noise((3, 3, 3)), None), tmp_path / "in.nii"))
    with pytest.warns(ma.MipaffineWarning, match="left"):
        ma.resample(saved(nib.AnalyzeImage(noise((3, 3, 3)), np.eye(4)), tmp_path / "in.hdr"))


def test_long_axis_becomes_nifti2(tmp_path):
    ma.resample_file(nifti(noise((4, 2, 2))), tmp_path / "out.nii", shape=(40000, 2, 2))
    assert nib.load(tmp_path / "out.nii").header["dim"][1] == 40000


@pytest.mark.parametrize("suffix", [".nrrd", ".mha"])
@pytest.mark.parametrize("name", ["head_oblique", "series"])
def test_itk_formats_both_ways(tmp_path, suffix, name):
    path = IMAGES / f"{name}.nii.gz"
    sitk.WriteImage(original := sitk.ReadImage(str(path)), str(tmp_path / f"in{suffix}"), useCompression=True)
    expected = ma.resample(path, dtype="float32", **TURN)
    for source in (tmp_path / f"in{suffix}", original):
        result = ma.resample(source, dtype="float32", **TURN)
        np.testing.assert_allclose(result.affine, expected.affine, atol=1e-4)
        np.testing.assert_allclose(voxels(result), voxels(expected), atol=0.05)
        np.testing.assert_allclose(result.header.get_zooms(), expected.header.get_zooms(), rtol=1e-6)
    ma.resample_file(path, tmp_path / f"out{suffix.upper()}")
    written = sitk.ReadImage(str((tmp_path / f"out{suffix.upper()}").rename(tmp_path / f"x{suffix}")))
    if written.GetNumberOfComponentsPerPixel() > 1:  # to ITK, NRRD's list of volumes is a vector
        volumes = [sitk.VectorIndexSelectionCast(written, index) for index in range(original.GetSize()[3])]
        written = sitk.JoinSeries(
            volumes, original.GetOrigin()[3], ma.resample(tmp_path / "x.nrrd").header["pixdim"][4].item()
        )
    np.testing.assert_array_equal(sitk.GetArrayFromImage(written), sitk.GetArrayFromImage(original))
    for get in ("GetOrigin", "GetSpacing", "GetDirection"):
        np.testing.assert_allclose(getattr(written, get)(), getattr(original, get)(), atol=1e-5)


@pytest.mark.parametrize(("shape", "dtype"), [((4, 5, 3), "u1"), ((3, 4, 5, 3), "u1"), ((3, 4, 5, 2), "f4")])
def test_itk_vector_pixels(tmp_path, shape, dtype):
    array = noise(shape, dtype)
    ma.resample_file(sitk.GetImageFromArray(array, isVector=True), tmp_path / "out.nrrd")
    ma.resample_file(tmp_path / "out.nrrd", tmp_path / "out.nii")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage(str(tmp_path / "out.nrrd"))), array)
    assert nib.load(tmp_path / "out.nii").shape[: len(shape) - 1] == shape[-2::-1]


def test_slice_keeps_its_z_in_itk_formats(tmp_path):
    ma.resample_file(IMAGES / "slice.nii.gz", tmp_path / "out.mha")
    assert sitk.ReadImage(str(tmp_path / "out.mha")).GetOrigin()[2] == 22


def test_mgz_both_ways(tmp_path):
    image = nib.MGHImage(noise((5, 6, 7, 2), np.int16), oblique_affine())
    image.header["tr"] = 2200
    ma.resample_file(saved(image, tmp_path / "in.mgz"), tmp_path / "out.mgz", **TURN)
    result, expected = nib.load(tmp_path / "out.mgz"), ma.resample(tmp_path / "in.mgz", **TURN)
    np.testing.assert_allclose(result.affine, image.affine, atol=1e-5)
    np.testing.assert_array_equal(voxels(result), voxels(expected))
    np.testing.assert_allclose(voxels(result), voxels(ma.resample(nifti(image.dataobj, image.affine), **TURN)), atol=1)
    assert (result.header["tr"], expected.header.get_zooms()[3]) == pytest.approx((2200, 2.2))
    with pytest.raises(ma.FormatError, match="dtype="):
        ma.resample_file(nifti(noise((3, 3, 3), np.float64)), tmp_path / "wide.mgz")


@pytest.mark.parametrize("gantry_tilt", [0, 0.6])
def test_dicom_series(tmp_path, gantry_tilt):
    data, affine = noise((6, 5, 7), np.int16), oblique_affine((0.9, 1.3, 2.5))
    affine[:3, 2] += gantry_tilt * affine[:3, 1]
    folder = write_dicom(tmp_path / "series", data, affine)
    result = ma.resample(folder)
    np.testing.assert_allclose(result.affine, affine, atol=1e-5)
    np.testing.assert_array_equal(voxels(result), data)
    (folder / f"{3 * 7919 % 1009}.dcm").unlink()
    with pytest.warns(ma.MipaffineWarning, match="missing"):
        np.testing.assert_allclose(ma.resample(folder).affine, affine, atol=1e-5)


def test_sample_images_come_from_the_script(tmp_path):
    import runpy

    runpy.run_path(str(ROOT / "test_images" / "make.py"))["main"](tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in IMAGES.glob("*.nii.gz")}
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(voxels(path), voxels(IMAGES / path.name), atol=1)


def test_the_command_keeps_a_dicom_extension_that_it_does_not_parse(tmp_path):
    image, content = nifti(noise((3, 4, 5))), b"\x10\x00\x20\x00\x10\x00\x00\x000123456789abcdef"
    image.header.extensions.append(nib.nifti1.Nifti1Extension("dicom", content))
    source = saved(image, tmp_path / "in.nii")
    subprocess.run([sys.executable, "-m", "mipaffine", "resample", source, tmp_path / "out.nii"], check=True)
    assert nib.load(tmp_path / "out.nii").header.extensions[0].get_content().PatientID == "0123456789abcdef"
