"""`mipaffine info`."""

from pathlib import Path

import click

from mipaffine.cli import flags
from mipaffine.cli.printing import print_facts


@click.command(short_help="Describe a file.")
@click.argument("file", type=flags.FILE)
@flags.as_json
def info(file: Path, as_json: bool) -> None:
    """Describe an image or a transform file, and check that it is whole.

    \b
    Example:
      mipaffine info head.nii.gz
    """
    from mipaffine.description import describe

    print_facts([describe(file)], as_json)
