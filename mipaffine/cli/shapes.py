"""`mipaffine surface` and `mipaffine tracts`."""

from pathlib import Path
from typing import Any

import click

from mipaffine.cli import flags
from mipaffine.cli.sections import WithSections

moving = flags.stacked(
    click.argument("path", metavar="IN", type=flags.FILE),
    click.argument("output", metavar="OUT", type=flags.FILE),
    flags.transform(),
    click.option("--image", "--moving", type=flags.FILE, metavar="IMG", help="The image that IN belongs to."),
    click.option(
        "--like", "--reference", type=flags.FILE, metavar="REF", help="The image that the transform leads to."
    ),
    flags.named("force"),
)


@click.group(cls=WithSections)
def surface() -> None:
    """Move GIFTI and FreeSurfer surfaces.

    \b
    Example:
      mipaffine surface transform lh.white lh.white.moved -t 0GenericAffine.mat
    """


@surface.command("transform", short_help="Move a surface as resample moves its image.")
@moving
def transform_surface(path: Path, output: Path, transform: tuple[str, ...], **options: Any) -> None:
    """Move a surface to where `resample` puts its image.

    OUT is GIFTI if it ends in .gii or .gii.gz, and FreeSurfer's otherwise.

    \b
    Example:
      mipaffine surface transform pial.surf.gii moved.surf.gii -t fsl:flirt.mat --image t1.nii.gz --like mni.nii.gz
    """
    from mipaffine.jobs.shapes import transform_surface_file

    transform_surface_file(path, output, transform, **options)


@click.group(cls=WithSections)
def tracts() -> None:
    """Move .tck and .trk streamlines.

    \b
    Example:
      mipaffine tracts transform tracks.tck moved.tck -t 0GenericAffine.mat
    """


@tracts.command("transform", short_help="Move streamlines as resample moves their image.")
@moving
def transform_tracts(path: Path, output: Path, transform: tuple[str, ...], **options: Any) -> None:
    """Move streamlines to where `resample` puts their image. A .trk keeps its grid, or takes that of --like.

    \b
    Example:
      mipaffine tracts transform tracks.trk moved.trk -t dwi_to_t1.lta --like t1.nii.gz
    """
    from mipaffine.jobs.shapes import transform_tracts_file

    transform_tracts_file(path, output, transform, **options)
