"""What Windows, macOS and clusters do differently, made to happen on any system."""

import json
import os
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import voxels

from mipaffine._support import machine
from mipaffine.sampling.engine import thread_count

# Click expands wildcards in all arguments by itself, but only where its `os.name` is "nt".
AS_ON_WINDOWS = """
import os, types, click.core
from mipaffine.cli.main import main
click.core.os = types.SimpleNamespace(**{**vars(os), "name": "nt"})
main()
"""

VERSION_2 = "30 24 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
VERSION_1 = (
    "32 23 0:29 / /sys/fs/cgroup rw - tmpfs tmpfs rw,mode=755\n"
    "33 32 0:30 {0} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "34 32 0:31 {0} /sys/fs/cgroup/cpu,cpuacct rw master:11 - cgroup cgroup rw,cpu,cpuacct\n"
    "35 32 0:32 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
    "36 32 0:33 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n"
)
NO_LIMIT_IN_VERSION_1 = "9223372036854771712"
INSTALLED_MEMORY = 64_000_000_000
INSTALLED_CORES = 16


def as_on_windows(*arguments, **environment):
    """Run the command through its entry point, with its output in a pipe."""
    command = [sys.executable, "-c", AS_ON_WINDOWS, *arguments]
    result = subprocess.run(command, env=os.environ | environment, capture_output=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def write_flat(name, value):
    nib.save(nib.Nifti1Image(np.full((6, 6, 6), value, np.int16), np.eye(4)), name)


def write_points(name, **positions):
    markups = [
        {"type": "Fiducial", "name": roi, "coordinateSystem": "RAS", "controlPoints": [{"position": position}]}
        for roi, position in positions.items()
    ]
    Path(name).write_text(json.dumps({"markups": markups}))


def write_shifts(shifts):
    """ITK transforms that move an image up by so many millimetres."""
    for name, shift in shifts.items():
        Path(name).parent.mkdir(exist_ok=True)
        sitk.WriteTransform(sitk.TranslationTransform(3, (0, 0, -shift)), name)


@pytest.fixture
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("_in_scratch")
def test_brackets_in_a_name_do_not_find_another_subject():
    write_flat("scan[1].nii", 7)
    write_flat("scan1.nii", 100)
    as_on_windows("resample", "scan[1].nii", "out.nii", "--spacing", "2")
    assert np.unique(voxels(Path("out.nii"))).tolist() == [7]


@pytest.mark.usefixtures("_in_scratch")
def test_a_pattern_finds_files_in_an_argument_and_rois_in_an_option():
    write_flat("ct.nii", 0)
    write_points("a.mrk.json", PTV1=[1, 2, 3], Liver=[0, 0, 0])
    write_points("b.mrk.json", PTV2=[4, 5, 3])
    Path("PTV1").mkdir()
    as_on_windows("voi", "mask", "*.mrk.json", "mask.nii", "--image", "ct.nii", "--roi", "PTV*")
    assert np.argwhere(voxels(Path("mask.nii"))).tolist() == [[1, 2, 3], [4, 5, 3]]


@pytest.mark.parametrize(
    ("names", "mean"),
    [
        ("run?.tfm", 2),
        ("run*.tfm", 6),
        ("run?.tfm other/run4.tfm", 8),
        ("**/run?.tfm", 8),
        ("run[1].tfm", 14),
        ("run[1]*", 14),
    ],
)
def test_an_argument_for_many_files_takes_patterns(run, names, mean):
    write_shifts({"run1.tfm": 1, "run2.tfm": 3, "run[1].tfm": 14, "other/run4.tfm": 20})
    run("matrix", "mean", *names.split(), "-o", "mean.txt", "--to", "ras")
    assert np.loadtxt("mean.txt")[2, 3] == pytest.approx(mean)


@pytest.mark.parametrize("name", ["run[1].tfm", "none*.tfm"])
def test_a_name_that_finds_nothing_is_reported_as_typed(run, name):
    write_shifts({"run1.tfm": 1})
    assert name in run("matrix", "show", name, status=1).stderr


@pytest.mark.skipif(os.name == "nt", reason="no name holds a ? on Windows")
def test_a_file_of_that_very_name_is_no_pattern(run):
    write_shifts({"run?.tfm": 5, "run1.tfm": 1})
    run("matrix", "mean", "run?.tfm", "-o", "mean.txt", "--to", "ras")
    assert np.loadtxt("mean.txt")[2, 3] == pytest.approx(5)


@pytest.mark.skipif(os.name != "nt", reason="elsewhere the shell does it")
@pytest.mark.usefixtures("_in_scratch")
def test_a_tilde_is_the_home_folder_on_windows(tmp_path):
    write_flat("scan.nii", 7)
    Path("home").mkdir()
    as_on_windows("resample", "scan.nii", r"~\out.nii", USERPROFILE=str(tmp_path / "home"))
    assert voxels(Path("home/out.nii")).max() == 7


@pytest.mark.parametrize(
    ("encoding", "printed"),
    [("cp1252", b"W\\u0105troba_\xe9"), ("utf-8", "Wątroba_é".encode())],
    ids=["cp1252", "utf8"],
)
@pytest.mark.usefixtures("_in_scratch")
def test_piped_output_escapes_only_letters_outside_its_code_page(encoding, printed):
    write_points("rois.mrk.json", Wątroba_é=[1, 2, 3])
    assert printed in as_on_windows("info", "rois.mrk.json", PYTHONIOENCODING=encoding)


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """A large machine. Calling it lays out /proc/self/cgroup, the table of mounts, and files in /sys/fs/cgroup."""

    def lay_out(groups, mounts, limits):
        files = {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
        files |= {f"sys/fs/cgroup/{name}": f"{limit}\n" for name, limit in limits.items()}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    def forget():
        machine.memory_limit.cache_clear()
        machine._quotas_in_cores.cache_clear()

    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    monkeypatch.setattr(machine, "_installed_memory", lambda: INSTALLED_MEMORY)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(INSTALLED_CORES)), raising=False)
    forget()
    yield lay_out
    forget()


