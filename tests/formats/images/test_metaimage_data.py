"""A .mhd's list or pattern of data files, as people mistype it. ITK crashes on some, and makes voxels up for others."""

import numpy as np
import pytest
from helpers import voxels

import mipaffine as ma

RAMP = np.arange(80, dtype="<i2").reshape(4, 5, 4, order="F")
NAMES = "s1.raw\ns2.raw\ns3.raw\ns4.raw"


def header(folder, value, further=""):
    for k in range(6):
        (folder / f"s{k + 1}.raw").write_bytes(RAMP[:, :, k % 4].tobytes(order="F"))
    fields = "NDims = 3\nTransformMatrix = -1 0 0 0 -1 0 0 0 1\nDimSize = 4 5 4\nElementType = MET_SHORT\n"
    (folder / "a.mhd").write_text(f"{fields}{further}ElementDataFile = {value}")
    return folder / "a.mhd"


@pytest.mark.parametrize(
    "value", ["s%d.raw", "s%d.raw 1", "s%d.raw 1 4 1", "s%d.raw 1 9 1", f"LIST\n{NAMES}", f"LIST 2D\n{NAMES}\ns9.raw"]
)
def test_slices_in_files_of_their_own(tmp_path, value):
    np.testing.assert_array_equal(voxels(ma.resample(header(tmp_path, value + "\n"))), RAMP)


@pytest.mark.parametrize(
    "numbers", ["%d.raw 1 4", "%d.raw 1 4 0", "%d.raw 1 3 1", "%d.raw 4 1 -1", "%s.raw 1 4 1", "%d.raw  1  4  1"]
)
def test_a_mistyped_pattern(tmp_path, numbers):
    with pytest.raises(ma.FormatError, match="ElementDataFile.* 1 4 1"):
        ma.resample(header(tmp_path, f"s{numbers}\n"))


@pytest.mark.parametrize("value", [f"LIST\n{NAMES}", f"LIST\n\n{NAMES}\n", f"LIST 3D\n{NAMES}\n", "LIST\ns1.raw\n"])
def test_a_mistyped_list(tmp_path, value):
    with pytest.raises(ma.FormatError, match="LIST"):
        ma.resample(header(tmp_path, value))


def test_a_missing_or_short_slice_is_named(tmp_path):
    path = header(tmp_path, "s%d.raw 1 4 1\n")
    (tmp_path / "s2.raw").write_bytes(bytes(400))
    (tmp_path / "s3.raw").write_bytes(bytes(4))
    with pytest.raises(ma.FormatError, match="s3.raw holds 4 bytes"):
        ma.resample(path)
    (tmp_path / "s3.raw").unlink()
    with pytest.raises(ma.FormatError, match="s3.raw is missing"):
        ma.resample(path)


def test_a_long_name(tmp_path):
    with pytest.raises(ma.FormatError, match="Name is longer"):
        ma.resample(header(tmp_path, "s%d.raw\n", f"Name = {'x' * 300}\n"))
