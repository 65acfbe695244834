"""The public interface as plain data, for comparing one release's with another's."""

import inspect

import click

import mipaffine as ma
from mipaffine.cli.main import cli

DUNDERS = ("__matmul__", "__rmatmul__", "__array__", "__len__", "__getitem__", "__iter__")


def parameters(function):
    """Each as [kind, default]. Keywords behind a typed `**options` count as keywords."""
    found = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD and "Unpack[" in str(parameter.annotation):
            table = function.__globals__[parameter.annotation[len("Unpack[") : -1]]
            found |= {key: ["KEYWORD_ONLY", "None"] for key in sorted(table.__optional_keys__)}
        elif not name.startswith("_"):
            found[name] = [
                parameter.kind.name,
                None if parameter.default is parameter.empty else repr(parameter.default),
            ]
    return found


def python_names():
    """The parameters of each public name and member; None for what is not called."""
    names = {"ndimage.affine_transform": parameters(ma.ndimage.affine_transform)}
    for name in ma.__all__:
        value = getattr(ma, name)
        if inspect.isclass(value) and issubclass(value, Exception):
            names |= {f"{name} is a {base.__name__}": None for base in value.__mro__}
            continue
        names[name] = None if hasattr(value, "__members__") else parameters(value)
        for member in vars(value) if inspect.isclass(value) else ():
            if not member.startswith("_") or member in DUNDERS:
                found = getattr(value, member)
                names[f"{name}.{member}"] = parameters(found) if inspect.isroutine(found) else None
    return names


def commands(command=cli, path="mipaffine"):
    """For each command, what its flags and arguments take."""
    found = {path: {}}
    arguments = [parameter for parameter in command.params if isinstance(parameter, click.Argument)]
    for parameter in command.params:
        takes = [*getattr(parameter.type, "choices", ()), *getattr(parameter.type, "words", ())]
        takes += [f"{count} numbers" for count in getattr(parameter.type, "counts", ())]
        takes += ["no value" if getattr(parameter, "is_flag", False) else f"{parameter.nargs} values"]
        takes += ["repeats"] * parameter.multiple + ["optional"] * (not parameter.required)
        names = [f"argument {arguments.index(parameter)}"] if parameter in arguments else parameter.opts
        found[path] |= dict.fromkeys([*names, *parameter.secondary_opts], takes)
    for name, child in getattr(command, "commands", {}).items():
        found |= commands(child, f"{path} {name}")
    return found
