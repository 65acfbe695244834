import nibabel as nib
import numpy as np
import pytest
from helpers import IMAGES, nifti, noise, saved
from matplotlib.image import imread
from nibabel.orientations import axcodes2ornt, ornt_transform
from scipy import ndimage

import mipaffine as ma
from mipaffine.jobs.pictures import planes

HEAD = IMAGES / "head.nii.gz"
MARKER = (-36, 28, 26)  # left, anterior, superior; 18 mm across


def stored_as(codes):
    return nib.load(HEAD).as_reoriented(ornt_transform(axcodes2ornt("RAS"), axcodes2ornt(codes)))


def brightest(axes):
    """The middle and the size of the brightest spot, in pixels from the lower left."""
    (image,) = axes.images
    assert image.origin == "lower"
    assert not axes.xaxis_inverted()
    assert not axes.yaxis_inverted()
    spot = np.asarray(image.get_array())[..., 0] > 0.87
    return np.array(ndimage.center_of_mass(spot))[::-1], [spot.any(axis=axis).sum() for axis in (0, 1)]


def letters(axes):
    by_place = sorted(axes.texts, key=lambda text: (abs(text.get_position()[1] - 0.5) > 0.1, text.get_position()))
    return "".join(text.get_text() for text in by_place)


@pytest.mark.parametrize("source", ["RAS", "LPS", "PIL", "SRA", "head_oblique.nii.gz"])
def test_left_is_left_in_any_storage_order(source):
    figure = ma.view(IMAGES / source if "." in source else stored_as(source), at=MARKER)
    assert [letters(axes) for axes in figure.axes] == ["PAIS", "LRIS", "LRPA"]
    for axes, offsets in zip(figure.axes, [(22, 26), (-36, 26), (-36, 22)], strict=True):
        millimetres = float(axes.get_xlabel().split()[-3]) / planes.PIXELS
        middle, (width, height) = brightest(axes)
        np.testing.assert_allclose((middle - (planes.PIXELS - 1) / 2) * millimetres, offsets, atol=1)
        assert abs(width - height) * millimetres < 2.5


def test_a_slice_is_one_panel_in_its_own_plane():
    (axes,) = ma.view(IMAGES / "slice.nii.gz").axes
    x, y = brightest(axes)[0] - planes.PIXELS / 2
    assert (letters(axes), x < 0, y > 0) == ("LRPA", True, True)
    coronal = nifti(noise((9, 7)), [[-1, 0, 0, 0], [0, 0, 1, 5], [0, -2, 0, 0], [0, 0, 0, 1]])
    assert letters(ma.view(coronal).axes[0]) == "LRIS"


def test_an_outline_surrounds_what_it_was_drawn_on():
    marker = ma.trace_mask(IMAGES / "head_labels.nii.gz")[6]
    for axes in ma.view(stored_as("LPI"), voi=marker).axes:
        (outline,) = axes.collections[0].get_paths()
        np.testing.assert_allclose(outline.get_extents().get_points().mean(axis=0), brightest(axes)[0], atol=1.5)


def test_edges_show_a_shift():
    moved = ma.resample(HEAD, translate=(6, 0, 0))
    still, shifted = (ma.view(image, over=HEAD).axes[5].collections[0].get_paths()[0] for image in (HEAD, moved))
    pixels = shifted.get_extents().x0 - still.get_extents().x0
    assert pixels * 208 / planes.PIXELS == pytest.approx(6, abs=0.5)


def test_a_large_image_is_read_in_parts(tmp_path, monkeypatch):
    path = saved(nib.load(IMAGES / "head_oblique.nii.gz"), tmp_path / "a.nii")
    whole = ma.view(path)
    monkeypatch.setattr(planes, "_READ_WHOLE", 0)
    for first, second in zip(whole.axes, ma.view(path).axes, strict=True):
        np.testing.assert_array_equal(first.images[0].get_array(), second.images[0].get_array())


@pytest.mark.parametrize(
    "data",
    [
        np.full((4, 5, 6), np.nan),
        np.ones((4, 5, 6), np.int64),
        noise((4, 5, 6, 2), np.complex64),
        np.ones((4, 5, 6), [(name, "u1") for name in "RGB"]),
        noise((7, 1, 1)),
    ],
)
def test_any_image_and_any_name_can_be_drawn(data):
    points = ma.Voi([ma.Curve([[1, 2, 3], [2, 2, 0]], "line")], r"_$\oops$")
    assert ma.view(nifti(data), over=nifti(data), voi=points, titles=[r"$\bad$"])._repr_png_().startswith(b"\x89PNG")


def test_the_commands_write_pictures(run):
    run("resample", IMAGES / "head_oblique.nii.gz", "out.nii", "--like", HEAD, "--preview", "three_rows.png")
    run("view", "out.nii", "--over", HEAD, "--overlay", "checkerboard", "-o", "two_rows.png")
    assert len(imread("three_rows.png")) / len(imread("two_rows.png")) == pytest.approx(1.5, abs=0.01)
    assert "--force" in run("view", "out.nii", "-o", "two_rows.png", status=1).stderr


def test_a_preview_that_cannot_be_written_stops_the_job_first(run, tmp_path):
    assert "picture format" in run("resample", HEAD, "out.nii", "--preview", "a.doc", status=1).stderr
    assert not list(tmp_path.iterdir())


def test_motion_is_plotted_in_degrees(run):
    series = ma.TransformSeries(ma.TransMatrix.from_params((t, 0, 0), (0, 0, 2 * t)) for t in range(3))
    shifts, turns, _ = ma.plot_motion(ma.motion_parameters(series)).axes
    np.testing.assert_allclose(
        [shifts.lines[0].get_ydata(), turns.lines[2].get_ydata()], [[0, 1, 2], [0, 2, 4]], atol=1e-9
    )
    ma.save_transform(series, "series.tfm")
    assert run("matrix", "motion", "-t", "series.tfm", "--plot", "motion.png").stdout.startswith("trans_x")
    assert imread("motion.png").std() > 0
