"""What is listed once, and what must agree with that list."""

import subprocess
import sys
from typing import get_args

import pytest
from dicom_inputs import TURNED, VOXELS, save, series
from helpers import IMAGES

from mipaffine.sampling import native_engine
from mipaffine.sampling.kernels import ALIASES, CHOICES, KERNELS, KernelName


@pytest.mark.usefixtures("_native")
def test_every_kernel_is_known_to_editors_and_to_the_native_engine():
    assert set(get_args(KernelName)) == CHOICES.keys() | ALIASES.keys()
    assert set(native_engine._extension().Kernel.__members__) == {kernel.name for kernel in KERNELS.values()}


def test_the_command_starts_without_numpy():
    script = "import sys, mipaffine.cli.main; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_showing_a_matrix_loads_no_image_library():
    show = "cli('matrix show --translate 1,2,3'.split(), standalone_mode=False)"
    script = f"import sys; from mipaffine.cli.main import cli; {show}; print('nibabel' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).endswith("False\n")


def modules_loaded_by(*job):
    script = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules)); from mipaffine.cli.main import main; main()"
    )
    return set(subprocess.check_output([sys.executable, "-c", script, *job], text=True).split())


def test_reading_dicom_loads_no_downloader(tmp_path):
    loaded = modules_loaded_by("resample", save(series(VOXELS, TURNED), tmp_path / "in"), tmp_path / "out.nii")
    assert "pydicom" in loaded
    assert not loaded & {"requests", "tqdm", "SimpleITK"}


def test_a_plain_job_loads_nothing_that_it_does_not_use(tmp_path):
    loaded = modules_loaded_by("resample", IMAGES / "slice.nii.gz", tmp_path / "out.nii", "--rotate", "10")
    assert "nibabel" in loaded
    assert not loaded & {"pydicom", "ssl", "SimpleITK", "mipaffine.cli.matrix", "mipaffine.formats.vois"}
