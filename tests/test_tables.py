"""What is listed once, and what must agree with that list."""

import inspect
import subprocess
import sys
from typing import get_args, get_overloads

import pytest

import mipaffine as ma
from mipaffine.jobs import options
from mipaffine.sampling import native_engine
from mipaffine.sampling.kernels import ALIASES, KERNELS, KernelName

IN_MEMORY = [
    "InputOptions",
    "TransformOptions",
    "GridOptions",
    "VoxelOptions",
    "DirectionOptions",
    "TimeOptions",
    "RunOptions",
]


@pytest.mark.parametrize(
    ("function", "groups", "others"),
    [
        ("resample", IN_MEMORY, ""),
        ("resample_file", [group.__name__ for group in options.Options.__subclasses__()], ""),
        ("transform_surface_file", ["TransformOptions"], "image like force"),
        ("transform_tracts_file", ["TransformOptions"], "image like force"),
        ("transform_voi_file", IN_MEMORY[:3], "image reslice points_space to_space force"),
    ],
)
def test_signatures_spell_out_their_option_groups(function, groups, others):
    parameters = inspect.signature(getattr(ma, function)).parameters.values()
    keywords = {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}
    declared = {name: default for group in groups for name, default in vars(getattr(options, group)({})).items()}
    assert keywords.keys() == declared.keys() | set(others.split())
    for name, default in declared.items():
        assert default in (None, ()) or keywords[name] == default


def test_the_overload_for_images_repeats_the_signature_of_resample():
    _, for_images = get_overloads(ma.resample)
    assert inspect.signature(for_images).parameters == inspect.signature(ma.resample).parameters


@pytest.mark.usefixtures("_native")
def test_every_kernel_is_known_to_editors_and_to_the_native_engine():
    assert set(get_args(KernelName)) == KERNELS.keys() | ALIASES.keys()
    assert set(native_engine._extension().Kernel.__members__) == {kernel.name for kernel in KERNELS.values()}


def test_the_command_starts_without_numpy():
    script = "import sys, mipaffine.cli.main; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_showing_a_matrix_loads_no_image_library():
    show = "cli('matrix show --translate 1,2,3'.split(), standalone_mode=False)"
    script = f"import sys; from mipaffine.cli.main import cli; {show}; print('nibabel' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).endswith("False\n")
