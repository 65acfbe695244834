"""What the manual's examples must give. Each check is named for its page.

A check takes the names that its page's Python defined.
The head is that of test_images/make.py, and examples/make.py has the true transforms.
"""

import csv
from pathlib import Path

import nibabel as nib
import numpy as np
import shapely
import SimpleITK as sitk
import skimage
from helpers import voxels
from nibabel.affines import apply_affine
from nibabel.processing import conform
from scipy import ndimage

MARKER = np.array([-36, 28, 26])  # label 7, in the fixed image and the CT
LPS = np.array([-1, -1, 1])


def values(name):
    return voxels(Path(name))


def likeness(first, second):
    return np.corrcoef(values(first).ravel(), values(second).ravel())[0, 1]


def centres(image):
    return apply_affine(image.affine, np.moveaxis(np.indices(image.shape[:3]), 0, -1))


def marker_in(name):
    """The centre of the brightest part of the head."""
    image = nib.load(name)
    return centres(image)[voxels(image) > 1000].mean(axis=0)


def by_itk(name, like, transform=None, kernel=sitk.sitkLinear):
    moved = sitk.Resample(sitk.ReadImage(name), sitk.ReadImage(like), transform or sitk.Transform(), kernel)
    return sitk.GetArrayFromImage(moved).T


def ants_pull():
    """From the fixed image's points to the moving image's, in LPS."""
    field = sitk.DisplacementFieldTransform(sitk.ReadImage("1Warp.nii.gz", sitk.sitkVectorFloat64))
    return sitk.CompositeTransform([sitk.ReadTransform("0GenericAffine.mat"), field])


def table(name):
    rows = csv.DictReader(line for line in Path(name).read_text().splitlines() if not line.startswith("#"))
    return np.array([[float(row[axis]) for axis in "xyz"] for row in rows])


def readme(names):
    moved = names["moved"]
    inside = shapely.contains_xy(shapely.Polygon(names["moved_corners"]), *np.indices(moved.shape))
    assert np.sum(inside != (moved > 0.5)) <= 4  # a corner may be rounded off
    np.testing.assert_allclose(values("aligned.nii.gz"), by_itk("moving.nii.gz", "fixed.nii.gz", ants_pull()), atol=1)


def recipes(names):
    theirs = sitk.GetArrayFromImage(names["theirs"]).T
    affine = list(Path().glob("by_*.nii.gz"))
    assert len(affine) == 9
    for image in (*affine, names["ours"]):
        assert np.mean(np.abs(voxels(image) - theirs) <= 2) > 0.999
    for warped in ("fnirted", "syn", "splined", "whole_run"):
        assert likeness(f"{warped}.nii.gz", "fixed.nii.gz") > 0.99 > likeness(affine[0], "fixed.nii.gz")
    np.testing.assert_allclose(values("in_template.nii.gz"), values("in_template_2.nii.gz"), atol=1)


def isotropic(names):
    assert nib.load("ct_2mm.nii.gz").header.get_zooms() == (2, 2, 2)
    theirs = by_itk("ct.nii.gz", "ct_2mm.nii.gz", kernel=sitk.sitkBSpline).clip(-1000, values("ct.nii.gz").max())
    np.testing.assert_allclose(values("ct_2mm.nii.gz"), theirs, atol=1)  # ITK truncates
    np.testing.assert_array_equal(voxels(names["isotropic"]), values("ct_2mm.nii.gz"))
    mask = nib.load("mask_2mm.nii.gz")
    np.testing.assert_allclose(centres(mask)[voxels(mask) == 7].mean(axis=0), MARKER, atol=1)


def cropping(_):
    ct = values("ct.nii.gz")
    (box,) = ndimage.find_objects(values("ct_mask.nii.gz").clip(0, 1))
    margins = (2, 2, 1)
    around = np.pad(ct, 2, constant_values=-1000)
    wider = tuple(slice(side.start + 2 - more, side.stop + 2 + more) for side, more in zip(box, margins, strict=True))
    np.testing.assert_array_equal(values("cropped.nii.gz"), around[wider])
    np.testing.assert_array_equal(values("uncropped.nii.gz")[box], ct[box])
    np.testing.assert_array_equal(values("padded.nii.gz"), np.pad(ct, [(4, 4), (4, 4), (2, 2)], constant_values=-1000))
    np.testing.assert_array_equal(values("sized.nii.gz")[4:68], ct[:, 4:75])

    theirs = conform(nib.load("moving.nii.gz"), (80, 80, 80), (3, 3, 3), order=1)
    np.testing.assert_allclose(nib.load("conformed.nii.gz").affine, theirs.affine, atol=1e-4)
    np.testing.assert_allclose(nib.load("aligned_axes.nii.gz").affine[:3, :3], 3 * np.eye(3), atol=1e-6)
    np.testing.assert_allclose(marker_in("aligned_axes.nii.gz"), marker_in("moving.nii.gz"), atol=1)


