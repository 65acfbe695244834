"""Run the engine's tests on the extension in a given folder."""

import importlib.util
import sys
from pathlib import Path

import pytest

(path,) = Path(sys.argv[1]).glob("_mipaffine_native*")
spec = importlib.util.spec_from_file_location("_mipaffine_native", path)
sys.modules[spec.name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules[spec.name])
modules = ("native", "kernels", "ndimage", "lazy", "warp_", "area", "argmax", "per_axis")
# Other processes would not load this build.
left_out = "slices or cluster or worker or test_warp_blocks"
chosen = f"({' or '.join(f'test_{name}' for name in modules)}) and not ({left_out})"
sys.exit(pytest.main(["-q", "--capture=sys", "-k", chosen]))
