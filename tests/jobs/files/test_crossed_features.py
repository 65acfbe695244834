"""Random jobs that cross input format, handedness, chain, grid flags, companions and output format.

Everything is known in the world's frame: the image is a linear ramp, the contours bound a box, and the chain is a
rigid motion, perhaps with a mirror. Images, matrices, points and gradients are written and read without mipaffine.
Set MIPAFFINE_CROSSINGS to run more cases; a case's number is its seed.
"""

import os
from pathlib import Path

import dicom_inputs
import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from helpers import LPS, itk_transform, nifti, voxels, world_of
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy.spatial.transform import Rotation

import mipaffine as ma

pytestmark = pytest.mark.filterwarnings("ignore::mipaffine.MipaffineWarning")

CASES = int(os.environ.get("MIPAFFINE_CROSSINGS", "40"))
SHAPE = (11, 10, 8)
SLOPE = np.array([61.0, -37, 83])  # for each mm; whole numbers then round by a hundredth of a mm
LEVEL = 20_000
BOX = np.array([[2.5, 1.5, 1.5], [8.5, 6.5, 4.5]])  # in the input's voxels
GRADIENTS = np.array([[0.6, 0.48, 0.64], [0, -0.6, 0.8]])
SERIES = "dicom"
GRID_FLAGS = [
    "",
    "--fit",
    "--spacing 1",
    "--spacing 1.7,0.9,2.3",
    "--shape 9,14,11",
    "--orientation {axes}",
    "--deoblique",
    "--like like.nii",
    "--like like.nii --spacing 1.3",
    "--conform --size 20,21,19",
    "--conform --deoblique --orientation {axes} --spacing 1.5 --size 15",
]
BOX_FLAGS = ["", "", "--crop crop.csv", "--crop crop.csv --margin 2", "--margin 1,3,2", "--size 13,8,9"]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_grid(rng, shape, spacing):
    """About the origin, with its axes in any order and sense, and half of the time oblique."""
    axes = np.eye(3)[rng.permutation(3)] * rng.choice([-1, 1], 3)
    tilt = Rotation.from_rotvec(rng.normal(0, 0.2, 3) * rng.integers(2)).as_matrix()
    linear = tilt @ axes * spacing
    return from_matvec(linear, rng.uniform(-1, 1, 3).round(1) - linear @ (np.array(shape) - 1) / 2)


def random_motion(rng):
    """Without a rotation, planes stay parallel to the slices, which takes other paths through the code."""
    linear = Rotation.from_rotvec(rng.normal(0, 0.3, 3) * rng.integers(2)).as_matrix()
    return from_matvec(linear * (pick(rng, [1, 1, 1, -1]), 1, 1), rng.integers(-2, 3, 3) * pick(rng, [1, 0.37]))


# Images


def as_read(affine, name):
    """A series has no order of slices, and is read as a right-handed grid."""
    if name != SERIES or np.linalg.det(affine) > 0:
        return affine
    return affine @ from_matvec(np.diag([1, 1, -1]), (0, 0, SHAPE[2] - 1))


def write_image(name, data, affine):
    if name == SERIES:
        build = dicom_inputs.series if data.ndim == 3 else dicom_inputs.time_series
        dicom_inputs.save(build(data.round().astype(np.uint16), LPS @ affine), Path(name))
    elif name.endswith((".nrrd", ".mha")):
        sitk.WriteImage(itk_image(data.astype(np.float32), affine), name)
    else:
        nib.save(nifti(data.astype(np.float32), affine), name)


def itk_image(data, affine):
    image = sitk.GetImageFromArray(np.moveaxis(data, (0, 1, 2), (2, 1, 0)))
    image.SetOrigin((LPS @ affine)[:3, 3].tolist())
    image.SetSpacing(voxel_sizes(affine).tolist())
    image.SetDirection(((LPS @ affine)[:3, :3] / voxel_sizes(affine)).ravel().tolist())
    return image


def read_image(path):
    """The first volume, as a nibabel image."""
    if path.is_dir():
        return read_series(path)
    if path.suffix in (".nrrd", ".mha"):
        image = sitk.ReadImage(str(path))
        linear = np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()
        return nifti(sitk.GetArrayFromImage(image).T, LPS @ from_matvec(linear, image.GetOrigin()))
    image = nib.load(path)
    return nifti(image.get_fdata().reshape(*image.shape[:3], -1)[..., 0], image.affine)


