"""The "scanner" space of MIPAV's VOI files, which depends on the format of their image."""

from mipaffine.errors import warn
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.mipav.reader import MipavMetadata
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS, mipav_scanner_frame
from mipaffine.geometry.matrix import TransMatrix


def scanner_frame(image: Image) -> TransMatrix:
    """From world RAS to that space, in the image's unit."""
    if not image.mipav.keeps_stored_order:
        grid = image.mipav.header_grid(image.grid, image.voxel_size)
        return mipav_scanner_frame(grid) @ grid.affine @ image.grid.affine.inv()
    true_lps = TransMatrix.from_params(zoom=[1 / image.mipav.millimetres] * 3) @ RAS_TO_LPS
    metadata = image.source_metadata
    if not isinstance(metadata, MipavMetadata) or metadata.grid != image.grid or metadata.path != image.path:
        return true_lps  # DICOM, or MIPAV's format as we write it
    if metadata.scanner is None:
        warn(
            f"{image.name}: MIPAV multiplies this image's further matrices into its scanner space, so a VOI in that "
            "form may be misplaced; assuming true LPS. Save the VOI from MIPAV in voxel coordinates."
        )
    if metadata.scanner is None or image.grid.ndim == 2:
        return true_lps
    return TransMatrix(metadata.scanner) @ image.grid.affine.inv()
