"""What a job's result inherits from the images that it came from."""

from dataclasses import replace
from pathlib import Path

from mipaffine._support.types import DType, Floats
from mipaffine.errors import warn
from mipaffine.formats.images import MIPAV, NIFTI, ImageFormat
from mipaffine.formats.images.header_fields import LengthUnit, Timing, VoxelKind
from mipaffine.formats.images.image import UNSCALED, Image, Scaling, Volumes
from mipaffine.formats.images.nifti.header import NiftiMetadata, with_header
from mipaffine.formats.images.nifti.warp_intents import warp_lost_on
from mipaffine.formats.images.nifti.writer import header_for
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.mipav_frame import MipavReading


def resampled(
    image: Image, reference: Image | None, volumes: Volumes, grid: Grid, dtype: DType, scaling: Scaling, *, blends: bool
) -> Image:
    """On a reference's grid, the new voxels are in its space and its unit."""
    image = _without_stale_intent(image, grid)
    unit = image.unit
    if reference and reference.unit.millimetres != unit.millimetres:
        unit = LengthUnit.MILLIMETER if reference.unit is LengthUnit.UNKNOWN else reference.unit
    return image.with_voxels(
        volumes,
        grid=grid,
        dtype=dtype,
        scaling=scaling,
        unit=unit,
        space=(reference or image).space,
        kind=VoxelKind.VALUES if image.is_labels and blends else image.kind,
        source_metadata=image.source_metadata.resampled(),
    )


def with_moved_header(image: Image, reference: Image | None, volumes: Volumes, grid: Grid) -> Image:
    space = (reference or image).space or image.source_metadata.second_space()
    return _without_stale_intent(image, grid).with_voxels(volumes, grid=grid, space=space)


def _without_stale_intent(image: Image, grid: Grid) -> Image:
    """Some warps are no longer that warp once they are on `grid`."""
    kind = warp_lost_on(image, grid)
    if kind is None:
        return image
    warn(
        f"{image.name}: it holds {kind}, whose numbers depend on the file's own grid, so the result is no longer that "
        f"warp. To put the warp on another grid, use `mipaffine warp convert OUT -t {image.name} --moving IMG "
        "--like REF --to FORMAT`."
    )
    blank = NiftiMetadata.of(image).changed(intent_code=0, intent_name="", intent_p1=0, intent_p2=0, intent_p3=0)
    return replace(image, kind=VoxelKind.VALUES, source_metadata=blank)


def with_acquisition_axes(result: Image, image: Image, reordering: Floats) -> Image:
    """For a `result` that holds `image`'s own voxels. `reordering` takes its indices to theirs."""
    return replace(result, source_metadata=result.source_metadata.reordered(reordering, image.grid.shape))


def mask_on(image: Image, volumes: Volumes, dtype: DType) -> Image:
    """One volume of labels on `image`'s grid, and in its space."""
    return image.with_voxels(
        volumes,
        extra_shape=(),
        dtype=dtype,
        scaling=UNSCALED,
        kind=VoxelKind.LABELS,
        time=Timing(unit=image.time.unit),
        description=b"",
        source_metadata=image.source_metadata.for_a_mask(),
    )


def as_saved(image: Image, path: Path, format: ImageFormat) -> Image:
    """As it will be found in its file, as far as writing a VOI needs it."""
    return _as_read_from(replace(image, name=str(path), path=path), format)


def as_if_saved_on(image: Image, grid: Grid) -> Image:
    """As `as_saved`, after resampling to a file with no name yet. MIPAV's format stays; others become NIfTI."""
    format = MIPAV if image.mipav.opened_as == MIPAV.mipav_opens_as else NIFTI[0]
    return _as_read_from(replace(image, grid=grid, dicom=None, uneven=None), format)


def _as_read_from(image: Image, format: ImageFormat) -> Image:
    image = replace(image, format=format.name)
    if format in NIFTI:
        return with_header(image, header_for(image))
    millimetres = 1.0
    if format is MIPAV:
        from mipaffine.formats.images.mipav.writer import unit_of

        _, millimetres = unit_of(image)
    return replace(image, voxel_size=None, mipav=MipavReading(format.mipav_opens_as, millimetres))
