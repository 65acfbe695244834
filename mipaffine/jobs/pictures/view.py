"""Pictures of images, VOIs and head motion, as Matplotlib figures."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from numpy.typing import ArrayLike

from mipaffine._support.argument_kinds import is_listing
from mipaffine._support.choices import PointSpace
from mipaffine._support.extras import import_extra
from mipaffine._support.keywords import suggesting
from mipaffine._support.types import PathLike
from mipaffine.errors import ArgumentError, FormatError, OptionError, warn
from mipaffine.formats.atomic import atomic_output, check_writable
from mipaffine.formats.images.arrays import Tensor, as_array, as_image, is_array
from mipaffine.formats.images.header_fields import VoxelKind
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.registry import ImageLike, open_image
from mipaffine.geometry.motion import Motion
from mipaffine.jobs.pictures import Overlay
from mipaffine.jobs.vois.io import as_list, load_vois
from mipaffine.voi.model import Voi

if TYPE_CHECKING:
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure


_ENDINGS = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


# 0.2 showed the default "edges", which is still that of every image whose file does not call for another way.
@overload  # type: ignore[misc]  # see `suggesting`
def view(
    image: ImageLike | Tensor | Sequence[ImageLike | Tensor],
    *,
    over: ImageLike | Tensor | None = None,
    overlay: Overlay | None = "edges",
    window: ArrayLike | None = None,
    cmap: str | Colormap | None = None,
    voi: Voi | PathLike | Sequence[Voi | PathLike] = (),
    at: ArrayLike | None = None,
    titles: Sequence[str] | None = None,
    points_space: PointSpace | None = None,
    mipav_flip: bool = True,
    series: int | str | None = None,
) -> Figure: ...
@suggesting
def view(
    image: ImageLike | Tensor | Sequence[ImageLike | Tensor],
    *,
    over: ImageLike | Tensor | None = None,
    overlay: Overlay | None = "auto",
    window: ArrayLike | None = None,
    cmap: str | Colormap | None = None,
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
    image : path, nibabel image, SimpleITK image, array or a list of them
        Each gets a row, at its true aspect. A series shows its first volume. An array has voxels of 1 mm from the
        origin, as in `resample`: its first axis runs to the right, and in 2D its second runs up.
    over : path, nibabel image, SimpleITK image or array, optional
        A reference, over which a further row lays the image.
    overlay : {"auto", "edges", "checkerboard", "wash", "labels"}
        How the image is drawn. Left out, or "auto", it goes by what the file says that it holds: anatomy is grey, with
        its edges over the reference; a dose, PET or statistical map is a colour wash; an atlas has its labels' colours.
    window : (float, float), optional
        The image's values at the two ends of the colour map. A wash is transparent below the first. For a signed map,
        two positive values are magnitudes, so that (3, 8) shows both tails.
    cmap : str or matplotlib.colors.Colormap, optional
        The image's colour map. With `over`, it makes "auto" a wash.
    voi : Voi, path or a sequence of them
        What to outline.
    at : sequence of float, optional
        Where the views cross, in world RAS mm. By default at the first VOI, or else at a wash's peak, amid the
        labels, or at the image's centre.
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
    >>> ma.view("ct/dose.dcm", over="ct", window=(20, 60)).savefig("dose.png")
    """
    import_extra("matplotlib", "plot")
    from mipaffine.jobs.pictures.figures import draw_rows
    from mipaffine.jobs.pictures.rows import rows_for
    from mipaffine.jobs.pictures.style import Style

    style = Style.checked(overlay, window, cmap)
    listed = image if isinstance(image, Sequence) and not isinstance(image, str) else [image]
    images = [_opened(each, series) for each in listed]
    if not images or len(titles or images) != len(images):
        raise OptionError("give at least one image, and one title for each.")
    vois: list[Voi] = []
    for item in _listed(voi):
        if isinstance(item, str | os.PathLike):
            vois += load_vois(item, images[0], points_space=points_space, mipav_flip=mipav_flip)
        else:
            vois += as_list(item)
    reference = None if over is None else _opened(over)
    if reference:
        for given, opened in zip(listed, images, strict=True):
            if is_array(given) != is_array(over):
                _report_bare_array(reference if is_array(given) else opened)
    names = titles or [Path(each.name).name for each in images]
    rows = [row for pair in zip(images, names, strict=True) for row in rows_for(*pair, vois, reference, at, style)]
    return draw_rows(rows, style.overlay)


def _listed(voi: Any) -> list[Any]:
    if voi is None:
        return []
    return list(voi) if is_listing(voi) else [voi]


def _opened(source: ImageLike | Tensor, series: int | str | None = None) -> Image:
    image = open_image(as_image(source), series=None if is_array(source) else series)
    is_mask = is_array(source) and as_array(source).dtype == bool
    return replace(image, kind=VoxelKind.LABELS) if is_mask else image


def _report_bare_array(beside: Image) -> None:
    if not beside.grid.affine.is_identity():
        warn(
            f"an array has no position, so it is drawn with voxels of 1 mm from the origin, unlike {beside.name}. "
            "Give it its place with nibabel.Nifti1Image(array, affine)."
        )


@suggesting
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
    if not isinstance(motion, Motion):
        raise ArgumentError(f"plot_motion takes the result of motion_parameters; got {motion!r:.60}.")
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