def read_series(folder):
    datasets = list(map(pydicom.dcmread, folder.iterdir()))
    across, down = np.reshape(datasets[0].ImageOrientationPatient, (2, 3))
    by_height = {round(np.cross(across, down) @ each.ImagePositionPatient, 3): each for each in datasets}
    slices = [by_height[height] for height in sorted(by_height)]
    first, last = (np.array(slices[end].ImagePositionPatient) for end in (0, -1))
    row_gap, column_gap = slices[0].PixelSpacing
    linear = np.column_stack([across * column_gap, down * row_gap, (last - first) / (len(slices) - 1)])
    planes = [pydicom.pixels.apply_modality_lut(each.pixel_array, each).T for each in slices]
    return nifti(np.stack(planes, axis=-1).astype(float), LPS @ from_matvec(linear, first))


# Chains. Each writer stores a push in its package's convention, and returns what follows -t.


def write_itk(stem, push):
    sitk.WriteTransform(itk_transform(push), f"{stem}.tfm")
    return f"{stem}.tfm"


def write_mrtrix(stem, push):
    np.savetxt(f"{stem}.txt", np.linalg.inv(push))
    return f"mrtrix:{stem}.txt"


def write_niftyreg(stem, push):
    np.savetxt(f"{stem}.txt", np.linalg.inv(push))
    return f"niftyreg:{stem}.txt"


def write_ras(stem, push):
    np.savetxt(f"{stem}.txt", push)
    return f"ras:{stem}.txt"


def write_warp(stem, push):
    """ITK's field of a linear map, which interpolation gives back exactly."""
    affine = from_matvec(np.eye(3) * 30, (-90, -90, -90))
    points = world_of(nifti(np.zeros((7, 7, 7)), affine))
    shifts = (apply_affine(np.linalg.inv(push), points) - points) * np.diag(LPS)[:3]
    sitk.WriteImage(itk_image(shifts, affine), f"{stem}_warp.nii")
    return f"itk:{stem}_warp.nii"


def write_fsl(push, moving, reference):
    def scaled_voxels(image):
        flip = from_matvec(np.diag([-1, 1, 1]), (image.shape[0] - 1, 0, 0))
        stored = flip if np.linalg.det(image.affine) > 0 else np.eye(4)
        return np.diag([*voxel_sizes(image.affine), 1]) @ stored @ np.linalg.inv(image.affine)

    np.savetxt("flirt.mat", scaled_voxels(reference) @ push @ np.linalg.inv(scaled_voxels(moving)))
    return "fsl:flirt.mat"


def random_chain(rng, moving, reference, may_warp):
    """The flags, the push that they stand for, and that of the linear steps alone, which gradients follow."""
    flags = []
    push = np.eye(4)
    if moving and reference and rng.integers(2):
        push = random_motion(rng)
        flags += ["-t", write_fsl(push, moving, reference)]
    linear = push
    writers = [write_itk, write_mrtrix, write_niftyreg, write_ras] + ([write_warp] * 2 if may_warp else [])
    for number in range(0 if flags else rng.integers(3)):
        write = pick(rng, writers)
        motion = random_motion(rng)
        if write is write_warp:  # a field that mirrors is folded everywhere
            motion[:3, 0] *= np.sign(np.linalg.det(motion))
        if rng.integers(2):
            flags += ["-t", write(f"step{number}", motion)]
        else:
            flags += ["-t", "inv:" + write(f"step{number}", np.linalg.inv(motion))]
        push = motion @ push
        linear = linear if write is write_warp else motion @ linear
    if rng.integers(2):
        angle = pick(rng, [0, 90, 17])
        flags += ["--rotate", f"0,{angle},0", "--translate", "1,-0.5,2", "--center", "origin"]
        motion = from_matvec(Rotation.from_euler("y", angle, degrees=True).as_matrix(), (1, -0.5, 2))
        push = motion @ push
        linear = motion @ linear
    return flags, push, linear


# Companions


def to_table(columns, affine):
    return {"r,a,s": np.eye(4), "l,p,s": LPS, "i,j,k": np.linalg.inv(affine)}[columns]


def write_points(name, points, columns, affine):
    np.savetxt(name, apply_affine(to_table(columns, affine), points), delimiter=",", header=columns, comments="")


def write_box(name, affine, image):
    (left, front, bottom), (right, back, top) = BOX
    corners = [(left, front), (right, front), (right, back), (left, back)]
    rings = [apply_affine(affine, [(*corner, k) for corner in corners]) for k in np.arange(bottom + 0.5, top)]
    ma.save_voi(ma.Voi(rings, "box"), name, image)


def bvec_axes(affine):
    """FSL's: the voxel axes, with the first reversed on a right-handed grid."""
    return affine[:3, :3] / voxel_sizes(affine) * (-np.sign(np.linalg.det(affine)), 1, 1)


