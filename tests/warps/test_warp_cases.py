"""Warps against what the real tools made of them. Each case's `made_by` names its tools."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import cases
from warp_inputs import MORE_WARPS, WARPS


def points_in(path):
    rows = [line.split(",")[:3] for line in path.read_text().splitlines() if not line.startswith(("#", "x"))]
    return np.array(rows, float)


@pytest.mark.parametrize("case", cases(WARPS / "cases.json"), ids=lambda case: case["name"])
def test_case(case, run, tmp_path, engine):
    shutil.copytree(WARPS, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("expected"))
    said = run(*case["args"], *("--engine", engine) * (case["args"][0] == "resample")).stderr
    assert "Check" not in said
    if case["kind"] == "points":
        ours, theirs = (points_in(path) for path in (Path(case["output"]), WARPS / case["expected"]))
        assert np.linalg.norm(ours - theirs, axis=1).max() <= case["tol"]
        return
    assert_same_image(case, WARPS)


@pytest.mark.parametrize("case", cases(MORE_WARPS / "cases.json"), ids=lambda case: case["name"])
def test_further_case(case, run, tmp_path, engine):
    shutil.copytree(MORE_WARPS, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("expected"))
    said = run(*case["args"], "--engine", engine).stderr
    assert "prealign" in said if case["name"] == "dipy_mapping" else not said
    assert_same_image(case, MORE_WARPS)


def assert_same_image(case, folder):
    ours, theirs, mask = map(nib.load, (case["output"], folder / case["expected"], folder / case["mask"]))
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-3)
    assert np.abs(ours.get_fdata() - theirs.get_fdata())[mask.get_fdata() > 0].max() <= case["tol"]
