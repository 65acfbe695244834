"""A left-handed grid's quaternion is a half turn. Rounding may take the sum of its squares just past 1."""

import nibabel as nib
import numpy as np
import pytest
from helpers import noise

import mipaffine as ma
from mipaffine.formats.images.registry import open_image

COS = np.cos(np.radians(13.4))
SIN = np.sin(np.radians(13.4))
TILTED = nib.affines.from_matvec(
    np.float32(np.array([[-1, 0, 0], [0, COS, -SIN], [0, SIN, COS]]) * (2, 2, 3)), (4, 5, 6)
)


def write_rounded(path, sform_code):
    header = nib.Nifti2Header()
    header.set_data_shape((4, 5, 6))
    header.set_sform(TILTED, sform_code)
    header.set_qform(TILTED, 1)
    header["quatern_c"] *= 1 + 1e-8
    header["vox_offset"] = 544
    path.write_bytes(header.binaryblock + bytes(4) + noise((4, 5, 6)).tobytes(order="F"))
    return path


@pytest.mark.parametrize("sform_code", [0, 1])
def test_it_is_read_without_a_word(tmp_path, sform_code):
    image = open_image(write_rounded(tmp_path / "in.nii", sform_code))
    np.testing.assert_allclose(image.grid.affine, TILTED, atol=1e-5)
    np.testing.assert_array_equal(image.stored(), noise((4, 5, 6)))


@pytest.mark.parametrize("sform_code", [0, 1])
def test_it_is_written_so_that_nibabel_reads_both_forms(tmp_path, sform_code):
    ma.resample_file(write_rounded(tmp_path / "in.nii", sform_code), tmp_path / "out.nii")
    header = nib.load(tmp_path / "out.nii").header
    np.testing.assert_allclose([header.get_sform(), header.get_qform()], [TILTED, TILTED], atol=1e-5)
