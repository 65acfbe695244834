"""The entry point: one message and an exit status for every failure, one line for every warning."""

import gc
import signal
import sys
import warnings
from typing import Any

import click

from mipaffine.cli.batch import batch
from mipaffine.cli.completion import completion
from mipaffine.cli.info import info
from mipaffine.cli.matrix import matrix
from mipaffine.cli.resample import resample
from mipaffine.cli.startup import prepare_process
from mipaffine.cli.view import view
from mipaffine.cli.voi import voi
from mipaffine.errors import MipaffineError, MipaffineWarning


class Reporting(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        shown = set()

        def show(message: object, *_: object, **__: object) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                click.echo(f"Warning: {message}", err=True)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", MipaffineWarning)
            warnings.showwarning = show
            try:
                return super().invoke(ctx)
            except MipaffineError as error:
                raise click.ClickException(str(error)) from None
            except MemoryError:
                raise click.ClickException("out of memory. Choose a coarser grid, or free some memory.") from None


@click.group(cls=Reporting, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="mipaffine", prog_name="mipaffine")
def cli() -> None:
    """Affine resampling of medical images. Research software, not for clinical use.

    \b
    Example:
      mipaffine resample head.nii.gz turned.nii.gz --rotate 0,0,15
    """


cli.add_command(resample)
cli.add_command(matrix)
cli.add_command(voi)
cli.add_command(batch)
cli.add_command(view)
cli.add_command(info)
cli.add_command(completion)


def main() -> None:
    # Unwinding, unlike dying, removes a half-written output.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    prepare_process()
    try:
        cli(prog_name="mipaffine")
    finally:
        gc.freeze()  # spares the exit a last collection
