"""Canon, which was Toshiba: the standard's attributes, or before version 6.1 a comment."""

import re

from mipaffine.formats.dicom.acquisition import Acquisition
from mipaffine.formats.dicom.frames import Frame
from mipaffine.formats.dicom.makers.standard import doubted, stated_gradient

_NUMBER = r"\s*([-+]?\d{1,9}(?:\.\d*)?)\s*"
_COMMENT = re.compile(rf"b={_NUMBER}\({_NUMBER},{_NUMBER},{_NUMBER}\)")


def acquisition(frame: Frame) -> Acquisition:
    gradient = stated_gradient(frame.attributes)
    comment = _COMMENT.search(frame.attributes.text("ImageComments"))
    if gradient.direction is None and comment:
        b_value, *direction = map(float, comment.groups())
        if b_value:
            # Its signs depend on the polarity of the phase encoding, which the files do not record.
            gradient = gradient._replace(b_value=b_value, direction=tuple(direction))
            gradient = doubted(gradient, "Canon images that have them only in Image Comments")
    return Acquisition(gradient)
