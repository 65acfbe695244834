import json
import os
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import IMAGES, assert_close, interior, itk_transform, kill, nifti, noise, oblique_affine, saved, voxels

import mipaffine as ma
from mipaffine.cli.resample import resample
from mipaffine.jobs.files import batch as batching
from mipaffine.jobs.files.manifest import _ALIASES, _COLUMNS, read_manifest

PUSH = ma.TransMatrix.from_params((1.5, -2, 0.25), (5, 10, 15))


@pytest.fixture
def study(tmp_path):
    """Not the working directory, so that paths must be relative to the manifest."""
    folder = tmp_path / "étude 1"
    folder.mkdir()
    saved(nifti(noise((14, 15, 16)), oblique_affine()), folder / "a é.nii.gz")
    ma.save_transform(PUSH, folder / "a.tfm")
    ma.save_transform(PUSH, folder / "a.mat", "ras")
    return folder


def manifest(folder, text, encoding="utf-8"):
    (folder / "jobs.csv").write_bytes(text.encode(encoding))
    return folder / "jobs.csv"


def statuses(results):
    return [result.status for result in results]


def test_rows_agree_with_simpleitk(study, run):
    text = "input,output,transform,t\na é.nii.gz,out/one.nii,a.tfm,\na é.nii.gz,out/two.nii,ras:a.mat|inv:a.tfm,a.tfm\n"
    assert run("batch", manifest(study, text)).stdout == "2 done\n"
    source = nib.load(study / "a é.nii.gz")
    plainly_named = saved(source, "plain.nii")  # on Windows, SimpleITK opens no path with an accent
    expected = sitk.GetArrayFromImage(sitk.Resample(sitk.ReadImage(plainly_named), itk_transform(PUSH))).T
    inside = interior(source, PUSH, source)
    for name in ("one.nii", "two.nii"):
        assert_close(voxels(study / "out" / name)[inside], expected[inside], 1e-4)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (
            'input,output,translate,spacing,fit,no-clip,interp\na é.nii.gz,d/b.nii,"-1.5,0,2",2.5,yes,1,cubic\n',
            "utf-8-sig",
        ),
        (
            "Study\r\n;;\r\nINPUT;Output;--Translate;Spacing;Fit;Clip;Interp;# Who\r\n\r\n"
            "a é.nii.gz;d\\b.nii;-1,5 0 2;2,5;WAHR;FALSE;Cubic;x\r\n;;;\r\n",
            "cp1252",
        ),
        (
            "in\tout\ttranslate\tspacing\tfit\tno_clip\tinterp\tlike\r# off\t\r"
            " a é.nii.gz \td/b.nii\t(\u22121.5, 0, 2)\t2.5\tx\tx\tcubic",
            "utf-16",
        ),
    ],
)
def test_a_manifest_as_spreadsheets_save_it(study, text, encoding):
    (row,) = read_manifest(manifest(study, text, encoding))
    assert row.problem is None
    assert row.values == {
        "input": study / "a é.nii.gz",
        "output": study / "d" / "b.nii",
        "translate": (-1.5, 0, 2),
        "spacing": (2.5,),
        "fit": True,
        "clip": False,
        "interp": "cubic",
    }


def test_every_flag_of_resample_is_a_column():
    flags = {name[2:].replace("-", "_") for p in resample.params for name in p.opts + p.secondary_opts if "--" in name}
    assert flags - _COLUMNS.keys() - _ALIASES.keys() == {"scheduler"}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("missing.nii,b.nii,,", "no such file"),
        ("a é.nii.gz,b.nii,1 2,", "rotate: expected 3 or 1"),
        ("a é.nii.gz,b.nii,0,0,15", "more cells"),
        ("a é.nii.gz,b.nii,,blurry", "unknown kernel"),
        ("a é.nii.gz,new/b.xyz,,", "b.xyz: the name"),
        ("a é.nii.gz,,,", "no output"),
        ("a é.nii.gz,a é.nii.gz,,", "also read"),
    ],
)
def test_a_bad_row_stops_no_other(study, run, row, message):
    path = manifest(study, f"input,output,rotate,interp\n{row}\na é.nii.gz,good.nii,,\n")
    for flags in (["--dry-run"], []):
        result = run("batch", path, *flags, status=1)
        assert "line 2: " in result.stderr
        assert message in result.stderr
        assert (study / "good.nii").exists() == (not flags)
    assert not (study / "new").exists()


