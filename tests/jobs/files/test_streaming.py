"""Long series: constant memory, progress, and nothing lost on the way."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import IMAGES, nifti, noise, peak_bytes, saved, stays_below, voxels

import mipaffine as ma


@pytest.mark.parametrize("options", [{}, {"proj": "+proj=affine +tscale=-1", "fill": "min"}, {"tr": 0.7}])
def test_memory_does_not_grow_with_the_length(tmp_path, options):
    def job_on(count):
        path = saved(nifti(np.ones((32, 32, 32, count), np.int16)), tmp_path / f"{count}.nii.gz")
        return lambda: ma.resample_file(path, tmp_path / "out.nii", rotate=(0, 0, 5), force=True, threads=1, **options)

    short = min(peak_bytes(job_on(20)) for _ in range(2))  # the first run also loads modules
    assert stays_below(short + 2**20, job_on(400))  # the extra volumes hold 24 MiB


def test_series_chains_with_single_matrices():
    data, single = noise((7, 6, 5, 3)), ma.TransMatrix.from_params((0.4, 0, 0), (0, 5, 9))
    motion = ma.TransformSeries(ma.TransMatrix.from_params((0, t / 3, 0), (4 * t, 0, 0)) for t in range(3))
    result = voxels(ma.resample(nifti(data), [motion, single]))
    for t in range(3):
        np.testing.assert_allclose(
            result[..., t], voxels(ma.resample(nifti(data[..., t]), single @ motion[t])), atol=1e-4
        )
    with pytest.raises(ma.OptionError, match="3 matrices.*2 volumes"):
        ma.resample(nifti(data[..., :2]), motion)


def test_progress_callback_and_a_quiet_pipe(run):
    calls = []
    ma.resample(IMAGES / "series.nii.gz", progress=lambda *call: calls.append(call))
    assert calls == [(done, 5) for done in range(1, 6)]
    assert run("resample", IMAGES / "series.nii.gz", "out.nii").output == ""


def test_progress_bar_on_a_terminal(tmp_path):
    termios = pytest.importorskip("termios")
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    command = [sys.executable, "-m", "mipaffine", "resample", IMAGES / "series.nii.gz", tmp_path / "out.nii"]
    subprocess.run(command, stderr=terminal, check=True)
    os.write(terminal, b"end")
    assert b"/5" in os.read(screen, 4096)
    os.close(screen), os.close(terminal)


def test_corrupt_volume_halfway(tmp_path):
    path = saved(nifti(noise((20, 20, 20, 30), np.int16)), tmp_path / "in.nii.gz")
    data = bytearray(path.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 64] = bytes(64)
    path.write_bytes(data)
    (tmp_path / "out.nii.gz").write_text("precious")
    with pytest.raises(ma.FormatError, match="in.nii.gz.*damaged"):
        ma.resample_file(path, tmp_path / "out.nii.gz", force=True)
    assert ((tmp_path / "out.nii.gz").read_text(), len(list(tmp_path.iterdir()))) == ("precious", 2)


@pytest.mark.skipif(os.name == "nt", reason="POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_interruption(tmp_path, number):
    (tmp_path / "out.nii.gz").write_text("precious")
    command = [
        sys.executable,
        "-m",
        "mipaffine",
        "resample",
        IMAGES / "series.nii.gz",
        tmp_path / "out.nii.gz",
        "--tr",
        "0.0005",
        "--force",
    ]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        while process.poll() is None and not any(path.stat().st_size for path in tmp_path.glob(".*/*")):
            time.sleep(0.01)
        process.send_signal(number)
        stderr = process.communicate(timeout=60)[1]
    assert process.returncode != 0
    assert "Traceback" not in stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]
