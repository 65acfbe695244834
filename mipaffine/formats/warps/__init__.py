"""Files that hold one field. Most are images of vectors; warps among a file's other stages are in formats/transforms.

A format is one row, which names its `Reader` and its `Writer`. A row may share its name, which is its prefix, with its
package's matrices. Nothing heavy is imported here, since the command's --help reads the rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, TypeVar

from mipaffine.formats import transforms
from mipaffine.formats.format import Format, OnFirstUse
from mipaffine.formats.transforms import Reader

if TYPE_CHECKING:
    from mipaffine.formats import warps as modules
    from mipaffine.formats.images.image import Image
    from mipaffine.formats.transforms.content import FileContent
    from mipaffine.formats.warps import fsl, world, x5  # noqa: F401
    from mipaffine.formats.warps.vector_image import FieldToWrite
else:
    modules = OnFirstUse(__name__)

Source = TypeVar("Source")


class Writer(Protocol):
    def render(self, field: FieldToWrite) -> Image | bytes: ...


@dataclass(frozen=True, eq=False, repr=False)
class WarpFormat(Format[Reader[Source], Writer]):
    """`Source` is what its reader is given: an image, or a file's content."""

    cancelling_frame: str | None = None
    """The frame that it shares with its package's other files, so that the image between two need not be known."""
    variant_of: str | None = None
    """The format whose marks its files may bear, so that only the prefix tells them apart."""
    in_any_itk_image: bool = False
    """Whether it may be written in the other formats in which ITK keeps fields, and not only as NIfTI."""


# Where two recognise an image, the later one has it: it asks for a name in the header as well as a code.
IN_IMAGES: tuple[WarpFormat[Image], ...] = (
    WarpFormat("itk", (), lambda: modules.world.Itk(), lambda: modules.world.Itk(), in_any_itk_image=True),
    WarpFormat("fsl", (), lambda: modules.fsl.Relative(), lambda: modules.fsl.Relative(), cancelling_frame="FSL"),
    WarpFormat(
        "fsl-abs",
        (),
        lambda: modules.fsl.Absolute(),
        lambda: modules.fsl.Absolute(),
        cancelling_frame="FSL",
        variant_of="fsl",
    ),
    WarpFormat("mrtrix", (), lambda: modules.world.Mrtrix(), lambda: modules.world.Mrtrix()),
    WarpFormat("niftyreg", (), lambda: modules.world.NiftyReg(), lambda: modules.world.NiftyReg()),
    WarpFormat("afni", (), lambda: modules.world.Afni(), lambda: modules.world.Afni(), cancelling_frame="AFNI"),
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
