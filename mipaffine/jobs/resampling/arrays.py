"""The channels of a bare array, which may be on any axis."""

from typing import Any

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Array
from mipaffine.errors import OptionError, option


def classes_last(stored: Array) -> Array | None:
    """A 4D view of an image's scores, if the engines can read them as they lie."""
    is_readable = stored.dtype.isnative and stored.flags.aligned and stored.dtype.char in "bBhHiIlLqQefd"
    if not is_readable or stored.ndim < 4 or any(stride % stored.itemsize for stride in stored.strides):
        return None
    return stored.squeeze(tuple(axis for axis in range(3, stored.ndim) if stored.shape[axis] == 1))


@record
class ChannelAxis:
    """Takes an array's channels to the fourth axis, where an image has them, and a result's back."""

    axis: int
    is_2d: bool

    @classmethod
    def of(cls, array: Array, axis: Any) -> "ChannelAxis":
        if array.ndim not in (3, 4) or not hasattr(axis, "__index__") or not -array.ndim <= axis < array.ndim:
            raise OptionError(
                f"{option('channel_axis')} names one axis of an array that has two or three others; got {axis!r} for "
                f"the shape {array.shape}. Take a batch one image at a time."
            )
        return cls(int(axis), array.ndim == 3)

    def moved_last(self, array: Array) -> Array:
        moved = np.moveaxis(array, self.axis, -1)
        return moved[:, :, None] if self.is_2d else moved

    def restored(self, result: Array) -> Array:
        """Labels have no channels left."""
        has_channels = result.ndim == 4
        if self.is_2d and result.shape[2:3] == (1,):
            result = result[:, :, 0]
        return np.moveaxis(result, -1, self.axis) if has_channels else result
