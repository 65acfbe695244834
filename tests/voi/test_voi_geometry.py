"""Measures, filling, tracing, and staying with the image."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import shapely
from helpers import (
    IMAGES,
    MIPAV,
    assert_same_push,
    dice,
    ellipsoid,
    nifti,
    noise,
    oblique_affine,
    random_affine,
    saved,
    vertices,
    voxels,
    world_of,
)

import mipaffine as ma

pytestmark = pytest.mark.filterwarnings("ignore:.*lie in no slices")


def square(low, high, z=0):
    return [[low, low, z], [high, low, z], [high, high, z], [low, high, z]]


def test_measures():
    voi = ma.Voi([ring for z in (0, 2, 4) for ring in (square(0, 10, z), square(1, 3, z))])
    assert (voi.length, voi.area, voi.volume) == pytest.approx((144, 288, 576))
    np.testing.assert_allclose(voi.centroid, [5.125, 5.125, 2])
    push = ma.TransMatrix(random_affine(np.random.default_rng(0), 0.4)).zoom(-1, 1, 1)
    assert voi.transform(push).volume == pytest.approx(576 * -push.det())
    np.testing.assert_allclose(voi.transform(push).centroid, push.apply(voi.centroid))
    path = [[0, 0, 0], [4, 0, 0], [4, 0, 2]]
    np.testing.assert_allclose(ma.Voi([ma.Curve(path, "polyline")]).centroid, [8 / 3, 0, 1 / 3])
    np.testing.assert_allclose(ma.Voi([ma.Curve(path, "point")]).centroid, [8 / 3, 0, 2 / 3])
    with pytest.raises(ma.OptionError, match="thickness"):
        _ = ma.Voi([square(0, 1)]).volume


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
def test_fill_matches_shapely_at_voxel_centres(axes):
    rng, image = np.random.default_rng(1), nifti(np.zeros((30, 30, 30)), oblique_affine())
    x, y = np.indices((30, 30))
    for _ in range(10):
        rings = [rng.uniform(0, 29, (count, 2)) for count in (9, 5)]  # they cross themselves and each other
        planes = [np.column_stack([ring, [4] * len(ring)])[:, np.argsort(axes)] for ring in rings]
        mask = voxels(
            ma.voi_mask(ma.Voi([nib.affines.apply_affine(image.affine, p) for p in planes]), image)
        ).transpose(axes)
        expected = np.logical_xor(*(shapely.contains_xy(shapely.Polygon(ring), x, y) for ring in rings))
        np.testing.assert_array_equal(mask[:, :, 4], expected)
        assert mask.sum() == expected.sum()


def test_outlines_through_centres_share_no_voxel():
    image = nifti(np.zeros((12, 12, 1)), oblique_affine())
    halves = [ma.Voi([np.add(square(2, 6), (x, 0, 0))]).transform(image.affine) for x in (0, 4)]
    assert np.bincount(voxels(ma.voi_mask(halves, image)).ravel())[1:].tolist() == [16, 16]


def test_tilted_stack_fills_its_solid():
    grid = nifti(np.zeros((40, 40, 40)), oblique_affine((1, -1.1, 0.9), origin=(-22, 8, -12)))
    for seed in range(8):
        push = random_affine(np.random.default_rng(seed), 0.4 * (seed > 3), 0.5) @ oblique_affine(
            (0.7,) * 3, np.arange(3) * 20 * seed, (0, 0, 0)
        )
        push[:3, 3] += world_of(grid).mean(axis=(0, 1, 2))
        voi = ma.Voi([ring for z in (-3, 0, 3) for ring in (square(-8, 8, z), square(-3, 2, z))]).transform(push)
        back = nib.affines.apply_affine(np.linalg.inv(push), world_of(grid))
        hole = (np.abs(back[..., :2] + 0.5) < 2.5).all(axis=-1)
        expected = (np.abs(back) < (8, 8, 4.5)).all(axis=-1) & ~hole
        assert (voxels(ma.voi_mask(voi, grid)) != expected).sum() <= 1  # a centre may sit on a face


def test_ring_keeps_its_hole():
    ring = np.zeros((5, 5, 1), np.uint8)
    ring[1:4, 1:4], ring[2, 2] = 1, 0
    (voi,) = ma.trace_mask(nifti(ring))
    assert (sorted(map(len, voi.curves)), voi.area, voi.volume) == ([4, 4], pytest.approx(8), pytest.approx(8))
    np.testing.assert_array_equal(voxels(ma.voi_mask(voi, nifti(ring))), ring)


@pytest.mark.parametrize("name", ["v.mrk.json", "v.csv", "folder"])
@pytest.mark.parametrize("shape", [(13, 11, 6), (13, 11)])
def test_mask_to_contours_to_mask_is_exact(run, name, shape):
    labels = np.array([0, 3, 48, 70000], np.int32)[noise(shape, int) % 4]
    labels[..., 2:4] = 0
    saved(nifti(labels, oblique_affine()), "in.nii")
    assert run("voi", "trace", "in.nii", name).stderr == ""
    result = run("voi", "mask", name, "out.nii", "--image", "in.nii")
    assert (result.stdout, result.stderr) == ("3\tlabel_3\n48\tlabel_48\n70000\tlabel_70000\n", "")
    np.testing.assert_array_equal(voxels(Path("out.nii")), labels)


def test_several_vois_points_and_lines():
    image = nifti(np.zeros((9, 9, 3)))
    line, points = ma.Curve([[0, 8, 2], [8, 0, 2]], "line"), ma.Curve([[1.2, 1.6, 1]], "point")
    vois = [ma.Voi([square(0.5, 4.5)]), ma.Voi([square(3.5, 6.5)], "top"), ma.Voi([line]), ma.Voi([points])]
    with pytest.warns(ma.MipaffineWarning, match="earlier ones.*top"):
        mask = voxels(ma.voi_mask(vois, image))
    assert (np.bincount(mask.ravel())[1:].tolist(), mask[1, 2, 1], mask[3, 5, 2]) == ([15, 9, 9, 1], 4, 3)


def test_what_is_outside_or_unfillable_is_reported():
    image = nifti(np.zeros((5, 5, 2)))
    with pytest.warns(ma.MipaffineWarning, match="2 of 2 curves"):
        assert voxels(ma.voi_mask(ma.Voi([square(2.5, 1e6), square(0, 3, 7)]), image)).sum() == 4
    with pytest.raises(ma.OptionError, match="out of its plane"):
        ma.voi_mask(ma.Voi([[[0, 0, 0], [3, 0, 1], [3, 3, 0], [0, 3, 1]]]), image)
    with pytest.raises(ma.OptionError, match="whole numbers"):
        ma.trace_mask(nifti(noise((3, 3, 3))))


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--fit",
        "--spacing 0.8",
        "--pad --space mipav",
        "--space mipav --shape 40,30,36",
        "--center 1,2,3",
        "--header-only",
        f"--like {MIPAV / 'images/psr.nii.gz'}",
        f"-t {MIPAV / 'mtx/file-params.mtx'}",
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_marker_and_its_point_land_together(run, flags, seed):
    rng, header = np.random.default_rng(seed), nib.load(MIPAV / "images/oblique.nii.gz")
    point = world_of(header)[11, 12, 9]
    saved(nifti(np.exp(-np.sum((world_of(header) - point) ** 2, axis=-1) / 9), header.affine), "in.nii")
    ma.save_voi(ma.Voi([ma.Curve([point], "point")]), "p.xml", "in.nii")
    flags = flags.split()
    for name, middle, spread in (("translate", 0, 2), ("rotate", 0, 30), ("skew", 0, 0.1), ("zoom", 1, 0.1)):
        flags += [f"--{name}", ",".join(map(str, middle + rng.uniform(-spread, spread, 3)))]
    assert run("resample", "in.nii", "out.nii.gz", "--voi", "p.xml", *flags).stdout == "out_p.xml\n"
    result = nib.load("out.nii.gz")
    marker = np.average(world_of(result).reshape(-1, 3), axis=0, weights=voxels(result).ravel())
    np.testing.assert_allclose(vertices(ma.load_voi("out_p.xml", result))[0], marker, atol=0.05)
    if "--header-only" not in flags:
        run("voi", "transform", "p.xml", "alone.xml", "--image", "in.nii", *flags)
        assert Path("alone.xml").read_text() == Path("out_p.xml").read_text()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("output", ["moved.xml", "moved.mrk.json", "resliced.xml", "moved.voi"])
def test_moved_contours_match_the_resampled_mask(run, seed, output):
    mask = ellipsoid(oblique_affine((1, -1.1, 1.3)))
    push = ma.TransMatrix(random_affine(np.random.default_rng(seed), 0.25, 1)).about(
        world_of(mask).mean(axis=(0, 1, 2))
    )
    ma.save_transform(push, "m.tfm")
    run("voi", "trace", saved(mask, "in.nii"), "in.xml")
    flags = ["--reslice"] * (output == "resliced.xml")
    result = run("voi", "transform", "in.xml", output, "--image", "in.nii", "-t", "m.tfm", *flags)
    assert ("was resliced" in result.stderr) == (output == "moved.voi")
    run("voi", "mask", output, "out.nii", "--image", "in.nii")
    filled = voxels(Path("out.nii"))
    assert dice(filled, voxels(ma.resample(mask, push, interp="label"))) > 0.97
    assert filled.sum() / voxels(mask).sum() == pytest.approx(push.det(), rel=0.02)
    assert ("Slice-number" in Path(output).read_text()) == (output == "resliced.xml")


def test_finer_slices_leave_no_gaps():
    mask = ellipsoid(np.diag([1.0, 1, 3, 1]), (40, 40, 12), (12, 12, 4))
    finer = ma.resample(mask, spacing=1, interp="nearest")
    np.testing.assert_array_equal(voxels(ma.voi_mask(ma.trace_mask(mask), finer)), voxels(finer))


@pytest.mark.parametrize("space", ["world", "mipav"])
def test_turning_about_the_vois_centroid(run, space):
    image, path = MIPAV / "images/oblique.nii.gz", MIPAV / "voi/oblique-contour-slices.xml"
    run("voi", "transform", path, "a.csv", "--image", image, "--rotate", "20,0,70", "--center", "voi", "--space", space)
    before, after = ma.load_voi(path, image), ma.load_voi("a.csv")
    np.testing.assert_allclose(after.centroid, before.centroid, atol=1e-6)
    assert np.abs(vertices(after) - vertices(before)).max() > 5


def test_the_images_centre_is_never_guessed(run):
    Path("p.csv").write_text("r,a,s\n1,2,3\n")
    assert "--image" in run("voi", "transform", "p.csv", "q.csv", "--rotate", "0,0,90", status=1).stderr
    run("voi", "transform", "p.csv", "q.csv", "--rotate", "0,0,90", "--center", "origin")
    assert Path("q.csv").read_text() == "r,a,s\n-2.0,1.0,3.0\n"


def test_a_refused_voi_stops_the_image_too(run):
    Path("p.csv").write_text("r,a,s\n1,2,3\n")
    Path("out_p.csv").write_text("precious")
    assert "--force" in run("resample", IMAGES / "head.nii.gz", "out.nii", "--voi", "p.csv", status=1).stderr
    assert not Path("out.nii").exists()


def test_fit_from_landmark_files(run):
    points, truth = noise((5, 3), float), ma.TransMatrix.from_params((1, 2, 3), (10, 20, 30), zoom=(2, 2, 2))
    ma.save_voi(ma.Voi([ma.Curve(points, "point")]), "a.fcsv")
    ma.save_voi(ma.Voi([ma.Curve(truth.apply(points), "point")]), "b.csv")
    facts = json.loads(run("matrix", "fit", "a.fcsv", "b.csv", "--model", "similarity", "-o", "a.tfm", "--json").stdout)
    assert (len(facts["residuals_mm"]), facts["rms_mm"] < 1e-8) == (5, True)
    assert_same_push(ma.load_transform("a.tfm"), truth, 1e-7)
