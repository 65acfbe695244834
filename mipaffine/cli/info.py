"""`mipaffine info`."""

from pathlib import Path

import click

from mipaffine._support.choices import PointSpace
from mipaffine.cli import flags
from mipaffine.cli.printing import print_facts


@click.command()
@click.argument("file", type=flags.FILE)
@click.option("--image", type=flags.FILE, metavar="IMG", help="The image that a VOI was drawn on.")
@flags.named("series", "points_space")
@flags.as_json
def info(file: Path, image: Path | None, series: str | None, points_space: PointSpace | None, as_json: bool) -> None:
    """Describe an image, a transform, VOIs, gradients, a surface or tracts, and check that the file is intact.

    For a DICOM folder, list its series.

    \b
    Example:
      mipaffine info head.nii.gz
    """
    from mipaffine.jobs.files.info import describe

    print_facts([describe(file, image, points_space, series)], as_json)
