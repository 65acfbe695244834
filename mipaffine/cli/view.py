"""`mipaffine view`."""

from pathlib import Path
from typing import Any

import click

from mipaffine.cli import flags
from mipaffine.cli.sections import InSections
from mipaffine.jobs.pictures import Overlay


@click.command(cls=InSections)
@click.argument("images", metavar="IMAGE...", type=flags.FILE, nargs=-1, required=True)
@click.option(
    "-o", "--output", type=flags.FILE, metavar="OUT.png", required=True, help="The figure: .png, .jpg, .pdf or .svg."
)
@click.option("--over", type=flags.FILE, metavar="REF", help="Also lay the image over this reference.")
@flags.word(
    "--overlay",
    Overlay,
    "Draw the image's edges on REF, alternate squares of the two, a colour wash, or the colours of labels. "
    "auto goes by what the file says that it holds.",
)
@click.option(
    "--window",
    type=flags.Numbers(2),
    metavar="LOW,HIGH",
    help="The values at the ends of the colour map. A wash is transparent below LOW.",
)
@click.option("--cmap", metavar="NAME", help="One of Matplotlib's colour maps, such as gray, hot or turbo.")
@click.option("--voi", type=flags.FILE, multiple=True, metavar="FILE", help="Outline this file's VOIs.")
@click.option("--at", type=flags.Numbers(3), metavar="X,Y,Z", help="Where the views cross, in world RAS mm.")
@flags.named("series", "points_space", "mipav_flip", "force")
def view(images: tuple[Path, ...], output: Path, force: bool, **options: Any) -> None:
    """Draw three views of each IMAGE at true aspect, with the subject's left on the left.

    A dose, PET or statistical map is a colour wash with a colour bar, and an atlas has its labels' colours. The views
    cross at the first VOI, or else at a wash's peak, amid the labels, or at the image's centre.

    \b
    Example:
      mipaffine view aligned.nii.gz --over t1.nii.gz -o check.png
    """
    from mipaffine.jobs.pictures import view as pictures

    pictures.check_picture(output, force=force)
    pictures.save_picture(pictures.view(images, **options), output, force=force)
