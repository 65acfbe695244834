"""Each option has one home, which the command, a manifest and Python all ask."""

import ast
import csv
import inspect
import re
from pathlib import Path
from typing import get_overloads

import nibabel as nib
import numpy as np
import pytest
from helpers import ROOT, nifti, noise, oblique_affine

import mipaffine as ma
from mipaffine._support.flags import OptionGroup
from mipaffine.jobs import options

DEFAULTS = {name: each.default for name, each in options.FLAGS.items()} | {"progress": None}
IN_MEMORY = [getattr(options, hint.__forward_arg__) for hint in options.ResampleOptions.__annotations__.values()]

# Every option that bears on the result. Words are in mixed case, as people type them.
JOBS = [
    ("picture.nii", {"zoom": 2, "fit": True}),
    ("picture.nii", {"zoom": 2, "header_only": True}),
    ("picture.nii", {"rotate": 30, "translate": (1, -2), "center": (3, 4)}),
    ("volume.nii", {"transform": "ras:push.txt", "rotate": (5, 10, 15), "like": "other.nii"}),
    ("volume.nii", {"skew": (0.1, 0, 0.2), "zoom": (1, 1.2, -1), "center": "Origin", "deoblique": True}),
    ("volume.nii", {"rotate": (0, 0, 20), "space": "MIPAV", "mipav_flip": False, "border": "Mipav", "pad": True}),
    ("volume.nii", {"spacing": (3, 0, 2.5), "antialias": True, "orientation": "lpi", "dtype": "Float64"}),
    ("volume.nii", {"shape": (9, 5, 7), "interp": "Cubic", "clip": False, "engine": "SciPy", "threads": 1}),
    ("volume.nii", {"translate": (4, 0, 0), "fill": "MIN", "interp": "Trilinear", "memory": "1GB"}),
    ("volume.nii", {"conform": True, "spacing": 2, "crop": "NonZero", "margin": (2, 0, 4), "size": (9, 0, 8)}),
    ("volume.nii", {"crop": "other.nii"}),
    ("volume.nii", {"zoom": (1.2, 0.7, 1), "interp": "Area", "modulate": True}),
    ("volume.nii", {"shape": (9, 5, 11), "interp": ("Cubic", "trilinear", "nearest")}),
    ("series.nii", {"rotate": (0, 10, 20), "argmax": True, "fill": 9}),
    ("volume.nii", {"proj": "+proj=affine +xoff=3", "fill": "NaN"}),
    ("volume.nii", {"rotate": (0, 0, 20), "center": "VOI", "voi": "points.csv", "points_space": "LPS"}),
    ("series.nii", {"tr": 0.75, "time_interp": "Nearest", "gradients": False, "fill": -3}),
    ("series.nii", {"rotate": (10, 0, 30), "bvec": "table.bvec", "bval": "table.bval"}),
    ("series.nii", {"rotate": (10, 0, 30), "grad": "table.b"}),
    ("series.nii", {"skew": (0.3, 0, 0), "data": "Tensor", "convention": "FSL", "strain": "FS"}),
]


def write_inputs():
    nib.save(nifti(noise((10, 12))), "picture.nii")
    nib.save(nifti(noise((6, 7, 8)), oblique_affine()), "volume.nii")
    nib.save(nifti(noise((9, 8, 7)), oblique_affine()), "other.nii")
    nib.save(nifti(noise((5, 6, 4, 6)), oblique_affine()), "series.nii")
    np.savetxt("push.txt", ma.TransMatrix.from_params((1, -2, 0.5), zoom=(1.1, 1, 0.9)))
    directions = np.vstack([np.eye(3), -np.eye(3)])
    np.savetxt("table.bvec", directions.T)
    np.savetxt("table.bval", [[1000] * 6])
    np.savetxt("table.b", np.column_stack([directions, [1000] * 6]))
    Path("points.csv").write_text("x,y,z\n1,2,3\n4,-1,0\n")


def as_text(value):
    return ",".join(map(str, value)) if isinstance(value, tuple) else str(value)


def as_flag(name, value):
    dashed = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{dashed}" if value else f"--no-{dashed}"
    return f"--{dashed}={as_text(value)}"


