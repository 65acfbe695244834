"""Washes, labels, windows and arrays, by the colours at known places."""

import dicom_inputs
import numpy as np
import pytest
from helpers import nifti, oblique_affine, saved
from matplotlib import colormaps
from matplotlib.image import imread

import mipaffine as ma
from mipaffine.errors import MipaffineWarning
from mipaffine.formats.images.registry import open_image
from mipaffine.jobs.pictures.figures import draw_rows
from mipaffine.jobs.pictures.planes import PIXELS
from mipaffine.jobs.pictures.rows import rows_for

SHAPE = (40, 30, 20)
LPS = np.array([[-1, 0, 0, 39], [0, -1, 0, 29], [0, 0, 1, 0], [0, 0, 0, 1.0]])  # the same box as an array of SHAPE
IN_DICOM = np.diag([-1, -1, 1, 1]) @ LPS
LEFT, RIGHT, BACK, EMPTY = (8, 22), (30, 22), (30, 6), (8, 6)
AT = (20, 15, 10)
AXIAL, AXIAL_OVER = 2, 5
BLACK = (0, 0, 0)
WHITE = np.ones(SHAPE)


def blocks(left, right, back, dtype=np.float32):
    data = np.zeros(SHAPE, dtype)
    for (x, y), value in zip((LEFT, RIGHT, BACK), (left, right, back), strict=True):
        data[x - 4 : x + 5, y - 4 : y + 5, 6:15] = value
    return data


def with_intent(data, intent, *parameters):
    image = nifti(data[::-1, ::-1], LPS)
    image.header.set_intent(intent, parameters)
    return image


def pixels(axes):
    (image,) = axes.images
    assert image.origin == "lower"
    return np.asarray(image.get_array())


def assert_colours(axes, expected):
    """At places (x, y) in mm, in a panel that shows the box of SHAPE."""
    for place, colour in expected.items():
        column, row = np.round((np.array(place) - (19.5, 14.5)) * PIXELS / 40 + (PIXELS - 1) / 2).astype(int)
        np.testing.assert_allclose(pixels(axes)[row, column], colour, atol=0.02, err_msg=str(place))


def shade(cmap, fraction):
    return np.array(colormaps[cmap](float(fraction))[:3])


def bar(axes):
    (beside,) = axes.child_axes
    return beside.get_ylabel(), beside.get_ylim()


@pytest.fixture
def dose(tmp_path):
    stored = blocks(6000, 3000, 300, np.uint16)[::-1, ::-1]
    dicom_inputs.save(dicom_inputs.dose(stored, IN_DICOM, 0.01), tmp_path / "dose.dcm")
    return tmp_path / "dose.dcm"


def test_a_dose_is_a_wash_in_gray(dose):
    axes = ma.view(dose, over=nifti(WHITE, np.eye(4)), at=AT).axes
    assert_colours(axes[AXIAL], {LEFT: shade("turbo", 1), RIGHT: shade("turbo", 0.5), BACK: BLACK})
    assert_colours(axes[AXIAL_OVER], {LEFT: 0.65 * shade("turbo", 1) + 0.35, BACK: (1, 1, 1), EMPTY: (1, 1, 1)})
    assert bar(axes[AXIAL_OVER]) == ("dose (Gy)", pytest.approx((0, 60)))


def test_a_dose_stays_one_in_another_format(dose, tmp_path):
    ma.resample_file(dose, tmp_path / "dose.nii")
    assert bar(ma.view(tmp_path / "dose.nii").axes[AXIAL])[0] == "dose (Gy)"


def test_a_large_wash_is_scaled_to_what_is_in_view(tmp_path, monkeypatch):
    path = saved(with_intent(blocks(8, -4, 0.5), "z score"), tmp_path / "z.nii")
    monkeypatch.setattr("mipaffine.jobs.pictures.planes._READ_WHOLE", 0)
    assert bar(ma.view(path).axes[AXIAL]) == ("z", (-8, 8))


