"""Warps that are not read. Each is refused by its own name, with the tool that makes a field of it."""

from pathlib import Path

from mipaffine.errors import FormatError
from mipaffine.formats.images.image import Image
from mipaffine.formats.warps.vector_image import intent_of
from mipaffine.formats.warps.world import VECTORS

_BY_SPM = "SPM's Deformations utility, which writes a y_ file"
_BY_ENDING = {
    (".m3z", ".m3d"): ("a morph of FreeSurfer's", "`mri_warp_convert --inm3z FILE --outitk field.nii.gz`"),
    ("_sn.mat",): ("the DCT coefficients of SPM's old normalisation", _BY_SPM),
    ("_seg8.mat",): ("the parameters of SPM's segmentation", "SPM's Segment, by asking for its deformation fields"),
    (".dof", ".dof.gz"): ("a transformation of MIRTK's", "`mirtk convert-dof`"),
}
_VELOCITY_WORDS = (b"flow field", b"velocity field")  # how DARTEL and Shoot describe theirs


def refuse_by_name(path: Path) -> None:
    for endings, (kind, tool) in _BY_ENDING.items():
        if path.name.lower().endswith(endings):
            raise _refusal(path, f"by its name it holds {kind}", tool)


def refuse_velocities(image: Image) -> None:
    """They have the shape of displacements, and would pass for them."""
    if len(image.extra_shape) != 2 or image.extra_shape[1] != 3:
        return
    if image.description.lower().startswith(_VELOCITY_WORDS):
        raise _refusal(image.name, "by its description it holds a velocity field, as from DARTEL or Shoot", _BY_SPM)
    code, _ = intent_of(image)
    if code == VECTORS and image.extra_shape[0] > 1:
        raise _refusal(
            image.name,
            f"it holds vectors at {image.extra_shape[0]} times, as a time-varying velocity field does",
            "ANTs' `ANTSIntegrateVelocityField`, or give the Warp file of the same run",
        )


def _refusal(name: object, finding: str, tool: str) -> FormatError:
    return FormatError(f"{name}: {finding}, which cannot be applied here. Convert it with {tool}.")
