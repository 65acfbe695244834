"""Check the arguments of a public function."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar, get_overloads

from mipaffine._support.argument_kinds import kinds_of
from mipaffine._support.keyword_hints import hint_for
from mipaffine.errors import ArgumentError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def suggesting(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Refuse an unknown keyword with a hint, a call that does not fit, and a plain argument of the wrong kind.

    A function that takes the command's options as `**keywords` spells them out in an overload, for editors. That
    becomes its signature in help() too. The defaults there only inform: the function gets just what its caller gave.
    """
    overloads = get_overloads(function)
    declared = overloads[-1] if overloads else function
    code = declared.__code__
    known = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    positional = known[: code.co_argcount]
    kinds = kinds_of(known, function.__annotations__)
    title = f"{function.__qualname__.removesuffix('.__init__')}()"

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        for name in keywords:
            if name not in known:
                problem = f"{title} got an unexpected keyword argument {name!r}."
                raise ArgumentError(f"{problem} {hint_for(name, known)}".rstrip())
        for name, value in (*zip(positional, arguments, strict=False), *keywords.items()) if kinds else ():
            if name in kinds and not kinds[name].fits(value):
                raise ArgumentError(f"{title} takes {kinds[name].words} as {name}; got {_described(value)}.")
        try:
            return function(*arguments, **keywords)
        except TypeError:
            _refuse_misfit(title, inspect.signature(declared), arguments, keywords)
            raise

    if overloads:
        returns = function.__annotations__["return"]
        checked.__annotations__ = declared.__annotations__ | {"return": returns}
        vars(checked)["__signature__"] = inspect.signature(declared).replace(return_annotation=returns)
    return checked


def _refuse_misfit(
    title: str, signature: inspect.Signature, arguments: tuple[Any, ...], keywords: Mapping[str, Any]
) -> None:
    """Too many or too few arguments. Any other TypeError is a fault of ours, and stays as it is."""
    try:
        signature.bind(*arguments, **keywords)
    except TypeError as error:
        in_order = [
            name
            for name, parameter in signature.parameters.items()
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD and name not in ("self", "cls")
        ]
        advice = f" It takes {', '.join(in_order)} in that order, and any others by keyword." if in_order else ""
        raise ArgumentError(f"{title}: {error}.{advice}") from None


def _described(value: object) -> str:
    is_short = value is None or isinstance(value, str | bytes | int | float)
    return f"{value!r:.60}" if is_short else f"a value of the type {type(value).__name__}"
