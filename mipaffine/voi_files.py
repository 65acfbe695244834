"""Load, save and move VOI files."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from mipaffine._types import Floats, PathLike
from mipaffine.chain import Chain, TransformLike
from mipaffine.errors import FormatError, MissingImageError, OptionError, warn
from mipaffine.formats.images import ImageLike, open_header, open_image
from mipaffine.formats.transforms.common import Images
from mipaffine.formats.vois import prepare_vois, read_vois
from mipaffine.formats.vois.common import POINT_SPACES, Context, joined
from mipaffine.geometry.spacetime import with_time
from mipaffine.options import PlacementOptions, WorldPoint, check_keywords, choice, given
from mipaffine.placement import chain_for, place
from mipaffine.voi.model import Voi
from mipaffine.voi.slices import report_outside

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image


def load_vois(
    path: PathLike, image: ImageLike | None = None, *, points_space: str | None = None, mipav_flip: bool = True
) -> list[Voi]:
    """Every VOI of a file, or of a folder of MIPAV's, in world RAS mm.

    MIPAV's formats and voxel indices need the `image` that they were drawn on. `points_space` ("ras", "lps"
    or "voxel") serves a file of points that declares none.
    """
    return read_vois(context_for(path, image, points_space, mipav_flip))


def load_voi(
    path: PathLike, image: ImageLike | None = None, *, points_space: str | None = None, mipav_flip: bool = True
) -> Voi:
    """As `load_vois`, for a file that holds one."""
    vois = load_vois(path, image, points_space=points_space, mipav_flip=mipav_flip)
    if len(vois) != 1:
        raise FormatError(f"{path}: this file holds {len(vois)} VOIs. Read it with load_vois.")
    return vois[0]


def save_voi(
    voi: Voi | Iterable[Voi],
    path: PathLike,
    image: ImageLike | None = None,
    *,
    to_space: str | None = None,
    mipav_flip: bool = True,
    force: bool = False,
) -> None:
    """Write one VOI or several, in the format of `path`'s ending; a name with none makes a folder of MIPAV XML.

    `image` is the one that they lie on now; RTSTRUCT needs it to be a DICOM folder. `to_space` chooses
    the space of Slicer's files and of tables.
    """
    prepare_vois(as_list(voi), context_for(path, image, to_space, mipav_flip), force=force)()


def transform_voi_file(
    path: PathLike,
    output: PathLike,
    transform: TransformLike = None,
    *,
    image: ImageLike | None = None,
    reslice: bool = False,
    points_space: str | None = None,
    to_space: str | None = None,
    force: bool = False,
    **options: Unpack[PlacementOptions],
) -> None:
    """Move a file's VOIs to where `resample` puts `image`, given the same transform and keywords.

    `center` may also be "voi": each VOI's own centroid.
    """
    check_keywords(options, PlacementOptions, "transform_voi_file")
    source, flip = open_header(image), given(options.get("mipav_flip"), True)
    vois = load_vois(path, source, points_space=points_space, mipav_flip=flip)
    options["like"] = open_header(options.get("like"))
    moved, targets = [], []
    for group in [[voi] for voi in vois] if turns_about_voi(options) and vois else [vois]:
        chain, target = _destination(source, transform, options | {"center": center_for(options, group)})
        moved += move(group, chain)
        targets.append(target)
    if target and any(other and other.grid != target.grid for other in targets):
        raise OptionError(
            f"{path}: with --center voi, each VOI would get a grid of its own. Leave out --fit and --pad."
        )
    writer_for(moved, context_for(output, target, to_space, flip), reslice=reslice, force=force)()


def reslice_voi(voi: Voi, image: ImageLike) -> Voi:
    """The VOI with new contours in `image`'s slices, traced around the voxels that it fills there."""
    from mipaffine.voi.trace import resliced

    grid = open_image(image, header_only=True).grid
    if not voi.contours():
        return voi
    report_outside([voi], grid, "reslicing keeps only what is inside")
    return resliced(voi, grid)


def load_landmarks(paths: tuple[Path, Path], images: Images, points_space: str | None) -> tuple[Floats, Floats]:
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
    labels = first.get("label", []), second.get("label", [])
    if labels[0] != labels[1] and sorted(labels[0]) == sorted(labels[1]):
        warn(f"{paths[0]} and {paths[1]} list the same labels in another order, but points are paired by order.")
    ndim = 2 if all(image and image.grid.ndim == 2 and image.grid.axis_codes[2] in "SI" for image in sides) else 3
    return moving[:, :ndim], reference[:, :ndim]


def as_list(voi: Voi | Iterable[Voi]) -> list[Voi]:
    vois = list(voi) if isinstance(voi, Iterable) else [voi]
    if not all(isinstance(item, Voi) for item in vois):
        raise OptionError(f"expected a Voi or a list of them; got {voi!r:.60}. Read files with load_vois.")
    return vois


def context_for(path: PathLike, image: ImageLike | None, space: str | None, mipav_flip: bool) -> Context:
    return Context(Path(path), open_header(image), space and choice("space of points", space, POINT_SPACES), mipav_flip)


def turns_about_voi(options: PlacementOptions) -> bool:
    center = options.get("center")
    return isinstance(center, str) and center.lower() == "voi"


def center_for(options: PlacementOptions, vois: Sequence[Voi]) -> Any:
    """The `center` option, with "voi" settled."""
    if not turns_about_voi(options):
        return options.get("center")
    if len(vois) != 1:
        raise OptionError(f"--center voi needs one VOI to turn about, but there are {len(vois)}. Give a point instead.")
    return WorldPoint(vois[0].centroid) if vois[0].curves else "origin"


def move(vois: Sequence[Voi], chain: Chain) -> list[Voi]:
    matrices = chain.matrices
    if len(matrices) > 1:
        raise OptionError(f"a VOI moves by one matrix, not by a series of {len(matrices)}. Give a single transform.")
    return [voi.transform(with_time(matrices[0], chain.stored.time)) for voi in vois]


def writer_for(vois: Sequence[Voi], context: Context, *, reslice: bool, force: bool) -> Callable[[], None]:
    if reslice:
        image = context.require_image("reslicing draws contours in an image's slices")
        vois = [reslice_voi(voi, image) for voi in vois]
    return prepare_vois(vois, context, force=force)


def _destination(
    image: Image | None, transform: TransformLike, options: PlacementOptions
) -> tuple[Chain, Image | None]:
    """The push, and the image as far as writing a VOI needs it: its name, its format and its new grid."""
    if image is None:
        if (
            any(options.get(name) is not None for name in ("spacing", "shape"))
            or options.get("fit")
            or options.get("pad")
        ):
            raise MissingImageError("a new grid starts from the VOI's image. Give it with --image.")
        return chain_for(None, transform, options)
    placement = place(image, transform, options)
    target = placement.reference or image
    if target.grid != placement.target:
        target = replace(target, grid=placement.target, format="NIfTI-1")
    return placement.chain, target
