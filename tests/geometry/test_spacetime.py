"""PROJ's affine operation against pyproj, and time in images and points."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pyproj
import pytest
from helpers import nifti, noise, saved, voxels
from scipy import ndimage

import mipaffine as ma
from mipaffine import SpaceTimeAffine

TERMS = "xoff yoff zoff toff s11 s12 s13 s21 s22 s23 s31 s32 s33 tscale".split()
XYZT = np.random.default_rng(0).normal(0, 50, (6, 4))


def random_step(rng):
    return "+proj=affine " + " ".join(f"+{name}={rng.normal():.6f}" for name in TERMS if rng.random() < 0.7)


def by_pyproj(text, points, direction="FORWARD"):
    return np.transpose(pyproj.Transformer.from_pipeline(text).transform(*points.T, direction=direction))


def series(data, tr=2.0, start=0.0, unit="sec"):
    image = nifti(data)
    image.header.set_xyzt_units("mm", unit)
    image.header["pixdim"][4], image.header["toffset"] = tr, start
    return image


@pytest.mark.parametrize("seed", range(12))
def test_matches_pyproj(seed):
    rng = np.random.default_rng(seed)
    a, b = random_step(rng), random_step(rng)
    for text in (
        a,
        a.replace("+", ""),
        f"{a} +inv",
        f"+proj=pipeline +step {a} +step +inv {b}",
        f"+proj=pipeline +inv +step {a} +step {b}",
        f"+proj=pipeline +zoff=4 +step {a} +step {b}",
    ):
        ours = SpaceTimeAffine.from_proj(text)
        for count in (2, 3, 4):
            np.testing.assert_allclose(ours.apply(XYZT[:, :count]), by_pyproj(text, XYZT[:, :count]), rtol=1e-9)
        np.testing.assert_allclose(ours.inv().apply(XYZT), by_pyproj(text, XYZT, "INVERSE"), rtol=1e-8)
        np.testing.assert_allclose(by_pyproj(ours.to_proj(), XYZT), ours.apply(XYZT), rtol=1e-9)
        assert SpaceTimeAffine.from_proj(ours.to_proj()) == ours
    product = SpaceTimeAffine.from_proj(b) @ SpaceTimeAffine.from_proj(a)
    np.testing.assert_allclose(product.apply(XYZT), by_pyproj(b, by_pyproj(a, XYZT)), rtol=1e-9)


@pytest.mark.parametrize(("term", "reason"), [("s22", "determinant"), ("tscale", "tscale")])
def test_forward_works_where_no_inverse_exists(term, reason):
    flat = SpaceTimeAffine(**{term: 0})
    np.testing.assert_allclose(flat.apply(XYZT), by_pyproj(f"+proj=affine +{term}=0", XYZT))
    with pytest.raises(ma.SingularMatrixError, match=reason):
        flat.inv()


def test_to_and_from_a_matrix():
    matrix = ma.TransMatrix.from_params((1, 2, 3), (10, 20, 30))
    assert SpaceTimeAffine(matrix).to_matrix() == matrix
    both = matrix @ SpaceTimeAffine(toff=5) @ matrix
    assert (both.matrix, both.toff) == (matrix @ matrix, 5)
    with pytest.raises(ma.MatrixError, match="would be lost"):
        ma.TransMatrix(both)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("+proj=affine +s14=2", "unknown term 's14'"),
        ("+proj=affine +xoff=1 +xoff=1", "'xoff' is repeated"),
        ("+proj=affine +xoff=1,5", "'xoff' takes a number"),
        ("+proj=affine +toff=nan", "toff must be finite"),
        ("+proj=helmert", "helmert"),
        ("+xoff=1", "no operation"),
        ("", "no operation"),
        ("+proj=pipeline", "steps"),
        ("+proj=affine +step +proj=affine", "pipeline"),
        ("+proj=pipeline +step +proj=utm +zone=3", "utm"),
    ],
)
def test_bad_strings(text, message):
    with pytest.raises(ma.MipaffineError, match=message):
        SpaceTimeAffine.from_proj(text)


@pytest.mark.parametrize(("unit", "per_second"), [("sec", 1), ("msec", 1000)])
@pytest.mark.parametrize("header_only", [False, True])
@pytest.mark.parametrize(("scale", "start"), [(3, 13), (-0.5, 5.5)])
def test_time_terms_move_the_frames_times(unit, per_second, header_only, scale, start):
    data = noise((3, 4, 2, 5, 2), np.int16)
    image = series(data, 2 * per_second, per_second, unit)
    result = ma.resample(image, proj=f"+proj=affine +tscale={scale} +toff=10", header_only=header_only)
    assert (result.header["pixdim"][4], result.header["toffset"]) == (2 * abs(scale) * per_second, start * per_second)
    np.testing.assert_array_equal(voxels(result), data[:, :, :, :: int(np.sign(scale))])


def test_matrices_belong_to_the_inputs_volumes_when_time_is_reversed():
    data, shifts = noise((4, 2, 2, 2)), ma.TransformSeries(ma.TransMatrix.from_params((x, 0, 0)) for x in (0, 1))
    result = voxels(ma.resample(series(data), [shifts, SpaceTimeAffine(tscale=-1)]))
    np.testing.assert_array_equal(result[1:, ..., 0], data[:-1, ..., 1])


@pytest.mark.parametrize(("interp", "order"), [("nearest", 0), ("linear", 1), ("cubic", 3)])
@pytest.mark.parametrize(("count", "tr"), [(2, 0.3), (7, 0.8), (70, 1.3), (70, 47)])
def test_new_tr_matches_scipy(interp, order, count, tr):
    data = noise((2, 3, 1, count), np.float64)
    result = ma.resample(series(data, start=4), tr=tr, interp=interp, clip=False)
    positions = np.round(np.arange(0, 2 * (count - 1) + 1e-9, tr) / 2, 12)
    expected = np.apply_along_axis(
        lambda line: ndimage.map_coordinates(line, [positions], order=order, mode="mirror"), 3, data
    )
    np.testing.assert_allclose(voxels(result), expected, atol=1e-8)
    assert (result.header["pixdim"][4], result.header["toffset"]) == (np.float32(tr), 4)


def test_new_tr_rounds_once_and_keeps_the_last_frame():
    data = noise((6, 5, 4, 4), np.int16)
    options = {"tr": 1.1, "rotate": (0, 0, 10), "time_interp": "cubic"}
    result, exact = (voxels(ma.resample(series(array, 2.2), **options)) for array in (data, data.astype(float)))
    assert (result.dtype, result.shape[3], result.min() >= 0) == (np.int16, 7, True)
    assert np.abs(result - exact).max() <= 0.5 + 1e-6


def test_nan_spoils_only_the_frames_beside_it():
    data = np.ones((1, 1, 1, 9))
    data[..., 4] = np.nan
    result = voxels(ma.resample(series(data), tr=1, interp="cubic")).ravel()
    assert np.flatnonzero(np.isnan(result)).tolist() == [7, 8, 9]


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (nifti(noise((2, 2, 2))), {"tr": 1}, "no time axis"),
        (series(noise((2, 2, 2, 3)), tr=0), {"tr": 1}, "no usable TR"),
        (series(noise((2, 2, 2, 3)), unit="hz"), {"tr": 1}, "not time"),
        (series(noise((2, 2, 2, 3))), {"tr": 1e-9}, "frames"),
        (series(noise((2, 2, 2, 3))), {"proj": "+proj=affine +tscale=0"}, "tscale"),
        (series(noise((2, 2, 2, 3))), {"proj": "+proj=affine +s11=0"}, "singular"),
    ],
)
def test_bad_time(image, options, message):
    with pytest.raises(ma.MipaffineError, match=message):
        ma.resample(image, **options)


def test_proj_works_wherever_a_transform_does(run):
    run("matrix", "convert", "a.proj", "--proj", "+proj=affine +xoff=1 +tscale=2 +toff=3")
    assert ma.load_transform("a.proj") == SpaceTimeAffine(xoff=1, tscale=2, toff=3)
    facts = json.loads(run("matrix", "show", "-t", "inv:a.proj", "--json").stdout)
    assert (facts["ras"][0][3], facts["tscale"], facts["toff"]) == (-1, 0.5, -1.5)
    assert "would be lost" in run("matrix", "convert", "a.tfm", "-t", "a.proj", status=1).stderr
    run("matrix", "convert", "a.tfm", "-t", "a.proj", "-t", "inv:a.proj")

    Path("p.csv").write_text("R;A;S;T\n1,5;2;3;0,25\n")
    data = noise((4, 3, 2, 2))
    saved(series(data), "in.nii")
    with_points = run("resample", "in.nii", "out.nii", "-t", "a.proj", "--voi", "p.csv")
    assert "outside" in with_points.stderr
    assert Path("out_p.csv").read_text() == "R;A;S;T\n2,5;2,0;3,0;3,5\n"
    np.testing.assert_array_equal(voxels(Path("out.nii"))[1:], data[:-1])
    assert nib.load("out.nii").header.get_zooms()[3] == 4
    run("voi", "transform", "p.csv", "flat.csv", "--proj", "+proj=affine +s33=0")
    assert Path("flat.csv").read_text().endswith("1,5;2,0;0,0;0,25\n")
