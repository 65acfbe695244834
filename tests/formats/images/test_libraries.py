"""The libraries under the image formats: their faults are found, ours surface, and the host is left alone."""

import logging
import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import nifti, noise, saved

import mipaffine as ma
from mipaffine.formats.images import minc
from mipaffine.formats.images.zarr import ome


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def after_itk_writes(monkeypatch, action):
    write = sitk.WriteImage

    def write_and_act(image, name):
        write(image, name)
        action(Path(name))

    monkeypatch.setattr(sitk, "WriteImage", write_and_act)


def test_lines_on_stderr_arrive_while_itk_writes(monkeypatch, capfd):
    after_itk_writes(monkeypatch, lambda path: os.write(2, b"subject 7: cannot find its mask\n"))
    ma.resample_file(nifti(noise((4, 5, 6))), "out.mha")
    assert capfd.readouterr().err == "subject 7: cannot find its mask\n"


def test_nibabel_still_logs_errors(caplog):
    ma.resample(saved(nifti(noise((4, 5, 6))), "in.nii"))
    logging.getLogger("nibabel.global").error("a header is broken")
    assert "a header is broken" in caplog.text


@pytest.mark.parametrize("lost", [16, 24, 100, 400])
def test_a_write_that_is_cut_off_unnoticed_is_an_error(monkeypatch, lost):
    after_itk_writes(monkeypatch, lambda path: os.truncate(path, path.stat().st_size - lost))
    with pytest.raises(OSError, match="cannot write"):
        ma.resample_file(nifti(noise((30, 40), "u1"), np.diag([-0.3, -0.7, 1, 1])), "out.mha")
    assert not list(Path().iterdir())


@pytest.mark.parametrize(("name", "voxel_file"), [("in.mha", "in.mha"), ("in.mhd", "in.zraw")])
@pytest.mark.parametrize("fault", ["cut", "zeroed"])
def test_a_damaged_metaimage_stream_is_refused_quietly(capfd, name, voxel_file, fault):
    values = noise((20, 30, 40), "i2")
    sitk.WriteImage(sitk.GetImageFromArray(values.T), name, True)
    np.testing.assert_array_equal(ma.resample(name).dataobj, values)
    data = Path(voxel_file).read_bytes()
    Path(voxel_file).write_bytes(data[:5000] if fault == "cut" else data[:5000] + bytes(200) + data[5200:])
    with pytest.raises(ma.FormatError, match="damaged"):
        ma.resample(name)
    assert not capfd.readouterr().err


def test_a_missing_voxel_file_is_named(capfd):
    sitk.WriteImage(sitk.Image(4, 5, 6, sitk.sitkInt16), "in.mhd")
    Path("in.raw").unlink()
    with pytest.raises(ma.FormatError, match=r"in\.raw is missing"):
        ma.resample("in.mhd")
    assert not capfd.readouterr().err


def test_our_own_bug_is_not_called_damage(monkeypatch):
    ma.resample_file(nifti(noise((4, 5, 6)), np.eye(4)), "in.zarr")
    monkeypatch.delattr(ome, "grid_of")
    with pytest.raises(NameError):
        ma.resample("in.zarr")


def test_damage_keeps_its_cause():
    Path("in.mnc").write_bytes(b"CDF\x01" + b"\xff" * 40)
    with pytest.raises(ma.FormatError, match="damaged") as caught:
        minc.read(Path("in.mnc"), False)
    assert caught.value.__cause__ is not None


def test_an_array_needs_no_nifti_header(monkeypatch):
    monkeypatch.setattr(nib.Nifti1Header, "__init__", None)
    ramp = np.arange(4.0).reshape(4, 1, 1)
    assert ma.resample(ramp, translate=(1, 0, 0)).ravel().tolist() == [0, 0, 1, 2]
