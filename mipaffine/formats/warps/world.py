"""Images whose vectors follow the world's axes: ITK's, NiftyReg's and SPM's warps, and plain displacements in RAS."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mipaffine.errors import FormatError
from mipaffine.formats.images.nifti.warp_intents import (
    NIFTYREG,
    NIFTYREG_CUBIC_GRID,
    NIFTYREG_DEFORMATION,
    NIFTYREG_DISPLACEMENT,
)
from mipaffine.formats.images.nrrd.metadata import NrrdMetadata
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.itk_classes import itk_field
from mipaffine.formats.transforms.matrices import matrix_from
from mipaffine.formats.warps.vector_image import (
    FIFTH_AXIS,
    FOURTH_AXIS,
    IN_A_PLANE,
    FieldToWrite,
    header_of,
    intent_of,
    require_lps_vectors,
    vectors_of,
)
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS
from mipaffine.geometry.grid import Grid
from mipaffine.warps.fields import IDENTITY, control_grid, displacement_field, displacements_of, position_field
from mipaffine.warps.steps import Step, WarpStep

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image

# NIfTI's intent codes.
RAS_VECTORS = 1006
VECTORS = 1007

_SLICER_KIND = "displacement field type"


class Itk:
    """ITK's and ANTs' displacements, in LPS unless the intent says RAS."""

    def recognises(self, source: Image) -> bool:
        code, _ = intent_of(source)
        if code == VECTORS and is_from_workbench(source):
            return False
        return code in (RAS_VECTORS, VECTORS) and source.extra_shape in (FIFTH_AXIS, IN_A_PLANE)

    def read(self, source: Image, images: ImagePair) -> list[Step]:
        require_lps_vectors(source)
        values = vectors_of(source, "ITK", FIFTH_AXIS, IN_A_PLANE)
        code, _ = intent_of(source)
        to_ras = IDENTITY if code == RAS_VECTORS else RAS_TO_LPS
        grid = source.grid
        affine = grid.affine
        if source.extra_shape == IN_A_PLANE:
            grid = Grid(grid.shape, affine, 2)
            without_z = np.asarray(affine)[np.ix_((0, 1, 3), (0, 1, 3))]
            affine = matrix_from(without_z, f"{source.name}: its plane").to_3d()
        return [_in_its_direction(WarpStep.of(itk_field(values, affine, to_ras), grid), source)]

    def render(self, field: FieldToWrite) -> Image:
        layout = _layout_for(field.grid)
        return field.as_image(field.vectors(RAS_TO_LPS, RAS_TO_LPS)[..., : layout[-1]], layout, VECTORS)


class Ras:
    """Displacements in RAS: MRtrix's, Workbench's "world" fields, and those of older SynthMorph."""

    def recognises(self, source: Image) -> bool:
        return False

    def read(self, source: Image, images: ImagePair) -> list[Step]:
        values = vectors_of(source, "RAS", FOURTH_AXIS, FIFTH_AXIS)
        field = displacement_field(values, source.grid.affine.inv(), "undefined", half_voxel=True)
        return [_in_its_direction(WarpStep.of(field, source.grid), source)]

    def render(self, field: FieldToWrite) -> Image:
        return field.as_image(field.vectors(less=IDENTITY), FOURTH_AXIS)


class NiftyReg:
    """Deformations, displacements and control points, in RAS. Past the edge, its displacement goes on."""

    _PADDING = 3  # control points, so that the spline has reached the edge's value where it ends

    def recognises(self, source: Image) -> bool:
        _, name = intent_of(source)
        return name == NIFTYREG

    def read(self, source: Image, images: ImagePair) -> list[Step]:
        kind = self._kind(source)
        values = vectors_of(source, "NiftyReg", FIFTH_AXIS, IN_A_PLANE)
        affine = source.grid.affine
        if kind != NIFTYREG_DISPLACEMENT:
            values = displacements_of(values, affine)
        if kind != NIFTYREG_CUBIC_GRID:
            return [WarpStep.of(displacement_field(values, affine.inv(), "continued"), source.grid)]
        x = y = self._PADDING
        z = 0 if source.extra_shape == IN_A_PLANE else self._PADDING
        padded = np.pad(np.asarray(values), [(x, x), (y, y), (z, z), (0, 0)], "edge")
        return [WarpStep.of(control_grid(padded, affine.translate(-x, -y, -z).inv(), "continued"), None)]

    def render(self, field: FieldToWrite) -> Image:
        layout = _layout_for(field.grid)
        return field.as_image(field.vectors()[..., : layout[-1]], layout, VECTORS, NIFTYREG)

    def _kind(self, image: Image) -> float:
        if not self.recognises(image):
            raise FormatError(
                f"{image.name}: its intent_name is not {NIFTYREG}, so it does not say which of NiftyReg's "
                "kinds it is. Check the prefix, or give the file as NiftyReg wrote it."
            )
        kind = float(header_of(image)["intent_p1"])
        if kind not in (NIFTYREG_DEFORMATION, NIFTYREG_DISPLACEMENT, NIFTYREG_CUBIC_GRID):
            raise FormatError(
                f"{image.name}: by its intent_p1 of {kind:g}, it holds velocities or a linear grid, which are not "
                "supported. Convert it with `reg_transform -def`."
            )
        return kind


class Spm:
    """y_ files: positions in RAS, on the fifth axis."""

    _INTENT_NAME = "Mapping"

    def recognises(self, source: Image) -> bool:
        _, name = intent_of(source)
        return name == self._INTENT_NAME

    def read(self, source: Image, images: ImagePair) -> list[Step]:
        values = vectors_of(source, "SPM", FIFTH_AXIS)
        return [WarpStep.of(position_field(values, source.grid.affine.inv()), source.grid)]

    def render(self, field: FieldToWrite) -> Image:
        return field.as_image(field.vectors(), FIFTH_AXIS, VECTORS, self._INTENT_NAME)


def is_from_workbench(image: Image) -> bool:
    """It may give its fields in RAS the very header of those in LPS."""
    return image.description.startswith(b"Connectome Workbench")


def _in_its_direction(step: WarpStep, source: Image) -> WarpStep:
    """Slicer's "modeling" fields lie on the moving image, and push its points."""
    kind = NrrdMetadata.of(source).pairs.get(_SLICER_KIND, "resampling").strip().lower()
    if kind not in ("resampling", "modeling"):
        raise FormatError(
            f"{source.name}: its {_SLICER_KIND} is {kind[:40]!r}, neither resampling nor modeling, so its direction "
            "is unknown. Correct that key."
        )
    return step.inv() if kind == "modeling" else step


def _layout_for(grid: Grid) -> tuple[int, int]:
    return IN_A_PLANE if grid.ndim == 2 else FIFTH_AXIS
