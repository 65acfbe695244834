"""The share of each voxel that contours enclose, against shapely's areas and Qhull's volumes."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import shapely
from helpers import nifti, noise, oblique_affine, random_affine, saved, voxels, world_of
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

import mipaffine as ma

FLOAT32 = 3e-7


def rectangle(low, high, z=0):
    return [[low[0], low[1], z], [high[0], low[1], z], [high[0], high[1], z], [low[0], high[1], z]]


def shares_of_box(low, high, to_voxels, shape):
    """Of the box between two corners, which an affine takes to voxel indices."""
    back = np.linalg.inv(to_voxels)[:3]
    walls = np.vstack([back - np.outer(high, (0, 0, 0, 1)), np.outer(low, (0, 0, 0, 1)) - back])
    shares = np.zeros(shape)
    for index in np.ndindex(shape):
        cell = np.column_stack([np.vstack([np.eye(3), -np.eye(3)]), np.append(np.negative(index), index) - 0.5])
        spaces = np.vstack([walls, cell])
        if (walls @ (*index, 1) > np.abs(walls[:, :3]).sum(axis=1) / 2).any():
            continue
        lengths = np.linalg.norm(spaces[:, :3], axis=1)
        ball = linprog((0, 0, 0, -1), np.column_stack([spaces[:, :3], lengths]), -spaces[:, 3], bounds=(None, None)).x
        if ball[3] > 1e-6:
            shares[index] = ConvexHull(HalfspaceIntersection(spaces, ball[:3]).intersections).volume
    return shares


@pytest.mark.filterwarnings("ignore:.*reach outside")
@pytest.mark.parametrize("seed", range(4))
def test_a_skewed_solid_with_a_hole_and_a_gap_at_any_angle(seed):
    """It juts out of the grid, which is mirrored in every second case."""
    rng = np.random.default_rng(seed)
    image = nifti(np.zeros((4, 5, 3)), oblique_affine((1.5, (-1) ** seed, 2)))
    to_voxels = random_affine(rng, 0.3, 0.1) @ oblique_affine((1, 1, 1), rng.uniform(-180, 180, 3), (0, 0, 0))
    to_voxels[:3, 3] += (1.5, 2, 1)
    rings = [rectangle((-2, -1.5), (2, 1), -1), rectangle((-1, -1), (0.2, 0.4), -1)]
    rings += [rectangle((-1, -2), (1.3, 2), -0.25), rectangle((0, 0), (1, 1), 1.25)]
    voi = ma.Voi(rings, slice_step=(0, 0, 0.75)).transform(image.affine @ to_voxels)
    expected = shares_of_box((-2, -1.5, -1.375), (2, 1, -0.625), to_voxels, image.shape)
    expected -= shares_of_box((-1, -1, -1.375), (0.2, 0.4, -0.625), to_voxels, image.shape)
    expected += shares_of_box((-1, -2, -0.625), (1.3, 2, 0.125), to_voxels, image.shape)
    expected += shares_of_box((0, 0, 0.875), (1, 1, 1.625), to_voxels, image.shape)
    np.testing.assert_allclose(voxels(ma.voi_mask(voi, image, fractions=True)), expected, atol=1e-6)


def test_outlines_that_cross_themselves_in_a_picture():
    ring = np.random.default_rng(0).uniform(0, 11, (9, 2))
    region = shapely.make_valid(shapely.Polygon(ring))
    x, y = np.indices((12, 13))
    expected = shapely.area(shapely.intersection(region, shapely.box(x - 0.5, y - 0.5, x + 0.5, y + 0.5)))
    shares = ma.voi_mask(ma.Voi([ring]), np.zeros((12, 13)), fractions=True)
    assert shares.dtype == np.float32
    np.testing.assert_allclose(shares, expected, atol=FLOAT32)


@pytest.mark.parametrize("seed", range(8))
def test_the_sum_is_the_volume(seed):
    """Noise has holes, islands, and outlines that touch at their corners."""
    rng = np.random.default_rng(seed)
    (voi,) = ma.trace_mask(noise((6, 5, 4), seed=seed) > 45)
    turn = oblique_affine((1, -1.2, 1.4), rng.choice([0, 0, 45, 90, 17], 3), (0, 0, 0))
    voi = voi.transform(turn)
    image = nifti(np.zeros((30, 40, 20)), nib.affines.from_matvec(np.diag([1, 0.75, -1.5]), (-15, -15, 15)))
    shares = voxels(ma.voi_mask(voi, image, fractions=True))
    assert shares.sum(dtype=float) * 1.125 == pytest.approx(voi.volume, rel=1e-6)
    centre = np.average(world_of(image).reshape(-1, 3), axis=0, weights=shares.ravel())
    np.testing.assert_allclose(centre, voi.centroid, atol=0.1)


@pytest.mark.parametrize("name", ["v.mrk.json", "v.csv", "folder"])
def test_traced_labels_get_a_volume_each(run, name):
    """On a tilted gantry, whose voxels slant."""
    labels = (noise((7, 6, 5), int) % 3 * 4).astype(np.uint8)
    labels[0] = 0  # MIPAV's contours stop at the middle of the first column
    saved(nifti(labels, oblique_affine() @ nib.affines.from_matvec([[1, 0, 0], [0, 1, 0.4], [0, 0, 1.0]])), "in.nii")
    run("voi", "trace", "in.nii", name)
    result = run("voi", "mask", name, "all.nii", "--image", "in.nii", "--fractions")
    assert (result.stdout, result.stderr) == ("0\tlabel_4\n1\tlabel_8\n", "")
    np.testing.assert_array_equal(voxels(Path("all.nii")), labels[..., None] == (4, 8))
    assert nib.load("all.nii").header.get_intent()[0] == "none"
    for _ in range(2):
        run("voi", "mask", name, "each", "--image", "in.nii", "--fractions", "--split", "--force")
    np.testing.assert_array_equal(voxels(Path("each/label_8.nii.gz")), labels == 8)


def test_gaps_are_filled_first():
    voi = ma.Voi([rectangle((1, 1), (6, 5), z) for z in (1, 5)], slice_step=(0, 0, 1))
    assert ma.voi_mask(voi, np.zeros((8, 8, 8)), fractions=True).sum() == pytest.approx(40)
    assert ma.voi_mask(voi, np.zeros((8, 8, 8)), fractions=True, fill_gaps=True).sum() == pytest.approx(100, rel=0.04)


def test_a_vast_contour_is_cut_only_inside_the_grid():
    voi = ma.Voi([rectangle((-1e9, 0.75), (1e9, 1e9))], slice_step=(0, 0, 1e9))
    with pytest.warns(ma.MipaffineWarning, match="outside"):
        shares = ma.voi_mask(voi, np.zeros((2, 3, 2)), fractions=True)
    np.testing.assert_allclose(shares, np.broadcast_to([[0], [0.75], [1]], (2, 3, 2)), atol=1e-5)


def test_what_has_no_share_is_reported():
    with pytest.warns(ma.MipaffineWarning, match="encloses no part"):
        assert not ma.voi_mask(ma.Voi([ma.Curve([[1, 1]], "point")]), np.zeros((3, 3)), fractions=True).any()
    with pytest.raises(ma.OptionError, match="Give one of them"):
        ma.voi_mask([], "missing.nii", fractions=True, fill_rule="mipav")