@pytest.mark.filterwarnings("ignore::mipaffine.MipaffineWarning")
@pytest.mark.parametrize(("image", "keywords"), JOBS, ids=lambda each: "-".join(each) if type(each) is dict else "")
def test_the_command_a_manifest_and_python_write_the_same_bytes(run, image, keywords):
    write_inputs()
    flags = [as_flag(name, value) for name, value in keywords.items()]
    ways = [Path(way) for way in ("command", "python", "cells", "batch_flags")]
    for way in ways:
        way.mkdir()

    run("resample", image, "command/out.nii", *flags)
    ma.resample_file(image, "python/out.nii", **keywords)
    with Path("cells.csv").open("w", newline="") as file:
        csv.writer(file).writerows(
            [["input", "output", *keywords], [image, "cells/out.nii", *map(as_text, keywords.values())]]
        )
    run("batch", "cells.csv")
    Path("flags.csv").write_text(f"input,output,voi\n{image},batch_flags/out.nii,{keywords.get('voi', '')}\n")
    run("batch", "flags.csv", *(flag for flag in flags if not flag.startswith("--voi")))

    first, *others = ({path.name: path.read_bytes() for path in way.iterdir()} for way in ways)
    assert "out.nii" in first
    assert others == [first] * len(others)


def test_those_jobs_try_every_option():
    tried = {name for _, keywords in JOBS for name in keywords}
    elsewhere = {"between", "series", "to", "reslice", "preview", "levels", "scheduler", "force"}
    assert options.FLAGS.keys() - tried == elsewhere


@pytest.mark.parametrize(
    ("function", "groups", "others"),
    [
        ("resample", IN_MEMORY, "channel_axis"),
        ("resample_file", OptionGroup.__subclasses__(), ""),
        ("transform_surface_file", [options.TransformOptions], "image like force"),
        ("transform_tracts_file", [options.TransformOptions], "image like force"),
        ("transform_voi_file", IN_MEMORY[:3], "image reslice to_space force"),
    ],
)
def test_signatures_show_their_groups_with_the_true_defaults(function, groups, others):
    declared = {name for group in groups for name in group.__annotations__}
    for overload in get_overloads(getattr(ma, function)):
        parameters = inspect.signature(overload).parameters.values()
        shown = {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}
        assert shown.keys() == declared | set(others.split())
        assert {name: shown[name] for name in declared} == {
            name: None if name == "voi" else DEFAULTS[name] for name in declared
        }
    assert inspect.signature(getattr(ma, function)).parameters == inspect.signature(overload).parameters


def test_the_help_shows_each_default(run):
    text = " ".join(run("resample", "--help").stdout.split())
    for default in ("image", "world", "0", "voxel", "ppd", "auto", "linear"):
        assert f"[default: {default}]" in text


@pytest.mark.parametrize(
    "keywords",
    [
        {"strain": "pdd"},
        {"time_interp": "sinc"},
        {"fill": "air", "header_only": True},
        {"interp": "spline", "header_only": True},
        {"center": "middle"},
        {"spacing": (1, -1, 1)},
        {"shape": (4.5, 4, 4)},
        {"threads": 0},
        {"bvec": 3},
        {"bval": ""},
        {"voi": 3},
        {"fit": np.arange(2)},
        {"threads": np.arange(2)},
        {"points_space": "xyz"},
    ],
    ids=lambda keywords: next(iter(keywords)),
)
def test_a_bad_value_is_refused_even_where_it_would_not_be_used(tmp_path, keywords):
    with pytest.raises(ma.OptionError, match=re.escape(repr(next(iter(keywords.values()))))):
        ma.resample_file(nifti(noise((4, 4, 4))), tmp_path / "out.nii", **keywords)


def test_a_message_names_the_file_as_it_is(run):
    with pytest.raises(FileNotFoundError, match=r"Study -t 2 --fit[/\\]scan"):
        ma.resample("Study -t 2 --fit/scan.nii")


def test_a_batch_words_its_rows_messages_for_its_caller(run):
    nib.save(nifti(noise((4, 4, 4))), "in.nii")
    Path("rows.csv").write_text('input,output,translate\nin.nii,out.nii,"99,0,0"\n')
    assert "--fit" in run("batch", "rows.csv").stderr
    assert "fit=True" in ma.batch("rows.csv", force=True)[0].warnings[0]


def test_no_message_outside_the_command_spells_out_a_flag():
    """It would reach Python's users as a flag. Whole commands stand in backticks."""
    found = []
    for path in (ROOT / "mipaffine").rglob("*.py"):
        if path.parent.name == "cli" or path.name == "errors.py" or path.match("options/__init__.py"):
            continue
        tree = ast.parse(path.read_text("utf-8"))
        skipped = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}  # docstrings
        for node in ast.walk(tree):
            if isinstance(node, ast.JoinedStr):
                skipped |= set(node.values)
                text = "{}".join(part.value for part in node.values if isinstance(part, ast.Constant))
            else:
                text = node.value if isinstance(node, ast.Constant) and node not in skipped else None
            if isinstance(text, str) and re.search(r"(^|[\s(])(--[a-z]|-t\b)", re.sub("`[^`]*`", "", text)):
                found.append(f"{path.name}:{node.lineno}")
    assert not found
