"""Files that hold one field. Most are images of vectors; warps among a file's other stages are in formats/transforms.

A format is one row, which names its `Reader` and its `Writer`. A row may share its name, which is its prefix, with its
package's matrices. Nothing heavy is imported here, since the command's --help reads the rows.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol, TypeVar

from mipaffine._support.records import record
from mipaffine.formats import transforms
from mipaffine.formats.format import Format, OnFirstUse
from mipaffine.formats.transforms import Reader

if TYPE_CHECKING:
    from mipaffine.formats import warps as modules
    from mipaffine.formats.images.image import Image
    from mipaffine.formats.transforms.content import FileContent
    from mipaffine.formats.warps import afni, dipy, freesurfer, fsl, mrtrix, world, x5  # noqa: F401
    from mipaffine.formats.warps.vector_image import FieldToWrite
else:
    modules = OnFirstUse(__name__)

Source = TypeVar("Source")


class Writer(Protocol):
    def render(self, field: FieldToWrite) -> Image | bytes: ...


@record
class WarpFormat(Format[Reader[Source], Writer]):
    """`Source` is what its reader is given: an image, or a file's content."""

    cancelling_frame: str | None = None
    """The frame that it shares with its package's other files, so that the image between two need not be known."""
    variant_of: str | None = None
    """The format whose marks its files may bear, so that only the prefix tells them apart."""
    in_any_itk_image: bool = False
    """Whether it may be written in the other formats in which ITK keeps fields, and not only as NIfTI."""
    in_mif: bool = False
    """Whether it may be written as an MRtrix image too."""
    states_its_kind: bool = False
    """Whether its files say if they hold positions or displacements, so that no prefix can get that wrong."""
    is_on_reference_grid: Callable[[Source], bool] = lambda source: True
    """Whether a file's header is that of the reference image."""


# Where two recognise an image, the later one has it: it asks for a name in the header as well as a code.
IN_IMAGES: tuple[WarpFormat[Image], ...] = (
    WarpFormat("itk", (), lambda: modules.world.Itk(), lambda: modules.world.Itk(), in_any_itk_image=True),
    WarpFormat(
        "fsl",
        (),
        lambda: modules.fsl.Relative(),
        lambda: modules.fsl.Relative(),
        cancelling_frame="FSL",
        is_on_reference_grid=lambda image: modules.fsl.is_on_reference_grid(image),
    ),
    WarpFormat(
        "fsl-abs",
        (),
        lambda: modules.fsl.Absolute(),
        lambda: modules.fsl.Absolute(),
        cancelling_frame="FSL",
        variant_of="fsl",
        is_on_reference_grid=lambda image: modules.fsl.is_on_reference_grid(image),
    ),
    WarpFormat(
        "mrtrix",
        (),
        lambda: modules.mrtrix,
        lambda: modules.mrtrix,
        in_mif=True,
        is_on_reference_grid=lambda image: not modules.mrtrix.is_warpfull(image),
    ),
    WarpFormat("ras", (), lambda: modules.world.Ras(), lambda: modules.world.Ras(), variant_of="itk", in_mif=True),
    WarpFormat("freesurfer", (), lambda: modules.freesurfer, variant_of="itk", states_its_kind=True),
    WarpFormat("dipy", (), lambda: modules.dipy, states_its_kind=True, is_on_reference_grid=lambda image: False),
    WarpFormat("niftyreg", (), lambda: modules.world.NiftyReg(), lambda: modules.world.NiftyReg()),
    WarpFormat("afni", (), lambda: modules.afni, lambda: modules.afni, cancelling_frame="AFNI"),
    WarpFormat("spm", (), lambda: modules.world.Spm(), lambda: modules.world.Spm()),
)
# Without a prefix, only a file with one of these endings is looked into. The first is the usual one.
IN_OWN_FILES: tuple[WarpFormat[FileContent], ...] = (
    WarpFormat("x5", (".x5", ".h5", ".hdf5"), lambda: modules.x5, lambda: modules.x5),
)
FORMATS: tuple[WarpFormat[Image] | WarpFormat[FileContent], ...] = (*IN_IMAGES, *IN_OWN_FILES)
WRITTEN = tuple(row.name for row in FORMATS if row.writer)
READ = tuple(
    dict.fromkeys([*(row.name for row in transforms.FORMATS if row.holds_warps), *(row.name for row in FORMATS)])
)
"""The name of every format from which a warp is read."""