def downsampling(_):
    def eights(name):
        return skimage.util.view_as_blocks(values(name), (2, 2, 2)).reshape(32, 40, 16, 8)

    np.testing.assert_allclose(values("coarse.nii.gz"), eights("ct.nii.gz").mean(axis=-1), atol=0.51)
    np.testing.assert_allclose(values("fractions.nii.gz"), eights("ptv.nii.gz").mean(axis=-1), atol=1e-4)
    votes = np.sum(eights("ct_mask.nii.gz")[..., None] == np.arange(8), axis=-2)
    chosen = np.take_along_axis(votes, values("majority.nii.gz")[..., None], axis=-1)
    np.testing.assert_array_equal(chosen[..., 0], votes.max(axis=-1))


def native_space(names):
    pull = ants_pull()
    native = np.array([LPS * pull.TransformPoint(LPS * point) for point in table("peaks.csv")])
    np.testing.assert_allclose(table("native_mm.csv"), native, atol=1e-3)
    np.testing.assert_allclose(names["native"], native, atol=1e-3)
    subject = nib.load("moving.nii.gz")
    np.testing.assert_allclose(apply_affine(subject.affine, table("native_voxels.csv")), native, atol=1e-3)
    assert Path("native_mm.csv").read_text().startswith("# space: RAS\n")
    for name in ("native_by_ants.nii.gz", "native_by_fsl.nii.gz"):
        np.testing.assert_allclose(centres(subject)[values(name) == 7].mean(axis=0), native[0], atol=0.7)


def flipping(_):
    marker = marker_in("fixed.nii.gz")
    for name in ("mirrored.nii.gz", "new_header.nii.gz"):
        np.testing.assert_allclose(marker_in(name), marker * (-1, 1, 1), atol=1e-4)
    np.testing.assert_array_equal(values("new_header.nii.gz"), values("fixed.nii.gz"))
    np.testing.assert_array_equal(values("reversed.nii.gz"), values("moving.nii.gz")[::-1])
    np.testing.assert_array_equal(values("radiological.nii.gz"), values("fixed.nii.gz")[::-1])
    np.testing.assert_allclose(marker_in("radiological.nii.gz"), marker, atol=1e-4)


def landmarks(names):
    theirs = by_itk("moving.nii.gz", "fixed.nii.gz", sitk.ReadTransform("0GenericAffine.mat"))
    np.testing.assert_allclose(values("by_landmarks.nii.gz"), theirs, atol=1)
    moved = names["to_acpc"].apply([names["ac"], names["pc"], names["above"]])
    np.testing.assert_allclose(moved, [(0, 0, 0), (0, -26, 0), (0, -10, 50)], atol=1e-6)
    for name in ("acpc.nii.gz", "acpc_header.nii.gz"):
        np.testing.assert_allclose(marker_in(name), MARKER, atol=1.5)  # the MR's slices are 8 mm


def dose(names):
    centigray = by_itk("ct/dose.dcm", "ct.nii.gz")  # ITK keeps the stored integers
    np.testing.assert_allclose(100 * values("dose_on_ct.nii.gz"), centigray, atol=1.001)
    distance = np.linalg.norm(centres(nib.load("ct.nii.gz")) - MARKER, axis=-1)
    truth = 60 / (1 + (distance / 25) ** 4)
    assert abs(names["mean_gy"] - truth[values("ct_mask.nii.gz") == 7].mean()) < 0.3
    np.testing.assert_allclose(marker_in("mr_on_ct.nii.gz"), MARKER, atol=1.5)
    on_mr = nib.load("dose_on_mr.nii.gz")
    peak = centres(on_mr)[voxels(on_mr) > 50].mean(axis=0)
    np.testing.assert_allclose(peak, marker_on_mr(), atol=1.5)


def marker_on_mr():
    reader = sitk.ImageSeriesReader()
    reader.SetFileNames(reader.GetGDCMSeriesFileNames("mr"))
    image = reader.Execute()
    index = np.argwhere(sitk.GetArrayFromImage(image).T > 1000).mean(axis=0)
    return LPS * image.TransformContinuousIndexToPhysicalPoint(index.tolist())


def arrays(names):
    np.testing.assert_allclose(names["same"], names["moved"], atol=1e-9)
    inside = names["moved_mask"] > 0
    assert np.sum(inside != (names["moved"] > 0.5)) < 0.02 * inside.sum()  # interpolation rounds the edges
    np.testing.assert_allclose(names["large"], ndimage.zoom(names["small"], 2, order=1), atol=1e-9)
    scan = np.random.default_rng(0).random((30, 40, 20))
    theirs = skimage.transform.resize(scan, (45, 33, 50), order=3, mode="edge", anti_aliasing=False)
    np.testing.assert_allclose(names["resize"](scan, (45, 33, 50)), theirs, atol=1e-9)


def networks(names):
    assert names["image"].shape == (1, 96, 96, 64)
    ct = values("ct.nii.gz")
    classes = np.digitize(ct, (-500, 200))
    seen = np.s_[:, 5:75, 4:28]  # the network's grid is the smaller
    assert np.mean(values("predicted.nii.gz")[seen] == classes[seen]) > 0.98
    np.testing.assert_array_equal(values("from_file.nii.gz"), values("predicted.nii.gz"))


BY_PAGE = {
    check.__name__.replace("_", "-"): check
    for check in (
        readme,
        recipes,
        isotropic,
        cropping,
        downsampling,
        native_space,
        flipping,
        landmarks,
        dose,
        arrays,
        networks,
    )
}
