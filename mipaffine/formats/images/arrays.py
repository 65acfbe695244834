"""Bare arrays as images: NumPy's, or another library's."""

from typing import Any, Protocol, TypeAlias, cast

import numpy as np

from mipaffine._support.types import Array
from mipaffine.errors import OptionError
from mipaffine.formats.images.registry import ImageLike
from mipaffine.geometry.matrix import TransMatrix


class _HasArray(Protocol):
    def __array__(self) -> Any: ...


class _HasDLPack(Protocol):
    def __dlpack__(self) -> Any: ...


Tensor: TypeAlias = _HasArray | _HasDLPack


def is_array(thing: object) -> bool:
    """An image that knows its place is none, even if it can give its voxels. Nor is a matrix."""
    is_other = hasattr(thing, "dataobj") or hasattr(thing, "GetOrigin") or isinstance(thing, TransMatrix)
    return not is_other and (hasattr(thing, "__array__") or hasattr(thing, "__dlpack__"))


def as_array(tensor: Any) -> Array:
    """The same memory, without importing the library that holds it."""
    try:
        return np.asarray(tensor) if hasattr(tensor, "__array__") else np.from_dlpack(tensor)
    except (TypeError, RuntimeError, BufferError) as error:
        raise OptionError(
            f"NumPy cannot read this {type(tensor).__name__}: {str(error).rstrip('.')}. It must be on the CPU, without "
            "gradients, and of one of NumPy's types; in PyTorch, give tensor.detach().float().cpu()."
        ) from None


def as_image(source: ImageLike | Tensor) -> ImageLike:
    """An array gets voxels of 1 mm, with the first at the origin. Anything else stays as it is."""
    if not is_array(source):
        return cast("ImageLike", source)
    from mipaffine.formats.images.nifti.reader import from_array

    return from_array(as_array(source))
