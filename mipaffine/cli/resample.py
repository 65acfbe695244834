"""`mipaffine resample`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

from mipaffine.cli import flags
from mipaffine.cli.printing import printing_notes
from mipaffine.cli.progress import progress_bar
from mipaffine.cli.sections import InSections
from mipaffine.jobs.options import FLAGS


@click.command(cls=InSections)
@click.argument("image", metavar="IN", type=flags.FILE)
@click.argument("output", metavar="OUT", type=flags.FILE)
@flags.transform_files
@flags.options(FLAGS)
def resample(image: Path, output: Path, transform: tuple[str, ...], **options: Any) -> None:
    """Move the image IN by a chain of transforms and write it to OUT, interpolating once.

    Give a registration's files as their tool wrote them. --translate, --rotate and --zoom act after them, in world RAS
    millimetres.

    \b
    Examples:
      mipaffine resample ct.nii.gz ct_1mm.nii.gz --spacing 1 --fill min
      mipaffine resample ct_mask.nii.gz mask_1mm.nii.gz --like ct_1mm.nii.gz --interp label
      mipaffine resample moving.nii.gz aligned.nii.gz -t 0GenericAffine.mat --like fixed.nii.gz
    """
    from mipaffine.formats.images import head_start

    with nullcontext() if options["memory"] else head_start.on(image):
        from mipaffine.jobs.files.job import prepare

        with progress_bar("step") as progress, printing_notes():
            moved_vois = prepare(image, output, transform, options | {"progress": progress})()
    for path in moved_vois:
        click.echo(path)
