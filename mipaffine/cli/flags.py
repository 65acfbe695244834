"""Flags that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from mipaffine.formats.text import parse_number

Command = TypeVar("Command", bound=Callable[..., Any])

FILE = click.Path(path_type=Path, readable=False)  # the jobs report a bad path, with exit status 1


class Numbers(click.ParamType):  # type: ignore[type-arg]
    """Comma-separated numbers, or one of a few words."""

    name = "numbers"

    def __init__(self, *counts: int, words: tuple[str, ...] = ()) -> None:
        self.counts, self.words = counts, words

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value.lower() in self.words:
            return value.lower()
        numbers = tuple(map(parse_number, value.split("," if "," in value else None)))
        if None in numbers or len(numbers) not in self.counts:
            expected = " or ".join((*self.words, *map(str, self.counts)))
            self.fail(f"expected {expected} numbers separated by commas; got {value!r}.", param, ctx)
        return numbers


def one_of(*choices: str) -> click.Choice[str]:
    return click.Choice(choices, case_sensitive=False)


def together(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


force = click.option("--force", is_flag=True, help="Replace an existing output.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed cluster.")
mipav_flip = click.option(
    "--no-mipav-flip",
    "mipav_flip",
    flag_value=False,
    default=True,
    help="MIPAV's FlipNIFTIRead preference is off: do not reverse y in its frame.",
)


def transform(*centers: str) -> Callable[[Command], Command]:
    words = ("image", "origin", *centers)
    return together(
        click.option(
            "-t",
            "--transform",
            multiple=True,
            metavar="[inv:][FORMAT:]FILE",
            help="A transform file. Repeat it to chain files in order; the parameters below come after them.",
        ),
        click.option("--translate", type=Numbers(3, 2), metavar="X,Y,Z", help="In mm. Two values in 2D."),
        click.option("--rotate", type=Numbers(3, 1), metavar="X,Y,Z", help="In degrees. One angle in 2D."),
        click.option("--skew", type=Numbers(3, 2), metavar="X,Y,Z", help="MIPAV's skew factors."),
        click.option("--zoom", type=Numbers(3, 2), metavar="X,Y,Z", help="Factors; a negative one mirrors."),
        click.option(
            "--center",
            type=Numbers(3, 2, words=words),
            metavar="|".join((*words, "X,Y,Z")),
            help="The point that rotate, skew and zoom leave in place.  [default: image]",
        ),
        click.option("--space", type=one_of("world", "mipav"), help="Where the parameters act.  [default: world]"),
        click.option("--proj", metavar="STRING", help="PROJ's affine, in mm and seconds. It acts last."),
        mipav_flip,
    )


grid = together(
    click.option("--like", type=FILE, metavar="REF", help="Use this image's grid; it is the reference."),
    click.option("--spacing", type=Numbers(3, 2, 1), metavar="X,Y,Z", help="New voxel size in mm; one value for all."),
    click.option("--shape", type=Numbers(3, 2), metavar="X,Y,Z", help="New voxel counts."),
    click.option("--fit", is_flag=True, help="Use the tight box around the result."),
    click.option("--pad/--no-pad", default=None, help="Grow the grid to hold the result, as MIPAV does."),
)
reslice = click.option("--reslice", is_flag=True, help="Draw the moved contours anew in the output's slices.")
points_space = click.option(
    "--points-space", type=one_of("ras", "lps", "voxel"), help="The space of points in a file that declares none."
)
