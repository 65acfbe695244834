"""A hint for a wrong keyword."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_OF_OTHER_TOOLS = {
    **dict.fromkeys(("order", "interpolation", "interpolator", "kernel"), "interp"),
    **dict.fromkeys(("reference", "ref", "fixed", "target"), "like"),
    **dict.fromkeys(("cval", "fill_value"), "fill"),
    **dict.fromkeys(("matrix", "affine"), "transform"),
    "voxel_size": "spacing",
    "overwrite": "force",
}


def suggesting(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    code = function.__code__
    known = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for name in (name for name in keywords if name not in known):
            import difflib

            close = difflib.get_close_matches(_OF_OTHER_TOOLS.get(name, name), known, 1)
            hint = (
                " To write a file, use resample_file." if name == "output" else close and f" Did you mean {close[0]!r}?"
            )
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}.{hint or ''}")
        return function(*arguments, **keywords)

    return checked
