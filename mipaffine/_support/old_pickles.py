"""A pickle names the module of each class and function in it, so what moves must stay reachable where it was.

When something leaves a module, or the module goes, add that module to `_FORMER_MODULES`. It then answers for every
public name, wherever that is now. A class that is not public also needs its row in `_INNER_CLASSES`.
Nothing is imported or made until a pickle asks for it, and a module that still exists keeps all its own names.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING, cast

if TYPE_CHECKING:
    from importlib.abc import Loader

_FORMER_MODULES = {
    # 0.1
    "mipaffine.batching",
    "mipaffine.comparison",
    "mipaffine.file_job",
    "mipaffine.formats.packed",
    "mipaffine.formats.transforms.itk_classes",
    "mipaffine.masks",
    "mipaffine.pictures",
    "mipaffine.resampling",
    "mipaffine.transform_files",
    "mipaffine.voi_files",
    # 0.2
    "mipaffine.jobs.shapes",
    "mipaffine.jobs.shapes.move",
    "mipaffine.jobs.transforms.files",
    "mipaffine.jobs.vois.files",
}

# The name in a pickle, and the class's address now.
_INNER_CLASSES = {
    "Displacement": "mipaffine.jobs.transforms.compare.Displacement",
    "PackedCells": "mipaffine.formats.text.packed.PackedCells",
}


def keep_readable() -> None:
    if _FormerModuleFinder not in sys.meta_path:
        sys.meta_path.insert(0, _FormerModuleFinder)


class _FormerModuleFinder:
    """Answers for the former modules alone, and leaves it to the other finders to say whether one still exists."""

    @classmethod
    def find_spec(cls, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name not in _FORMER_MODULES:
            return None
        later_finders = sys.meta_path[sys.meta_path.index(cls) + 1 :]
        answers = (finder.find_spec(name, path, target) for finder in later_finders)
        spec = next(filter(None, answers), ModuleSpec(name, None))
        spec.loader = cast("Loader", _ForwardingLoader(spec))
        return spec


class _ForwardingLoader:
    """Runs the module's own code, if it has any, and forwards the names that it then lacks."""

    def __init__(self, spec: ModuleSpec) -> None:
        self._spec = spec
        self._own_loader = spec.loader

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes an ordinary one."""

    def exec_module(self, module: ModuleType) -> None:
        if self._own_loader is not None:
            # Tracebacks and `inspect` ask the loader for the source.
            module.__loader__ = self._spec.loader = self._own_loader
            self._own_loader.exec_module(module)
        vars(module).setdefault("__getattr__", partial(_moved, module.__name__))
        if any(former.startswith(f"{module.__name__}.") for former in _FORMER_MODULES):
            vars(module).setdefault("__path__", [])  # it was a package


def _moved(former_module: str, name: str) -> object:
    if name in _INNER_CLASSES:
        home, _, new_name = _INNER_CLASSES[name].rpartition(".")
        return getattr(importlib.import_module(home), new_name)
    package = importlib.import_module("mipaffine")
    if name in package.__all__:
        return getattr(package, name)
    raise AttributeError(f"module {former_module!r} has no attribute {name!r}")
