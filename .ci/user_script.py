"""Code as users write it, for mypy to check and not to run. A `type: ignore` marks a mistake that it must catch."""

from pathlib import Path
from typing import assert_type

import nibabel
import numpy as np
import SimpleITK as sitk

import mipaffine as ma
from mipaffine.ndimage import zoom

matrix = ma.load_transform("flirt.mat", "fsl", moving=Path("moving.nii.gz"), reference=nibabel.load("fixed.nii.gz"))
print(matrix.decompose().rotate, matrix.det(), matrix.inv().apply([1, 2, 3]), ma.to_sitk(matrix))
print(matrix.is_rigid(), matrix.array, matrix[0, 3], ma.nearest_rigid(matrix) @ matrix)

image = ma.resample("moving.nii.gz", [matrix, "inv:1Warp.nii.gz"], like="fixed.nii.gz", spacing=(1, 1, None))
assert_type(image, nibabel.Nifti1Image)
nibabel.save(ma.resample(image, matrix, interp="trilinear", fill="min"), "out.nii.gz")
ma.resample(sitk.ReadImage("moving.nii.gz"), rotate=(0, 0, 15)).get_fdata()
ma.resample(np.zeros((4, 5, 6)), ma.TransMatrix.from_linear(np.eye(3), (1, 2, 3))).mean()
ma.ndimage.rotate(zoom(np.zeros((4, 5)), 2), 30, order=1)

(marker,) = ma.trace_mask("atlas.nii.gz", label=7)
ma.save_voi(marker.transform(matrix).transform(ma.load_warp("1Warp.nii.gz")), "marker.mrk.json")
ma.view(image, voi=marker).savefig("marker.png")

ma.resample("moving.nii.gz", interp="cubik")  # type: ignore[call-overload]
ma.resample("moving.nii.gz", intrep="cubic")  # type: ignore[call-overload]
ma.resample(42)  # type: ignore[call-overload]
