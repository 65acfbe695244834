"""The public interface as plain data, for comparing one release's with another's."""

import functools
import inspect
import json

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
    names = {f"ndimage.{name}": parameters(getattr(ma.ndimage, name)) for name in ma.ndimage.__all__}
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
        if parameter.multiple:
            takes.append("repeats")
        if not parameter.required:
            takes.append("optional")
        names = [f"argument {arguments.index(parameter)}"] if parameter in arguments else parameter.opts
        found[path] |= dict.fromkeys([*names, *parameter.secondary_opts], takes)
    for name, child in getattr(command, "commands", {}).items():
        found |= commands(child, f"{path} {name}")
    return found


def as_json(columns):
    """The whole interface, with a line for each name."""
    parts = {"python": python_names(), "commands": commands(), "columns": dict.fromkeys(columns)}
    texts = []
    for title, part in parts.items():
        lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in part.items())
        texts.append(f'"{title}": {{\n{lines}\n}}')
    return "{" + ",\n".join(texts) + "}\n"


def callables():
    """Every public function and class, and calls as people store them. Pickled, they record a release's addresses."""
    names = {name: getattr(ma, name) for name in ma.__all__}
    names |= {f"ndimage.{name}": getattr(ma.ndimage, name) for name in ma.ndimage.__all__}
    calls = {
        "partial": functools.partial(ma.resample, translate=(1, 0, 0), interp="nearest"),
        "ndimage": functools.partial(ma.ndimage.affine_transform, matrix=[1, 1, 1], offset=(-1, 0, 0), order=0),
        "bound method": ma.TransMatrix.from_params((1, 2, 3)).apply,
        "class method": ma.TransMatrix.from_params,
        "plain method": ma.TransMatrix.inv,
    }
    return {"names": names, "calls": calls}
