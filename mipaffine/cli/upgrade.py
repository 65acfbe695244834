"""`mipaffine upgrade`."""

from pathlib import Path
from typing import Any

import click

from mipaffine.cli import flags


@click.command()
@click.argument("old", type=flags.FILE)
@click.argument("new", type=flags.FILE)
@click.option("--from", "release", type=flags.one_of("0.1", "0.2"), required=True, help="The release that wrote OLD.")
@click.option(
    "--image",
    "--moving",
    type=flags.FILE,
    metavar="IMG",
    required=True,
    help="The image that the VOI lies on, or that the matrix starts from.",
)
@click.option(
    "--reference", "--like", type=flags.FILE, metavar="IMG", help="The image that the matrix leads to, if another."
)
@flags.named("series", "mipav_flip", "force")
def upgrade(old: Path, new: Path, release: str, image: Path, reference: Path | None, **options: Any) -> None:
    """Write a .mtx, .xml, .voi or folder of VOIs from mipaffine 0.1 or 0.2 again, with the meaning that it had there.

    Those releases mistook MIPAV's frame for some kinds of image. Files that MIPAV wrote need no upgrade.

    \b
    Examples:
      mipaffine upgrade old.xml new.xml --from 0.2 --image head.nrrd
      mipaffine upgrade old.mtx new.mtx --from 0.1 --moving ct --reference t1.nii.gz
    """
    from mipaffine.jobs.files import upgrade as job

    job.upgrade(old, new, release, image, reference, **options)
