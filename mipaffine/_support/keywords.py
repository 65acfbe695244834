"""A hint for a wrong keyword."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar, get_overloads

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
    """Refuse an unknown keyword with a hint.

    A function that takes the command's options as `**keywords` spells them out in an overload, for editors. That
    becomes its signature in help() too. The defaults there only inform: the function gets just what its caller gave.
    """
    overloads = get_overloads(function)
    declared = overloads[-1] if overloads else function
    code = declared.__code__
    known = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for name in keywords:
            if name not in known:
                problem = f"{function.__name__}() got an unexpected keyword argument {name!r}."
                raise TypeError(problem + _hint(name, known))
        return function(*arguments, **keywords)

    if overloads:
        returns = function.__annotations__["return"]
        checked.__annotations__ = declared.__annotations__ | {"return": returns}
        vars(checked)["__signature__"] = inspect.signature(declared).replace(return_annotation=returns)
    return checked


def _hint(name: str, known: tuple[str, ...]) -> str:
    import difflib

    synonyms = [word for words in map(str.split, _SYNONYMS) if name in words for word in words if word in known]
    close = synonyms or difflib.get_close_matches(name, known, 1)
    if close:
        return f" Did you mean {close[0]!r}?"
    if name == "output" and "interp" in known:
        return " To write a file, use resample_file."
    return f" To give it for all rows, use defaults={{{name!r}: ...}}." if "defaults" in known else ""
