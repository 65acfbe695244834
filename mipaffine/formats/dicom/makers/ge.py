"""GE: gradients along the image's axes, volumes that are stored upside down, and pauses between volumes."""

import numpy as np

from mipaffine.formats.dicom.acquisition import NO_DIRECTION, Acquisition, Gradient
from mipaffine.formats.dicom.frames import Frame
from mipaffine.formats.dicom.makers.private import Private, numbers_in
from mipaffine.formats.dicom.makers.standard import doubted, stated_gradient

SEQUENCE_NAME = Private(0x0019, 0x9C, "GEMS_ACQU_01", "LO")

_POLARITY_MODE = Private(0x0019, 0xB3, "GEMS_ACQU_01", "DS")
_DIRECTION = [Private(0x0019, offset, "GEMS_ACQU_01", "DS") for offset in (0xBB, 0xBC, 0xBD)]
_B_VALUE = Private(0x0043, 0x39, "GEMS_PARM_01", "IS")
_GROUP_DELAY = Private(0x0043, 0x7C, "GEMS_PARM_01", "FL")

_B_OFFSET = 10**9  # some releases add it to every b-value
_UPSIDE_DOWN: dict[float | None, tuple[bool, bool]] = {
    0: (False, False),
    1: (True, True),
    2: (True, False),
    3: (False, True),
}


def acquisition(frame: Frame) -> Acquisition:
    sequence = SEQUENCE_NAME.text(frame.file).lower()
    delay = _GROUP_DELAY.number(frame.file) if "epirt" in sequence else None
    upside_down, assumed = _polarity(frame) if "epi_pepolar" in sequence else (_UPSIDE_DOWN[0], ())
    return Acquisition(_gradient(frame), pause=max(delay or 0, 0), upside_down=upside_down, assumed=assumed)


def _polarity(frame: Frame) -> tuple[tuple[bool, bool], tuple[str, ...]]:
    """This sequence stores volumes of reversed polarity upside down, and their geometry does not say so."""
    mode = _POLARITY_MODE.number(frame.file)
    risk = "volumes of reversed polarity may be mirrored"
    if mode not in _UPSIDE_DOWN:
        return _UPSIDE_DOWN[0], (f"no known mode for GE's epi_pepolar, so {risk}",)
    if mode and frame.attributes.text("InPlanePhaseEncodingDirection") == "ROW":
        return _UPSIDE_DOWN[mode], (f"GE's epi_pepolar with the phase direction ROW, so {risk}",)
    return _UPSIDE_DOWN[mode], ()


def _gradient(frame: Frame) -> Gradient:
    stated = stated_gradient(frame.attributes)
    b_value = (_B_VALUE.number(frame.file) or stated.b_value) % _B_OFFSET
    if not b_value:
        return stated
    stored = numbers_in(frame.file, *_DIRECTION)
    if stored is None:
        return doubted(stated._replace(b_value=b_value), "GE images without their private elements")
    if stored == NO_DIRECTION:
        return Gradient(b_value, stored)
    gradient = Gradient(b_value, tuple((np.multiply(stored, (1, 1, -1)) @ frame.axes).tolist()))
    is_checked = (
        frame.normal[2] == np.abs(frame.normal).max()
        and frame.attributes.text("PatientPosition") == "HFS"
        and frame.attributes.text("InPlanePhaseEncodingDirection") == "COL"
    )
    if is_checked:
        return gradient
    return doubted(gradient, "GE images other than axial ones, head first supine, with the phase direction COL")
