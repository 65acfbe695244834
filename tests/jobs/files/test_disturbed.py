"""Every kind of output under a signal, a full disk and a failed rename: the old one stays, and nothing is left over."""

import errno
import gzip
import os
import queue
import shutil
import signal
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import dicom_inputs
import numpy as np
import pytest
from helpers import ROOT, attempt, nifti, noise, saved

import mipaffine as ma
from mipaffine.formats import atomic
from mipaffine.formats.images import FORMATS, raw_stream
from mipaffine.jobs.files import batch as batching
from mipaffine.jobs.pictures import rows

PICTURES = (".png", ".tif", ".tiff")
ENDINGS = [ending for row in FORMATS if row.writer for ending in row.endings if ending not in PICTURES]
JOBS = [
    *(f"resample in.nii out/a{ending} --threads 2" for ending in ENDINGS),
    *(f"resample flat.nii out/a{ending}" for ending in PICTURES),
    "resample ct out/series --to dicom --voi roi.xml",
    "resample large.nii out/blocks.nii --memory 2MB",
    "resample large.nii out/blocks.zarr --memory 2MB",
    "resample dwi.nii out/a.nii.gz --voi roi.mrk.json",
    "resample in.nii out/a.nii.gz --preview out/a.png",
    "voi transform roi.mrk.json out/a.mrk.json",
    "voi transform roi.mrk.json out/a.dcm --image ct",
    "voi transform roi.mrk.json out/vois --image ct",
    "voi mask roi.mrk.json out/masks --image ct --split",
    "matrix convert out/a.tfm --rotate 0,0,9",
    "matrix convert out/mats -t motion.1D --to fsl --moving dwi.nii --reference dwi.nii",
    "matrix motion -o out/a.tsv -t motion.1D --moving dwi.nii",
    "warp convert out/a.nii.gz --to itk --rotate 0,0,9 --moving in.nii --like in.nii",
    "warp convert out/a.x5 --to x5 --rotate 0,0,9 --moving in.nii --like in.nii",
    "surface transform lh.white.gii out/a.gii",
    "tracts transform tracks.tck out/a.tck",
    "view flat.nii -o out/a.png",
]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    saved(nifti(noise((12, 13, 14))), folder / "in.nii")
    saved(nifti(noise((96, 96, 64))), folder / "large.nii")
    saved(nifti(noise((40, 40), "u1", high=255), np.diag([-1.0, -1, 1, 1])), folder / "flat.nii")
    saved(nifti(noise((6, 6, 6, 3))), folder / "dwi.nii")
    np.savetxt(folder / "dwi.bvec", np.eye(3))
    np.savetxt(folder / "dwi.bval", [[1000] * 3])
    np.savetxt(folder / "motion.1D", [np.eye(3, 4).ravel()] * 3)
    block = dicom_inputs.block((8, 8, 4), (2, 5), (2, 5), (1, 2)).astype("i2")
    dicom_inputs.save(dicom_inputs.series(block, dicom_inputs.placed((1, 1, 1), (0, 0, 0))), folder / "ct")
    for name in ("roi.xml", "roi.mrk.json"):
        assert attempt("voi", "trace", "ct", name, folder=folder).exit_code == 0
    for name in ("lh.white.gii", "tracks.tck"):
        shutil.copy(ROOT / "examples" / name, folder)
    return folder


def state_of(folder):
    """A file that was replaced by its like has another inode."""
    return {path: path.is_file() and (path.stat().st_ino, path.read_bytes()) for path in folder.rglob("*")}


@contextmanager
def handling(number, handler):
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


@contextmanager
def files_of_at_most(size):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("job", JOBS)
def test_a_disturbed_job_leaves_the_old_output(inputs, monkeypatch, job):
    out = inputs / "out"
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir()

    def run():
        return attempt(*job.split(), "--force", folder=inputs)

    first = run()
    assert first.exit_code == 0, first.output
    old = state_of(out)

    if os.name == "posix":  # Windows has no limit on a file's size to stand in for a full disk
        largest = max(path.stat().st_size for path in old if path.is_file())
        with files_of_at_most(largest - (40 if "dicom" in job or ".dcm" in job else 1)):  # UIDs vary in length
            full = run()
        assert (full.exit_code, full.stderr.count("Error:"), ".py" in full.stderr) == (1, 1, False), full.output
        assert state_of(out) == old

    for number, handler in ((signal.SIGINT, signal.default_int_handler), (signal.SIGTERM, lambda *_: sys.exit(143))):
        with monkeypatch.context() as patch, handling(number, handler):
            patch.setattr(atomic, "stop_if_abandoned", lambda number=number: signal.raise_signal(number))
            assert run().exit_code == 128 + number
        assert state_of(out) == old


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("job", ["dwi.nii out/a.hdr", "ct out/a --to dicom --voi roi.xml", "in.nii out/a.zarr"])
def test_a_failed_rename_brings_all_old_outputs_back(inputs, monkeypatch, job, has_links):
    """As on Windows, when a viewer holds one of the files open. Each rename fails in its turn."""
    out = inputs / "out"
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir()
    arguments = ["resample", *job.split(), "--force"]
    attempt(*arguments, folder=inputs)
    (out / "a.b").write_text("outdated")
    old = state_of(out)
    calls = []

    def failing(move):
        def call(source, target):
            calls.append(target)
            if len(calls) == turn:
                raise PermissionError(errno.EACCES, "in use")
            return move(source, target)

        return call

    def no_link(*_):
        raise PermissionError(errno.EPERM, "no hard links")

    for name in ("rename", "replace"):
        monkeypatch.setattr(Path, name, failing(getattr(Path, name)))
    if not has_links:
        monkeypatch.setattr(os, "link", no_link)
    for turn in range(1, 99):  # noqa: B007
        calls.clear()
        if attempt(*arguments, folder=inputs).exit_code == 0:
            break
        assert state_of(out) == old
    assert 3 < turn < 98
    assert not (out / "a.b").exists()
    assert not list(out.rglob(".mipaffine-*"))


