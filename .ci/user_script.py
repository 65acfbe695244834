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

array = np.zeros((4, 5, 6))
ma.resample(array, matrix, spacing=2, interp="cubic").reshape(-1)
ma.voi_mask(marker, array).sum()
assert_type(ma.voi_mask(marker, image), nibabel.Nifti1Image)
warp = ma.load_warp(["0GenericAffine.mat", "1Warp.nii.gz"])
assert_type(ma.TransMatrix.identity() @ warp @ ma.TransMatrix.identity(), ma.Warp)
fit = ma.fit_landmarks(np.eye(3), np.eye(3))
ma.transform_points([[1, 2, 3]], [fit, warp, sitk.Euler3DTransform(), "inv:reg.lta"]).round()
print(marker.transform(["reg.lta", warp]), ma.nearest_rigid("reg.lta"), ma.mean_transform([fit, Path("reg.lta")]))
ma.jacobian(warp, ma.load_image("ct", series=3), log=True).get_fdata()
ma.save_warp(warp, "field.nii.gz", "mrtrix", like=image)

ma.resample(array, spaceing=2)  # type: ignore[call-overload]
ma.resample(array, interp="cubik")  # type: ignore[arg-type]
ma.resample_file("in.nii", "out.nii", spaceing=2)  # type: ignore[call-overload]
ma.view(array, ovre=array)  # type: ignore[call-overload]
ma.transform_voi_file("in.fcsv", "out.fcsv", rotation=(0, 0, 9))  # type: ignore[call-overload]
ma.transform_surface_file("in.gii", "out.gii", rotation=(0, 0, 9))  # type: ignore[call-overload]
ma.transform_tracts_file("in.tck", "out.tck", rotation=(0, 0, 9))  # type: ignore[call-overload]
ma.resample("moving.nii.gz", interp="cubik")  # type: ignore[arg-type]
ma.resample("moving.nii.gz", intrep="cubic")  # type: ignore[call-overload]
ma.resample(42)  # type: ignore[call-overload]
