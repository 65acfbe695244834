"""Affine resampling of medical images.

One convention holds throughout: a transform pushes a point of the moving image to the reference, in world
RAS millimetres. The names in `__all__` are the public interface; all other modules may change.
"""

import importlib

import lazy_loader

from mipaffine._support import old_pickles

# __init__.pyi lists the names. Each is loaded on first use, so that the command starts at once.
_load, _, _names = lazy_loader.attach_stub(__name__, __file__)
# Without the modules: a star import must not shadow SciPy's ndimage.
__all__ = [name for name in _names if name not in ("errors", "ndimage")]

old_pickles.keep_readable()


def __getattr__(name: str) -> object:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    value = globals()[name] = _load(name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
