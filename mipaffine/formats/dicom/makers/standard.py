"""The standard's attributes for diffusion, which some makers also put into classic images."""

from mipaffine.errors import FormatError
from mipaffine.formats.dicom.acquisition import UNSTATED, UNWEIGHTED, Acquisition, Gradient
from mipaffine.formats.dicom.frames import Frame
from mipaffine.formats.dicom.headers import Attributes, title


def enhanced_acquisition(frame: Frame) -> Acquisition:
    return Acquisition(stated_gradient(frame.attributes))


def unknown_acquisition(frame: Frame) -> Acquisition:
    """The standard gives these attributes no meaning in a classic image, and makers differ in their axes."""
    maker = frame.attributes.text("Manufacturer")[:64]
    return Acquisition(doubted(stated_gradient(frame.attributes), f"classic images from {maker!r}"))


def stated_gradient(attributes: Attributes) -> Gradient:
    try:
        b_value = attributes.number("DiffusionBValue")
        if not b_value:
            return UNSTATED if b_value is None else UNWEIGHTED
        holder = next(iter(attributes.items("DiffusionGradientDirectionSequence")), attributes)
        direction = holder.numbers("DiffusionGradientOrientation", 3)
        directionality = attributes.text("DiffusionDirectionality")
    except FormatError:
        return Gradient(0.0, None, f"a {title('DiffusionBValue')} or its direction is malformed")
    if direction is None and directionality in ("BMATRIX", "DIRECTIONAL"):
        return Gradient(b_value, None, f"a weighted frame has no {title('DiffusionGradientOrientation')}")
    return Gradient(b_value, direction, is_mean=directionality == "ISOTROPIC")


def doubted(gradient: Gradient, kind: str) -> Gradient:
    """`kind` names images whose rule has not been checked against a scanner's own."""
    if not gradient.b_value:
        return gradient
    return gradient._replace(doubt=f"the axes of the gradients are not known for {kind}")
