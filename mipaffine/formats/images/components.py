"""What an image's components mean, as far as its file says, and how each format should get them."""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Floats
from mipaffine.formats.images import MRTRIX, ImageFormat
from mipaffine.formats.images.header_fields import VoxelKind
from mipaffine.formats.images.image import Image, series_shape
from mipaffine.formats.images.nrrd.metadata import LPS, SIGNS, NrrdMetadata
from mipaffine.geometry.directions import FOLLOW_THE_VOXELS, LOWER, ORDERS, UPPER, Order, convention_frame
from mipaffine.geometry.grid import Grid

Kind: TypeAlias = Literal["vector", "covector", "axis", "tensor"]

CONFIDENCE = "confidence"
"""Teem's first component, which is a scalar."""
XYZ: Order = ("x", "y", "z")

_FULL: Order = ("xx", "xy", "xz", "xy", "yy", "yz", "xz", "yz", "zz")
_NRRD_KINDS: dict[str, tuple[Kind, Order]] = {
    **dict.fromkeys(("vector", "3-vector"), ("vector", XYZ)),
    **dict.fromkeys(("covariant-vector", "3-gradient", "normal", "3-normal"), ("covector", XYZ)),
    "3d-symmetric-matrix": ("tensor", UPPER),
    "3d-masked-symmetric-matrix": ("tensor", (CONFIDENCE, *UPPER)),
    "3d-matrix": ("tensor", _FULL),
    "3d-masked-matrix": ("tensor", (CONFIDENCE, *_FULL)),
}
_VOXEL_KINDS: dict[VoxelKind, tuple[Kind, int]] = {
    VoxelKind.SYMMETRIC_MATRICES: ("tensor", 6),
    VoxelKind.RAS_DISPLACEMENTS: ("vector", 3),
    VoxelKind.VECTORS: ("vector", 3),
    VoxelKind.AXES: ("axis", 3),
}


@record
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
    if stated := _NRRD_KINDS.get(_nrrd_kind(image)):
        kind, order = stated
        return kind if image.extra_shape[1:] == (len(order),) else None
    if image.kind in _VOXEL_KINDS:
        kind, count = _VOXEL_KINDS[image.kind]
        return kind if image.extra_shape[-1:] == (count,) else None
    return None


def declared_components(image: Image) -> Components | None:
    """Only NRRD gives a frame. ITK calls any channels a plain `vector`, so those need a measurement frame."""
    nrrd = NrrdMetadata.of(image)
    word = _nrrd_kind(image)
    if word not in _NRRD_KINDS or declared_kind(image) is None or not nrrd.is_oriented:
        return None
    if nrrd.measurement_frame is None and word == "vector":
        return None
    kind, order = _NRRD_KINDS[word]
    return Components(kind, order, None, nrrd.components_to_ras())


def _nrrd_kind(image: Image) -> str:
    return (NrrdMetadata.of(image).kind or "").lower()


def loses_own_space(image: Image, format: ImageFormat) -> bool:
    """Whether its components are in a space that it names, which `format` would take for LPS."""
    return NrrdMetadata.of(image).space != LPS and not format.holds_component_frame


def as_stored_in(format: ImageFormat, components: Components, result: Image, count: int) -> tuple[Components, Image]:
    """The components for an output of this format, and `result` with the axes and the metadata that say so.

    `count` is the number of vectors or tensors in a voxel.
    """
    is_declared = components.convention is None
    if format.holds_component_frame:
        return (components, result) if is_declared else _in_the_files_space(components, result, count)
    if is_declared and format in MRTRIX:
        return _as_mrtrix_reads_them(components, result, count)
    if is_declared:
        return _as_itk_reads_them(components, result, count)
    is_ras = components.kind == "vector" and components.convention in ("ras", "mrtrix")
    if is_ras and NrrdMetadata.of(result).is_from_a_file and len(result.extra_shape) == 2:
        return components, replace(result, kind=VoxelKind.RAS_DISPLACEMENTS)
    return components, result


def _in_the_files_space(components: Components, result: Image, count: int) -> tuple[Components, Image]:
    """Since ITK passes over a measurement frame."""
    is_tensor = components.kind == "tensor"
    # NRRD has no kind for axes, and a frame would have them read as vectors.
    frame = None if components.kind == "axis" else np.eye(3)
    nrrd = replace(
        NrrdMetadata.of(result), kind="3D-symmetric-matrix" if is_tensor else "vector", measurement_frame=frame
    )
    written = Components(components.kind, UPPER if is_tensor else XYZ, None, np.diag(SIGNS[nrrd.space]) * 1.0)
    extra_shape = (count, len(written.order))
    return written, replace(result, kind=VoxelKind.CHANNELS, source_metadata=nrrd, extra_shape=extra_shape)


def _as_mrtrix_reads_them(components: Components, result: Image, count: int) -> tuple[Components, Image]:
    written = Components.named(components.kind, "mrtrix")
    extra_shape = (*series_shape(count), len(written.order))
    return written, replace(result, kind=VoxelKind.VALUES, extra_shape=extra_shape)


def _as_itk_reads_them(components: Components, result: Image, count: int) -> tuple[Components, Image]:
    if components.kind == "tensor":
        written = Components("tensor", LOWER, "ants")
        kind = VoxelKind.SYMMETRIC_MATRICES
    else:
        written = Components(components.kind, XYZ, "lps")
        kind = VoxelKind.VECTORS
    return written, replace(result, kind=kind, extra_shape=(count, len(written.order)))
