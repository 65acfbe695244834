"""Imports take longer than a typical job, so the command's own process trims them."""

import gc
import os
import sys
import threading
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import LazyLoader
from types import ModuleType

_DEFINED_LAST = {"nibabel": "load", "pydicom": "__all__"}
"""A name that each package lacks until it has imported its modules."""


def prepare_process() -> None:
    # Our matrices are tiny, and BLAS's idle threads spin on the cores that the engine needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(400_000)  # more objects than the imports make, none of which is garbage
    sys.meta_path.insert(0, _OnImport())


class _OnImport:
    """A finder that steps in when a job first imports a library, so that a job without it pays nothing."""

    def __init__(self) -> None:
        self._importing_threads: dict[str, int] = {}

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name == "tifffile":
            import logging

            logging.getLogger(name).addHandler(logging.NullHandler())  # our own message follows its complaint
        if name == "nibabel":
            import logging

            # It logs a header's fault before it raises the same words.
            logging.getLogger("nibabel.global").addFilter(lambda record: record.levelno < logging.ERROR)
        if name in _DEFINED_LAST:
            self._importing_threads[name] = threading.get_ident()
        # pydicom takes a fifth of a second, and nibabel wants it only to parse extensions that we copy as bytes.
        if name == "pydicom" and self._is_importing("nibabel"):
            raise ModuleNotFoundError("pydicom is not loaded for nibabel", name=name)
        # It brings HTTP, SSL and e-mail with it, for images at a URL.
        if name == "urllib.request" and self._is_importing("nibabel"):
            return _loaded_on_first_use(name, path)
        # pydicom wants these only to download its test data.
        if name in ("requests", "tqdm") and self._is_importing("pydicom"):
            raise ModuleNotFoundError(f"{name} is not loaded for pydicom", name=name)
        return None

    def _is_importing(self, package: str) -> bool:
        is_unfinished = package in sys.modules and not hasattr(sys.modules[package], _DEFINED_LAST[package])
        return is_unfinished and self._importing_threads.get(package) == threading.get_ident()


def _loaded_on_first_use(name: str, path: Sequence[str] | None) -> ModuleSpec | None:
    spec = PathFinder.find_spec(name, path)
    if spec and spec.loader:
        spec.loader = LazyLoader(spec.loader)
    return spec
