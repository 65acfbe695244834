"""Check the keywords of a public function."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar, get_overloads

from mipaffine._support.keyword_hints import hint_for

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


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
                raise TypeError(f"{problem} {hint_for(name, known)}".rstrip())
        return function(*arguments, **keywords)

    if overloads:
        returns = function.__annotations__["return"]
        checked.__annotations__ = declared.__annotations__ | {"return": returns}
        vars(checked)["__signature__"] = inspect.signature(declared).replace(return_annotation=returns)
    return checked
