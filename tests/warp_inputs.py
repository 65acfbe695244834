"""Small warps with known answers."""

import nibabel as nib
import numpy as np
import SimpleITK as sitk
from helpers import ROOT, nifti, oblique_affine, saved, world_of

WARPS = ROOT / "tests" / "data" / "warps"
LPS = np.array([-1, -1, 1])
SYN = [f"itk:{WARPS}/ants/0GenericAffine.mat", f"itk:{WARPS}/ants/1Warp.nii.gz"]
MOVING, FIXED = WARPS / "moving.nii.gz", WARPS / "fixed.nii.gz"


def centred(shape, spacing=(1.5, -1.2, 2), angles=(12, -20, 31)):
    affine = oblique_affine(spacing, angles, (0, 0, 0))
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    return nifti(np.zeros(shape, "f4"), affine)


def waves(points):
    return points + 2 * np.sin(points[..., [1, 2, 0]] / 9 + (0, 1, 2))


def itk_field(path, pull=waves, grid=None):
    grid = centred((20, 22, 18), (3, 3, 3.5), (5, 8, -14)) if grid is None else grid
    image = nifti(((pull(world_of(grid)) - world_of(grid)) * LPS)[:, :, :, None].astype("f4"), grid.affine)
    image.header.set_intent("vector")
    return saved(image, path)


def by_itk(path):
    return sitk.DisplacementFieldTransform(sitk.ReadImage(str(path), sitk.sitkVectorFloat64))


def pulled_by(transform, points):
    return np.array([transform.TransformPoint(point) for point in (np.reshape(points, (-1, 3)) * LPS).tolist()]) * LPS


def pulled_by_syn(points):
    affine = sitk.ReadTransform(str(WARPS / "ants" / "0GenericAffine.mat"))
    return pulled_by(sitk.CompositeTransform([affine, by_itk(WARPS / "ants" / "1Warp.nii.gz")]), points)


def with_header(source, path, **fields):
    image = nib.load(source)
    for name, value in fields.items():
        image.header[name] = value
    return saved(image, path)
