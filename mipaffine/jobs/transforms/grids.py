"""The output's grid: it is chosen, then reoriented, then cropped, and last brought to its size."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Array, Floats
from mipaffine.errors import OptionError, option, warn
from mipaffine.geometry.coordinate_systems import mipav_anchor, mipav_reverses_y, snapped_axes
from mipaffine.geometry.factors import homogeneous, translation
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.mipav_frame import MipavFrame
from mipaffine.jobs.options import CONFORMED_ORIENTATION, CONFORMED_SIZE, CONFORMED_SPACING, GridOptions
from mipaffine.jobs.options.checks import Numbers
from mipaffine.jobs.transforms.chain import Chain

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image
    from mipaffine.jobs.transforms.cropping import Region

_WHOLE_WITHIN = 1e-3  # of a voxel: float32 headers must not add a row to a margin
_SAME_SPACING = 1e-5  # relative, for the same reason


@record
class OutputGrid:
    grid: Grid
    lattice: Grid
    """The grid that it was reordered and cut from."""
    indexing: Floats
    """From its indices to the lattice's. These whole numbers are kept apart, so that they stay exact."""
    is_whole_lattice: bool = True

    @classmethod
    def reordered(cls, lattice: Grid, orientation: str | None) -> OutputGrid:
        indexing = np.eye(4) if orientation is None else lattice.reordering(orientation)
        is_same = np.array_equal(indexing, np.eye(4))
        return cls(lattice if is_same else lattice.reordered(indexing), lattice, indexing)

    def window(self, first: Array, counts: Array) -> OutputGrid:
        """So many voxels from the index `first` on, inside the grid or not."""
        if not first.any() and np.array_equal(counts, self.grid.shape):
            return self
        shift = translation(first)
        sized = self.grid.resized(self.grid.spacing, counts, anchor=(0, 0, 0))
        grid = replace(sized, affine=self.grid.affine @ TransMatrix(shift))
        return OutputGrid(grid, self.lattice, self.indexing @ shift, is_whole_lattice=False)


def output_grid(
    start: Grid, source: Grid, chain: Chain, options: GridOptions, region: Region | None, *, upright: bool
) -> OutputGrid:
    """`start` is the reference's grid, or else the `source`'s. With `upright`, a fitted grid has the world's axes."""
    if options.conform:
        lattice = _around_result(start, source, chain, replace(options, deoblique=False), upright)
        output, spans = _conformed(lattice, options)
    else:
        lattice = _around_result(_resized(start, chain, options), source, chain, options, upright)
        output = OutputGrid.reordered(lattice, options.orientation)
        spans = _spanned_axes(lattice, output.indexing)
        _report_other_axes(output, options)
        if start == source and not chain.moves and not chain.in_mipav_frame and not options.given("fit", "deoblique"):
            _report_half_voxel(start, lattice, options)

    if region:
        output = output.window(*region.box_on(output.grid, spans))
    if options.margin is not None:
        millimetres = _per_axis("margin", options.margin, spans)
        voxels = np.maximum(np.ceil(millimetres / output.grid.spacing - _WHOLE_WITHIN), 0)
        output = output.window(-voxels, output.grid.shape + 2 * voxels)
    size = options.size or ((CONFORMED_SIZE,) if options.conform else None)
    if size is not None:
        now = np.array(output.grid.shape)
        wanted = _or_else(_per_axis("size", size, spans), now)
        output = output.window(_middle(now) - _middle(wanted), wanted)
    return output


def mipav_corner(image: Image | None, grid: Grid, chain: Chain) -> tuple[float, float, float]:
    """1 for each axis that MIPAV counts from the far end: of `image`, or of a grid that a file records in its place."""
    frame = _mipav_frame(image, grid, chain)
    return frame.anchor if frame else mipav_anchor(mipav_reverses_y(grid, chain.images.mipav_flip))


def _mipav_frame(image: Image | None, grid: Grid, chain: Chain) -> MipavFrame | None:
    """`image`'s, if `grid` has its axes."""
    if image and image.grid.axis_codes == grid.axis_codes:
        return image.mipav_frame(chain.images.mipav_flip)
    return None


def _resized(grid: Grid, chain: Chain, options: GridOptions) -> Grid:
    if options.spacing is None and options.shape is None:
        return grid
    spans = _spanned_axes(grid)
    spacing = shape = None
    if options.spacing is not None:
        spacing = _or_else(_per_axis("spacing", options.spacing, spans), grid.spacing)
    if options.shape is not None:
        shape = _per_axis("shape", options.shape, spans)
        if not spans.all() and len(options.shape) < 3:
            shape[2] = 1
        if not shape.all():
            shape = _or_else(shape, np.array(grid.resized(spacing, None).shape))
    if not chain.in_mipav_frame:
        return grid.resized(spacing, shape)
    return grid.resized(spacing, shape, mipav_corner(chain.images.reference or chain.images.moving, grid, chain))


