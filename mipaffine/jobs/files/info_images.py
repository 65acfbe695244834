"""What `mipaffine info` says of an image."""

from typing import Any

from mipaffine.formats.images.image import Image
from mipaffine.formats.images.nifti.header import seconds_per_unit
from mipaffine.formats.warps.registry import stated_format
from mipaffine.jobs.files.info_directions import describe_directions
from mipaffine.jobs.files.info_matrices import rows_of
from mipaffine.jobs.resampling.output_type import value_ranges


def describe_image(image: Image) -> dict[str, Any]:
    """Reads every voxel, so a damaged file is reported."""

    grid, header = image.grid, image.header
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
    if image.extra_shape and (seconds := seconds_per_unit(header)):
        facts["tr_seconds"] = float(header["pixdim"][4]) * seconds
    if image.format.startswith("NIfTI"):
        facts |= {form: header.get_value_label(f"{form}_code") for form in ("sform", "qform")}
        facts["intent"] = header.get_intent()[0]
    if description := header["descrip"].item().decode(errors="replace"):
        facts["description"] = description
    if package := stated_format(image):
        facts["as_a_warp"] = package
    return facts | describe_directions(image)