def test_a_wash_is_clear_below_its_window_and_saturated_above(dose):
    axes = ma.view(dose, window=(20, 40), cmap="Viridis", at=AT).axes[AXIAL]
    assert_colours(axes, {LEFT: shade("viridis", 1), RIGHT: shade("viridis", 0.5), BACK: BLACK})
    assert bar(axes)[1] == (20, 40)


def test_pet_has_its_unit_and_is_not_scaled_to_a_hot_spot(tmp_path):
    data = blocks(800, 400, -200, np.int16)
    data[0, 0, 0] = 30000
    dicom_inputs.save(dicom_inputs.series(data[::-1, ::-1], IN_DICOM, "PT"), tmp_path / "pet")
    axes = ma.view(tmp_path / "pet", at=AT).axes[AXIAL]
    assert_colours(axes, {LEFT: shade("hot", 1), RIGHT: shade("hot", 0.5), BACK: BLACK})
    assert bar(axes) == ("uptake (Bq/ml)", (0, 800))
    result = open_image(ma.resample(tmp_path / "pet"))
    assert bar(draw_rows(rows_for(result, "", made_from=open_image(tmp_path / "pet"))).axes[AXIAL]) == bar(axes)


@pytest.mark.parametrize(
    ("window", "ends", "fractions"),
    [
        (None, (-8, 8), (1, 0.25, None)),
        ((5, 16), (-16, 16), (0.75, None, None)),
        ((3, 16), (-16, 16), (0.75, 0.375, None)),
        ((-2, 8), (-2, 8), (1, 0.375, None)),
        ((-8, -3), (-8, -3), (None, 0.25, None)),
    ],
)
def test_a_signed_map_diverges_from_zero(window, ends, fractions):
    axes = ma.view(with_intent(blocks(8, -4, 0.5), "t test", 12), window=window, at=AT).axes[AXIAL]
    colours = [BLACK if fraction is None else shade("coolwarm", fraction) for fraction in fractions]
    assert_colours(axes, dict(zip((LEFT, RIGHT, BACK), colours, strict=True)))
    assert bar(axes) == ("t", ends)


@pytest.mark.parametrize(("lowest", "ends"), [(-4, (-8, 8)), (-0.1, (0, 8))])
def test_an_unnamed_wash_diverges_if_it_has_both_signs(lowest, ends):
    assert bar(ma.view(blocks(8, lowest, 1), overlay="wash").axes[AXIAL]) == ("", ends)


def test_small_p_values_are_not_hidden():
    assert not ma.view(with_intent(blocks(0.9, 0.01, 0.5), "p value")).axes[AXIAL].child_axes


@pytest.mark.parametrize("overlay", ["wash", "labels"])
def test_the_views_cross_in_a_small_lesion(overlay):
    data = np.zeros(SHAPE, np.float32)
    data[3:6, 24:27, 15:18] = 2
    affine = oblique_affine()
    figure = ma.view(nifti(data, affine), overlay=overlay)
    places = [float(axes.get_xlabel().split()[3]) for axes in figure.axes]
    np.testing.assert_allclose(places, (affine @ (4, 25, 16, 1))[:3], atol=0.06)


def test_a_small_wash_shows_its_whole_reference():
    figure = ma.view(np.ones((5, 5, 5)), over=WHITE, cmap="hot")
    assert [axes.get_xlabel().split()[-3] for axes in figure.axes] == ["5"] * 3 + ["40"] * 3


def test_labels_have_the_colours_of_their_outlines_and_no_others():
    atlas = with_intent(blocks(17, 53, 2035), "label")
    traced = [np.divide(voi.color, 255) for voi in ma.trace_mask(atlas)]
    axes = ma.view(atlas, over=nifti(WHITE, np.eye(4)), at=AT).axes
    assert_colours(axes[AXIAL], {LEFT: traced[0], RIGHT: traced[1], BACK: traced[2], EMPTY: BLACK})
    assert len(np.unique(pixels(axes[AXIAL]).reshape(-1, 3), axis=0)) == 4
    assert_colours(axes[AXIAL_OVER], {LEFT: 0.35 * traced[0] + 0.65, EMPTY: (1, 1, 1)})
    assert [text.get_text() for text in axes[AXIAL].child_axes[0].get_legend().get_texts()] == ["17", "53", "2035"]


