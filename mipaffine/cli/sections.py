"""Commands with many flags: a --help in groups, the common ones first, and a hint for numbers without commas."""

import itertools
import re
from pathlib import Path

import click

from mipaffine.cli.flags import Numbers
from mipaffine.formats import images, transforms, warps

_GROUPS = {
    "Transform": "transform translate rotate zoom center",
    "Output grid": "like spacing shape fit orientation deoblique header_only",
    "Values": "interp fill dtype antialias clip",
    "Files": "force series to preview voi reslice points_space",
    "Diffusion, tensors and vectors": "data convention strain bvec bval grad gradients",
    "Time": "tr time_interp",
    "Running": "threads memory scheduler engine",
    "MIPAV and PROJ": "skew pad border space mipav_flip proj",
}
_OF_ANY_COMMAND = ("Transform", "MIPAV and PROJ")
_NUMBER = re.compile(r"[-+]?[0-9.]{1,30},?")


class InSections(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        typed = list(args)
        try:
            left = super().parse_args(ctx, args)
        except click.UsageError:
            self._refuse_spaced_numbers(ctx, typed)
            raise
        if any(_NUMBER.fullmatch(name) and not Path(name).exists() for name in map(str, ctx.params.get("files") or ())):
            self._refuse_spaced_numbers(ctx, typed)
        return left

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = (param for param in self.get_params(ctx) if isinstance(param, click.Option))
        rows = {param.name: row for param in options if (row := param.get_help_record(ctx))}
        takes_transforms = "transform" in rows
        resamples = "interp" in rows
        groups = {
            title: [rows.pop(name) for name in names.split() if name in rows]
            for title, names in _GROUPS.items()
            if resamples or title in _OF_ANY_COMMAND or (title == "Output grid" and "spacing" in rows)
        }
        formats = _formats() if takes_transforms else []
        for title, group in ({"Options": list(rows.values())} | groups | {"Formats": formats}).items():
            if group:
                with formatter.section(title):
                    formatter.write_dl(group)

    def _refuse_spaced_numbers(self, ctx: click.Context, typed: list[str]) -> None:
        flags = {flag for param in self.params if isinstance(param.type, Numbers) for flag in param.opts}
        for index, flag in enumerate(typed):
            numbers = list(itertools.takewhile(_NUMBER.fullmatch, typed[index + 1 : index + 4]))
            if flag in flags and len(numbers) > 1:
                joined = ",".join(number.rstrip(",") for number in numbers)
                raise click.UsageError(f"put commas and no spaces between the numbers: {flag} {joined}", ctx)


class WithSections(click.Group):
    command_class = InSections


def _formats() -> list[tuple[str, str]]:
    endings = [(ending, bool(row.write or row.create)) for row in images.FORMATS for ending in row.endings]
    return [
        ("images", " ".join(ending for ending, is_written in endings if is_written) + ", and folders of DICOM"),
        ("images, only read", " ".join(ending for ending, is_written in endings if not is_written)),
        ("FORMAT of a matrix", ", ".join(transforms.BY_NAME)),
        ("FORMAT of a warp", ", ".join(warps.READ)),
        ("other words", ", ".join(f"{word} for {ours}" for word, ours in transforms.ALIASES.items())),
    ]
