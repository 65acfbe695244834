"""Pictures of images, VOIs and head motion, as Matplotlib figures."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from mipaffine._support.choices import Overlay, PointSpace, choice
from mipaffine._support.extras import import_extra
from mipaffine._support.types import PathLike
from mipaffine.errors import FormatError, OptionError
from mipaffine.formats.atomic import atomic_output, check_writable
from mipaffine.formats.images.files import ImageLike, open_image
from mipaffine.jobs.vois.files import load_vois
from mipaffine.voi.model import Voi

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mipaffine.geometry.motion import Motion

_ENDINGS = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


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
    """Sagittal, coronal and axial views at true aspect, with the subject's left on the left. Needs the extra `plot`.

    Each image of a list gets a row, with one of `titles`; a series shows its first volume. With `over`, another
    row lays it over that reference, as `overlay` "edges" or "checkerboard". `voi` is outlined. The views cross at
    `at`, in world RAS mm; by default at the first VOI, or else at the image's centre. `series` picks one in
    a DICOM folder.
    """
    import_extra("matplotlib", "plot")
    from mipaffine.jobs.pictures.figures import draw_rows
    from mipaffine.jobs.pictures.sections import rows_for

    images = [open_image(each, series=series) for each in (image if isinstance(image, list | tuple) else [image])]
    if not images or len(titles or images) != len(images):
        raise OptionError("give at least one image, and one title for each.")
    vois: list[Voi] = []
    for item in [voi] if isinstance(voi, Voi | str | os.PathLike) else voi:
        vois += (
            [item]
            if isinstance(item, Voi)
            else load_vois(item, images[0], points_space=points_space, mipav_flip=mipav_flip)
        )
    reference, style = None if over is None else open_image(over), choice("overlay", overlay, Overlay)
    names = titles or [Path(each.name).name for each in images]
    return draw_rows(
        [row for pair in zip(images, names, strict=True) for row in rows_for(*pair, vois, reference, at)], style
    )


def plot_motion(motion: Motion) -> Figure:
    """Translations, rotations and framewise displacement from `motion_parameters`. Needs the extra `plot`."""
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