def test_blended_labels_are_grey_whatever_their_header_says():
    assert_colours(ma.view(with_intent(blocks(1.5, 3, 0), "label"), at=AT).axes[AXIAL], {LEFT: (0.5, 0.5, 0.5)})


def test_edges_can_be_asked_of_a_dose(dose):
    axes = ma.view(dose, over=dose, overlay="edges", at=AT).axes
    assert_colours(axes[AXIAL], {RIGHT: (0.5, 0.5, 0.5)})
    assert axes[AXIAL_OVER].collections


def test_anatomy_takes_a_window_and_a_colour_map():
    ct = blocks(40, 140, -1000)
    grey = ma.view(ct, window=(-160, 240), at=AT).axes[AXIAL]
    assert_colours(grey, {LEFT: [0.5] * 3, RIGHT: [0.75] * 3, BACK: BLACK, EMPTY: [0.4] * 3})
    coloured = ma.view(ct, window=(-160, 240), cmap=colormaps["viridis"], at=AT).axes[AXIAL]
    assert_colours(coloured, {LEFT: shade("viridis", 0.5), BACK: shade("viridis", 0)})
    assert bar(coloured)[1] == (-160, 240)


def test_a_2d_arrays_first_axis_runs_to_the_right():
    mask = blocks(1, 0, 0, bool)[:, :, 10]
    _, over = ma.view(mask, over=blocks(0, 2, 1)[:, :, 10]).axes
    red = 0.35 * np.array([1, 0.1, 0.1])
    assert_colours(over, {LEFT: red, RIGHT: (1, 1, 1), BACK: [0.5] * 3, EMPTY: BLACK})


def test_an_array_over_a_scan_is_reported():
    scan = nifti(WHITE, LPS)
    for image, over in ((WHITE, scan), (scan, WHITE)):
        with pytest.warns(MipaffineWarning, match="Nifti1Image"):
            ma.view(image, over=over)


@pytest.mark.parametrize("overlay", ["wash", "labels"])
@pytest.mark.parametrize("value", [0, np.nan, -3, 1e30])
def test_a_constant_image_can_be_drawn(overlay, value):
    assert ma.view(np.full((4, 5), value), overlay=overlay)._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (WHITE, {"window": (400, 40)}, "not a width and a level"),
        (WHITE, {"window": 3}, "two finite numbers"),
        (WHITE, {"window": "lung"}, "two finite numbers"),
        (WHITE, {"window": (0, np.inf)}, "two finite numbers"),
        (WHITE, {"cmap": "fire"}, "unknown colour map 'fire'"),
        (WHITE, {"cmap": ["hot"]}, "unknown colour map"),
        (WHITE / 2, {"overlay": "labels"}, 'whole numbers.*overlay="wash"'),
        (WHITE > 0, {"cmap": "hot"}, "Leave out cmap="),
        (np.ones((4, 5), [(name, "u1") for name in "RGB"]), {"overlay": "wash"}, "its own colours"),
    ],
)
def test_refusals(data, keywords, message):
    with pytest.raises(ma.OptionError, match=message):
        ma.view(data, **keywords)


def has_colour(picture, colour):
    return (np.abs(imread(picture)[..., :3] - colour).max(axis=2) < 0.02).mean() > 0.005


def test_the_command_and_the_preview_draw_washes(run, dose):
    saved(nifti(blocks(-4, 0, 0), np.eye(4)), "map.nii")
    run("view", "map.nii", "--overlay", "wash", "--window", "-8,8", "--cmap", "PiYG", "-o", "map.png")
    assert has_colour("map.png", shade("PiYG", 0.25))
    assert "--window" in run("view", dose, "--window", "60,20", "-o", "no.png", status=1).stderr
    run("resample", dose, "out.nii", "--like", "map.nii", "--preview", "preview.png")
    assert has_colour("preview.png", shade("turbo", 1))
