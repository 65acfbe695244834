"""Whatever moves, the parameters act about the same point."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import nifti, noise, oblique_affine, vertices
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

import mipaffine as ma

SHAPE = (9, 12, 7)
POINTS = np.array([[0, 0, 0], [4, 2, -6], [8, 2, 1.0]])
SHIFT = np.array([10, -3, 2.0])
TURN = Rotation.from_euler("xyz", (10, -20, 70), degrees=True)
FLAGS = ("-t", "ras:shift.txt", "--rotate", "10,-20,70")


@pytest.fixture
def center(run):
    """Writes an image with a file of each kind on it, and gives its centre."""
    image = nifti(noise(SHAPE), oblique_affine())
    nib.save(image, "image.nii")
    np.savetxt("shift.txt", from_matvec(np.eye(3), SHIFT))
    header = {
        "voxel_to_rasmm": image.affine,
        "dimensions": SHAPE,
        "voxel_sizes": image.header.get_zooms(),
        "voxel_order": "".join(nib.aff2axcodes(image.affine)),
    }
    nib.streamlines.save(nib.streamlines.Tractogram([POINTS], affine_to_rasmm=np.eye(4)), "in.trk", header=header)
    ma.save_voi(ma.Voi([ma.Curve(POINTS, "point")]), "in.csv")
    arrays = [
        nib.gifti.GiftiDataArray(POINTS.astype("f4"), "pointset"),
        nib.gifti.GiftiDataArray(np.array([[0, 1, 2]], "i4"), "triangle"),
    ]
    nib.save(nib.GiftiImage(darrays=arrays), "in.gii")
    header = nib.MGHImage(image.dataobj, image.affine).header
    geometry = {"head": [2, 0, 20], "valid": "1", "filename": "", "volume": SHAPE, "voxelsize": header["delta"]}
    geometry |= dict(zip(("xras", "yras", "zras"), header["Mdc"], strict=True)) | {"cras": header["Pxyz_c"]}
    in_surface_ras = apply_affine(header.get_vox2ras_tkr() @ np.linalg.inv(image.affine), POINTS)
    nib.freesurfer.write_geometry("lh.white", in_surface_ras, np.array([[0, 1, 2]]), volume_info=geometry)
    return apply_affine(image.affine, (np.array(SHAPE) - 1) / 2)


def about(center):
    return TURN.apply(POINTS + SHIFT - center) + center


def test_everything_rotates_about_the_image_s_centre_where_it_was(run, center):
    run("resample", "image.nii", "out.nii", *FLAGS, "--header-only")
    run("voi", "transform", "in.csv", "out.csv", "--image", "image.nii", *FLAGS)
    run("surface", "transform", "in.gii", "out.gii", "--image", "image.nii", *FLAGS)
    run("tracts", "transform", "in.trk", "out.tck", "--image", "image.nii", *FLAGS)
    shown = json.loads(run("matrix", "show", "--moving", "image.nii", *FLAGS, "--json").stdout)
    for moved in (
        apply_affine(nib.load("out.nii").affine @ np.linalg.inv(nib.load("image.nii").affine), POINTS),
        vertices(ma.load_voi("out.csv")),
        nib.load("out.gii").darrays[0].data,
        nib.streamlines.load("out.tck").streamlines[0],
        apply_affine(shown["ras"], POINTS),
    ):
        np.testing.assert_allclose(moved, about(center), atol=1e-4)


def test_a_recorded_grid_gives_the_same_centre_as_its_image(run, center):
    assert not run("tracts", "transform", "in.trk", "out.tck", *FLAGS).stderr
    np.testing.assert_allclose(nib.streamlines.load("out.tck").streamlines[0], about(center), atol=1e-4)
    run("surface", "transform", "lh.white", "out.gii", *FLAGS)
    np.testing.assert_allclose(nib.load("out.gii").darrays[0].data, about(center), atol=1e-4)


def test_a_voi_s_centre_goes_through_the_files_with_it(run, center):
    run("voi", "transform", "in.csv", "out.csv", *FLAGS, "--center", "voi")
    np.testing.assert_allclose(vertices(ma.load_voi("out.csv")), about(POINTS.mean(axis=0) + SHIFT), atol=1e-5)


def test_with_no_image_the_origin_stands_in_unless_the_image_was_asked_for(run, center):
    assert "--image or --center" in run("surface", "transform", "in.gii", "out.gii", *FLAGS).stderr
    np.testing.assert_allclose(nib.load("out.gii").darrays[0].data, about(np.zeros(3)), atol=1e-4)
    assert "--moving or --center" in run("matrix", "show", *FLAGS).stderr
    assert "--moving" in run("matrix", "show", *FLAGS, "--center", "image", status=1).stderr
    assert "--image" in run("voi", "transform", "in.csv", "out.csv", *FLAGS, status=1).stderr


@pytest.mark.parametrize("before", [None, ma.TransMatrix.from_params((1, 2))])
def test_one_zoom_keeps_a_picture_flat(before):
    assert ma.resample(nifti(noise((10, 12))), before, zoom=2, fit=True).shape == (20, 24)


def test_a_picture_s_points_get_its_zoomed_grid(run):
    nib.save(nifti(noise((10, 12))), "picture.nii")
    Path("in.csv").write_text("# space: RAS\nx,y,z\n3,4,0\n")
    flags = ("--zoom", 2, "--fit")
    run("resample", "picture.nii", "big.nii", *flags)
    assert nib.load("big.nii").shape == (20, 24)
    run("voi", "transform", "in.csv", "out.csv", "--image", "picture.nii", "--to-space", "voxel", *flags)
    assert Path("out.csv").read_text().splitlines()[1].startswith("6.5,8.5,0")
