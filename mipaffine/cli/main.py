"""The entry point: one message and an exit status for every failure, one line for every warning."""

import gc
import os
import signal
import sys
import warnings
from typing import Any

import click

from mipaffine.cli.commands import SUMMARIES, Commands
from mipaffine.cli.printing import escape_unprintable_letters
from mipaffine.cli.startup import prepare_process
from mipaffine.errors import MipaffineError, MipaffineWarning, naming_flags


class Reporting(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in SUMMARIES.items()])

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


def _with_home(argument: str) -> str:
    """Windows' shells leave ~ to the program too."""
    if os.name == "nt" and argument.startswith(("~/", "~\\")):
        return os.path.expanduser(argument)  # noqa: PTH111 (pathlib's would drop a closing slash)
    return argument


@click.group(
    cls=Reporting,
    commands=Commands(),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(package_name="mipaffine", prog_name="mipaffine")
def cli() -> None:
    """Resample medical images by matrices and warps. Research software, not for clinical use.

    \b
    Example:
      mipaffine resample head.nii.gz rotated.nii.gz --rotate 0,0,15
    """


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
