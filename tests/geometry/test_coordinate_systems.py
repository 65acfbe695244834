"""Other tools' coordinates, against closed forms."""

import nibabel as nib
import numpy as np
import pytest
from helpers import nifti, noise, saved

import mipaffine as ma


@pytest.mark.parametrize("handedness", [1, -1])
def test_fsl_counts_in_pixdim_where_the_sform_has_other_lengths(tmp_path, handedness):
    """FLIRT's shift of (1, 6, 3) is (2, 1.5, 3) voxels of this pixdim. On either hand, its x runs to the left."""
    image = nifti(noise((5, 6, 7)), np.diag([2.0 * handedness, 3, 5, 1]))
    image.header["pixdim"][1:4] = 0.5, 4, 1
    path = saved(image, tmp_path / "image.nii")
    assert nib.load(path).header.get_zooms() == (0.5, 4, 1)
    np.savetxt(tmp_path / "shift.mat", nib.affines.from_matvec(np.eye(3), (1, 6, 3)))
    push = ma.load_transform(f"fsl:{tmp_path / 'shift.mat'}", moving=path, reference=path)
    np.testing.assert_allclose(push, nib.affines.from_matvec(np.eye(3), (-2 * 2, 1.5 * 3, 3 * 5)), atol=1e-9)
