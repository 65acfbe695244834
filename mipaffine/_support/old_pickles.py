"""A pickle names each class's module, so a class that moves must stay reachable at its former address."""

import importlib
import sys
from types import ModuleType

# A former module: the class that a user's pickle may name in it, and where that class is now.
_MOVED = {
    "mipaffine.batching": ("RowResult", "mipaffine.jobs.files.batch"),
    "mipaffine.comparison": ("Displacement", "mipaffine.jobs.transforms.compare"),
    "mipaffine.formats.packed": ("PackedCells", "mipaffine.formats.text.packed"),
}


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> object:
        moved, home = _MOVED[self.__name__]
        if name != moved:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(home), name)


def keep_readable() -> None:
    for name in _MOVED:
        sys.modules.setdefault(name, _FormerModule(name))
