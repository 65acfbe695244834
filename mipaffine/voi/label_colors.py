"""The colour of a label, in outlines and in pictures alike."""

import colorsys
import math

_GOLDEN_TURN = (3 - math.sqrt(5)) / 2  # keeps the hues of neighbouring labels far apart


def label_color(label: int) -> tuple[int, int, int]:
    """RGB up to 255. Label 1 is red."""
    red, green, blue = (round(255 * share) for share in colorsys.hsv_to_rgb((label - 1) * _GOLDEN_TURN % 1, 0.9, 1))
    return red, green, blue
