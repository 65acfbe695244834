"""An image's grid as MIPAV holds it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import field, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Floats
from mipaffine.errors import FormatError, MatrixError, option, warn
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS, mipav_anchor, mipav_reverses_y, mipav_scanner_frame
from mipaffine.geometry.factors import homogeneous
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix

OpenedAs: TypeAlias = Literal["own", "dicom", "nifti", "analyze", "stored", "unknown"]
"""What MIPAV takes a file for. It opens any pair as Analyze. Of a "stored" format we know that it keeps the voxels'
order, and "unknown" is one that we have not seen it read."""

_SAME_SPACING = 1e-5  # relative; a header's numbers are float32
_SAME_AFFINE = 1e-3  # voxels; a float32 quaternion is no better
_USE_A_COPY = "Use a NIfTI copy from `mipaffine resample`, here and in MIPAV."


class ImageFacts(NamedTuple):
    """What any image says of itself, as far as it bears on MIPAV's frame."""

    name: str
    format: str
    grid: Grid
    voxel_size: Floats | None
    """What its header states apart from its affine, if anything."""
    is_oriented: bool
    volume_count: int
    is_even: bool
    """Whether the grid's slices are the stored ones."""


@record
class SliceOrder:
    """Which of a grid's slices MIPAV means by a slice number."""

    depth: int
    by_number: Mapping[int, int] = field(default_factory=dict)
    """Empty if it counts them as the grid does."""

    @cached_property
    def is_reversed(self) -> bool:
        return self.depth > 1 and all(self.by_number.get(k) == self.depth - 1 - k for k in range(self.depth))

    @cached_property
    def is_shuffled(self) -> bool:
        """Whether neighbours in MIPAV are not neighbours in space."""
        return not self.is_reversed and any(self.by_number.get(k) != k for k in range(self.depth) if self.by_number)

    @property
    def renumbering(self) -> TransMatrix:
        """From the grid's indices to those with MIPAV's slice numbers, and back. It is of no use if shuffled."""
        return _reversing(2, self.depth, self.is_reversed)

    def counted(self, index: int) -> int:
        """From either end's count to the other's, if the slices are reversed."""
        return self.depth - 1 - index if self.is_reversed else index

    def slice_of(self, number: int) -> int | None:
        """None for a frame that is no part of the image."""
        if self.is_shuffled:
            return self.by_number.get(number)
        return self.by_number.get(number, number) if self.depth == 1 else self.counted(number)

    def number_of(self, index: int) -> int | None:
        """None for a slice that has no frame."""
        if self.is_shuffled:
            return min((number for number, own in self.by_number.items() if own == index), default=None)
        return self.counted(index)


@record
class MipavFrame:
    name: str
    """The image's, for messages."""
    grid: Grid
    reverses_y: bool
    """Whether MIPAV counts the second voxel axis from its far end."""
    slices: SliceOrder
    spacing: Floats
    """The voxel size that MIPAV takes, in the file's own unit."""
    millimetres: float
    """The length of that unit."""
    scanner: TransMatrix
    """From the grid's voxels to what MIPAV takes for scanner space, in that unit."""
    is_2d: bool
    """Whether MIPAV opens it with two axes. It then needs a 3x3 matrix, and otherwise a 4x4."""
    doubt: str | None = None
    """A warning for whoever relies on the voxels' order."""
    scanner_doubt: str | None = None

    @property
    def anchor(self) -> tuple[float, float, float]:
        """MIPAV's voxel 0, for `Grid.resized`."""
        return mipav_anchor(self.reverses_y, self.slices.is_reversed)

    @property
    def stacks_volumes(self) -> bool:
        """Whether MIPAV takes the volumes of a single slice for its third axis."""
        return self.slices.depth == 1 and len(self.slices.by_number) > 1

    def to_voxels(self) -> TransMatrix:
        """From world RAS to MIPAV's columns and rows, and the grid's slices. `slices` numbers those."""
        if self.doubt:
            warn(self.doubt)
        return _reversing(1, self.grid.shape[1], self.reverses_y) @ self.grid.affine.inv()

    def to_scaled_voxels(self) -> TransMatrix:
        """From world RAS to the frame in which MIPAV's matrices act: index times spacing."""
        self._require_order("its matrices have")
        return TransMatrix.from_params(zoom=self.spacing) @ self.slices.renumbering @ self.to_voxels()

    def to_millimetres(self) -> TransMatrix:
        """From world RAS to that frame in mm."""
        return TransMatrix.from_params(zoom=[self.millimetres] * 3) @ self.to_scaled_voxels()

    def to_scanner(self) -> TransMatrix:
        """From world RAS to the "scanner" LPS of MIPAV's VOI files."""
        self._require_order("its scanner space has")
        if self.scanner_doubt:
            warn(self.scanner_doubt)
        return self.scanner @ self.grid.affine.inv()

    def _require_order(self, subject: str) -> None:
        if self.slices.is_shuffled:
            raise FormatError(
                f"{self.name}: MIPAV stacks this file's frames as they are stored, which is not their order in space, "
                f"so {subject} no meaning there. {_USE_A_COPY} A file from mipaffine 0.2 goes into .tfm or .mrk.json "
                "by `mipaffine upgrade`."
            )


