"""The entry point: one message and an exit status for every failure, one line for every warning."""

import gc
import glob
import os
import signal
import sys
import warnings
from pathlib import Path
from typing import Any

import click

from mipaffine.cli.batch import batch
from mipaffine.cli.completion import completion
from mipaffine.cli.info import info
from mipaffine.cli.matrix import matrix
from mipaffine.cli.printing import escape_unprintable_letters
from mipaffine.cli.resample import resample
from mipaffine.cli.shapes import surface, tracts
from mipaffine.cli.startup import prepare_process
from mipaffine.cli.upgrade import upgrade
from mipaffine.cli.view import view
from mipaffine.cli.voi import voi
from mipaffine.cli.warp import warp
from mipaffine.errors import MipaffineError, MipaffineWarning, naming_flags


class Reporting(click.Group):
    def add_command(self, cmd: click.Command, name: str | None = None) -> None:
        _accept_patterns(cmd)
        super().add_command(cmd, name)

    def invoke(self, ctx: click.Context) -> Any:
        shown = set()

        def show(message: object, *_: object, **__: object) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                click.echo(f"Warning: {message}", err=True)

        with warnings.catch_warnings(), naming_flags():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", MipaffineWarning)
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except MipaffineError as error:
                raise click.ClickException(str(error)) from None
            except MemoryError:
                raise click.ClickException("out of memory. Choose a coarser grid, or free some memory.") from None
            except KeyboardInterrupt:
                raise SystemExit(128 + signal.SIGINT) from None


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


def _with_home(argument: str) -> str:
    """Windows' shells leave ~ to the program too."""
    if os.name == "nt" and argument.startswith(("~/", "~\\")):
        return os.path.expanduser(argument)  # noqa: PTH111 (pathlib's would drop a closing slash)
    return argument


@click.group(cls=Reporting, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="mipaffine", prog_name="mipaffine")
def cli() -> None:
    """Resample medical images by matrices and warps. Research software, not for clinical use.

    \b
    Example:
      mipaffine resample head.nii.gz rotated.nii.gz --rotate 0,0,15
    """


cli.add_command(resample)
cli.add_command(matrix)
cli.add_command(warp)
cli.add_command(voi)
cli.add_command(surface)
cli.add_command(tracts)
cli.add_command(batch)
cli.add_command(view)
cli.add_command(info)
cli.add_command(upgrade)
cli.add_command(completion)


def main() -> None:
    # Unwinding, unlike dying, removes a half-written output. Under nohup, SIGHUP stays ignored.
    known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
    unwinding = [number for number in known if signal.getsignal(number) is signal.SIG_DFL]
    for number in unwinding:
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    prepare_process()
    escape_unprintable_letters()
    try:
        cli([_with_home(argument) for argument in sys.argv[1:]], prog_name="mipaffine", windows_expand_args=False)
    except SystemExit as stop:
        if stop.code == 128 + signal.SIGINT and os.name == "posix":  # a shell's loop stops only if we die of it
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            signal.raise_signal(signal.SIGINT)
        raise
    except OSError as error:  # the jobs report their own files' faults
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit would try again
        sys.exit(f"Error: cannot write {error.filename or 'the results'}: {error.strerror}. Check the free space.")
    finally:
        for number in unwinding:  # nothing is left to clean up
            signal.signal(number, signal.SIG_DFL)
        gc.freeze()  # spares the exit a last collection
