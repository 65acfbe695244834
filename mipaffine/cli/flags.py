"""Flags that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, get_args

import click

from mipaffine._support.choices import Center
from mipaffine._support.flags import Flag
from mipaffine.formats import transforms
from mipaffine.jobs.options import FLAGS, TransformOptions
from mipaffine.sampling import kernels

Command = TypeVar("Command", bound=Callable[..., Any])

FILE = click.Path(path_type=Path, readable=False)  # the jobs report a bad path, with exit status 1

_TYPES: dict[str, Any] = {
    "file": FILE,
    "files": FILE,
    "pair": (FILE, FILE),
    "number": float,
    "count": click.IntRange(min=1),
}


class Numbers(click.ParamType):  # type: ignore[type-arg]
    """Comma-separated numbers, or one of a few words."""

    name = "numbers"

    def __init__(self, *counts: int, words: tuple[str, ...] = ()) -> None:
        self.counts = counts
        self.words = words

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        from mipaffine.formats.text.decoder import parse_number

        if value.lower() in self.words:
            return value.lower()
        numbers = tuple(map(parse_number, value.split("," if "," in value else None)))
        if None in numbers or len(numbers) not in self.counts:
            expected = " or ".join((*self.words, *map(str, self.counts)))
            self.fail(f"expected {expected} numbers separated by commas, with no spaces; got {value!r}.", param, ctx)
        return numbers


class Words(click.Choice[str]):
    """Takes other tools' words for its choices too."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        ours = (kernels.ALIASES | transforms.ALIASES).get(str(value).lower())
        return super().convert(ours if ours in self.choices else value, param, ctx)


class SeveralWords(Words):
    """One choice, or several with commas between them."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        convert = super().convert
        return ",".join(convert(word.strip(), param, ctx) for word in str(value).split(","))


def one_of(*choices: str) -> Words:
    return Words(choices, case_sensitive=False)


def stacked(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def option(name: str, flag: Flag) -> Callable[[Any], Any]:
    """An option that is left out is None, and the job knows its default."""
    dashed = name.replace("_", "-")
    if flag.syntax == "switch":
        if flag.default:
            return click.option(f"--no-{dashed}", name, flag_value=False, default=True, help=flag.help)
        if flag.default is None:
            return click.option(f"--{dashed}/--no-{dashed}", default=None, help=flag.help)
        return click.option(f"--{dashed}", is_flag=True, help=flag.help)
    kind = _TYPES.get(flag.syntax)
    metavar = flag.metavar
    if flag.syntax == "numbers":
        kind = Numbers(*flag.counts, words=flag.words)
        metavar = "|".join((*flag.words, str(flag.metavar)))
    elif flag.syntax == "file" and flag.words:
        kind = click.Path(readable=False)  # as text, in which ./nonzero still differs from the word
    elif flag.words and flag.counts:
        kind = SeveralWords(flag.words, case_sensitive=False)
    elif flag.words:
        kind = one_of(*flag.words)
    names = ("--like", "--reference") if name == "like" else (f"--{dashed}",)
    return click.option(*names, type=kind, metavar=metavar, multiple=flag.syntax == "files", help=flag.help)


def word(name: str, literal: object, help: str) -> Callable[[Command], Command]:
    """One of a `Literal`'s words, of which the first is the default."""
    words = get_args(literal)
    return click.option(name, type=one_of(*words), default=words[0], show_default=True, help=help)


def options(flags: dict[str, Flag]) -> Callable[[Command], Command]:
    return stacked(*(option(name, flag) for name, flag in flags.items()))


def named(*names: str) -> Callable[[Command], Command]:
    """Some of `resample`'s flags."""
    return options({name: FLAGS[name] for name in names})


as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
transform_files = click.option(
    "-t",
    "--transform",
    multiple=True,
    metavar="[inv:][FORMAT:]FILE",
    help="A registration's file; inv: inverts it, and ants:PREFIX is a whole ANTs run. Repeat it to chain files, in "
    "the order in which the image moves, which is the reverse of ANTs' order.",
)


def transform(*, with_vois: bool = False) -> Callable[[Command], Command]:
    center = FLAGS["center"] if with_vois else FLAGS["center"]._replace(words=get_args(Center))
    return stacked(transform_files, options(TransformOptions.flags() | {"center": center}))
