"""Resample medical images, and apply any package's registration to them and to what belongs to them.

Start with `resample` and `load_transform`. A transform always takes a point of the moving image to the reference, in
world RAS millimetres. The names in `__all__`, `mipaffine.ndimage` and `mipaffine.nnunet` are public; all other
modules may change. Examples that name files run in the `examples` folder of the project's checkout.
"""

import importlib

import lazy_loader

from mipaffine._support import old_pickles

# __init__.pyi lists the names. Each is loaded on first use, so that the command starts at once.
_load, _, _names = lazy_loader.attach_stub(__name__, __file__)
# Without the modules: a star import must not shadow SciPy's ndimage.
__all__ = [name for name in _names if name not in ("errors", "ndimage", "nnunet")]

old_pickles.keep_readable()


def __getattr__(name: str) -> object:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    value = globals()[name] = _load(name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
