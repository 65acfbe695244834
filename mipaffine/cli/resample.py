"""`mipaffine resample`."""

from pathlib import Path
from typing import Any

import click

from mipaffine.cli import flags
from mipaffine.cli.progress import progress_bar
from mipaffine.cli.startup import load_nibabel

_KERNELS = "nearest linear cubic bspline2 bspline3 bspline4 bspline5 lagrange3 lagrange5 lagrange7 sinc label".split()


@click.command(short_help="Move an image and sample it on a grid.")
@click.argument("image", metavar="IN", type=flags.FILE)
@click.argument("output", metavar="OUT", type=flags.FILE)
@flags.transform("voi")
@flags.grid
@click.option("--interp", type=flags.one_of(*_KERNELS), metavar="K", help=f"{', '.join(_KERNELS)}.  [default: linear]")
@click.option("--fill", metavar="V|min|nan", help="The value outside the input.  [default: 0]")
@click.option("--border", type=flags.one_of("voxel", "mipav"), help="What counts as inside.  [default: voxel]")
@click.option("--clip/--no-clip", default=None, help="Limit results to the input's range.  [default: clip]")
@click.option("--antialias", is_flag=True, help="Smooth first where the output is coarser; not for nearest or label.")
@click.option("--dtype", metavar="T", help="The output's type, such as float32.  [default: the input's]")
@click.option("--header-only", is_flag=True, help="Move the affine and leave the voxels.")
@click.option("--tr", type=float, metavar="SECONDS", help="Resample along time onto this step.")
@click.option("--time-interp", type=flags.one_of("nearest", "linear", "cubic"), help="[default: the one most like K]")
@click.option("--engine", type=flags.one_of("auto", "native", "scipy"), help="[default: auto]")
@click.option("--threads", type=click.IntRange(min=1), metavar="N", help="[default: the usable cores]")
@click.option("--voi", type=flags.FILE, multiple=True, metavar="FILE", help="Move this VOI too, to OUT's stem + _FILE.")
@click.option("--preview", type=flags.FILE, metavar="OUT.png", help="Draw before and after, and over --like.")
@click.option("--memory", metavar="LIMIT", help="Such as 2GB. A larger .nii or .zarr goes by blocks.")
@flags.scheduler
@flags.reslice
@flags.points_space
@flags.force
def resample(image: Path, output: Path, transform: tuple[str, ...], **options: Any) -> None:
    """Move the image IN by a chain of transforms and write it to OUT, interpolating once.

    A transform pushes points of IN to their new place, in world RAS millimetres.

    \b
    Examples:
      mipaffine resample head.nii.gz turned.nii.gz --rotate 0,0,15 --interp cubic
      mipaffine resample moving.nii.gz aligned.nii.gz -t moving_To_fixed.mtx --like fixed.nii.gz
    """
    load_nibabel()
    from mipaffine.file_job import resample_file

    with progress_bar("step") as progress:
        moved_vois = resample_file(image, output, transform, progress=progress, **options)
    for path in moved_vois:
        click.echo(path)
