"""The command inflates a small .nii.gz early. That must change no result, and hide no damage."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import nifti, noise, saved, voxels

import mipaffine as ma
from mipaffine.formats.images import head_start, raw_stream


@pytest.mark.parametrize("shape", [(7, 5), (7, 5, 4), (7, 5, 4, 3), (7, 5, 4, 3, 2)])
@pytest.mark.parametrize("byte_order", "<>")
def test_the_voxels_are_read_once(run, monkeypatch, shape, byte_order):
    data = noise(shape, np.int16)
    header = nib.Nifti1Header(endianness=byte_order)
    header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"moves the voxels further in"))
    saved(nib.Nifti1Image(data, np.eye(4), header, dtype=np.int16), "in.nii.gz")
    monkeypatch.delattr(raw_stream, "read_array")
    run("resample", "in.nii.gz", "out.nii", "--orientation", "LAS")
    np.testing.assert_array_equal(voxels(Path("out.nii")), data[::-1])


@pytest.mark.parametrize("first_part", [0.3, 0.5])
def test_a_file_of_several_gzip_members(run, first_part):
    data = noise((8, 8, 8))
    plain = nifti(data).to_bytes()
    cut = int(first_part * len(plain))
    Path("in.nii.gz").write_bytes(gzip.compress(plain[:cut]) + gzip.compress(plain[cut:]))
    run("resample", "in.nii.gz", "out.nii")
    np.testing.assert_array_equal(voxels(Path("out.nii")), data)


@pytest.mark.parametrize("fault", ["checksum", "few voxels"])
def test_damage_is_reported(run, fault):
    plain = nifti(noise((30, 30, 30))).to_bytes()
    packed = bytearray(gzip.compress(plain[:-4] if fault == "few voxels" else plain))
    if fault == "checksum":
        packed[-8] ^= 1
    Path("in.nii.gz").write_bytes(packed)
    assert "in.nii.gz: the image is damaged" in run("resample", "in.nii.gz", "out.nii", status=1).stderr


def test_a_refused_job_leaves_nothing_to_the_next(run):
    saved(nifti(np.zeros((4, 4, 4), "f4")), "in.nii.gz")
    run("resample", "in.nii.gz", "no folder/out.nii", status=1)
    saved(nifti(np.ones((4, 4, 4), "f4")), "in.nii.gz")
    assert voxels(ma.resample("in.nii.gz")).all()


def test_a_large_file_is_left_to_stream(tmp_path, monkeypatch):
    path = saved(nifti(noise((8, 8, 8))), tmp_path / "in.nii.gz")
    monkeypatch.setattr(head_start, "_LARGEST_BYTES", 2000)
    with head_start.on(path):
        assert head_start.taken(path) is None
