"""The `key = value` notes that ITK and others put in NRRD and MetaImage headers."""

import re
from collections.abc import Mapping

from mipaffine.formats.images.image import Image

DESCRIPTION = "ITK_FileNotes"

# ITK copies the header of the NIfTI or DICOM file that it converted. Those fields describe the old grid.
_COPIED_BY_ITK = re.compile(
    r"ITK_.*|NRRD_.*|(pix)?dim\[[0-7]\]|[qs]form_code(_name)?|quatern_[bcd]|qoffset_[xyz]|srow_[xyz]|qto_xyz|qfac"
    r"|slice_(code|start|end|duration)|scl_(slope|inter)|intent_\w+|cal_m(in|ax)|dim_info|datatype|bitpix|vox_offset"
    r"|xyzt_units|toffset|nifti_type|descrip|aux_file|(0020\|(0032|0037|1041)|0028\|\w{4}|0018\|00(50|88))"
)


def kept_keys(keys: Mapping[str, str]) -> dict[str, str]:
    return {key: value for key, value in keys.items() if not _COPIED_BY_ITK.fullmatch(key)}


def description_of(image: Image) -> str:
    return " ".join(image.header["descrip"].item().decode(errors="replace").split())


def named(keys: Mapping[str, str]) -> str:
    """For a message; empty if there are none."""
    return f"the keys {', '.join(list(keys)[:4])}{' and others' * (len(keys) > 4)}" * bool(keys)