def _around_result(grid: Grid, source: Grid, chain: Chain, options: GridOptions, upright: bool) -> Grid:
    for name in options.given("fit", "deoblique", "pad"):
        chain.refuse_warp(options.typed(name))
    if options.fit or options.deoblique:
        if upright or options.deoblique:
            grid = _with_world_axes(grid)
        return grid.fitted(map(source.moved, chain.matrices))
    pads = options.pad
    if pads is None:
        settings = chain.linear.settings
        pads = settings is not None and settings.pad and not chain.images.reference
    if not pads:
        return grid
    limits = _input_box(grid, source, chain) if chain.in_mipav_frame else None
    return grid.padded(map(source.moved, chain.nearest_matrices), limits)


def _input_box(grid: Grid, source: Grid, chain: Chain) -> tuple[Floats, Floats]:
    """The unmoved input's lowest and highest index on `grid`, in MIPAV's frame. Its pad counts from these."""
    end = chain.images.reference or chain.images.moving
    reach = (np.array(source.shape) - 1) * _mipav_spacing(chain.images.moving, source, chain)
    reach /= _mipav_spacing(end, grid, chain)
    low = np.where(mipav_corner(end, grid, chain), np.array(grid.shape) - 1 - reach, 0)
    return low, low + reach


def _mipav_spacing(image: Image | None, grid: Grid, chain: Chain) -> Floats:
    frame = _mipav_frame(image, grid, chain)
    return grid.spacing * (frame.spacing / frame.grid.spacing) if frame else grid.spacing


def _conformed(lattice: Grid, options: GridOptions) -> tuple[OutputGrid, Array]:
    """As nibabel's `conform`: the middle voxel stays put. Until it is sized, it holds the same field of view."""
    reordered = OutputGrid.reordered(lattice, options.orientation or CONFORMED_ORIENTATION)
    grid = reordered.grid
    spans = _spanned_axes(lattice, reordered.indexing)
    middle = grid.affine.apply(_middle(np.array(grid.shape)))
    spacing = _or_else(_per_axis("spacing", options.spacing or (CONFORMED_SPACING,), spans), grid.spacing)
    resized = (_with_world_axes(grid) if options.deoblique else grid).resized(spacing, None)
    if options.deoblique:
        resized = resized.fitted([grid])
    axes = np.asarray(resized.affine)[:3, :3]
    affine = TransMatrix(homogeneous(axes, middle - axes @ _middle(np.array(resized.shape))))
    return OutputGrid.reordered(replace(resized, affine=affine), None), spans


def _with_world_axes(grid: Grid) -> Grid:
    return replace(grid, affine=TransMatrix(homogeneous(snapped_axes(grid))))


def _middle(counts: Array) -> Array:
    """The voxel that cropping and padding keep in the middle. With this one, each undoes the other."""
    return np.asarray((counts - 1) // 2)


def _spanned_axes(lattice: Grid, indexing: Floats | None = None) -> Array:
    """All three, or those in a single slice's plane; after `indexing`, if that reorders them."""
    spans = np.array([True, True, lattice.shape[2] > 1])
    return spans if indexing is None else spans[np.abs(indexing[:3, :3]).argmax(axis=0)]


def _per_axis(name: str, numbers: Numbers, spans: Array) -> Floats:
    """One number serves all the axes that the image spans. Across a single slice, it may be left out, and is 0."""
    if len(numbers) == 3:
        return np.array(numbers, np.float64)
    if len(numbers) not in (1, spans.sum()):
        raise OptionError(f"{name} takes {3 if spans.all() else '2 or 3'} numbers for this grid; got {len(numbers)}.")
    result = np.zeros(3)
    result[spans] = numbers
    return result


def _or_else(asked: Floats, kept: Array) -> Floats:
    return np.where(asked > 0, asked, kept)


def _report_other_axes(output: OutputGrid, options: GridOptions) -> None:
    old_axes = np.abs(output.indexing[:3, :3]).argmax(axis=0)
    for name in options.given("spacing", "shape"):
        numbers = np.array(getattr(options, name))
        if len(numbers) == 3 and not np.array_equal(numbers[old_axes], numbers):
            warn(
                f"{option(name)} counts along the axes as they are before {option('orientation')}, so the output has "
                f"{_listed(output.grid.shape)} voxels of {_listed(output.grid.spacing)} mm. To count along the "
                f"output's axes, give {option('conform', True)} with {option('spacing')} and {option('size')}."
            )
            return


def _report_half_voxel(before: Grid, after: Grid, options: GridOptions) -> None:
    if options.spacing is None or options.shape is None:
        return
    keeps_spacing = np.isclose(before.spacing, after.spacing, rtol=_SAME_SPACING, atol=0)
    is_odd = np.subtract(after.shape, before.shape) % 2 == 1
    if (keeps_spacing & is_odd).any():
        warn(
            f"going from {_listed(before.shape)} to {_listed(after.shape)} voxels about the centre puts the grid half "
            f"a voxel off, so values are interpolated. To crop or pad and keep them, give {option('size')} in place of "
            f"{option('shape')}."
        )


def _listed(numbers: Array | tuple[int, ...]) -> str:
    return " x ".join(f"{number:.6g}" for number in numbers)
