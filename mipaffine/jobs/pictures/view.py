"""Pictures of images, VOIs and head motion, as Matplotlib figures."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from mipaffine._support.choices import Overlay, PointSpace, choice
from mipaffine._support.extras import import_extra
from mipaffine._support.keywords import suggesting
from mipaffine._support.types import PathLike
from mipaffine.errors import FormatError, OptionError
from mipaffine.formats.atomic import atomic_output, check_writable
from mipaffine.formats.images.registry import ImageLike, open_image
from mipaffine.jobs.vois.io import load_vois
from mipaffine.voi.model import Voi

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mipaffine.geometry.motion import Motion

_ENDINGS = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


@suggesting
def view(
    image: ImageLike | Sequence[ImageLike],
    *,
    over: ImageLike | None = None,
    overlay: Overlay | None = "edges",
    voi: Voi | PathLike | Sequence[Voi | PathLike] = (),
    at: ArrayLike | None = None,
    titles: Sequence[str] | None = None,
    points_space: PointSpace | None = None,
    mipav_flip: bool = True,
    series: int | str | None = None,
) -> Figure:
    """Draw sagittal, coronal and axial views, with the subject's left on the left. Needs the extra `plot`.

    Parameters
    ----------
    image : path, nibabel image, SimpleITK image or a list of them
        Each gets a row, at its true aspect. A series shows its first volume.
    over : path, nibabel image or SimpleITK image, optional
        A reference, over which a further row lays the image.
    overlay : {"edges", "checkerboard"}
        How the two are combined.
    voi : Voi, path or a sequence of them
        What to outline.
    at : sequence of float, optional
        Where the views cross, in world RAS mm. By default at the first VOI, or else at the image's centre.
    titles : sequence of str, optional
        One for each image.
    points_space : {"ras", "lps", "voxel"}, optional
        The coordinates of a file of points that declares none.
    mipav_flip : bool
        Set it to False for files from a MIPAV whose preference FlipNIFTIRead is off.
    series : int or str, optional
        The number, UID or description of a series in a DICOM folder.

    Returns
    -------
    matplotlib.figure.Figure
        A notebook shows it, and `savefig` writes it.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> ma.view("moving.nii.gz", over="fixed.nii.gz").savefig("before.png")
    """
    import_extra("matplotlib", "plot")
    from mipaffine.jobs.pictures.figures import draw_rows, rows_for

    listed = image if isinstance(image, Sequence) and not isinstance(image, str) else [image]
    images = [open_image(each, series=series) for each in listed]
    if not images or len(titles or images) != len(images):
        raise OptionError("give at least one image, and one title for each.")
    vois: list[Voi] = []
    for item in [voi] if isinstance(voi, Voi | str | os.PathLike) else voi:
        if isinstance(item, Voi):
            vois.append(item)
        else:
            vois += load_vois(item, images[0], points_space=points_space, mipav_flip=mipav_flip)
    reference = None if over is None else open_image(over)
    style = choice("overlay", overlay, Overlay)
    names = titles or [Path(each.name).name for each in images]
    return draw_rows(
        [row for pair in zip(images, names, strict=True) for row in rows_for(*pair, vois, reference, at)], style
    )


def plot_motion(motion: Motion) -> Figure:
    """Plot a series' translations, rotations and framewise displacement. Needs the extra `plot`.

    Parameters
    ----------
    motion : Motion
        From `motion_parameters`.

    Returns
    -------
    matplotlib.figure.Figure
        A notebook shows it, and `savefig` writes it.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> ma.plot_motion(ma.motion_parameters(ma.load_transforms("hmc_xfm.txt"))).savefig("motion.png")
    """
    import_extra("matplotlib", "plot")
    from mipaffine.jobs.pictures.figures import draw_motion

    return draw_motion(motion)


def check_picture(path: Path, *, force: bool) -> None:
    import_extra("matplotlib", "plot")
    if path.suffix.lower() not in _ENDINGS:
        raise FormatError(f"{path}: the name does not give a picture format. End it in one of: {', '.join(_ENDINGS)}.")
    check_writable(path, force=force)


def save_picture(figure: Figure, path: Path, *, force: bool) -> None:
    with atomic_output(path, force=force) as staged:
        figure.savefig(staged)
