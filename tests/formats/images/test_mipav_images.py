"""MIPAV's .xml and .raw, against images that it wrote."""

import bz2
import gzip
import re
import shutil
import zipfile
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pytest
from helpers import LPS, ROOT, cases, nifti, noise, oblique_affine, vertices, voxels

import mipaffine as ma

FOLDER = ROOT / "tests" / "data" / "mipav_xml"
CASES = [case["name"] for case in cases(FOLDER / "cases.json")]


def assert_is(image, name):
    expected = nib.load(FOLDER / f"{name}_true.nii.gz")
    to_mm = np.diag([1e-3] * 3 + [1]) if image.header.get_xyzt_units()[0] == "micron" else np.eye(4)
    columns = [0, 1, 3] if len(expected.shape) == 2 else slice(None)
    np.testing.assert_allclose((to_mm @ image.affine)[:, columns], expected.affine[:, columns], atol=2e-4)
    np.testing.assert_array_equal(voxels(image), voxels(expected))
    assert image.header.get_zooms()[3:] == expected.header.get_zooms()[3:]


def edited(tmp_path, name, **texts):
    header = (FOLDER / f"{name}.xml").read_text()
    for tag, text in texts.items():
        header = re.sub(rf"(<{tag.replace('_', '-')}>)[^<]*", rf"\g<1>{text}", header)
    (tmp_path / "in.xml").write_text(header)
    shutil.copy(FOLDER / f"{name}.raw", tmp_path / "in.raw")
    return tmp_path / "in.xml"


@pytest.mark.parametrize("name", CASES)
def test_read_and_written_again(tmp_path, name):
    assert_is(ma.resample(FOLDER / f"{name}.xml"), name)
    ma.resample_file(FOLDER / f"{name}.xml", tmp_path / "out.xml")
    assert_is(ma.resample(tmp_path / "out.xml"), name)
    theirs, ours = (ElementTree.parse(path).getroot() for path in (FOLDER / f"{name}.xml", tmp_path / "out.xml"))
    order = list(dict.fromkeys(element.tag for element in theirs[0]))
    places = [order.index(element.tag) for element in ours[0] if element.tag in order]
    assert (places, ours.get("nDimensions")) == (sorted(places), theirs.get("nDimensions"))
    for tag in ("Data-type", "Extents", "Units", "Subject-axis-orientation"):
        assert [each.text for each in ours.iter(tag)] == [each.text for each in theirs.iter(tag)]


def test_an_oblique_sagittal_image_is_written_as_mipav_places_it(tmp_path):
    affine, data = oblique_affine()[:, [1, 2, 0, 3]], noise((5, 6, 7), np.int16)
    ma.resample_file(nifti(data, affine), tmp_path / "out.xml")
    root = ElementTree.parse(tmp_path / "out.xml").getroot()
    steps, origin, matrix = ([float(each.text) for each in root.iter(tag)] for tag in ("Resolution", "Origin", "Data"))
    lps = nib.affines.from_matvec(np.reshape(matrix, (4, 4))[:3, :3] * steps, np.roll(origin, 1))
    np.testing.assert_allclose(lps, LPS @ affine, atol=1e-6)
    assert (tmp_path / "out.raw").read_bytes() == data.tobytes("F")


@pytest.mark.parametrize("word", ["gzipped", "bz2zipped", "zipped"])
def test_compressed_voxels(tmp_path, word):
    path, data = edited(tmp_path, "axial_short", Compression=word), (FOLDER / "axial_short.raw").read_bytes()
    (tmp_path / "in.raw.gz").write_bytes(gzip.compress(data))
    (tmp_path / "in.raw.bz2").write_bytes(bz2.compress(data))
    with zipfile.ZipFile(tmp_path / "in.raw.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("in.raw", data)
    assert_is(ma.resample(path), "axial_short")


def test_bits_and_wide_colours(tmp_path):
    path, marks = edited(tmp_path, "colour", Data_type="Boolean"), noise((6, 5, 4)) > 50
    (tmp_path / "in.raw").write_bytes(
        b"".join(np.packbits(marks[..., k].T).tobytes().ljust(8, b"\0") for k in range(4))
    )
    np.testing.assert_array_equal(voxels(ma.resample(path)), marks)
    path, colours = edited(tmp_path, "colour", Data_type="ARGB Ushort"), noise((4, 6, 5, 4), "<u2")
    colours[0] = 255
    (tmp_path / "in.raw").write_bytes(colours.tobytes("F"))
    np.testing.assert_array_equal(voxels(ma.resample(path))[:, :, :, 0], np.moveaxis(colours[1:], 0, -1))
    ma.resample_file(path, tmp_path / "out.xml")
    assert (tmp_path / "out.raw").read_bytes() == colours.tobytes("F")


def test_what_is_unknown_or_lost_is_said(tmp_path, run):
    with pytest.warns(ma.MipaffineWarning, match="left and right are unknown"):
        ma.resample(edited(tmp_path, "axial_short", Subject_axis_orientation="Unknown"))
    assert "Furlongs" in run("info", edited(tmp_path, "axial_short", Units="Furlongs"), status=1).stderr
    assert "MIPAV XML" in run("info", path := edited(tmp_path, "axial_short")).stdout
    assert "this is an image" in run("voi", "transform", path, "out.csv", status=1).stderr
    (tmp_path / "in.raw").write_bytes(bytes(10))
    assert "cut off" in run("info", path, status=1).stderr
    (tmp_path / "in.raw").unlink()
    assert "in.raw, which is missing" in run("info", path, status=1).stderr


def test_matrices_and_vois_act_on_the_stored_indices(tmp_path):
    """The second axis points anterior, and is not reversed as that of a NIfTI file is."""
    ma.resample_file(nifti(noise((8, 7, 6)), np.diag([1.0, 2, 3, 1])), image := tmp_path / "image.xml")
    ma.save_transform(ma.TransMatrix.from_params((0, 4, 0)), tmp_path / "a.mtx", None, image)
    assert np.asarray(ma.read_mtx(tmp_path / "a.mtx")[0].matrix)[:3, 3].tolist() == [0, 4, 0]
    for point, text in (([1, 4, 3], "<Pt>1.0,2.0<"), ([1, 4, 4], "<Pt>-1.0,-4.0,4.0<")):
        ma.save_voi(ma.Voi([ma.Curve([point], "point")]), tmp_path / "a.xml", image, force=True)
        assert text in (tmp_path / "a.xml").read_text()
        np.testing.assert_allclose(vertices(ma.load_voi(tmp_path / "a.xml", image)), [point])
