"""Move a surface or a file of tracts."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from mipaffine._support.choices import ParameterSpace
from mipaffine._support.keywords import suggesting
from mipaffine._support.types import GridLike, PathLike
from mipaffine.errors import OptionError, warn
from mipaffine.formats.atomic import atomic_output, check_writable
from mipaffine.formats.images.registry import ImageLike
from mipaffine.formats.surfaces.registry import read_surface, write_surface
from mipaffine.formats.tracts import Batch, Tracts, read_tracts, tracts_writer
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.grid import Grid
from mipaffine.jobs.options import TransformOptions
from mipaffine.jobs.transforms.building import Cargo, build_chain, chain_ends
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.jobs.transforms.reading import TransformLike


@overload  # type: ignore[misc]  # see `suggesting`
def transform_surface_file(
    path: PathLike,
    output: PathLike,
    transform: "TransformLike" = None,
    *,
    image: "ImageLike | None" = None,
    like: "ImageLike | GridLike | None" = None,
    between: "tuple[ImageLike, ImageLike] | None" = None,
    translate: "ArrayLike | None" = None,
    rotate: "ArrayLike | None" = None,
    skew: "ArrayLike | None" = None,
    zoom: "ArrayLike | None" = None,
    center: "Literal['image', 'origin'] | ArrayLike | None" = "image",
    space: ParameterSpace | None = "world",
    proj: str | None = None,
    mipav_flip: bool | None = True,
    force: bool = False,
) -> None: ...
@suggesting
def transform_surface_file(
    path: PathLike,
    output: PathLike,
    transform: "TransformLike" = None,
    *,
    image: "ImageLike | None" = None,
    like: "ImageLike | GridLike | None" = None,
    force: bool = False,
    **keywords: Any,
) -> None:
    """Move a surface to where `resample` puts its image. A mirror reverses the triangles.

    Parameters
    ----------
    path : path
        A GIFTI or FreeSurfer surface.
    output : path
        It is GIFTI if it ends in .gii or .gii.gz, and FreeSurfer's otherwise.
    transform : TransMatrix, Warp, str or list, optional
        As in `resample`.
    image, like : path, nibabel image or SimpleITK image, optional
        The moving and the reference image, for transforms that depend on them.
    force : bool
        Replace an existing output.

    Other Parameters
    ----------------
    between, translate, rotate, skew, zoom, center, space, proj, mipav_flip
        A further transform, as in `resample`.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> ma.transform_surface_file("lh.white.gii", "lh.aligned.gii", "0GenericAffine.mat")
    """
    options = TransformOptions.from_keywords(keywords)
    check_writable(Path(output), force=force)
    images = chain_ends(image, like, options.mipav_flip)
    surface = read_surface(Path(path), images.moving.grid if images.moving else None)
    chain = _chain_for_points(transform, images, options, surface.grid)
    (push,) = chain.nearest_matrices
    points = chain.all_pushed(surface.points, str(path))
    triangles = surface.triangles[:, ::-1] if push.det() < 0 else surface.triangles
    write_surface(replace(surface, points=points, triangles=triangles, push=push), Path(output), force=force)


@overload  # type: ignore[misc]  # see `suggesting`
def transform_tracts_file(
    path: PathLike,
    output: PathLike,
    transform: "TransformLike" = None,
    *,
    image: "ImageLike | None" = None,
    like: "ImageLike | GridLike | None" = None,
    between: "tuple[ImageLike, ImageLike] | None" = None,
    translate: "ArrayLike | None" = None,
    rotate: "ArrayLike | None" = None,
    skew: "ArrayLike | None" = None,
    zoom: "ArrayLike | None" = None,
    center: "Literal['image', 'origin'] | ArrayLike | None" = "image",
    space: ParameterSpace | None = "world",
    proj: str | None = None,
    mipav_flip: bool | None = True,
    force: bool = False,
) -> None: ...
@suggesting
def transform_tracts_file(
    path: PathLike,
    output: PathLike,
    transform: "TransformLike" = None,
    *,
    image: "ImageLike | None" = None,
    like: "ImageLike | GridLike | None" = None,
    force: bool = False,
    **keywords: Any,
) -> None:
    """Move streamlines to where `resample` puts their image, in constant memory.

    Parameters
    ----------
    path, output : path
        Each is a .tck or a .trk. A .trk keeps its scalars, its properties and its grid.
    transform : TransMatrix, Warp, str or list, optional
        As in `resample`.
    image, like : path, nibabel image or SimpleITK image, optional
        The moving and the reference image, for transforms that depend on them. A .trk takes the grid of `like`.
    force : bool
        Replace an existing output.

    Other Parameters
    ----------------
    between, translate, rotate, skew, zoom, center, space, proj, mipav_flip
        A further transform, as in `resample`.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> ma.transform_tracts_file("tracks.tck", "aligned.trk", "0GenericAffine.mat", like="fixed.nii.gz")
    """
    options = TransformOptions.from_keywords(keywords)
    writer = tracts_writer(Path(output))
    images = chain_ends(image, like, options.mipav_flip)
    start = images.moving.grid if images.moving else None
    tracts = read_tracts(Path(path), start)
    chain = _chain_for_points(transform, images, options, tracts.grid)
    batches = partial(_warped if chain.has_warp else _moved, tracts, chain)
    grid = images.reference.grid if images.reference else tracts.grid or start
    with atomic_output(Path(output), force=force) as staged, staged.open("wb") as file:
        writer.write(replace(tracts, batches=batches, grid=grid), file, Path(output))


def _chain_for_points(
    transform: TransformLike, images: ImagePair, options: TransformOptions, recorded_grid: Grid | None
) -> Chain:
    chain = build_chain(transform, images, options, Cargo(recorded_grid=recorded_grid))
    chain.require_one("points move")
    chain.require_inverse()
    return chain


def _moved(tracts: Tracts, chain: Chain) -> Iterator[Batch]:
    for batch in tracts.batches():
        with np.errstate(invalid="ignore"):
            points = chain.pushed(batch.points)
        yield batch._replace(points=points)


def _warped(tracts: Tracts, chain: Chain) -> Iterator[Batch]:
    """Without the streamlines that lose a point, since joining its neighbours would invent a path."""
    lost_points = points = lost_lines = lines = 0
    for batch in tracts.batches():
        moved = chain.pushed(batch.points)
        is_lost = np.isnan(moved[:, 0])
        owners = np.repeat(np.arange(len(batch.lengths)), batch.lengths)
        kept = np.bincount(owners[is_lost], minlength=len(batch.lengths)) == 0
        lost_points += int(is_lost.sum())
        points += len(moved)
        lost_lines += int((~kept).sum())
        lines += len(kept)
        if kept.any():
            yield Batch(
                moved[kept[owners]],
                batch.lengths[kept],
                None if batch.scalars is None else batch.scalars[kept[owners]],
                None if batch.properties is None else batch.properties[kept],
            )
    if lost_lines:
        loss = f"{tracts.name}: {chain.loss(lost_points, points)}"
        if lost_lines == lines:
            raise OptionError(f"{loss}, and no streamline is intact. Check the direction (inv:).")
        warn(f"{loss}. {lost_lines:,} of {lines:,} streamlines are left out, so a file of weights no longer fits.")
