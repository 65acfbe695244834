"""Every error that a caller can meet is a public `MipaffineError`."""

import ast
from pathlib import Path

import numpy as np
import pytest
from helpers import nifti

import mipaffine as ma
from mipaffine._support.keywords import suggesting

# Signals within one module, which are caught there.
NEVER_SEEN = {"Abandoned", "_UnusualLayout"}
IMAGE = nifti(np.ones((3, 4, 5), "u1"))
MATRIX = ma.TransMatrix.from_params((1, 2, 3))
POINTS = np.array([[0, 0, 0], [2, 0, 0], [0, 2, 0], [0, 0, 2.0]])
VOI = ma.Voi([POINTS[:3]], slice_step=(0, 0, 1))
WRONG = [None, 7, [1, 2], np.ones((2, 3, 4)), IMAGE, b"name", MATRIX, VOI]
CALLS = [
    (ma.resample, IMAGE, MATRIX),
    (ma.resample_file, IMAGE, "out.nii", MATRIX),
    (ma.load_image, IMAGE, None),
    (ma.transform_points, POINTS, MATRIX, None, None),
    (ma.jacobian, MATRIX, IMAGE, False),
    (ma.save_warp, MATRIX, "out.nii", "itk", IMAGE, IMAGE),
    (ma.save_transform, MATRIX, "out.tfm", None, None, None),
    (ma.load_transform, "absent.tfm", None, None, None),
    (ma.load_warp, "absent.nii", None),
    (ma.load_vois, "absent.csv", None),
    (ma.save_voi, VOI, "out.mrk.json", None),
    (ma.transform_voi_file, "absent.csv", "out.csv", MATRIX),
    (ma.transform_surface_file, "absent.gii", "out.gii", MATRIX),
    (ma.transform_tracts_file, "absent.tck", "out.tck", MATRIX),
    (ma.batch, "absent.csv"),
    (ma.voi_mask, VOI, IMAGE),
    (ma.trace_mask, IMAGE, 1),
    (ma.reslice_voi, VOI, IMAGE),
    (ma.plot_motion, None),
    (ma.compare_transforms, MATRIX, MATRIX, IMAGE),
    (ma.fit_landmarks, POINTS, POINTS, "rigid"),
    (ma.nearest_rigid, MATRIX, None),
    (ma.transform_power, MATRIX, 2),
    (ma.mean_transform, [MATRIX]),
    (ma.motion_parameters, [MATRIX], (0, 0, 0), 50),
    (ma.to_sitk, MATRIX),
    (ma.from_sitk, None),
    (ma.TransMatrix.identity, 3),
    (MATRIX.is_rigid, 1e-4),
    (MATRIX.apply, POINTS),
    (ma.TransformSeries, [MATRIX]),
    (ma.TransformSeries([MATRIX]).paired, [MATRIX]),
    (ma.SpaceTimeAffine.from_proj, "+proj=affine"),
    (ma.Curve, POINTS, "point", None),
    (ma.Voi, [POINTS], "name", None),
    (VOI.transform, MATRIX),
]


def test_every_exception_class_is_public():
    names = set()
    for path in Path(ma.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            bases = map(ast.unparse, node.bases) if isinstance(node, ast.ClassDef) else ()
            if any(base.endswith(("Error", "Exception", "Warning")) for base in bases):
                names.add(node.name)
    assert names - NEVER_SEEN == {name for name in ma.__all__ if name.endswith(("Error", "Warning"))}
    assert all(issubclass(getattr(ma, name), ma.MipaffineError) for name in ma.__all__ if name.endswith("Error"))


@pytest.mark.filterwarnings("ignore::mipaffine.MipaffineWarning")
@pytest.mark.parametrize("call", CALLS, ids=lambda call: call[0].__qualname__)
def test_an_argument_of_the_wrong_kind_raises_only_our_errors(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    function, *right = call
    attempts = [[*right[:place], wrong, *right[place + 1 :]] for place in range(len(right)) for wrong in WRONG]
    refused = 0
    for arguments in (*attempts, right[::-1]):
        for path in tmp_path.iterdir():
            path.unlink()
        try:
            function(*arguments)
        except ma.MipaffineError:
            refused += 1
    assert refused > len(attempts) / 2


@pytest.mark.parametrize("name", [name for name in ma.__all__ if hasattr(getattr(ma, name), "__wrapped__")])
def test_a_call_that_does_not_fit_is_ours_and_a_type_error(name):
    for arguments, keywords in (((), {}), ((), {"no_such_keyword": 1})):
        with pytest.raises(ma.ArgumentError, match=name) as caught:
            getattr(ma, name)(*arguments, **keywords)
        assert isinstance(caught.value, TypeError)


def test_a_reference_given_by_position_is_explained():
    with pytest.raises(ma.ArgumentError, match="image, transform in that order, and any others by keyword"):
        ma.resample(IMAGE, MATRIX, IMAGE)


def test_a_fault_of_ours_is_not_blamed_on_the_call():
    with pytest.raises(TypeError) as caught:
        suggesting(lambda value: len(value))(3)
    assert not isinstance(caught.value, ma.MipaffineError)


def test_other_libraries_arrays_are_images_everywhere():
    class Tensor:
        def __array__(self, dtype=None, copy=None):
            return np.pad(np.ones((2, 3, 1), "u1"), 1)

    (voi,) = ma.trace_mask(Tensor())
    np.testing.assert_array_equal(ma.voi_mask(voi, Tensor()), Tensor())
    assert ma.view(Tensor(), voi=voi).axes
