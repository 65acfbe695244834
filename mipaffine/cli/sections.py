"""Commands with many flags: a --help in groups, the common ones first, and a hint for numbers without commas."""

import itertools
import re
from pathlib import Path

import click

from mipaffine.cli.flags import Numbers
from mipaffine.formats import images, transforms, warps
from mipaffine.jobs.options import FLAGS, GRID, MIPAV, SECTIONS, TRANSFORM

_OF_ANY_COMMAND = (TRANSFORM, MIPAV)
_OTHER_TOOLS_FLAGS = {
    "-i": "the input comes first, with no flag, as in `mipaffine resample IN OUT --like REF`.",
    "-o": "the output comes second, with no flag, as in `mipaffine resample IN OUT --like REF`.",
    "-r": "give the reference image with --like.",
    "-n": "give the kernel with --interp, such as label for GenericLabel and cubic for BSpline.",
    "-d": "the image's dimensions come from its file, so leave it out.",
    "-e": "a series needs no flag. For vectors and tensors, give --data.",
}
_SPACED_BRACKETS = re.compile(r"(?:^| )(?:-t|--transform) (\[[^]]* [^]]*\])")  # as in ANTs' scripts
_NUMBER = re.compile(r"[-+]?[0-9.]{1,30},?")


class InSections(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        typed = list(args)
        try:
            left = super().parse_args(ctx, args)
        except click.UsageError as error:
            self._refuse_spaced_numbers(ctx, typed)
            self._explain_habit(ctx, typed, error)
            raise
        if any(_NUMBER.fullmatch(name) and not Path(name).exists() for name in map(str, ctx.params.get("files") or ())):
            self._refuse_spaced_numbers(ctx, typed)
        return left

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = {}
        for param in self.get_params(ctx):
            row = param.get_help_record(ctx)
            if row and isinstance(param, click.Option):
                rows[str(param.name)] = row
        sections: dict[str, list[tuple[str, str]]] = {title: [] for title in ("Options", *SECTIONS)}
        shown: tuple[str, ...] = SECTIONS if "interp" in rows else _OF_ANY_COMMAND
        if "spacing" in rows:
            shown = (*shown, GRID)
        for name, row in rows.items():
            title = FLAGS[name].section if name in FLAGS else "Options"
            if name == "transform":
                title = TRANSFORM
            sections[title if title in shown else "Options"].append(row)
        sections["Formats"] = _formats(with_warps=not _is_of_matrices(ctx)) if "transform" in rows else []
        for title, section in sections.items():
            if section:
                with formatter.section(title):
                    formatter.write_dl(section)

    def _explain_habit(self, ctx: click.Context, typed: list[str], error: click.UsageError) -> None:
        spaced = _SPACED_BRACKETS.search(" ".join(typed))
        if spaced and "unexpected extra" in error.message:
            from mipaffine.jobs.transforms.habits import refuse_brackets

            refuse_brackets(spaced[1])
        if not any(param.name == "interp" for param in self.params):
            return
        if isinstance(error, click.NoSuchOption) and error.option_name in _OTHER_TOOLS_FLAGS:
            raise click.UsageError(f"there is no {error.option_name}: {_OTHER_TOOLS_FLAGS[error.option_name]}", ctx)
        for flag, value in itertools.pairwise(typed):
            if flag == "--pad" and _NUMBER.match(value) and "unexpected extra" in error.message:
                raise click.UsageError(f"--pad takes no width. To add {value} mm on each side: --margin {value}", ctx)

    def _refuse_spaced_numbers(self, ctx: click.Context, typed: list[str]) -> None:
        flags = {flag for param in self.params if isinstance(param.type, Numbers) for flag in param.opts}
        for index, flag in enumerate(typed):
            numbers = list(itertools.takewhile(_NUMBER.fullmatch, typed[index + 1 : index + 4]))
            if flag in flags and len(numbers) > 1:
                joined = ",".join(number.rstrip(",") for number in numbers)
                raise click.UsageError(f"put commas and no spaces between the numbers: {flag} {joined}", ctx)


class WithSections(click.Group):
    command_class = InSections


def _is_of_matrices(ctx: click.Context) -> bool:
    return bool(ctx.parent and ctx.parent.command.name == "matrix" and ctx.command.name != "compare")


def _formats(with_warps: bool) -> list[tuple[str, str]]:
    endings = [(ending, bool(row.writer)) for row in images.FORMATS for ending in row.endings]
    return [
        ("images", " ".join(ending for ending, is_written in endings if is_written) + ", and folders of DICOM"),
        ("images, only read", " ".join(ending for ending, is_written in endings if not is_written)),
        ("FORMAT of a matrix", ", ".join(transforms.BY_NAME)),
        *([("FORMAT of a warp", ", ".join(warps.READ))] if with_warps else []),
        ("other words", ", ".join(f"{word} for {ours}" for word, ours in transforms.ALIASES.items())),
    ]