def depth_within(corners, places, spacing):
    """How far voxel indices lie inside a box, in mm."""
    return (np.minimum(places - corners[0], corners[1] - places) * spacing).min(axis=-1)


@pytest.mark.parametrize("seed", range(CASES))
def test_everything_lands_where_the_world_says(run, seed):
    rng = np.random.default_rng(seed)
    has_gradients = rng.integers(3) == 0
    endings = [".nii", ".nii.gz", ".mgz"] + ([] if has_gradients else [".nrrd", ".mha"])
    source = SERIES if rng.integers(3) == 0 else "in" + pick(rng, endings)
    output = Path("out" if source == SERIES and rng.integers(3) else "out" + pick(rng, endings))

    spacing = pick(rng, [(1, 1, 3), (1.5, 1.2, 2)])
    stored = random_grid(rng, SHAPE, spacing)
    affine = as_read(stored, source)
    ramp = world_of(nifti(np.zeros(SHAPE), stored)) @ SLOPE + LEVEL
    write_image(source, np.stack([ramp, ramp], axis=-1) if has_gradients else ramp, stored)
    like = nifti(np.zeros((15, 14, 13), np.uint8), random_grid(rng, (15, 14, 13), (1.3, 1.6, 1.4)))
    nib.save(like, "like.nii")

    axes = "".join(pick(rng, pair) for pair in rng.permutation(["RL", "AP", "SI"]))
    grid_flags = pick(rng, GRID_FLAGS).format(axes=axes).split()
    if "--size" not in grid_flags:
        grid_flags += pick(rng, BOX_FLAGS).split()
    moving = nib.load(source) if ".nii" in source else None
    reference = like if "--like" in grid_flags else None
    flags, push, linear = random_chain(rng, moving, reference, may_warp=not {"--fit", "--deoblique"} & set(grid_flags))
    has_warp = any("warp" in flag for flag in flags)
    if has_warp and not reference:  # the field's own grid is too coarse to show anything
        flags += ["--like", "like.nii"]
    flags += grid_flags

    corners = apply_affine(affine, BOX[np.indices((2, 2, 2)).reshape(3, -1).T, range(3)])
    write_points("crop.csv", apply_affine(push, corners), "r,a,s", affine)
    points = rng.uniform(-3, 3, (3, 3))
    columns = pick(rng, ["r,a,s", "l,p,s", "i,j,k"])
    write_points("points.csv", points, columns, affine)
    box = "box" + pick(rng, [".mrk.json", ".csv", ".xml", ".voi"] + ([] if output.suffix else [".dcm", ".dcm"]))
    write_box(box, affine, source)
    flags += ["--voi", "points.csv", "--voi", box]
    if has_warp or rng.integers(4) == 0:
        flags.append("--reslice")
    if has_gradients:
        np.savetxt("dwi.bvec", (GRADIENTS @ bvec_axes(affine)).T)
        np.savetxt("dwi.bval", [[1000, 2000]])
        flags += ["--bvec", "dwi.bvec", "--bval", "dwi.bval"]
    if not output.suffix:
        flags += ["--to", "dicom"]
    print("resample", source, output, *flags)
    run("resample", source, output, *flags)

    result = read_image(output)
    pulled = apply_affine(np.linalg.inv(push), world_of(result))
    places = apply_affine(np.linalg.inv(affine), pulled)
    inner = depth_within([0, np.subtract(SHAPE, 1)], places, spacing) > 0.01
    assert inner.sum() > 20
    np.testing.assert_allclose(voxels(result)[inner], pulled[inner] @ SLOPE + LEVEL, atol=1.5, err_msg="voxels")

    expected = apply_affine(to_table(columns, result.affine) @ push, points)
    moved = np.loadtxt("out_points.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(moved, expected, atol=2e-3, err_msg="points")

    depth = depth_within(BOX, places, spacing)
    certain = np.abs(depth) > (0.4 if has_warp else 0.01)  # through a warp, the solid is sampled on a fine grid
    assert (depth > 0).any()
    mask = voxels(ma.voi_mask(ma.load_vois(f"out_{box}", output), output))
    np.testing.assert_array_equal(mask[certain], depth[certain] > 0, err_msg="contours")

    if has_gradients:
        directions = np.loadtxt("out.bvec").T @ bvec_axes(result.affine).T
        cosines = np.sum(directions * (GRADIENTS @ linear[:3, :3].T), axis=1)
        np.testing.assert_allclose(np.abs(cosines), 1, atol=1e-5, err_msg="gradients")
