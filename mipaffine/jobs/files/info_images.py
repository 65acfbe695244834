"""What `mipaffine info` says of an image."""

from typing import Any

from mipaffine.errors import option
from mipaffine.formats.gradients import nrrd_keys
from mipaffine.formats.gradients.table import tables_beside
from mipaffine.formats.images.components import declared_components, declared_kind
from mipaffine.formats.images.image import Image
from mipaffine.formats.warps.registry import stated_format
from mipaffine.jobs.files.info_directions import shells_of
from mipaffine.jobs.files.info_matrices import rows_of
from mipaffine.jobs.resampling.output_type import value_ranges


def describe_image(image: Image) -> dict[str, Any]:
    """Reads every voxel, so a damaged file is reported."""
    grid = image.grid
    ranges = value_ranges(image)
    facts = {
        "format": image.format,
        "shape": list(image.shape),
        "dtype": "".join(image.dtype.names or image.dtype.name),
        "scaling": list(image.scaling),
        "range": [min(least for least, _ in ranges), max(most for _, most in ranges)],
        "spacing_mm": grid.spacing[: grid.ndim].tolist(),
        "orientation": grid.axis_codes,
        "oblique_degrees": grid.obliquity,
        "center_ras_mm": grid.center.tolist(),
        "affine_ras_mm": rows_of(grid.affine),
    }
    if image.extra_shape and image.time.is_time:
        facts["tr_seconds"] = image.time.step
    facts |= image.source_metadata.facts()
    if image.description:
        facts["description"] = image.description.decode(errors="replace")
    if package := stated_format(image):
        facts["as_a_warp"] = package
    return facts | _describe_directions(image)


def _describe_directions(image: Image) -> dict[str, Any]:
    if kind := declared_kind(image):
        frame = "its own" if declared_components(image) else f"not stated: give {option('convention')}"
        return {"data": kind, "frame": frame}
    if nrrd_keys.has_table(image):
        return {"gradients": "in its keys", **shells_of(nrrd_keys.read(image).b_values)}
    beside = tables_beside(image)
    return {"gradients": list(map(str, beside.values()))} if beside else {}