def usable():
    return machine.memory_limit(), machine.usable_cores()


def test_a_slurm_job_is_bound_by_the_tightest_group_above_it(kernel):
    limits = {
        "slurm/memory.max": 9000,
        "slurm/cpu.max": "800000 100000",
        "slurm/job_7/memory.max": 2000,
        "slurm/job_7/cpu.max": "150000 50000",
        "slurm/job_7/step_0/memory.max": "max",
        "slurm/job_7/step_0/cpu.max": "max 100000",
        "slurm/job_8/memory.max": 10,
        "slurm/job_8/cpu.max": "100000 100000",
    }
    kernel("0::/slurm/job_7/step_0\n", VERSION_2, limits)
    assert usable() == (2000, 3)


def test_a_slurm_job_in_version_1_has_a_group_in_each_tree(kernel):
    limits = {
        "memory/memory.limit_in_bytes": NO_LIMIT_IN_VERSION_1,
        "memory/slurm/job_7/memory.limit_in_bytes": 2000,
        "memory/slurm/job_7/step_0/memory.limit_in_bytes": NO_LIMIT_IN_VERSION_1,
        "cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
        "cpu,cpuacct/users/cpu.cfs_quota_us": 400000,
        "cpu,cpuacct/users/cpu.cfs_period_us": 100000,
    }
    kernel("5:cpuset:/\n4:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/users\n0::/\n", VERSION_1.format("/"), limits)
    assert usable() == (2000, 4)


@pytest.mark.parametrize(("quota", "cores"), [(10000, 1), (100000, 1), (150000, 2), (9900000, INSTALLED_CORES)])
@pytest.mark.parametrize("mounts", [VERSION_2, ""], ids=["mounts listed", "mounts unknown"])
def test_docker_shows_its_limits_at_the_root(kernel, mounts, quota, cores):
    kernel("0::/\n", mounts, {"memory.max": 2000, "cpu.max": f"{quota} 100000"})
    assert usable() == (2000, cores)


@pytest.mark.parametrize(("group", "memory"), [("/my docker/c0", 2000), ("/my docker/c0/inner", 500), ("/else", 2000)])
def test_docker_in_version_1_mounts_only_its_own_branch(kernel, group, memory):
    limits = {
        "memory/memory.limit_in_bytes": 2000,
        "memory/inner/memory.limit_in_bytes": 500,
        "cpu,cpuacct/cpu.cfs_quota_us": 200000,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
    }
    kernel(f"4:memory:{group}\n3:cpu,cpuacct:{group}\n", VERSION_1.format(r"/my\040docker/c0"), limits)
    assert usable() == (memory, 2)


def test_jobs_keep_to_the_limits(kernel, run, monkeypatch):
    """The output would take 432 MB."""
    kernel("0::/job/step\n", VERSION_2, {"job/memory.max": 200_000_000, "job/cpu.max": "300000 100000"})
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert (thread_count(), thread_count(8)) == (3, 8)
    write_flat("in.nii", 1)
    assert "only 200 MB" in run("resample", "in.nii", "out.nii.gz", "--spacing", "0.01", status=1).stderr


def test_a_limit_beyond_the_machine_is_none(kernel):
    kernel("0::/\n", VERSION_2, {"memory.max": 2 * INSTALLED_MEMORY, "cpu.max": "max 100000"})
    assert usable() == (INSTALLED_MEMORY, INSTALLED_CORES)


@pytest.mark.usefixtures("kernel")
def test_macos_and_windows_have_no_groups_and_no_affinity(monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.setattr(os, "cpu_count", lambda: 10)
    assert usable() == (INSTALLED_MEMORY, 10)


def test_installed_memory_agrees_with_psutil():
    psutil = pytest.importorskip("psutil")
    assert machine._installed_memory() == psutil.virtual_memory().total