@pytest.mark.skipif(os.name != "nt", reason="elsewhere an open file can be replaced")
@pytest.mark.parametrize("name", ["a.hdr", "a.img"])
def test_an_output_that_a_viewer_holds_open_stays(inputs, tmp_path, name):
    ma.resample_file(inputs / "dwi.nii", tmp_path / "a.hdr")
    old = state_of(tmp_path)
    with (tmp_path / name).open("rb"), pytest.raises(ma.FileAccessError, match=f"{name}: .* in use. Close it"):
        ma.resample_file(inputs / "dwi.nii", tmp_path / "a.hdr", force=True)
    assert state_of(tmp_path) == old


def test_a_file_that_cannot_be_replaced_is_not_brought_back(inputs, tmp_path, monkeypatch):
    """As on a Windows share, where that would fail too, and the disk would be blamed."""

    def in_use(*_):
        raise OSError(errno.EBUSY, "in use")

    ma.resample_file(inputs / "in.nii", tmp_path / "a.nii")
    old = state_of(tmp_path)
    for name in ("rename", "replace"):
        monkeypatch.setattr(Path, name, in_use)
    with pytest.raises(ma.FileAccessError, match="cannot write it: in use"):
        ma.resample_file(inputs / "in.nii", tmp_path / "a.nii", force=True)
    assert state_of(tmp_path) == old


def test_a_signal_between_two_renames_waits_for_the_rest(inputs, tmp_path, monkeypatch):
    ma.resample_file(inputs / "dwi.nii", tmp_path / "a.hdr")
    old = state_of(tmp_path)
    replace = Path.replace
    monkeypatch.setattr(Path, "replace", lambda *paths: (replace(*paths), signal.raise_signal(signal.SIGINT)))
    with handling(signal.SIGINT, signal.default_int_handler):
        with pytest.raises(KeyboardInterrupt):
            ma.resample_file(inputs / "dwi.nii", tmp_path / "a.hdr", force=True)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    new = state_of(tmp_path)
    assert new.keys() == old.keys()
    assert all(new[path] != old[path] for path in old)


@pytest.mark.parametrize(("owner", "method"), [(queue.Queue, "put"), (threading.Thread, "start")])
def test_no_signal_lands_inside_the_gzip_writer(tmp_path, monkeypatch, owner, method):
    """It would lose a block there and wait for it for ever, or break a lock."""
    original = getattr(owner, method)
    landed = []

    def interrupted(*arguments, **keywords):
        if threading.current_thread() is threading.main_thread():
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                landed.append(method)
        return original(*arguments, **keywords)

    def write():
        with raw_stream.writing(tmp_path / "a.gz", 2) as file:
            raw_stream.write_array(file, np.zeros(2**23, "u1"))

    threads = set(threading.enumerate())
    with handling(signal.SIGINT, signal.default_int_handler), monkeypatch.context() as patch:
        patch.setattr(owner, method, interrupted)
        with pytest.raises(KeyboardInterrupt):
            write()
    assert not landed
    assert len(gzip.decompress((tmp_path / "a.gz").read_bytes())) < 2**23
    assert set(threading.enumerate()) <= threads


def test_ctrl_c_stops_the_rows_that_are_running(inputs, tmp_path, monkeypatch):
    def endless(*arguments, progress, **options):
        def interrupt(*counts):
            signal.raise_signal(signal.SIGINT)
            for _ in range(3000):
                threading.Event().wait(0.01)
                progress(*counts)

        return ma.resample_file(*arguments, progress=interrupt, **options)

    monkeypatch.setattr(batching, "resample_file", endless)
    (tmp_path / "jobs.csv").write_text("input,output\n" + "".join(f"{inputs}/dwi.nii,{n}.nii.gz\n" for n in range(3)))
    with handling(signal.SIGINT, signal.default_int_handler), pytest.raises(KeyboardInterrupt):
        ma.batch(tmp_path / "jobs.csv", jobs=1)
    assert [path.name for path in tmp_path.iterdir()] == ["jobs.csv"]


def test_an_output_that_is_too_large_to_draw_is_kept(inputs, tmp_path, monkeypatch):

    rows_for = rows.rows_for

    def only_before(image, title, *others, **keywords):
        if title.startswith("after"):
            raise ma.TooLargeError("one volume")
        return rows_for(image, title, *others, **keywords)

    monkeypatch.setattr(rows, "rows_for", only_before)
    with pytest.warns(ma.MipaffineWarning, match="too large to draw"):
        ma.resample_file(inputs / "flat.nii", tmp_path / "a.nii", preview=tmp_path / "a.png")
    assert {path.name for path in tmp_path.iterdir()} == {"a.nii", "a.png"}
