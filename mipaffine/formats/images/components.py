"""What an image's components mean, as far as its file says, and how each format should get them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from mipaffine._support.types import Array, Floats
from mipaffine.formats.images import ImageFormat
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.nifti import header as nifti_header
from mipaffine.formats.images.nrrd.metadata import LPS, SIGNS, NrrdOrigin
from mipaffine.geometry.directions import FOLLOW_THE_VOXELS, LOWER, ORDERS, UPPER, Order, convention_frame
from mipaffine.geometry.grid import Grid

Kind: TypeAlias = Literal["vector", "covector", "axis", "tensor"]

CONFIDENCE = "confidence"
"""Teem's first component, which is a scalar."""
XYZ: Order = ("x", "y", "z")

_RAS_VECTORS = "displacement vector"
_FULL: Order = ("xx", "xy", "xz", "xy", "yy", "yz", "xz", "yz", "zz")
_NRRD_KINDS: dict[str, tuple[Kind, Order]] = {
    **dict.fromkeys(("vector", "3-vector"), ("vector", XYZ)),
    **dict.fromkeys(("covariant-vector", "3-gradient", "normal", "3-normal"), ("covector", XYZ)),
    "3d-symmetric-matrix": ("tensor", UPPER),
    "3d-masked-symmetric-matrix": ("tensor", (CONFIDENCE, *UPPER)),
    "3d-matrix": ("tensor", _FULL),
    "3d-masked-matrix": ("tensor", (CONFIDENCE, *_FULL)),
}
_INTENTS: dict[int, tuple[Kind, int]] = {
    1005: ("tensor", 6),
    1006: ("vector", 3),
    1007: ("vector", 3),
    2003: ("axis", 3),
}


@dataclass(frozen=True, eq=False)
class Components:
    kind: Kind
    order: Order
    convention: str | None
    """The name of their frame, or else `fixed_frame` is it."""
    fixed_frame: Floats | None = None

    @classmethod
    def named(cls, kind: Kind, convention: str) -> "Components":
        return cls(kind, ORDERS[convention] if kind == "tensor" else XYZ, convention)

    @property
    def follows_the_voxels(self) -> bool:
        return self.convention in FOLLOW_THE_VOXELS

    def frame(self, grid: Grid) -> Floats:
        return convention_frame(self.convention or "ras", grid) if self.fixed_frame is None else self.fixed_frame


def declared_kind(image: Image) -> Kind | None:
    if isinstance(image.origin, NrrdOrigin) and image.format == "NRRD":
        kind, order = _NRRD_KINDS.get((image.origin.kind or "").lower(), (None, ()))
        return kind if len(image.extra_shape) == 2 and image.extra_shape[1] == len(order) else None
    if image.format in ("DICOM", "MIPAV XML"):  # their vectors are colours
        return None
    kind, count = _INTENTS.get(int(image.header["intent_code"]), (None, 0))
    return kind if image.extra_shape[-1:] == (count,) else None


def declared_components(image: Image) -> Components | None:
    """Only NRRD gives a frame. ITK calls any channels a plain `vector`, so those need a measurement frame."""
    origin = image.origin
    if not isinstance(origin, NrrdOrigin) or declared_kind(image) is None or not origin.is_oriented:
        return None
    if origin.measurement_frame is None and (origin.kind or "").lower() == "vector":
        return None
    kind, order = _NRRD_KINDS[(origin.kind or "").lower()]
    return Components(kind, order, None, origin.components_to_ras())


def loses_own_space(image: Image, format: ImageFormat) -> bool:
    """Whether its components are in a space that it names, which `format` would take for LPS."""
    return isinstance(image.origin, NrrdOrigin) and image.origin.space != LPS and format.name != "NRRD"


def as_stored_in(format: ImageFormat, components: Components, result: Image, count: int) -> tuple[Components, Image]:
    """The components for an output of this format, and `result` with the axes and the header that say so.

    `count` is the number of vectors or tensors in a voxel.
    """
    is_declared, is_tensor = components.convention is None, components.kind == "tensor"
    if format.name == "NRRD" and not is_declared:  # in the file's own space, since ITK passes over a measurement frame
        before = result.origin if isinstance(result.origin, NrrdOrigin) else NrrdOrigin()
        origin = replace(before, kind="3D-symmetric-matrix" if is_tensor else "vector", measurement_frame=np.eye(3))
        written = Components(components.kind, UPPER if is_tensor else XYZ, None, np.diag(SIGNS[origin.space]) * 1.0)
        if components.kind == "axis":  # NRRD has no such kind, and a frame would have it read as vectors
            origin = replace(origin, measurement_frame=None)
        return written, replace(_with_intent(result, "vector"), origin=origin, extra_shape=(count, len(written.order)))
    if format.name != "NRRD" and is_declared:  # as ITK reads them
        result = _with_intent(result, "symmetric matrix", 3) if is_tensor else _with_intent(result, "vector")
        written = Components(components.kind, LOWER if is_tensor else XYZ, "ants" if is_tensor else "lps")
        return written, replace(result, extra_shape=(count, len(written.order)))
    if isinstance(result.origin, NrrdOrigin) and format.name != "NRRD" and len(result.extra_shape) == 2:
        is_ras = components.kind == "vector" and components.convention in ("ras", "mrtrix")
        result = _with_intent(result, _RAS_VECTORS) if is_ras else result
    return components, result


def with_itk_vectors(image: Image) -> Image:
    """ITK takes NIfTI's displacement vectors as RAS, and the vectors of every other file as LPS."""
    if image.header.get_intent()[0] != _RAS_VECTORS or image.extra_shape[1:] != (3,) or image.dtype.kind not in "iuf":
        return image
    image, negated = image.unscaled(), 2 * image.extra_shape[0]
    dtype = image.dtype if image.dtype.kind == "f" else np.result_type(image.dtype, np.float32)

    def volumes() -> Iterator[Array]:
        for index, volume in enumerate(image.volumes()):
            yield np.subtract(0, volume, dtype=dtype) if index < negated else volume.astype(dtype, copy=False)

    return _with_intent(image, "vector").with_voxels(volumes, dtype=dtype)


def _with_intent(image: Image, intent: str, *parameters: float) -> Image:
    header = nifti_header.copy_of(image.header)
    header.set_intent(intent, parameters)
    return replace(image, header=header)
