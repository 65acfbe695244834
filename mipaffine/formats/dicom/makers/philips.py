"""Philips: all the volumes of a diffusion series share one time, as do a control and its label."""

from mipaffine.formats.dicom.acquisition import NO_DIRECTION, Acquisition, Gradient
from mipaffine.formats.dicom.frames import Frame
from mipaffine.formats.dicom.makers.private import Private, numbers_in
from mipaffine.formats.dicom.makers.standard import stated_gradient

B_VALUE = Private(0x2001, 0x03, "Philips Imaging DD 001", "FL")

_PHASE = Private(0x2001, 0x08, "Philips Imaging DD 001", "IS")
_DIRECTION = [Private(0x2005, offset, "Philips MR Imaging DD 001", "FL") for offset in (0xB0, 0xB1, 0xB2)]
_CONTROL_OR_LABEL = Private(0x2005, 0x29, "Philips MR Imaging DD 005", "CS")
_DIFFUSION_ORDER = Private(0x2005, 0x96, "Philips MR Imaging DD 006", "IS")

_LEAST_B_OF_A_MEAN = 1.0  # repeated unweighted volumes may have b-values such as 0.001


def acquisition(frame: Frame) -> Acquisition:
    labelling = _CONTROL_OR_LABEL.text(frame.file)
    return Acquisition(
        _with_mean_marked(_gradient(frame)),
        contrast=f"{labelling} {_PHASE.text(frame.file)}" if labelling else "",
        order=_DIFFUSION_ORDER.number(frame.file),
        has_several_shots=bool(labelling) and frame.attributes.text("MRAcquisitionType") == "3D",
    )


def enhanced_acquisition(frame: Frame) -> Acquisition:
    return Acquisition(_with_mean_marked(stated_gradient(frame.attributes)))


def _with_mean_marked(gradient: Gradient) -> Gradient:
    """The mean image that may end a series is weighted, but has a direction of zeros."""
    if gradient.b_value >= _LEAST_B_OF_A_MEAN and gradient.direction == NO_DIRECTION:
        return gradient._replace(is_mean=True)
    return gradient


def _gradient(frame: Frame) -> Gradient:
    """Older releases have only the private elements."""
    stated = stated_gradient(frame.attributes)
    b_value = stated.b_value or B_VALUE.number(frame.file)
    if stated.direction or not b_value:
        return stated
    return stated._replace(b_value=b_value, direction=numbers_in(frame.file, *_DIRECTION))
