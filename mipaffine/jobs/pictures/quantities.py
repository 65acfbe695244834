"""What a file says that its values measure, where that calls for a colour wash."""

from typing import NamedTuple

from mipaffine.formats.images.image import Image
from mipaffine.formats.images.nifti.header import intent_of


class Quantity(NamedTuple):
    caption: str = ""
    """For the colour bar, with the unit if the file gives one."""
    cmap: str = "turbo"
    """Unless it is signed."""
    is_signed: bool | None = None
    """None leaves it to the values."""
    top_percentile: float = 100
    """Of the nonzero magnitudes: where the colour bar ends."""
    is_continuous: bool = True
    """Whether a value between two voxels means anything."""
    opacity: float = 0.65
    """Over a reference."""


_DOSE_DESCRIPTION = b"dose in Gy"  # which a dose keeps when it is written in another format
_DOSE_UNITS = {"GY": "Gy", "RELATIVE": "relative"}
_PET_UNITS = {"BQML": "Bq/ml", "GML": "g/ml", "CNTS": "counts", "CPS": "counts/s", "NONE": ""}
_BELOW_HOT_SPOTS = 99.5  # percent; scaled to the bladder, the rest of a body would vanish
_NEARLY_OPAQUE = 0.9  # for scattered clusters, which hide little

# By NIfTI's intent code. A p-value (22) is left out, since a wash hides the small values.
_SIGNED_STATISTICS = {2: "correlation", 3: "t", 5: "z", 11: "normal", 14: "logistic", 15: "Laplace"}
_POSITIVE_STATISTICS = {4: "F", 6: "chi-squared", 19: "chi"}
_OTHER_STATISTICS = dict.fromkeys((*range(2, 22), 23, 24), "statistic") | {23: "log p", 24: "log10 p"}


def quantity_of(image: Image) -> Quantity | None:
    """None for anatomy, and for an image that does not say."""
    if image.description == _DOSE_DESCRIPTION:
        return Quantity("dose (Gy)")
    modality = _attribute(image, "Modality")
    if modality == "RTDOSE":
        return Quantity(_caption("dose", _attribute(image, "DoseUnits"), _DOSE_UNITS))
    if modality in ("PT", "NM"):
        caption = _caption("uptake", _attribute(image, "Units"), _PET_UNITS)
        return Quantity(caption, "hot", is_signed=False, top_percentile=_BELOW_HOT_SPOTS)
    return _statistic(intent_of(image)[0])


def _statistic(intent: int) -> Quantity | None:
    for names, is_signed in ((_SIGNED_STATISTICS, True), (_POSITIVE_STATISTICS, False), (_OTHER_STATISTICS, None)):
        if intent in names:
            return Quantity(names[intent], "autumn", is_signed, is_continuous=False, opacity=_NEARLY_OPAQUE)
    return None


def _attribute(image: Image, keyword: str) -> str:
    return str(image.dicom.header.get(keyword) or "").strip().upper() if image.dicom else ""


def _caption(name: str, code: str, units: dict[str, str]) -> str:
    unit = units.get(code, code[:16])
    return f"{name} ({unit})" if unit else name
