import inspect
import re

import pytest

import mipaffine as ma
from mipaffine._support.keyword_hints import _HABITS

FUNCTIONS = {name: getattr(ma, name) for name in ma.__all__ if hasattr(getattr(ma, name), "__wrapped__")}
FUNCTIONS["from_params"] = ma.TransMatrix.from_params
FUNCTIONS["rotate"] = ma.TransMatrix.identity().rotate
FUNCTIONS["apply"] = ma.TransMatrix.identity().apply
FUNCTIONS["Curve"] = ma.Curve


def hint(function, keyword):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{keyword}'") as caught:
        FUNCTIONS[function](**{keyword: 1})
    return str(caught.value).partition("'.")[2].strip()


@pytest.mark.parametrize(
    ("function", "keyword", "advice"),
    [
        ("resample", "affine", "nibabel.Nifti1Image(array, affine)"),
        ("view", "affine", "nibabel.Nifti1Image(array, affine)"),
        ("trace_mask", "affine", "nibabel.Nifti1Image(array, affine)"),
        ("save_transform", "affine", "mean 'transform'"),
        ("resample", "invert", "inv:"),
        ("resample_file", "whichtoinvert", "inv:"),
        ("load_transform", "invert", ".inv()"),
        ("resample", "flip", "zoom=(-1, 1, 1)"),
        ("resample", "mode", "fill="),
        ("resample", "mode", "mipaffine.ndimage"),
        ("resample", "matrix", "the other way"),
        ("resample", "transformlist", "reverse of ANTs' order"),
        ("resample", "transforms", "reverse of ANTs' order"),
        ("resample", "order", '"bspline3"'),
        ("resample", "zooms", "spacing="),
        ("resample", "target_shape", "size= crops"),
        ("resample", "target_affine", "like=(shape, affine)"),
        ("resample", "defaultPixelValue", "mean 'fill'"),
        ("resample", "outputSpacing", "mean 'spacing'"),
        ("resample_file", "out_file", "mean 'output'"),
        ("voi_mask", "like", "mean 'image'"),
        ("view", "bg_img", "mean 'over'"),
        ("view", "vmax", "window=(low, high)"),
        ("from_params", "shear", "MIPAV's factors"),
        ("rotate", "angle", "rotate(x, y, z)"),
        ("apply", "inverse", ".inv()"),
        ("Curve", "closed", 'kind="polyline"'),
        ("batch", "n_jobs", "mean 'jobs'"),
        ("fit_landmarks", "scale", 'model="similarity"'),
    ],
)
def test_another_packages_keyword_leads_to_ours(function, keyword, advice):
    assert advice in hint(function, keyword)


@pytest.mark.parametrize(
    ("function", "keywords"),
    [
        ("resample", "copy origin axes reshape prefilter align_corners grid_mode force_resample sigma file lazy p"),
        ("resample", "rotate_params translate_params scale_params imagetype compose verbose direction include"),
        ("resample_file", "grid tol"),
        ("load_transform", "image flip precision"),
        ("transform_surface_file", "source input order mode"),
        ("view", "ax axes alpha figure colorbar display_mode overlay_cmap"),
        ("voi_mask", "fill fill_value"),
        ("from_params", "origin clas"),
    ],
)
def test_a_keyword_with_no_counterpart_gets_no_hint(function, keywords):
    assert {keyword: hint(function, keyword) for keyword in keywords.split()} == dict.fromkeys(keywords.split(), "")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("centre", "center"),
        ("spaceing", "spacing"),
        ("rotat", "rotate"),
        ("shspe", "shape"),
        ("headerOnly", "header_only"),
    ],
)
def test_a_typo_is_corrected(typed, meant):
    assert hint("resample", typed) == f"Did you mean {meant!r}?"


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_hint_names_only_keywords_that_the_function_has(function):
    known = set(inspect.signature(FUNCTIONS[function]).parameters)
    for keyword in {word for habit in _HABITS for word in habit.words.split()} - known:
        said = hint(function, keyword)
        assert set(re.findall(r"(\w+)=", said) + re.findall(r"mean '(\w+)'", said)) <= known, keyword