@record
class MipavReading:
    """How MIPAV reads an image's file."""

    opened_as: OpenedAs = "unknown"
    millimetres: float = 1.0
    """The length of the unit that it works in."""
    qform: Floats | None = None
    """In that unit. MIPAV prefers it to the sform."""
    slices_by_frame: Mapping[int, int] = field(default_factory=dict)
    """For a multi-frame file, which MIPAV never sorts: the grid's slice that each frame lies in."""
    scanner: Floats | None = None
    """From voxels to MIPAV's scanner space, where the file overrules its format's rule."""
    finds_orientation: bool = True
    """Whether MIPAV finds where a DICOM image lies."""
    has_further_matrices: bool = False
    """Whether MIPAV multiplies matrices into its scanner space, in a way that we do not follow."""

    def frame(self, image: ImageFacts, flip: bool) -> MipavFrame:
        """`flip` is MIPAV's preference FlipNIFTIRead."""
        reverses_y = flip and self._reverses_y(image)
        slices = self._slices(image)
        scanner = self._scanner(image, slices)
        has_third_axis = len(slices.by_number) > 1 or (self.opened_as == "own" and image.grid.ndim == 3)
        return MipavFrame(
            image.name,
            image.grid,
            reverses_y,
            slices,
            self._spacing(image),
            self.millimetres,
            scanner,
            is_2d=slices.depth == 1 and not has_third_axis,
            doubt=self._doubt(image, slices, reverses_y),
            scanner_doubt=self._scanner_doubt(image, scanner),
        )

    def _reverses_y(self, image: ImageFacts) -> bool:
        if self.opened_as == "nifti":
            return image.is_oriented and mipav_reverses_y(self._header_grid(image))
        if self.opened_as == "unknown":
            return mipav_reverses_y(image.grid)
        return self.opened_as == "analyze"

    def _slices(self, image: ImageFacts) -> SliceOrder:
        depth = image.grid.shape[2]
        if self.opened_as == "nifti" and depth == 1:  # MIPAV drops an axis of one voxel
            return SliceOrder(depth, dict.fromkeys(range(image.volume_count), 0))
        return SliceOrder(depth, self.slices_by_frame)

    def _spacing(self, image: ImageFacts) -> Floats:
        """In its unit. A stated size counts, whatever the affine's lengths."""
        grid = image.grid
        if self.opened_as == "dicom":
            return _unsheared(grid).spacing
        spacing = grid.spacing / self.millimetres
        stated = image.voxel_size
        if stated is None:
            return spacing
        is_usable = (stated > 0) & np.isfinite(stated) & (np.arange(3) < grid.ndim)
        differs = ~np.isclose(stated, spacing, rtol=_SAME_SPACING, atol=0)
        return np.where(is_usable & differs, stated, spacing)

    def _scanner(self, image: ImageFacts, slices: SliceOrder) -> TransMatrix:
        grid = image.grid
        if self.scanner is not None:
            return TransMatrix(self.scanner)
        if self.opened_as == "own":
            return self._true_lps(grid)
        renumbering = slices.renumbering
        if self.opened_as != "dicom":
            header = self._header_grid(image)
            return mipav_scanner_frame(header) @ header.affine @ renumbering
        if self.finds_orientation:
            return RAS_TO_LPS @ _unsheared(grid, slices.counted(0)).affine @ renumbering
        return TransMatrix.from_params(zoom=self._spacing(image)) @ renumbering

    def _true_lps(self, grid: Grid) -> TransMatrix:
        return TransMatrix.from_params(zoom=[1 / self.millimetres] * 3) @ RAS_TO_LPS @ grid.affine

    def _header_grid(self, image: ImageFacts) -> Grid:
        """In its unit, by the qform if there is one."""
        spacing = self._spacing(image)
        affine = np.asarray(image.grid.affine)
        affine[:3] /= self.millimetres
        if self.qform is not None and not np.allclose(self.qform, affine, atol=_SAME_AFFINE * spacing.min()):
            with suppress(MatrixError):
                TransMatrix(self.qform).inv()
                affine = self.qform.copy()
        affine[:3, :3] *= spacing / np.linalg.norm(affine[:3, :3], axis=0)
        return replace(image.grid, affine=TransMatrix(affine))

    def _doubt(self, image: ImageFacts, slices: SliceOrder, reverses_y: bool) -> str | None:
        if not image.is_even:
            return (
                f"{image.name}: MIPAV stacks these uneven slices as if they were even, so its slice numbers and "
                f"matrices do not fit the grid that is used here. {_USE_A_COPY}"
            )
        if slices.is_shuffled and image.volume_count > 1:
            return (
                f"{image.name}: its volumes' frames are interleaved, and it is not known whether MIPAV parts them; "
                f"taking slice numbers for frame numbers. {_USE_A_COPY}"
            )
        if reverses_y and self.opened_as == "unknown":
            return (
                f"{image.name}: reversing the second axis as MIPAV does for NIfTI files, but this is {image.format}. "
                f"If MIPAV showed the image in its stored order, add {option('mipav_flip', False)}."
            )
        return None

    def _scanner_doubt(self, image: ImageFacts, scanner: TransMatrix) -> str | None:
        if self.has_further_matrices:
            return (
                f"{image.name}: MIPAV multiplies this image's further matrices into its scanner space, so a VOI in "
                "that form may be misplaced; assuming true LPS. Save the VOI from MIPAV in voxel coordinates."
            )
        grid = image.grid
        is_true = replace(grid, affine=scanner).matches(replace(grid, affine=self._true_lps(grid)))
        if self.opened_as in ("stored", "unknown") and not is_true:
            return (
                f"{image.name}: MIPAV's scanner space is not known for {image.format}, so a VOI in that form may be "
                "misplaced; assuming that of a NIfTI file. Keep the VOI in the image's slices."
            )
        return None


def _unsheared(grid: Grid, first_slice: int = 0) -> Grid:
    """Its planes stacked along row x column, as far apart as they are, from where `first_slice` lies."""
    axes = np.asarray(grid.affine)[:3, :3]
    normal = np.cross(axes[:, 0], axes[:, 1])
    normal /= np.linalg.norm(normal)
    axes[:, 2] = normal * abs(normal @ axes[:, 2])
    return replace(grid, affine=TransMatrix(homogeneous(axes, grid.affine.apply([0, 0, first_slice]))))


def _reversing(axis: int, length: int, is_reversed: bool) -> TransMatrix:
    """From voxel indices to the same, with `axis` counted from its far end if it is reversed."""
    matrix = np.eye(4)
    if is_reversed:
        matrix[axis, axis] = -1
        matrix[axis, 3] = length - 1
    return TransMatrix(matrix)