def test_damage_that_shows_only_in_the_voxels_fails_one_row(study, run):
    (study / "cut.nii.gz").write_bytes((study / "a é.nii.gz").read_bytes()[:-500])
    path = manifest(study, "input,output,translate\ncut.nii.gz,b.nii\na é.nii.gz,c.nii,900 0 0\n")
    cut, far = json.loads(run("batch", path, "--json", status=1).stdout)
    assert (cut["line"], cut["status"], far["status"]) == (2, "failed", "done")
    assert "cut off" in cut["error"]
    assert "all fill" in far["warnings"][0]
    assert not (study / "b.nii").exists()


def test_duplicate_outputs_are_not_written(study):
    rows = "".join(f"a é.nii.gz,{name}\n" for name in ("b.nii", "x/../b.nii", "c.hdr", "c.img", "d.nii"))
    results = ma.batch(manifest(study, "input,output\n" + rows), force=True)
    assert statuses(results) == ["failed"] * 4 + ["done"]
    assert "lines 2 and 3" in results[0].error
    assert not (study / "b.nii").exists()


def test_a_rerun_skips_and_force_redoes(study):
    path = manifest(study, "input,output\na é.nii.gz,b.nii\na é.nii.gz,c.nii\n")
    (study / "b.nii").write_text("earlier")
    calls = []
    assert statuses(ma.batch(path, progress=lambda *call: calls.append(call))) == ["skipped", "done"]
    assert (calls, (study / "b.nii").read_text()) == ([(1, 1)], "earlier")
    assert statuses(ma.batch(path, force=True)) == ["done", "done"]
    np.testing.assert_array_equal(voxels(study / "b.nii"), voxels(study / "a é.nii.gz"))


def test_a_row_that_is_half_there_is_not_called_finished(study):
    (study / "p.csv").write_text("r,a,s\n0,10,5\n")
    (study / "b.nii").write_text("earlier")
    (result,) = ma.batch(manifest(study, "input,output,voi\na é.nii.gz,b.nii,p.csv\n"))
    assert "b_p.csv does not" in result.error


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("input,output,rotat\na,b,1\n", "Did you mean 'rotate'"),
        ("input,output,Fit,fit\na,b\n", "twice"),
        ("a.nii,b.nii\n", "no header"),
        ("input,output\n", "no rows"),
    ],
)
def test_a_bad_manifest_is_refused_whole(study, text, message):
    with pytest.raises(ma.FormatError, match=message):
        ma.batch(manifest(study, text))


@pytest.mark.parametrize(("rows", "threads"), [(1, 8), (3, 2), (20, 1)])
def test_rows_share_the_cores(study, monkeypatch, rows, threads):
    seen = set()
    monkeypatch.setattr(batching, "thread_count", lambda: 8)
    monkeypatch.setattr(batching, "resample_file", lambda *_, threads, progress: seen.add(threads))
    ma.batch(manifest(study, "input,output\n" + "".join(f"a é.nii.gz,{n}.nii\n" for n in range(rows))))
    assert seen == {threads}


def test_without_dask_a_batch_runs_and_a_cluster_asks_for_the_extra(study):
    path = manifest(study, "input,output\na é.nii.gz,b.nii\n")
    script = "import sys, mipaffine.cli.main as m; sys.modules.update(dask=None, distributed=None); m.main()"
    command = [sys.executable, "-c", script, "batch", path]
    refused = subprocess.run([*command, "--scheduler", "tcp://127.0.0.1:1"], capture_output=True, text=True)
    assert refused.returncode == 1
    assert 'pip install ".[dask]"' in refused.stderr
    assert subprocess.check_output(command, text=True) == "1 done\n"


def test_a_batch_survives_a_killed_worker(tmp_path, cluster):
    head, angles = IMAGES / "head.nii.gz", range(1, 25)
    path = manifest(
        tmp_path, "input,output,rotate,interp\n" + "".join(f"{head},{n}.nii.gz,0 0 {n},sinc\n" for n in angles)
    )
    victim = next(iter(cluster.run(os.getpid).values()))

    def kill_one(done, total):
        if done == 3:
            kill(victim)

    results = ma.batch(path, scheduler=cluster.scheduler.address, progress=kill_one)
    assert set(statuses(results)) <= {"done", "skipped"}
    for angle in angles:
        expected = ma.resample(head, rotate=(0, 0, angle), interp="sinc")
        np.testing.assert_array_equal(voxels(tmp_path / f"{angle}.nii.gz"), voxels(expected))
    assert len(list(tmp_path.iterdir())) == len(angles) + 1
    cluster.wait_for_workers(2, timeout=60)
    assert victim not in cluster.run(os.getpid).values()


def test_a_cluster_is_no_column(run):
    Path("rows.csv").write_text("input,output,scheduler\nin.nii,out.nii,cluster\n")
    assert "Take the column out, and give --scheduler." in run("batch", "rows.csv", status=1).stderr
