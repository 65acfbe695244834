"""Run the engine's tests on the extension in a given folder. Further arguments go to pytest."""

import importlib.util
import sys
from pathlib import Path

import pytest

# A cluster's workers import this script with the same arguments, and so load the same build.
(path,) = Path(sys.argv[1]).glob("_mipaffine_native*")
spec = importlib.util.spec_from_file_location("_mipaffine_native", path)
sys.modules[spec.name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules[spec.name])

if __name__ == "__main__":
    modules = ("native", "kernels", "ndimage", "lazy", "warp_", "area", "argmax", "per_axis")
    chosen = " or ".join(f"test_{name}" for name in modules)
    sys.exit(pytest.main(["-q", "--capture=sys", "-k", chosen, *sys.argv[2:]]))
