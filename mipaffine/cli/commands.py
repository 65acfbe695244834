"""The subcommands. Each is built only when it is asked for, since a job should not wait for the others' flags."""

import glob
import importlib
import os
from collections.abc import Iterator, MutableMapping
from pathlib import Path

import click

# Each one's module, and its line in the list of commands.
SUMMARIES = {
    "batch": ("batch", "Resample every row of a table."),
    "completion": ("completion", "Print a shell's completion script."),
    "info": ("info", "Describe a file."),
    "matrix": ("matrix", "Show, convert, combine and compare transforms."),
    "resample": ("resample", "Move an image and sample it on a grid."),
    "surface": ("shapes", "Move GIFTI and FreeSurfer surfaces."),
    "tracts": ("shapes", "Move .tck and .trk streamlines."),
    "upgrade": ("upgrade", "Correct a MIPAV matrix or VOI that 0.1 or 0.2 wrote."),
    "view": ("view", "Draw an image, with VOIs or over a reference."),
    "voi": ("voi", "Move, fill and trace contours and points."),
    "warp": ("warp", "Compose and convert warps; Jacobian determinants."),
}


class Commands(MutableMapping[str, click.Command]):
    def __init__(self) -> None:
        self._built: dict[str, click.Command | None] = dict.fromkeys(SUMMARIES)

    def __getitem__(self, name: str) -> click.Command:
        command = self._built[name]
        if command is None:
            module, summary = SUMMARIES[name]
            command = self._built[name] = getattr(importlib.import_module(f"{__package__}.{module}"), name)
            command.short_help = summary
            _accept_patterns(command)
        return command

    def __setitem__(self, name: str, command: click.Command) -> None:
        self._built[name] = command

    def __delitem__(self, name: str) -> None:
        del self._built[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._built)

    def __len__(self) -> int:
        return len(self._built)


def _accept_patterns(command: click.Command) -> None:
    """Windows' shells leave `*.mat` to the program. Only an argument that takes many files can mean it as a pattern."""
    if isinstance(command, click.Group):
        for subcommand in command.commands.values():
            _accept_patterns(subcommand)
    for parameter in command.params:
        if isinstance(parameter, click.Argument) and parameter.nargs == -1:
            parameter.callback = _expand_patterns


def _expand_patterns(_: click.Context, __: click.Parameter, names: tuple[str | Path, ...]) -> tuple[str | Path, ...]:
    return tuple(type(name)(match) for name in names for match in _matches(str(name)))


def _matches(name: str) -> list[str]:
    """Only * and ? are wildcards, as on Windows: `scan[1].nii` must never find scan1.nii, another subject."""
    if os.path.lexists(name):
        return [name]
    pattern = name.replace("[", "[[]")
    return sorted(glob.glob(pattern, recursive=True)) or [name]  # noqa: PTH207 (pathlib's takes no absolute pattern)
