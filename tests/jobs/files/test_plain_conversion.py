"""A result that is its input unchanged is not copied on its way to a file, and always is for a caller."""

import nibabel as nib
import numpy as np
import pytest
from helpers import nifti, noise, oblique_affine, saved, voxels

import mipaffine as ma
from mipaffine.sampling.sampler import Sampler


@pytest.mark.parametrize("ending", [".nii", ".nii.gz", ".nrrd", ".mgz", ".mif", ".mha"])
@pytest.mark.parametrize("shape", [(7, 12, 5), (7, 12, 5, 3)])
def test_a_file_is_written_without_sampling(tmp_path, monkeypatch, ending, shape):
    data = noise(shape, "i2")[::-1, ::2]
    data.flags.writeable = False
    with monkeypatch.context() as patch:
        patch.delattr(Sampler, "sample_at")
        ma.resample_file(nifti(data, oblique_affine()), tmp_path / f"out{ending}", interp="cubic")
    np.testing.assert_array_equal(voxels(ma.resample(tmp_path / f"out{ending}")), data)


@pytest.mark.parametrize(
    "options", [{"dtype": "f4"}, {"size": (7, 6, 6)}, {"orientation": "LAS"}, {"translate": (1, 0, 0)}]
)
def test_any_change_is_still_made(tmp_path, options):
    source = saved(nifti(noise((7, 6, 5), "i2")), tmp_path / "in.nii")
    ma.resample_file(source, tmp_path / "out.nii", **options)
    expected = voxels(ma.resample(source, **options))
    np.testing.assert_array_equal(voxels(nib.load(tmp_path / "out.nii")), expected, strict=True)


@pytest.mark.parametrize("options", [{}, {"header_only": True}])
def test_a_caller_gets_memory_of_its_own(options):
    data = noise((7, 6, 5))
    assert not np.shares_memory(ma.resample(nifti(data), **options).dataobj, data)
    assert not np.shares_memory(ma.resample(data), data)
