"""`mipaffine voi`."""

from pathlib import Path
from typing import Any, get_args

import click

from mipaffine._support.choices import FillRule, PointSpace
from mipaffine.cli import flags
from mipaffine.cli.sections import WithSections
from mipaffine.jobs.options import GridOptions

to_space = click.option(
    "--to-space", type=flags.one_of(*get_args(PointSpace)), help="The space of a table or a Slicer file written."
)


@click.group(cls=WithSections)
def voi() -> None:
    """Move, fill and trace contours and points.

    The extension gives its format: .xml and .voi (MIPAV), .fcsv and .mrk.json (3D Slicer), .csv, .tsv, and
    .dcm (RTSTRUCT). A name with no extension is a folder of MIPAV XML.

    \b
    Example:
      mipaffine voi mask tumour.xml tumour.nii.gz --image head.nii.gz
    """


@voi.command(short_help="Move VOIs as resample moves their image.")
@click.argument("path", metavar="IN", type=flags.FILE)
@click.argument("output", metavar="OUT", type=flags.FILE)
@click.option("--image", type=flags.FILE, metavar="IMG", help="The image that the VOIs were drawn on.")
@flags.transform(with_vois=True)
@flags.options(GridOptions.flags())
@flags.named("series", "reslice", "points_space")
@to_space
@flags.named("force")
def transform(path: Path, output: Path, transform: tuple[str, ...], **options: Any) -> None:
    """Move the VOIs of IN to where `resample` puts their image, given the same flags. With no transform, convert.

    \b
    Example:
      mipaffine voi transform tumour.xml rotated.xml --image head.nii.gz --rotate 0,0,15
    """
    from mipaffine.jobs.vois.move import transform_voi_file

    transform_voi_file(path, output, transform, **options)


@voi.command(short_help="Fill VOIs into a label image.")
@click.argument("paths", metavar="IN...", type=flags.FILE, nargs=-1, required=True)
@click.argument("output", metavar="OUT", type=flags.FILE)
@click.option("--image", type=flags.FILE, metavar="IMG", required=True, help="The image that the VOIs lie on.")
@click.option("--roi", multiple=True, metavar="NAME", help="Only this VOI, or those like 'PTV*'. It can be repeated.")
@click.option("--split", is_flag=True, help="OUT is a folder that gets NAME.nii.gz for each VOI; overlaps are kept.")
@click.option("--fill-gaps", is_flag=True, help="Interpolate shapes between the slices that were drawn.")
@click.option("--fractions", is_flag=True, help="Write the fraction of each voxel inside; a volume for each VOI.")
@flags.word("--fill-rule", FillRule, "mipav fills holes, and tests 0.49 voxels off each centre, as MIPAV does.")
@flags.named("series", "points_space", "mipav_flip", "force")
def mask(
    paths: tuple[Path, ...],
    output: Path,
    image: Path,
    *,
    fill_gaps: bool,
    fractions: bool,
    fill_rule: FillRule | None,
    mipav_flip: bool,
    **options: Any,
) -> None:
    """Fill VOIs at voxel centres, by the even-odd rule, and print each one's label, volume or file.

    \b
    Example:
      mipaffine voi mask structures.dcm labels.nii.gz --image ct_folder
    """
    from mipaffine.cli.printing import printable
    from mipaffine.jobs.vois.filling import Filling
    from mipaffine.jobs.vois.mask_files import fill_files

    filling = Filling(fill_gaps=fill_gaps, fill_rule=fill_rule, fractions=fractions, mipav_flip=mipav_flip)
    for place, name in fill_files(paths, output, image, filling, **options):
        click.echo(f"{printable(place)}\t{printable(name)}")


@voi.command(short_help="Outline a mask's labels.")
@click.argument("mask", type=flags.FILE)
@click.argument("output", metavar="OUT", type=flags.FILE)
@click.option("--image", type=flags.FILE, metavar="IMG", help="The DICOM series for an RTSTRUCT.  [default: MASK]")
@to_space
@flags.named("series", "mipav_flip", "force")
def trace(mask: Path, output: Path, image: Path | None, **options: Any) -> None:
    """Outline each label of MASK along its voxels' edges, so that `voi mask` gives the same voxels back.

    \b
    Example:
      mipaffine voi trace labels.nii.gz labels.mrk.json
    """
    from mipaffine.errors import warn
    from mipaffine.jobs.vois.io import save_voi
    from mipaffine.jobs.vois.masks import trace_mask
    from mipaffine.voi.model import Voi

    vois = trace_mask(mask)
    if not vois:
        warn(f"{mask}: the mask is empty, so there are no contours.")
    save_voi(vois or Voi([]), output, image or mask, **options)
