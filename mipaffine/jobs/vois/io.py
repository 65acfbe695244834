"""Load and save VOI files."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from mipaffine._support.choices import PointSpace, choice
from mipaffine._support.keywords import suggesting
from mipaffine._support.types import Floats, PathLike
from mipaffine.errors import ArgumentError, FormatError, OptionError, warn
from mipaffine.formats.images.arrays import Tensor, as_image
from mipaffine.formats.images.registry import ImageLike, is_folder, open_image
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.vois.registry import prepare_vois, read_vois, series_named_by
from mipaffine.formats.vois.rendering import joined
from mipaffine.formats.vois.slabs import on_its_series
from mipaffine.formats.vois.voi_file import VoiFile
from mipaffine.voi.model import Voi, series_drawn_on

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image


@suggesting
def load_vois(
    path: PathLike,
    image: ImageLike | None = None,
    *,
    points_space: PointSpace | None = None,
    mipav_flip: bool = True,
    series: int | str | None = None,
) -> list[Voi]:
    """Read every VOI (volume of interest) of a file.

    Parameters
    ----------
    path : path
        A DICOM RTSTRUCT, Slicer's .mrk.json or .fcsv, a .csv or .tsv of points, or MIPAV's .xml, .voi or folder.
    image : path, nibabel image or SimpleITK image, optional
        The image that they were drawn on. MIPAV's formats and voxel indices need it.
    points_space : {"ras", "lps", "voxel"}, optional
        The coordinates of a file of points that declares none.
    mipav_flip : bool
        Set it to False for files from a MIPAV whose preference FlipNIFTIRead is off.
    series : int or str, optional
        The number, UID or description of a series in a DICOM folder. By default, the one that an RTSTRUCT names.

    Returns
    -------
    list of Voi
        In world RAS mm.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> [voi.name for voi in ma.load_vois("ct/rs.dcm", "ct")]
    ['PTV', 'Brainstem']
    """
    space = checked_space(points_space)
    return read_vois(voi_file_at(path, drawn_image(image, series, [path]), space, mipav_flip))


@suggesting
def load_voi(
    path: PathLike,
    image: ImageLike | None = None,
    *,
    points_space: PointSpace | None = None,
    mipav_flip: bool = True,
    series: int | str | None = None,
) -> Voi:
    """Read a file that holds one VOI (volume of interest): a structure's contours, or a set of points.

    Parameters
    ----------
    path : path
        As in `load_vois`.
    image : path, nibabel image or SimpleITK image, optional
        The image that it was drawn on. MIPAV's formats and voxel indices need it.
    points_space : {"ras", "lps", "voxel"}, optional
        The coordinates of a file of points that declares none.
    mipav_flip : bool
        Set it to False for files from a MIPAV whose preference FlipNIFTIRead is off.
    series : int or str, optional
        The number, UID or description of a series in a DICOM folder. By default, the one that an RTSTRUCT names.

    Returns
    -------
    Voi
        In world RAS mm.

    Examples
    --------
    In the `examples` folder:

    >>> import numpy as np
    >>> import mipaffine as ma
    >>> np.asarray(ma.load_voi("moving.fcsv").curves[0]).shape
    (6, 3)
    """
    vois = load_vois(path, image, points_space=points_space, mipav_flip=mipav_flip, series=series)
    if len(vois) != 1:
        raise FormatError(f"{path}: this file holds {len(vois)} VOIs. Read it with load_vois.")
    return vois[0]


@suggesting
def save_voi(
    voi: Voi | Iterable[Voi],
    path: PathLike,
    image: ImageLike | None = None,
    *,
    to_space: PointSpace | None = None,
    mipav_flip: bool = True,
    force: bool = False,
    series: int | str | None = None,
) -> None:
    """Write one VOI or several.

    Parameters
    ----------
    voi : Voi or iterable of Voi
        What to write.
    path : path
        Its extension gives the format, as in `load_vois`. A name with none makes a folder of MIPAV XML.
    image : path, nibabel image or SimpleITK image, optional
        The image that they lie on now. MIPAV's formats need it, and an RTSTRUCT needs it to be a DICOM folder.
    to_space : {"ras", "lps", "voxel"}, optional
        The coordinates to write in a table or a Slicer file.
    mipav_flip : bool
        Set it to False for files from a MIPAV whose preference FlipNIFTIRead is off.
    force : bool
        Replace an existing output.
    series : int or str, optional
        The number, UID or description of a series in a DICOM folder.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> ma.save_voi(ma.load_vois("ct/rs.dcm", "ct"), "structures.mrk.json")
    """
    vois = as_list(voi)
    space = checked_space(to_space)
    file = voi_file_at(path, drawn_image(image, series, vois), space, mipav_flip)
    write = prepare_vois(vois, file, force=force)
    if write:
        write()


def load_landmarks(
    paths: tuple[Path, Path], images: ImagePair, points_space: PointSpace | None
) -> tuple[Floats, Floats]:
    """The moving and the reference file's vertices; only x and y if both images are 2D."""
    sides = images.moving, images.reference
    (moving, first), (reference, second) = (
        joined(load_vois(path, image, points_space=points_space, mipav_flip=images.mipav_flip))
        for path, image in zip(paths, sides, strict=True)
    )
    if len(moving) != len(reference):
        raise OptionError(
            f"{paths[0]} has {len(moving)} points and {paths[1]} has {len(reference)}. Give them in pairs."
        )
    moving_labels = first.get("label", [])
    reference_labels = second.get("label", [])
    if moving_labels != reference_labels and sorted(moving_labels) == sorted(reference_labels):
        warn(f"{paths[0]} and {paths[1]} list the same labels in another order, but points are paired by order.")
    are_axial_pictures = all(image and image.grid.ndim == 2 and image.grid.axis_codes[2] in "SI" for image in sides)
    ndim = 2 if are_axial_pictures else 3
    return moving[:, :ndim], reference[:, :ndim]


def as_list(voi: Voi | Iterable[Voi]) -> list[Voi]:
    vois = list(voi) if isinstance(voi, Iterable) else [voi]
    if not all(isinstance(item, Voi) for item in vois):
        raise ArgumentError(f"expected a Voi or a list of them; got {voi!r:.60}. Read files with load_vois.")
    return vois


def checked_space(space: str | None) -> PointSpace | None:
    return choice("space of points", space, PointSpace) if space else None


def image_under(vois: Iterable[Voi | PathLike], image: ImageLike | Tensor, series: int | str | None) -> "Image":
    """The header of the image that VOIs or their files lie on. In a DICOM folder, a structure set finds its series."""
    image = as_image(image)
    named: list[str] = []
    if is_folder(image):
        for each in vois:
            named += series_drawn_on(each) if isinstance(each, Voi) else series_named_by(Path(each))
    return open_image(image, header_only=True, series=series, preferred=named)


def drawn_image(image: ImageLike | None, series: int | str | None, vois: Iterable[Voi | PathLike]) -> "Image | None":
    """As `image_under`, where the image is optional."""
    return None if image is None else image_under(vois, image, series)


def placed_on(voi: Voi, image: "Image") -> Voi:
    """With the image's slice thickness, if it is the series that the VOI was drawn on."""
    return on_its_series(voi, image.dicom, image.grid, image.levels) if image.dicom else voi


def voi_file_at(path: PathLike, image: "Image | None", space: PointSpace | None, mipav_flip: bool) -> VoiFile:
    return VoiFile(Path(path), image, space, mipav_flip)
