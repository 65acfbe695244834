"""Imports take longer than a typical job, so the command's own process trims them."""

import gc
import importlib
import os
import sys


def prepare_process() -> None:
    # Our matrices are tiny, and BLAS's idle threads spin on the cores that the engine needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)


def load_nibabel() -> None:
    """Without pydicom, which takes a fifth of a second and only parses extensions that we copy as bytes."""
    if "pydicom" not in sys.modules:
        sys.modules["pydicom"] = None  # type: ignore[assignment]
        try:
            importlib.import_module("nibabel")
        finally:
            del sys.modules["pydicom"]
