"""A hint for a wrong keyword."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Words for one thing, ours and other tools'.
_SYNONYMS = (
    "interp order interpolation interpolator kernel",
    "like reference over ref fixed target",
    "fill cval fill_value",
    "transform matrix affine",
    "moving image source",
    "spacing voxel_size",
    "zoom scale",
    "format fmt",
    "force overwrite",
)


def suggesting(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    code = function.__code__
    known = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for name in (name for name in keywords if name not in known):
            raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}.{_hint(name, known)}")
        return function(*arguments, **keywords)

    return checked


def _hint(name: str, known: tuple[str, ...]) -> str:
    import difflib

    synonyms = [word for words in map(str.split, _SYNONYMS) if name in words for word in words if word in known]
    if close := synonyms or difflib.get_close_matches(name, known, 1):
        return f" Did you mean {close[0]!r}?"
    if name == "output" and "interp" in known:
        return " To write a file, use resample_file."
    return f" To give it for all rows, use defaults={{{name!r}: ...}}." if "defaults" in known else ""
